"""The solver that does everything on every site. Another one overrides what it does otherwise."""

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch.models.solvers.cholesky import NOISE_FLOOR, Factor, factorize


class Solver:
    """How the work on a design's `k` sites is done. `unit` is those sites on the unit cube."""

    def factorize(self, covariance: Tensor, noise: Tensor) -> Factor:
        return Factor(factorize(covariance, noise + NOISE_FLOOR))

    def subset(self, unit: Tensor, counts: IntArray, means: Array) -> IntArray:
        """The rising indices of the sites that hyperparameters are fitted to."""
        return np.arange(len(unit))

    def extra_sites(self, sites: int) -> int:
        """How many more sites than usual rivals are compared on."""
        return 0

    def parts(self, unit: Tensor) -> list[Tensor]:
        """The indices of the sites, in groups that an iterative inference takes one at a time."""
        return [torch.arange(len(unit), device=unit.device)]
