"""What the kernel is too smooth to follow: fine detail, and where between two sites the mean changes.

A smooth fit spreads a jump or a kink over the gap between sites, so it errs by a share of the difference
between them. The sites that are left out show that share, which is next to nothing if the mean is smooth.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import ndtri, softmax
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.tensors import chunk_entries, like, to_numpy, upload
from adabatch.models.doubt.left_out import LeftOut
from adabatch.models.doubt.terms import CHANCES, SCORES, Detail, Marginals
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds

# Few gaps hold a jump, so the size is very vague.
_SHARES, _VAGUENESS = np.geomspace(1e-5, 0.4, 16), 1.0
# But a blurred jump errs by no more than this share of the jump, in the widest Gaussian of the mixture too.
_MOST_SHARE = 1.0
# The detail's sd in the model's, and its length as a share of the distance to the neighbour of this rank.
_DETAIL, _FINENESS, _NEIGHBOUR = 0.15, 0.3, 4
# This share of the variance is common to all points, as a fit rounds off each jump and kink alike.
_SHARED = 0.15
# A tooth that no site has hit may be this tall, times the share and how far the fit itself zigzags. That is
# measured along each input, on so many lines of so many points.
_TOOTH, _LINES, _ALONG = 2.0, 8, 128
_NEIGHBOURS, _MOST_SITES = 6, 512
_LEAST_ODDS = 1e-4


@dataclass(frozen=True)
class Neighbours:
    """Some sites, on the model's `scaled` inputs, and the fitted mean at each."""

    sites: Tensor
    means: Tensor

    def squares(self, points: Tensor, means: Tensor, skip: Tensor | None = None) -> Tensor:
        """`2 x n`: the mean square rise from each point's mean to its neighbours', and the mean square fall.

        Args:
            skip: For each point, the index of a site that does not count, or -1.
        """
        height, found = max(1, chunk_entries(points) // len(self.sites)), []
        for start in range(0, max(len(points), 1), height):
            rows = slice(start, start + height)
            squares = torch.addmm(self.sites.square().sum(1), points[rows], self.sites.mT, alpha=-2)
            if skip is not None:
                own = skip[rows, None] == torch.arange(len(self.sites), device=skip.device)
                squares.masked_fill_(own, torch.inf)
            squares, index = squares.topk(min(_NEIGHBOURS + 1, len(self.sites)), largest=False)
            # Shepard's weights, less the farthest's, so that they fall to zero as a neighbour is replaced.
            weights = squares.add_(points[rows].square().sum(1, keepdim=True)).clamp_min_(1e-18).rsqrt_()
            weights = weights - weights[:, -1:] + 1e-12
            steps = self.means[index] - means[rows, None]
            both = torch.stack([steps.clamp_min(0), steps.clamp_max(0)])
            found.append((both.square_() * weights).sum(2) / weights.sum(1))
        return torch.cat(found, 1)


@dataclass(frozen=True)
class Rough(Detail):
    """Beside the detail, a `share` of the difference between a point's mean and its `neighbours`'."""

    share: float
    neighbours: Neighbours

    name = "rough"

    @classmethod
    def of(cls, model: Surrogate, left_out: LeftOut, thresholds: Thresholds) -> "Rough":
        sites, stride = model.scaled(model.sites), 1 + len(model.sites) // _MOST_SITES
        neighbours = Neighbours(sites[::stride], model.site_means()[::stride])
        at = Marginals.of(model, thresholds, model.sites, *like(np.array(left_out[:2]), sites))
        index = torch.arange(len(sites), device=sites.device)
        squares = neighbours.squares(sites, at.mean, torch.where(index % stride == 0, index // stride, -1))
        up, down = to_numpy(squares * (at.effective_sd / at.sd).square())
        ratios = np.where(left_out.scores > 0, up, down) / (left_out.sd**2 + left_out.noise_sd**2)
        # By share, by Gaussian of the mixture and by site.
        variances = 1 + np.outer(_SHARES, np.exp(_VAGUENESS * SCORES))[..., None] ** 2 * ratios
        likelihoods = CHANCES @ (np.exp(-0.5 * left_out.scores**2 / variances) / np.sqrt(variances))
        chances = softmax(np.log(likelihoods + _LEAST_ODDS).sum(axis=1))
        share = float(chances @ _SHARES**2) ** 0.5
        length = _FINENESS * _spacing(to_numpy(sites))
        found = cls(_VAGUENESS, model, length, _DETAIL, share, neighbours)
        most = float(np.log(_MOST_SHARE / share) / SCORES.max())
        # A tooth may be taller than any difference between sites.
        return replace(found, vagueness=most) if most < _VAGUENESS and not found.tallest_tooth else found

    def sd(self, at: Marginals) -> Tensor:
        up, down = self.neighbours.squares(self.model.scaled(at.points), at.mean)
        jumps = self.share * at.toward_threshold(up, down) * at.effective_sd / at.sd
        return torch.hypot(super().sd(at), jumps)

    def draws(self, at: Marginals, count: int, rng: np.random.Generator) -> Tensor:
        shared = like(rng.standard_normal((count, 1)), at.sd)
        return super().draws(at, count, rng) * (1 - _SHARED) ** 0.5 + shared * _SHARED**0.5

    def factors(self, at: Marginals, scores: Array, rng: np.random.Generator) -> Tensor:
        """Each place has its own, so that every draw has a large error somewhere."""
        cuts, factors = upload([ndtri(np.cumsum(CHANCES)[:-1]), np.exp(self.vagueness * SCORES)], at.sd)
        return factors[torch.bucketize(self.draws(at, len(scores), rng), cuts)]

    @cached_property
    @torch.no_grad()
    def tallest_tooth(self) -> float:
        """Where the mean often jumps and comes back, it may also do so between two sites."""
        return (
            _TOOTH
            * self.share
            * max(_zigzag(self.model, index) for index in range(self.model.sites.shape[1]))
        )


def _zigzag(model: Surrogate, index: int) -> float:
    """How far the fit rises and falls along an input, beyond what a single hill would."""
    values, through = model.sites[:, index].unique(), model.sites[:: 1 + len(model.sites) // _LINES]
    values = values[:: 1 + len(values) // _ALONG]
    lines = through[:, None].repeat(1, len(values), 1)
    lines[..., index] = values
    means = to_numpy(model.mean(lines.flatten(0, 1))).reshape(len(through), -1)
    return float((np.abs(np.diff(means)).sum(axis=1) - 2 * np.ptp(means, axis=1)).clip(0).mean())


def _spacing(sites: Array) -> float:
    some, rank = sites[:: 1 + len(sites) // 100], min(_NEIGHBOUR + 1, len(sites))
    return max(float(np.median(KDTree(sites).query(some, [rank])[0])), 1e-9)
