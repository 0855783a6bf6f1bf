"""The solver that does everything on every site. Another one overrides what it does otherwise."""

import numpy as np
import torch
from torch import Tensor

from adabatch import _progress
from adabatch._checks import Array, IntArray
from adabatch.core.kernels import Prior
from adabatch.core.linalg import NOISE_FLOOR, factorize, factorize_unchecked
from adabatch.core.posterior import Cholesky, Factor
from adabatch.core.tensors import to_numpy
from adabatch.space.spacing import most_telling


class Solver:
    """How the work on a design's `k` sites is done. `unit` is those sites on the unit cube."""

    #: How far its approximation may shift the whole contour, in the model's sds.
    bias = 0.0
    _cholesky = staticmethod(factorize)

    def factorize(self, prior: Prior, unit: Tensor, noise: Tensor) -> Factor:
        """`noise` has the variances of the sites' means."""
        _progress.step()
        basis = prior.features(unit)
        return Cholesky(basis, self._cholesky(prior.between(basis, basis), noise + NOISE_FLOOR))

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
        return [torch.arange(unit.shape[-2], device=unit.device)]


class UncheckedSolver(Solver):
    """It never waits for the device. A member that would need jitter gets a posterior of NaNs."""

    _cholesky = staticmethod(factorize_unchecked)
