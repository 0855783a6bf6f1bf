"""Expectation propagation: each site's likelihood reduced to a Gaussian observation of the latent GP.

A site clear of every plateau is *pinned* at its own likelihood's moments. The others only bound the
latent value, and are matched to their tilted moments by quadrature, all at once and with damping.
Propagating the pinned ones too would diverge whenever the kernel fits badly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from adabatch import _progress
from adabatch._checks import Array, BoolArray
from adabatch.core.linalg import NOISE_FLOOR, factorize, factorize_unchecked, invert
from adabatch.core.tensors import Constant, like, to_numpy
from adabatch.models.inference.ends import newton_step
from adabatch.models.likelihoods.family import Family
from adabatch.models.priors.links import Link

#: Targets and variances of Gaussian observations that stand for some sites.
StandIns = tuple[Tensor, Tensor]

# In standard deviations: dense near the centre, and reaching 5.4.
_NODES = Constant(1.1 * np.sinh(np.linspace(-2.3, 2.3, 21)))
# Takes three sorted sets of those to their trapezoid weights, times the normal density's constant.
_WIDTHS = Constant(
    (np.eye(63, k=-1) - np.eye(63, k=1) + np.diag([-1, *[0] * 61, 1])) / (2 * math.sqrt(2 * math.pi))
)
_EVEN_NODES = Constant(np.linspace(-4, 4, 17))
_HALF_ERRORS = Constant([0, -0.5, 0.5])
_CLEAR = 4.0
# The log likelihood of a pinned site falls by this much within those standard errors; a Gaussian's by 8.
_LEAST_FALL = 4.0
_DAMPING = 0.7
# A site that says next to nothing still gets this share of its cavity's precision, to stay finite.
_LEAST_PRECISION = 1e-4
# Nor does one get over this many times the precision of its cavity and its own outputs together.
_MOST_GAIN = 100.0
# Moments that differ by more than this many sds at the end mean that the propagation has not converged.
_UNSETTLED = 0.5


class Propagation:
    """The Gaussian pseudo-observations of `k` sites behind each of `b` links, for standardised latent values.

    Rivals are propagated as one batch, and none affects another. Columns have a row for each link and site.

    Attributes:
        scaling: `2 x b x 1`: the centres and the scales that standardise the latent values.
        targets: The column of pseudo-observation observations.
        noise: That of their variances.
        settled: For each link, whether the last `run` converged.
        solved: The Cholesky factors and the inverses of `K + noise` as that left them, if it needed them.
    """

    def __init__(
        self,
        family: Family,
        links: Sequence[Link],
        warm: StandIns | None = None,
        scaling: Tensor | None = None,
    ) -> None:
        """`warm` has earlier latent targets and variances, of the first rows; a variance of 0 means none."""
        self.links, self._shape = links, (len(links), len(family.means))
        self.settled, self._sizes = np.ones(len(links), dtype=bool), [len(family.means)] * len(links)
        self.solved: tuple[Tensor, Tensor] | None = None
        self._needs_jitter = False
        given = family[torch.arange(math.prod(self._shape), device=family.means.device) % len(family.means)]
        self.family = family = replace(
            given, weights=torch.cat([family.loosened(link).weights for link in links])
        )
        clear, start, step, own = self._placed()

        nodes = torch.addcmul(start, step, _EVEN_NODES.like(start))
        logs = family.log_likelihood(self._each(Link.__call__, nodes, self._sizes))
        log_mass, mean, variance = _moments(nodes, logs)
        # Where the noise grows with the mean, a site of zeros looks precise, yet rules out little.
        clear &= (logs.amax(1) - logs[:, :: len(_EVEN_NODES) - 1].amax(1) > _LEAST_FALL)[:, None]
        targets, noise = start, torch.full_like(start, math.inf)
        if warm is not None:
            old_targets, old_noise = pad(torch.stack(warm), (0, len(start) - len(warm[0])))[..., None]
            targets, noise = (
                torch.where(old_noise > 0, old_targets, start),
                noise.where(old_noise <= 0, old_noise),
            )

        self.scaling = self._natural_scaling(start) if scaling is None else scaling
        self._center, self._scale = center, scale = self.scaling.expand(2, *self._shape).reshape(2, -1, 1)
        step = step / scale
        self.targets = (mean.where(clear, targets) - center) / scale
        self.noise = torch.where(
            clear, variance / scale.square() + 1e-3 * step.square(), noise / scale.square()
        )
        loosening = 0.5 * (family.weights / given.weights).log()[:, None]
        self._pinned_mass = (log_mass + (step / 2).log()).where(clear, 0.0) + loosening
        self._own, self._own_precision = (own - center) / scale, step**-2
        self._is_loose = ~to_numpy(clear).reshape(self._shape).astype(bool)

    def _placed(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Flags for the sites that are clear of every plateau; a first guess at their latent values, which is
        finite on a plateau too; about a standard error of that; and nodes that span their likelihoods.
        """
        family = self.family
        means, errors = family.means[:, None], family.errors[:, None]
        bounds = [(*link.ends, 0.01 * link.scale, 0.15 * link.scale) for link in self.links]
        floor, ceiling, least, most = like(np.repeat(bounds, self._sizes, 0).T[..., None], means)
        clear = (torch.minimum(means - floor, ceiling - means) > _CLEAR * errors) & (family.sides == 0)[
            :, None
        ]
        edge = (errors / 2).clamp(least, most)
        inside = means.where(clear, means.clamp(floor + edge, ceiling - edge))
        about = torch.addcmul(inside, errors.where(clear, edge), _HALF_ERRORS.like(means))
        marks = torch.cat([about, torch.addcmul(means, errors, _NODES.like(means))], 1)
        start, below, above, own = self._each(Link.latent, marks, self._sizes).split(
            [1, 1, 1, len(_NODES)], 1
        )
        return clear, start, (above - below).clamp_min(1e-12), own

    def _natural_scaling(self, start: Tensor) -> Tensor:
        sd, center = torch.std_mean(start.view(self._shape), 1, correction=0, keepdim=True)
        return torch.stack(
            [center, torch.ones_like(sd) if self.family.natural_scale else sd.where(sd > 0, 1.0)]
        )

    def _each(self, method: Callable[[Link, Tensor], Tensor], rows: Tensor, sizes: list[int]) -> Tensor:
        """Each link's method on its own rows, of which it has so many."""
        if len(self.links) == 1:
            return method(self.links[0], rows)
        return torch.cat(list(map(method, self.links, rows.split(sizes))), -2)

    @property
    def all_pinned(self) -> bool:
        return not self._is_loose.any()

    @property
    def pseudo_observations(self) -> StandIns:
        """On the latent scale."""
        return torch.addcmul(self._center, self.targets, self._scale)[:, 0], (
            self.noise * self._scale.square()
        )[:, 0]

    def _part(self, flags: BoolArray) -> "_Part":
        index = torch.as_tensor(np.flatnonzero(flags), device=self.noise.device)
        columns = (self._own, self._own_precision, self._center, self._scale)
        return _Part(
            index, flags.sum(axis=1).tolist(), self.family[index], *(column[index] for column in columns)
        )

    @cached_property
    def _loose(self) -> "_Part":
        return self._part(self._is_loose)

    def _cavities(self, mean: Tensor, covariance: Tensor, checked: bool = True) -> tuple[Tensor, Tensor]:
        """Each site's latent mean and variance given the others."""
        _progress.step()
        factor = (factorize if checked else factorize_unchecked)(
            covariance, self.noise.view_as(mean) + NOISE_FLOOR
        )
        self.solved = factor, (inverse := invert(factor))
        total = inverse.diagonal(dim1=-2, dim2=-1).reciprocal().reshape(-1, 1)
        weights = (inverse @ (self.targets.view_as(mean) - mean)[..., None]).view(-1, 1)
        return torch.addcmul(self.targets, weights, total, value=-1), (total - self.noise).clamp_min(
            NOISE_FLOOR
        )

    def _tilt(
        self, part: "_Part", cavity: Tensor, sd: Tensor, targets: Tensor, noise: Tensor
    ) -> tuple[Tensor, ...]:
        """Nodes in the cavity's sds, its log mass at each, the outputs' mean there, and the log likelihood.

        The nodes lie about the cavity, the likelihood and their product.
        """
        steps, left = _NODES.like(sd), noise / torch.addcmul(noise, sd, sd)
        center = (1 - left) * (targets - cavity) / sd
        own = ((part.own - cavity) / sd).clamp(center - 12, center + 12)
        nodes = (
            torch.cat([steps.expand_as(own), own, torch.addcmul(center, left.sqrt(), steps)], 1)
            .sort(1)
            .values
        )
        prior = (nodes @ _WIDTHS.like(sd)).clamp_min_(0).log_().addcmul_(nodes, nodes, value=-0.5)
        latent = torch.addcmul(torch.addcmul(part.center, cavity, part.scale), nodes, sd * part.scale)
        fitted = self._each(Link.__call__, latent, part.sizes)
        return nodes, prior, fitted, part.family.log_likelihood(fitted)

    def _tilted(self, cavity: Tensor, variance: Tensor, targets: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
        """The loose sites' log mass, mean and variance.

        The nodes' small errors would add up over many sites that say little, so those that they make on
        the cavity alone are taken off, as far as the site leaves the cavity as it is.
        """
        nodes, prior, _, likelihood = self._tilt(self._loose, cavity, sd := variance.sqrt(), targets, noise)
        (mass, own_mass), (mean, own_mean), (spread, own_spread) = _moments(
            nodes, torch.stack([prior + likelihood, prior])
        )
        alike = spread.clamp_max(1)
        # A site that is far from its cavity puts all its mass on the last node, which is no real precision.
        least = ((1 / _MOST_GAIN) / (1 + variance * self._loose.own_precision)).clamp_min(1e-8)
        return (
            torch.addcmul(mass, alike, own_mass, value=-1),
            torch.addcmul(cavity, sd, torch.addcmul(mean, alike, own_mean, value=-1)),
            (spread / own_spread**alike).clamp_min(least) * variance,
        )

    def run(self, mean: Tensor, covariance: Tensor, sweeps: int, tolerance: float) -> Tensor:
        """Match the pseudo-observations to a prior at the `k` sites, or to a batch of `b` priors.

        Returns what to add to the pseudo-observations' Gaussian log evidence to get the outputs'.
        """
        if self.all_pinned:
            return self._pinned_mass.view_as(mean).sum(-1)
        if self.solved is None:
            # Sites without a pseudo-observation start by saying next to nothing, also together.
            new = self.noise.isinf()
            vague = covariance.diagonal(dim1=-2, dim2=-1) * (1 + new.view_as(mean).sum(-1, keepdim=True) / 3)
            self.noise = vague.reshape(-1, 1).where(new, self.noise)
        loose, sizes = self._loose.index, self._loose.sizes
        damping, last = np.full(len(sizes), _DAMPING), np.full(len(sizes), np.inf)
        for sweep in range(sweeps):
            columns = torch.stack(
                [*self._cavities(mean, covariance, self._needs_jitter), self.targets, self.noise]
            )
            cavity, variance, targets, noise = columns[:, loose]
            (log_mass, tilted, spread), total = (
                self._tilted(cavity, variance, targets, noise),
                variance + noise,
            )
            held, own = variance.reciprocal(), noise.reciprocal()
            precision = torch.maximum(spread.reciprocal() - held, _LEAST_PRECISION * held)
            gaps, sd = tilted - torch.lerp(cavity, targets, variance / total), spread.sqrt()
            pulls = torch.cat([gaps * (held + own), (precision - own) * sd / 2], 1)
            mismatch = self._mismatch(torch.cat([gaps, self._moves(pulls, covariance) * noise], 1) / sd)
            if np.isnan(mismatch).any() and not self._needs_jitter:
                self._needs_jitter = True
                return self.run(mean, covariance, sweeps - sweep, tolerance)
            if not (mismatch >= tolerance).any() or sweep == sweeps - 1:
                break
            damping, last = np.where(mismatch < last, damping, np.maximum(0.7 * damping, 0.2)), mismatch
            steps = like(np.repeat(damping * (mismatch >= tolerance), sizes)[:, None], sd)
            shift, noise = (
                tilted * (precision + held) - cavity * held,
                own.lerp(precision, steps).reciprocal(),
            )
            self.noise[loose], self.targets[loose] = noise, (targets * own).lerp(shift, steps) * noise
        self.settled = mismatch < _UNSETTLED
        log_mass += 0.5 * ((2 * math.pi * total).log() + (targets - cavity).square() / total)
        return self._pinned_mass.index_add(0, loose, log_mass).view_as(mean).sum(-1)

    def _moves(self, pulls: Tensor, covariance: Tensor) -> Tensor:
        """How far the loose sites' pulls together move the posterior there, over their noise.

        Many sites that each pull a little can move its mean and its sd a lot.
        """
        assert self.solved is not None
        loose, inverse = self._loose.index, self.solved[1]
        spread = pulls.new_zeros(len(self.noise), 2).index_copy_(0, loose, pulls)
        return (inverse @ (covariance @ spread.view(*covariance.shape[:-1], 2))).view(-1, 2)[loose]

    def _mismatch(self, misses: Tensor) -> Array:
        """For each link. The worst few sites of many may lag without harm."""
        parts = np.split(np.abs(to_numpy(misses)).max(axis=1), np.cumsum(self._loose.sizes)[:-1])
        return np.array(
            [np.sort(part)[math.ceil(0.97 * len(part)) - 1] if len(part) else 0.0 for part in parts]
        )

    def releveled(self, mean: Tensor, covariance: Tensor) -> list[Link]:
        """The links after a Newton step in their fitted ends, with their standard errors."""
        family, (cavity, variance) = self.family, self._cavities(mean, covariance)
        everything = self._part(np.ones(self._shape, dtype=bool))
        _, prior, fitted, likelihood = self._tilt(
            everything, cavity, variance.sqrt(), self.targets, self.noise
        )
        shares = (prior + likelihood).softmax(1) * (family.sides == 0)[:, None]
        slopes = self._each(Link.slopes, fitted, self._sizes)
        precision = family.weights[:, None] / family.variance(fitted)
        scores = slopes * (precision * (family.means[:, None] - fitted))
        moments = (torch.stack([scores, scores.square(), slopes.square() * precision]) * shares).sum(3)
        found = to_numpy(torch.cat([moments.flatten(0, 1), torch.stack([family.means, family.errors])]))
        by_link = found.reshape(4, 2, *self._shape).transpose(2, 0, 1, 3)
        return [
            newton_step(link, family, loose, *own) if any(link.fits) else link
            for link, loose, own in zip(self.links, self._is_loose, by_link, strict=True)
        ]


class _Part(NamedTuple):
    """Some rows, how many of them each link has, and what their quadrature needs."""

    index: Tensor  # type: ignore[assignment]
    sizes: list[int]
    family: Family
    own: Tensor
    own_precision: Tensor
    center: Tensor
    scale: Tensor


def _moments(nodes: Tensor, logs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Columns of the log total, the mean and the variance of each row's masses."""
    top = logs.amax(-1, keepdim=True)
    shares = (logs - top).clamp_min_(-700).exp_()
    total = shares.sum(-1, keepdim=True)
    mean = (shares * nodes).sum(-1, keepdim=True) / total
    return total.log() + top, mean, (nodes - mean).square_().mul_(shares).sum(-1, keepdim=True) / total
