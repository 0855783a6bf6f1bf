"""The solver that does everything on every site. Another one overrides what it does otherwise."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch._device import to_numpy
from adabatch.models.priors.kernels import Prior
from adabatch.models.solvers.base import Factor
from adabatch.models.solvers.cholesky import NOISE_FLOOR, factorize, inverse_diagonal, solve
from adabatch.space.spacing import most_telling


class Solver:
    """How the work on a design's `k` sites is done. `unit` is those sites on the unit cube."""

    #: How far its approximation may shift the whole contour, in the model's sds.
    bias = 0.0

    def factorize(self, prior: Prior, unit: Tensor, noise: Tensor) -> Factor:
        """`noise` has the variances of the sites' means."""
        basis = prior.features(unit)
        return Cholesky(basis, factorize(prior.between(basis, basis), noise + NOISE_FLOOR))

    def subset(self, unit: Tensor, counts: IntArray, means: Array) -> IntArray:
        """The rising indices of the sites that hyperparameters are fitted to."""
        return np.arange(len(unit))

    def telling(self, unit: Tensor, counts: IntArray, size: int) -> IntArray:
        """The indices of so many sites, which tell most of all."""
        return most_telling(to_numpy(unit), counts, size // 8)[:size]

    def extra_sites(self, sites: int) -> int:
        """How many more sites than usual rivals are compared on."""
        return 0

    def parts(self, unit: Tensor) -> list[Tensor]:
        """The indices of the sites, in groups that an iterative inference takes one at a time."""
        return [torch.arange(len(unit), device=unit.device)]


@dataclass(frozen=True)
class Cholesky(Factor):
    """Exact, by the `lower` triangular root."""

    basis: Tensor
    lower: Tensor

    def solve(self, vector: Tensor) -> Tensor:
        return solve(self.lower, vector)

    def times(self, vector: Tensor) -> Tensor:
        return self.lower @ (self.lower.mT @ vector)

    def inverse_diagonal(self) -> Tensor:
        return inverse_diagonal(self.lower)

    def coefficients(self, weights: Tensor) -> Tensor:
        return weights

    def whiten(self, cross: Tensor, first: int | None = None) -> Tensor:
        lower = self.lower
        if first is not None and first < len(lower):
            lower, cross = lower[:first, :first].contiguous(), cross[:, :first]
        return torch.linalg.solve_triangular(lower.mT, cross, upper=True, left=False)

    def unwhiten(self, whitened: Tensor) -> Tensor:
        return self.lower @ whitened

    def solve_whitened(self, whitened: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.lower.mT, whitened[:, None], upper=True)[:, 0]
