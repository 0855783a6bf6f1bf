"""A prior's hyperparameters as one vector, with the derivatives that fitting needs."""

import copy
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from adabatch._checks import Array
from adabatch._device import like, to_numpy
from adabatch.models.priors.kernels import (
    ModulePrior,
    Prior,
    StationaryPrior,
    covariance_and_slope,
    scaled_features,
)
from adabatch.models.priors.lengthscales import RANGE, Independent, Penalty, usual_log_lengthscale

_FLAT = Penalty(0.0, np.empty(0), np.empty((0, 0)))


def log_scale() -> Positive:
    """A constraint under which the raw parameter is the logarithm."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class _UnbatchedScaleKernel(ScaleKernel):
    """The stock `batch_shape` broadcasts, for which torch imports SymPy: longer than a small study takes."""

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape


def stationary_kernel(smoothness: float, dimension: int, prior: type[Independent] | None) -> ScaleKernel:
    """The stock GPyTorch kernel that stores what `StationaryVector` fits."""
    options = {
        "ard_num_dims": dimension,
        "lengthscale_constraint": log_scale(),
        "lengthscale_prior": prior.of(dimension) if prior else None,
    }
    base = RBFKernel(**options) if smoothness == math.inf else MaternKernel(smoothness, **options)
    kernel = _UnbatchedScaleKernel(base, outputscale_constraint=log_scale()).double()
    base.raw_lengthscale.data.fill_(usual_log_lengthscale(dimension))
    return kernel


@dataclass(frozen=True)
class Linearization:
    """A prior at `k` sites, with its derivatives in the `p` hyperparameters, which have these `values`.

    Attributes:
        pull_back: From an objective's derivatives in `covariance` (symmetric; overwritten) and in
            `mean`, to its `p` derivatives.
        directions: From `k x 1` weights `a`, to the `k x p` derivatives of `covariance @ a + mean`; zero
            where they have no closed form.
    """

    values: Array
    mean: Tensor
    covariance: Tensor
    pull_back: Callable[[Tensor, Tensor], Tensor]
    directions: Callable[[Tensor], Tensor]
    penalty: Penalty


def _parts(mean_module: Mean, covar_module: Kernel) -> list[torch.nn.Module]:
    """Priors and constraints are modules too."""
    return [*mean_module.modules(), *covar_module.modules()]


class Vector(ABC):
    """A flat view of a mean's and a kernel's hyperparameters."""

    def __init__(self, mean_module: Mean, covar_module: Kernel) -> None:
        self.mean_module, self.covar_module = mean_module, covar_module
        self._made_for = _parts(mean_module, covar_module)

    def views(self, mean_module: Mean, covar_module: Kernel) -> bool:
        """Whether it was made for these very modules, with the priors and constraints that they have now."""
        parts = _parts(mean_module, covar_module)
        return len(parts) == len(self._made_for) and all(map(operator.is_, parts, self._made_for))

    @property
    @abstractmethod
    def parameters(self) -> list[Tensor]: ...

    @abstractmethod
    def limits(self, least_signal: float, most_signal: float) -> Array:
        """`p x 2` bounds. A named kernel's variance lies between the two given."""

    @abstractmethod
    def fresh(self) -> list[Array]:
        """Starting points that owe nothing to earlier fits."""

    @abstractmethod
    def prior(self) -> Prior:
        """The prior as it stands, unaffected by later changes."""

    @abstractmethod
    def linearize(self, values: Array, x: Tensor) -> Linearization: ...

    def read(self) -> Array:
        parts = [parameter.detach().flatten() for parameter in self.parameters]
        return to_numpy(torch.cat(parts)).astype(np.float64) if parts else np.empty(0)

    def write(self, values: Array) -> None:
        start = 0
        for parameter in self.parameters:
            parameter.data.copy_(
                like(values[start : start + parameter.numel()], parameter).view_as(parameter)
            )
            start += parameter.numel()


class StationaryVector(Vector):
    """The log lengthscales, the log signal variance and, unless the mean is zero, its constant."""

    @property
    def parameters(self) -> list[Tensor]:
        kernel = self.covar_module
        constant = [self.mean_module.raw_constant] if isinstance(self.mean_module, ConstantMean) else []
        return [kernel.base_kernel.raw_lengthscale, kernel.raw_outputscale, *constant]

    @property
    def _dimension(self) -> int:
        return int(self.covar_module.base_kernel.ard_num_dims)

    def limits(self, least_signal: float, most_signal: float) -> Array:
        logs = np.log([RANGE] * self._dimension + [(least_signal, most_signal)])
        limits = np.vstack([logs, *[(-np.inf, np.inf)] * (len(self.parameters) - 2)])
        held = np.array([not p.requires_grad for p in self.parameters for _ in range(p.numel())])
        return np.where(held[:, None], self.read()[:, None], limits) if held.any() else limits

    def fresh(self) -> list[Array]:
        start = np.zeros(self._dimension + len(self.parameters) - 1)
        start[: self._dimension] = usual_log_lengthscale(self._dimension)
        return [start]

    @property
    def _smoothness(self) -> float:
        return getattr(self.covar_module.base_kernel, "nu", math.inf)

    def prior(self) -> StationaryPrior:
        values, d = self.read(), self._dimension
        constant = float(values[d + 1]) if len(values) > d + 1 else 0.0
        lengthscale = like(np.exp(values[:d]), self.covar_module.raw_outputscale)
        return StationaryPrior(self._smoothness, lengthscale, math.exp(values[d]), constant)

    def linearize(self, values: Array, x: Tensor) -> Linearization:
        """`values` may be a batch."""
        d, size = self._dimension, values.shape[-1]
        features = scaled_features(x, like(np.exp(values[..., None, :d]), x))
        covariance, slope = covariance_and_slope(self._smoothness, features, np.exp(values[..., d]))
        z, ones = features[..., :d], features[..., -1:]
        powers = torch.cat([ones, z, squares := z.square()], -1)
        # Both expand (z_i - z_j)², which spares a k x k x d array.

        def by_lengthscale(moments: Tensor) -> Tensor:
            total, first, second = moments.split_with_sizes([1, d, d], -1)
            return second.addcmul(squares, total).addcmul_(z, first, value=-2)

        def pull_back(by_covariance: Tensor, by_mean: Tensor) -> Tensor:
            signal = torch.linalg.vecdot(by_covariance.flatten(-2), covariance.flatten(-2))
            lengths = by_lengthscale(by_covariance.mul_(slope) @ powers).sum(-2)
            return torch.cat([lengths, torch.stack([signal, by_mean.sum(-1)], -1)], -1)[..., :size]

        def directions(weights: Tensor) -> Tensor:
            return torch.cat([by_lengthscale(slope @ (weights * powers)), covariance @ weights, ones], -1)[
                ..., :size
            ]

        constant = values[..., d + 1 :] if size > d + 1 else 0 * values[..., :1]
        mean = like(constant.repeat(len(x), -1), x)
        return Linearization(values, mean, covariance, pull_back, directions, self._penalty(values))

    def _penalty(self, values: Array) -> Penalty:
        prior = getattr(self.covar_module.base_kernel, "lengthscale_prior", None)
        if not isinstance(prior, Independent):
            return _FLAT
        logs = values[..., : self._dimension]
        return (
            prior.penalty(logs)
            if logs.ndim == 1
            else Penalty(*map(np.array, zip(*map(prior.penalty, logs), strict=True)))
        )


class ModuleVector(Vector):
    """The raw parameters of any GPyTorch mean and kernel, differentiated by autograd."""

    def __init__(self, mean_module: Mean, covar_module: Kernel) -> None:
        super().__init__(mean_module, covar_module)
        self._initial = self.read()

    @property
    def parameters(self) -> list[Tensor]:
        modules = (self.covar_module, self.mean_module)
        return [p for module in modules for p in module.parameters() if p.requires_grad]

    def limits(self, least_signal: float, most_signal: float) -> Array:
        # A constraint without a transform, as BoTorch's kernels have, is left to the optimizer.
        ends = {
            id(parameter): [
                to_numpy(end.expand_as(parameter)).ravel()
                for end in (constraint.lower_bound, constraint.upper_bound)
            ]
            for module in (self.covar_module, self.mean_module)
            for _, parameter, constraint in module.named_parameters_and_constraints()
            if constraint is not None and not constraint.enforced
        }
        rows = [
            np.transpose(ends[id(p)]) if id(p) in ends else [(-np.inf, np.inf)] * p.numel()
            for p in self.parameters
        ]
        return np.concatenate([np.empty((0, 2)), *rows])

    def fresh(self) -> list[Array]:
        return [self._initial]

    def prior(self) -> ModulePrior:
        return ModulePrior(
            *(copy.deepcopy(m).requires_grad_(False) for m in (self.mean_module, self.covar_module))
        )

    def linearize(self, values: Array, x: Tensor) -> Linearization:
        self.write(values)
        prior = ModulePrior(self.mean_module, self.covar_module)

        def gradient(scalar: Tensor) -> Tensor:
            if not scalar.requires_grad:
                return x.new_zeros(len(values))
            parts = torch.autograd.grad(scalar, self.parameters, materialize_grads=True)
            return torch.cat([part.reshape(-1) for part in parts])

        with torch.enable_grad(), torch.device(x.device):
            mean, covariance = prior.mean(x), prior.covariance(x, x)
            log_prior = x.new_zeros(())
            for module in (self.mean_module, self.covar_module):
                for _, owner, hyperprior, closure, _ in module.named_priors():
                    log_prior = log_prior + hyperprior.log_prob(closure(owner)).sum()
            penalty = Penalty(log_prior.item(), to_numpy(gradient(log_prior)), np.zeros((len(values),) * 2))

        @torch.enable_grad()
        def pull_back(by_covariance: Tensor, by_mean: Tensor) -> Tensor:
            return gradient((by_covariance * covariance).sum() + by_mean @ mean)

        def directions(weights: Tensor) -> Tensor:
            return x.new_zeros(len(x), len(values))

        return Linearization(values, mean.detach(), covariance.detach(), pull_back, directions, penalty)
