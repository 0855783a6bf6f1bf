"""The prior of a GP on the unit cube, without GPyTorch's lazy tensors.

The named kernels have closed forms here, which cost a fraction of the stock modules at a few hundred
sites. Any other GPyTorch kernel or mean goes through `ModulePrior`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from adabatch._checks import Array
from adabatch._device import chunk_entries, like

#: Each named kernel's Matérn smoothness.
SMOOTHNESS = {"rbf": math.inf, "matern52": 2.5, "matern32": 1.5}
_LOG2_E = math.log2(math.e)


class Prior(ABC):
    """Moments at `... x n x d` points. Covariances go through `features`, which are worth keeping."""

    @property
    def has_facets(self) -> bool:
        """Whether it has creases, which were placed to suit the sites."""
        return False

    @abstractmethod
    def mean(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def variance(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def kernel(self, a: Tensor, b: Tensor) -> Tensor:
        """The `... x n x m` covariance between two sets of features."""

    def features(self, x: Tensor) -> Tensor:
        return x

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
    """A constant mean, and a squared-exponential or Matérn kernel with a lengthscale per input."""

    smoothness: float
    lengthscale: Tensor
    signal: float
    constant: float

    def mean(self, x: Tensor) -> Tensor:
        return x.new_full(x.shape[:-1], self.constant)

    def variance(self, x: Tensor) -> Tensor:
        return x.new_full(x.shape[:-1], self.signal)

    def features(self, x: Tensor) -> Tensor:
        return scaled_features(x, self.lengthscale)

    @cached_property
    def _form(self) -> Tensor:
        return like(_form(self.smoothness, len(self.lengthscale), np.array(self.signal)), self.lengthscale)

    def kernel(self, a: Tensor, b: Tensor) -> Tensor:
        bilinear = a @ (b @ self._form).mT if a.numel() > b.numel() else (a @ self._form) @ b.mT
        # exp2 is several times faster than exp on a CPU.
        if self.smoothness == math.inf:
            return bilinear.exp2_()
        return _matern(self.smoothness, bilinear, math.log2(self.signal))[0]


def scaled_features(x: Tensor, lengthscale: Tensor) -> Tensor:
    """`(z, |z|², 1)` for the scaled points `z`: a squared distance is bilinear in these."""
    z = (x - 0.5) / lengthscale
    norm = (z * z).sum(-1, keepdim=True)
    return torch.cat([z, norm, torch.ones_like(norm)], -1)


def covariance_and_slope(smoothness: float, features: Tensor, signal: Array) -> tuple[Tensor, Tensor]:
    """`K`, and `S` such that `dK/d log lengthscale_j` is `S` times the squared scaled gap in `j`."""
    bilinear = features @ like(_form(smoothness, features.shape[-1] - 2, signal), features) @ features.mT
    if smoothness == math.inf:
        return bilinear.exp2_(), bilinear
    covariance, distance, decay = _matern(
        smoothness, bilinear, like(np.log2(signal)[..., None, None], features)
    )
    return covariance, decay.mul_(3) if smoothness == 1.5 else decay.mul_(distance.add_(1)).mul_(5 / 3)


def _form(smoothness: float, d: int, signal: Array) -> Array:
    """Gives the squared-exponential's log₂, or the Matérn's squared distance, from features."""
    rbf = smoothness == math.inf
    factor, form = -0.5 * _LOG2_E if rbf else 2 * smoothness, np.zeros((*signal.shape, d + 2, d + 2))
    form[..., range(d), range(d)] = -2 * factor
    form[..., d, d + 1] = form[..., d + 1, d] = factor
    form[..., -1, -1] = np.log2(signal) if rbf else 0
    return form


def _matern(smoothness: float, squared: Tensor, log2_signal: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
    distance = squared.clamp_min_(1e-30).sqrt()
    decay = (distance * -_LOG2_E).add_(log2_signal).exp2_()
    polynomial = distance + 1 if smoothness == 1.5 else (distance + 1).add_(squared, alpha=1 / 3)
    return polynomial * decay, distance, decay


@dataclass(frozen=True)
class ModulePrior(Prior):
    """Any GPyTorch mean and kernel."""

    mean_module: Mean
    covar_module: Kernel

    def mean(self, x: Tensor) -> Tensor:
        with torch.device(x.device):
            return self.mean_module(x)

    def variance(self, x: Tensor) -> Tensor:
        with torch.device(x.device):
            return self.covar_module(x, diag=True)

    def kernel(self, a: Tensor, b: Tensor) -> Tensor:
        with torch.device(a.device):
            return self.covar_module(a, b).to_dense()
