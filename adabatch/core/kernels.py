"""The prior of a GP on the unit cube.

The named kernels have closed forms here, which cost a fraction of GPyTorch's modules at a few hundred sites.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from adabatch.core.tensors import Constant, Each, at_each, chunk_entries, for_matrices, like, row_times

#: Each named kernel's Matérn smoothness.
SMOOTHNESS = {"rbf": math.inf, "matern52": 2.5, "matern32": 1.5}
LOG2_E = math.log2(math.e)


class Prior(ABC):
    """Moments at `... x n x d` points. Covariances go through `features`, which are worth keeping."""

    @property
    def has_facets(self) -> bool:
        """Whether it has creases, which were placed to suit the sites."""
        return False

    @abstractmethod
    def mean(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def variance(self, features: Tensor) -> Tensor: ...

    @abstractmethod
    def kernel(self, a: Tensor, b: Tensor) -> Tensor:
        """The `... x n x m` covariance between two sets of features."""

    def features(self, x: Tensor) -> Tensor:
        return x

    def weighted_sum(self, weights: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """`weightsᵀ·kernel(a, b)`: `... x m` sums over the `n` rows of `a`."""
        return row_times(weights, self.kernel(a, b))

    def closeness(self, a: Tensor, b: Tensor) -> Tensor:
        """The part of the `kernel` that falls with distance."""
        return self.kernel(a, b)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        rows = self.features(a)
        return self.between(rows, rows if b is a else self.features(b))

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """The `kernel` in parts, as its working arrays would each be as large as the result."""
        if a.ndim > 2 or len(a) * len(b) <= chunk_entries(a):
            return self.kernel(a, b)
        result, height = a.new_empty(len(a), len(b)), max(1, chunk_entries(a) // len(b))
        for start in range(0, len(a), height):
            result[start : start + height] = self.kernel(a[start : start + height], b)
        return result


@dataclass(frozen=True)
class StationaryPrior(Prior):
    """A constant mean, and a squared-exponential or Matérn kernel.

    Attributes:
        lengthscale: `d` of them, or `... x 1 x d` for a batch.
        signal: The variance `σ²`.
    """

    smoothness: float
    lengthscale: Tensor
    signal: Each
    constant: Each

    def mean(self, x: Tensor) -> Tensor:
        return at_each(self.constant, x)

    def variance(self, features: Tensor) -> Tensor:
        return at_each(self.signal, features)

    def features(self, x: Tensor) -> Tensor:
        """`(z, |z|², 1)` for the scaled points `z`: a squared distance is bilinear in these."""
        # They are laid out by input, as arithmetic along a short last dimension is several times as slow.
        z = ((x.mT.contiguous() - 0.5).mT / self.lengthscale).mT
        norm = (z * z).sum(-2, keepdim=True)
        return torch.cat([z, norm, torch.ones_like(norm)], -2).mT

    @cached_property
    def _log2_signal(self) -> Tensor:
        return like(for_matrices(self.signal), self.lengthscale).log2()

    @cached_property
    def _form(self) -> Tensor:
        """Gives the squared-exponential's log₂, or the Matérn's squared distance, from features."""
        distance, corner = _forms(self.lengthscale.shape[-1]).like(self.lengthscale)
        if self.smoothness == math.inf:
            return torch.add(corner * self._log2_signal, distance, alpha=-0.5 * LOG2_E)
        return 2 * self.smoothness * distance

    def _bilinear(self, a: Tensor, b: Tensor) -> Tensor:
        if a.shape[-2] > b.shape[-2]:
            return a @ (self._form @ b.mT)
        return (a @ self._form) @ b.mT

    def kernel(self, a: Tensor, b: Tensor) -> Tensor:
        # exp2 is several times faster than exp on a CPU.
        if self.smoothness == math.inf:
            return self._bilinear(a, b).exp2_()
        return self._matern(self._bilinear(a, b))[0]

    def covariance_and_slope(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """`K`, and `S` such that `dK/d log lengthscale_j` is `S` times the squared scaled gap in `j`."""
        if self.smoothness == math.inf:
            covariance = self.kernel(features, features)
            return covariance, covariance
        covariance, distance, decay = self._matern(self._bilinear(features, features))
        if self.smoothness == 1.5:
            return covariance, decay.mul_(3)
        return covariance, decay.mul_(distance.add_(1)).mul_(5 / 3)

    def _matern(self, squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From `t²`: the covariance, `t`, and `σ²·exp(-t)`."""
        squared = squared.clamp_min_(1e-30)
        # On a CPU, this takes half the time of a square root.
        distance = squared.rsqrt() * squared
        decay = torch.add(self._log2_signal, distance, alpha=-LOG2_E).exp2_()
        polynomial = distance.add(squared, alpha=1 / 3) if self.smoothness == 2.5 else distance
        return torch.addcmul(decay, polynomial, decay), distance, decay


@cache
def _forms(d: int) -> Constant:
    """Two bilinear forms of features: the squared distance, and the constant 1."""
    distance, corner = forms = np.zeros((2, d + 2, d + 2))
    distance[range(d), range(d)] = -2
    distance[d, d + 1] = distance[d + 1, d] = 1
    corner[-1, -1] = 1
    return Constant(forms)
