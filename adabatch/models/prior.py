"""The prior of a GP on the unit cube, without GPyTorch's lazy tensors.

The named kernels have closed forms here, which cost a fraction of the stock modules at a few hundred
sites. Any other GPyTorch kernel or mean goes through `ModulePrior`.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

#: Each named kernel's Matérn smoothness.
SMOOTHNESS = {"rbf": math.inf, "matern52": 2.5, "matern32": 1.5}
_LOG2_E = math.log2(math.e)


class Prior(Protocol):
    """Moments at `... x n x d` points."""

    def mean(self, x: Tensor) -> Tensor: ...

    def variance(self, x: Tensor) -> Tensor: ...

    def covariance(self, a: Tensor, b: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class StationaryPrior:
    """A constant mean, and a squared-exponential or Matérn kernel with a lengthscale per input."""

    smoothness: float
    lengthscale: Tensor
    signal: float
    constant: float

    def mean(self, x: Tensor) -> Tensor:
        return x.new_full(x.shape[:-1], self.constant)

    def variance(self, x: Tensor) -> Tensor:
        return x.new_full(x.shape[:-1], self.signal)

    def scaled(self, x: Tensor) -> Tensor:
        return (x - 0.5) / self.lengthscale

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = self.scaled(a), self.scaled(b)
        if self.smoothness == math.inf:
            # exp2 is several times faster than exp on a CPU.
            return _squared_distance(a, b, -0.5 * _LOG2_E, math.log2(self.signal)).exp2_()
        return self._matern(a, b)[0]

    def covariance_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`K`, and `S` such that `dK/d log lengthscale_j` is `S` times the squared scaled gap in `j`."""
        if self.smoothness == math.inf:
            covariance = self.covariance(x, x)
            return covariance, covariance
        z = self.scaled(x)
        covariance, distance, decay = self._matern(z, z)
        return covariance, decay.mul_(3) if self.smoothness == 1.5 else decay.mul_(distance.add_(1)).mul_(
            5 / 3
        )

    def _matern(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        squared = _squared_distance(a, b, 2 * self.smoothness, 0.0).clamp_min_(1e-30)
        distance = squared.sqrt()
        decay = (distance * -_LOG2_E).add_(math.log2(self.signal)).exp2_()
        polynomial = distance + 1 if self.smoothness == 1.5 else (distance + 1).add_(squared, alpha=1 / 3)
        return polynomial * decay, distance, decay


def _squared_distance(a: Tensor, b: Tensor, factor: float, offset: float) -> Tensor:
    """`offset + factor * |a_i - b_j|²` as a single matrix product."""
    norm_a, norm_b = a.square().sum(-1, keepdim=True), b.square().sum(-1, keepdim=True)
    left = torch.cat([a, norm_a, torch.ones_like(norm_a)], -1)
    right = torch.cat([b * (-2 * factor), torch.full_like(norm_b, factor), norm_b * factor + offset], -1)
    return left @ right.mT


@dataclass(frozen=True)
class ModulePrior:
    """Any GPyTorch mean and kernel."""

    mean_module: Mean
    covar_module: Kernel

    def mean(self, x: Tensor) -> Tensor:
        with torch.device(x.device):
            return self.mean_module(x)

    def variance(self, x: Tensor) -> Tensor:
        with torch.device(x.device):
            return self.covar_module(x, diag=True)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        with torch.device(a.device):
            return self.covar_module(a, b).to_dense()
