"""Doubt about where, between two sites, the mean makes its change.

A smooth fit spreads a jump or a kink over the gap between sites, so it errs by a share of the difference
between them. The sites that are left out show that share, which is next to nothing if the mean is smooth.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from adabatch.core.tensors import chunk_entries, like, to_numpy
from adabatch.models.doubt.left_out import LeftOut
from adabatch.models.doubt.terms import CHANCES, SCORES, Detail, Marginals
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds

# These were set on seeds 0 to 199 of `benchmarks/kinds.py`. Few gaps hold a jump, so the size is very vague.
_SHARES, _VAGUENESS = np.geomspace(1e-5, 0.4, 16), 1.0
# This share of the variance is common to all points, as a fit rounds off each step of a staircase alike.
_SHARED = 0.4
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
class Jumps(Detail):
    """Its `size` is a share of the difference between a point's mean and its `neighbours`'."""

    neighbours: Neighbours

    name = "jumps"
    varies_by_place = True

    @classmethod
    def of(cls, model: Surrogate, left_out: LeftOut, thresholds: Thresholds, length: float) -> "Jumps":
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
        return cls(_VAGUENESS, model, length, float(chances @ _SHARES**2) ** 0.5, neighbours)

    def draws(self, at: Marginals, count: int, rng: np.random.Generator) -> Tensor:
        shared = like(rng.standard_normal((count, 1)), at.sd)
        return super().draws(at, count, rng) * (1 - _SHARED) ** 0.5 + shared * _SHARED**0.5

    def sd(self, at: Marginals) -> Tensor:
        up, down = self.neighbours.squares(self.model.scaled(at.points), at.mean)
        return super().sd(at) / at.sd * at.toward_threshold(up, down)
