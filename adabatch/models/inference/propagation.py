"""Expectation propagation: each site's likelihood reduced to a Gaussian observation of the latent GP.

A site clear of every plateau is *pinned* at its own likelihood's moments. The others only bound the
latent value, and are matched to their tilted moments by quadrature, all at once and with damping.
Propagating the pinned ones too would diverge whenever the kernel fits badly.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adabatch._device import like, to_numpy
from adabatch.models.likelihoods.family import Family
from adabatch.models.priors.links import Link
from adabatch.models.solvers.cholesky import NOISE_FLOOR, factorize, invert

#: Targets and variances of Gaussian observations that stand for some sites.
StandIns = tuple[Tensor, Tensor]

# In standard deviations: dense near the centre, and reaching 5.4.
_NODES = 1.1 * np.sinh(np.linspace(-2.3, 2.3, 21))
_EVEN_NODES = np.linspace(-4, 4, 17)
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
    """The Gaussian stand-ins of a link's sites, on the latent scale.

    Attributes:
        targets: `k` stand-in observations.
        noise: Their variances.
        start: A first guess at each site's latent value, which is finite on a plateau too.
        settled: Whether the last `run` converged.
        solved: The Cholesky factor and the inverse of `K + noise` as that left them, if it needed them.
    """

    def __init__(self, family: Family, link: Link, warm: StandIns | None = None) -> None:
        """`warm` has earlier targets and variances, of the first sites; a variance of 0 stands for none."""
        given, family = family, family.loosened(link)
        self.family, self.link, self.settled = family, link, True
        self.solved: tuple[Tensor, Tensor] | None = None
        means, errors, (floor, ceiling) = family.means, family.errors, link.ends
        clear = (torch.minimum(means - floor, ceiling - means) > _CLEAR * errors) & (family.sides == 0)
        edge = (errors / 2).clamp(0.01 * link.scale, 0.15 * link.scale)
        inside = torch.where(clear, means, means.clamp(floor + edge, ceiling - edge))
        self.start, reach = link.latent(inside), torch.where(clear, errors, edge) / 2
        step = (link.latent(inside + reach) - link.latent(inside - reach)).clamp_min(1e-12)

        nodes = self.start[:, None] + step[:, None] * like(_EVEN_NODES, means)
        logs = family.log_likelihood(link(nodes))
        log_mass, mean, variance = _moments(nodes, logs)
        # Where the noise grows with the mean, a site of zeros looks precise, yet rules out little.
        clear &= logs.amax(1) - logs[:, [0, -1]].amax(1) > _LEAST_FALL
        self._pinned_mass = (
            torch.where(clear, log_mass + (step / 2).log(), 0.0).sum()
            + 0.5 * (family.weights / given.weights).log().sum()
        )
        self.targets = torch.where(clear, mean, self.start)
        self.noise = torch.where(clear, variance + 1e-3 * step.square(), math.inf)
        self._loose = loose = (~clear).nonzero()[:, 0]
        if warm is not None:
            old = loose[loose < len(warm[0])]
            old = old[warm[1][old] > 0]
            self.targets[old], self.noise[old] = warm[0][old], warm[1][old]
        self._loose_family, self._own_precision = family[loose], step[loose] ** -2
        self._own = link.latent(means[:, None] + errors[:, None] * like(_NODES, means))

    @property
    def all_pinned(self) -> bool:
        return not len(self._loose)

    def _cavities(self, mean: Tensor, covariance: Tensor, floor: float) -> tuple[Tensor, Tensor, Tensor]:
        """Each site's latent mean and variance given the others, and the inverse of `K + noise`."""
        factor = factorize(covariance, self.noise + floor)
        inverse = invert(factor)
        self.solved = factor, inverse
        total = 1 / inverse.diagonal()
        cavity = self.targets - (inverse @ (self.targets - mean)) * total
        return cavity, (total - self.noise).clamp_min(floor), inverse

    def _tilt(
        self, index: Tensor, family: Family, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Quadrature nodes, the cavity's log mass at each, and the log likelihood there.

        The nodes lie about the cavity, the likelihood and their product.
        """
        sd, steps, noise = variance.sqrt()[:, None], like(_NODES, mean), self.noise[index]
        gain = variance / (variance + noise)
        center = torch.lerp(mean, self.targets[index], gain)[:, None]
        own = self._own[index].clamp(center - 12 * sd, center + 12 * sd)
        nodes = torch.cat(
            [mean[:, None] + sd * steps, own, center + (gain * noise).sqrt()[:, None] * steps], 1
        )
        nodes = nodes.sort(1).values
        padded = torch.cat([nodes[:, :1], nodes, nodes[:, -1:]], 1)
        widths = (padded[:, 2:] - padded[:, :-2]) / (2 * math.sqrt(2 * math.pi) * sd)
        return (
            nodes,
            widths.log() - 0.5 * ((nodes - mean[:, None]) / sd).square(),
            family.log_likelihood(self.link(nodes)),
        )

    def _tilted(self, cavity: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loose sites' log mass, mean and variance.

        The nodes' small errors would add up over many sites that say little, so those that they make on
        the cavity alone are taken off, as far as the site leaves the cavity as it is.
        """
        nodes, prior, likelihood = self._tilt(self._loose, self._loose_family, cavity, variance)
        (mass, own_mass), (mean, own_mean), (spread, own_spread) = _moments(
            nodes, torch.stack([prior + likelihood, prior])
        )
        alike = (spread / variance).clamp_max(1)
        # A site that is far from its cavity puts all its mass on the last node, which is no real precision.
        least = torch.maximum(1e-8 * variance, 1 / (_MOST_GAIN * (1 / variance + self._own_precision)))
        spread = (spread * (variance / own_spread) ** alike).clamp_min(least)
        return mass - alike * own_mass, mean - alike * (own_mean - cavity), spread

    def run(self, mean: Tensor, covariance: Tensor, unit: float, sweeps: int, tolerance: float) -> float:
        """Match the stand-ins to a latent prior whose variances are of the order of `unit`.

        Returns what to add to the stand-ins' Gaussian log evidence to get the outputs'.
        """
        loose = self._loose
        if not len(loose):
            return self._pinned_mass.item()
        # Sites without a stand-in start by saying next to nothing, also together.
        new = self.noise.isinf()
        self.noise = torch.where(new, covariance.diagonal() * (1 + new.sum() / 3), self.noise)
        damping, last = _DAMPING, math.inf
        for sweep in range(sweeps):
            cavity, variance, inverse = self._cavities(mean, covariance, NOISE_FLOOR * unit)
            cavity = cavity[loose]
            variance = variance[loose]
            targets = self.targets[loose]
            noise = self.noise[loose]
            (log_mass, tilted, spread), total = self._tilted(cavity, variance), variance + noise
            gaps = tilted - torch.lerp(cavity, targets, variance / total)
            # Many sites that each pull a little move the posterior's mean and sd a lot, so that counts too.
            precision = torch.maximum(1 / spread - 1 / variance, _LEAST_PRECISION / variance)
            sd = spread.sqrt()
            pulls = mean.new_zeros(len(mean), 2)
            pulls[loose] = torch.stack(
                [gaps * (1 / variance + 1 / noise), (precision - 1 / noise) * sd / 2], 1
            )
            moves = (self.noise[:, None] * (inverse @ (covariance @ pulls)))[loose]
            misses = torch.maximum(gaps.abs(), moves.abs().amax(1)) / sd
            # The worst few sites of many may lag without harm.
            mismatch = misses.kthvalue(math.ceil(0.97 * len(loose))).values.item()
            if not mismatch >= tolerance or sweep == sweeps - 1:
                break
            damping, last = damping if mismatch < last else max(0.7 * damping, 0.2), mismatch
            shift = tilted * (precision + 1 / variance) - cavity / variance
            self.noise[loose] = 1 / (1 / noise).lerp(precision, damping)
            self.targets[loose] = (targets / noise).lerp(shift, damping) * self.noise[loose]
        self.settled = mismatch < _UNSETTLED
        stand_in = -0.5 * ((2 * math.pi * total).log() + (targets - cavity).square() / total)
        return (self._pinned_mass + (log_mass - stand_in).sum()).item()

    def releveled(self, mean: Tensor, covariance: Tensor, unit: float) -> Link:
        """The link after a Newton step in its fitted ends, with their standard errors."""
        family, link, free = self.family, self.link, np.flatnonzero(self.link.fits)
        cavity, variance, _ = self._cavities(mean, covariance, NOISE_FLOOR * unit)
        nodes, prior, likelihood = self._tilt(
            torch.arange(len(cavity), device=mean.device), family, cavity, variance
        )
        shares, fitted = (prior + likelihood).softmax(1) * (family.sides == 0)[:, None], link(nodes)
        slopes, precision = link.slopes(fitted), family.weights[:, None] / family.variance(fitted)
        scores = slopes * (precision * (family.means[:, None] - fitted))
        average = (scores * shares).sum(2)
        # What a site would say of an end if its latent value were known, less what doubt about that takes.
        known = (slopes.square() * precision * shares).sum(2)
        left = (known - (scores.square() * shares).sum(2) + average.square()).clamp_min(0)
        slope, information, on_plateau = to_numpy(
            torch.stack([average.sum(1), (left + 0.02 * known).sum(1), left[:, self._loose].sum(1)])
        )
        rooms = np.abs(np.array(link.ends) - family.thresholds)
        moves, errors = np.zeros(2), np.zeros(2)
        extremes = to_numpy(family.errors[torch.stack([family.means.argmin(), family.means.argmax()])])
        errors[free] = np.minimum(
            (on_plateau + 1e-300) ** -0.5, np.maximum(0.25 * rooms, np.minimum(extremes, rooms))
        )[free]
        # An end keeps to its own side of the threshold, and within what a mean can be.
        moves[free] = np.clip(
            slope[free] / information[free], -2 * rooms[free] - errors[free], 2 * rooms[free] + errors[free]
        )
        moves = np.array([min(moves[0], 0.7 * rooms[0]), max(moves[1], -0.7 * rooms[1])])
        lowest, highest = np.subtract(family.support, link.ends, where=link.fits, out=np.zeros(2))
        moves = np.array([max(moves[0], lowest), min(moves[1], highest)])
        return replace(
            link.moved(*np.nan_to_num(moves).tolist()), errors=(float(errors[0]), float(errors[1]))
        )


def _moments(nodes: Tensor, logs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log total, the mean and the variance of each row's masses."""
    total = logs.logsumexp(-1)
    shares = (logs - total[..., None]).exp()
    mean = (shares * nodes).sum(-1)
    return total, mean, (shares * (nodes - mean[..., None]).square()).sum(-1)
