"""A prior's hyperparameters as one vector, with the derivatives that fitting needs."""

import copy
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.evidence import FLAT, Evidence, Linearization, linearize
from adabatch.core.kernels import Prior, StationaryPrior
from adabatch.core.tensors import download, like, to_numpy
from adabatch.models.priors.lengthscales import RANGE, Independent, usual_log_lengthscale


def log_scale() -> Positive:
    """A constraint under which the raw parameter is the logarithm."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class _QuickScaleKernel(ScaleKernel):
    """The stock `batch_shape` broadcasts, for which torch imports SymPy: longer than a small study takes."""

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape


def stationary_kernel(
    smoothness: float, dimension: int, prior: type[Independent] | None, batch: tuple[int, ...] = ()
) -> ScaleKernel:
    """The stock GPyTorch kernel that stores what `StationaryVector` fits."""
    options = {
        "ard_num_dims": dimension,
        "batch_shape": torch.Size(batch),
        "lengthscale_constraint": log_scale(),
        "lengthscale_prior": prior.of(dimension) if prior else None,
    }
    base = RBFKernel(**options) if smoothness == math.inf else MaternKernel(smoothness, **options)
    kernel = _QuickScaleKernel(
        base, outputscale_constraint=log_scale(), batch_shape=torch.Size(batch)
    ).double()
    base.raw_lengthscale.data.fill_(usual_log_lengthscale(dimension))
    return kernel


@dataclass(frozen=True)
class ModulePrior(Prior):
    """Any GPyTorch mean and kernel."""

    mean_module: Mean
    covar_module: Kernel

    def mean(self, x: Tensor) -> Tensor:
        with torch.device(x.device):
            return self.mean_module(x)

    def variance(self, features: Tensor) -> Tensor:
        with torch.device(features.device):
            return self.covar_module(features, diag=True)

    def kernel(self, a: Tensor, b: Tensor) -> Tensor:
        with torch.device(a.device):
            return self.covar_module(a, b).to_dense()


def _parts(mean_module: Mean, covar_module: Kernel) -> list[torch.nn.Module]:
    """Priors and constraints are modules too."""
    return [*mean_module.modules(), *covar_module.modules()]


class Vector(ABC):
    """A flat view of a mean's and a kernel's hyperparameters: `p` for each member of the `batch`."""

    def __init__(self, mean_module: Mean, covar_module: Kernel, batch: tuple[int, ...] = ()) -> None:
        self.batch = batch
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
    def limits(self, least_signal: Any, most_signal: float) -> Array:
        """`... x p x 2` bounds. A named kernel's variance lies between the two given."""

    @abstractmethod
    def fresh(self) -> Array:
        """A starting point that owes nothing to earlier fits."""

    @abstractmethod
    def prior(self) -> Prior:
        """The prior as it stands, unaffected by later changes."""

    @abstractmethod
    def linearize(self, values: Array, x: Tensor) -> Linearization: ...

    def _flat(self, parts: Sequence[Tensor]) -> Tensor:
        """`... x p`, from a tensor for each parameter."""
        return torch.cat([part.reshape(*self.batch, -1) for part in parts], -1)

    def read(self) -> Array:
        if not self.parameters:
            return np.empty((*self.batch, 0))
        return to_numpy(self._flat(self.parameters)).astype(np.float64)

    def write(self, values: Array) -> None:
        if not (parameters := self.parameters):
            return
        sizes = [parameter.numel() // math.prod(self.batch) for parameter in parameters]
        parts = like(np.ascontiguousarray(values), parameters[0]).split_with_sizes(sizes, -1)
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.data.copy_(part.reshape(parameter.shape))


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

    def limits(self, least_signal: Any, most_signal: float) -> Array:
        d, parameters = self._dimension, self.parameters
        limits = np.tile([-np.inf, np.inf], (*np.shape(least_signal), d + len(parameters) - 1, 1))
        limits[..., :d, :] = np.log(RANGE)
        limits[..., d, 0] = np.log(least_signal)
        limits[..., d, 1] = np.log(most_signal)
        held = np.repeat([not part.requires_grad for part in parameters], [d, 1, 1][: len(parameters)])
        return np.where(held[:, None], self.read()[..., None], limits) if held.any() else limits

    def fresh(self) -> Array:
        start = np.zeros(self._dimension + len(self.parameters) - 1)
        start[: self._dimension] = usual_log_lengthscale(self._dimension)
        return start

    @property
    def _smoothness(self) -> float:
        return getattr(self.covar_module.base_kernel, "nu", math.inf)

    def prior(self) -> StationaryPrior:
        return self._at(self._flat(self.parameters).detach())

    def _at(self, values: Tensor) -> StationaryPrior:
        d = self._dimension
        scales = values[..., : d + 1].exp()
        lengthscale = scales[..., None, :d] if values.ndim > 1 else scales[:d]
        constant = values[..., d + 1 :] if values.shape[-1] > d + 1 else 0.0
        return StationaryPrior(self._smoothness, lengthscale, scales[..., d:], constant)

    def linearize(self, values: Array, x: Tensor) -> Linearization:
        """`values` may have more leading dimensions than the sites."""
        prior = getattr(self.covar_module.base_kernel, "lengthscale_prior", None)
        penalty = prior.penalty(values[..., : self._dimension]) if isinstance(prior, Independent) else FLAT
        return linearize(self._at(like(values, x)), x, values, penalty)


class ModuleVector(Vector):
    """The raw parameters of any GPyTorch mean and kernel, differentiated by autograd."""

    def __init__(self, mean_module: Mean, covar_module: Kernel, batch: tuple[int, ...] = ()) -> None:
        super().__init__(mean_module, covar_module, batch)
        if any(parameter.shape[: len(batch)] != batch for parameter in self.parameters):
            raise ValueError(
                f"Each model of a batch is fitted by itself, so give the kernel, its parts and the mean "
                f"batch_shape=torch.Size({list(batch)})."
            )
        self._initial = self.read()

    @property
    def parameters(self) -> list[Tensor]:
        modules = (self.covar_module, self.mean_module)
        return [p for module in modules for p in module.parameters() if p.requires_grad]

    def limits(self, least_signal: Any, most_signal: float) -> Array:
        # A constraint without a transform, as BoTorch's kernels have, is left to the optimizer.
        ends = {
            id(parameter): torch.stack(
                [constraint.lower_bound.expand_as(parameter), constraint.upper_bound.expand_as(parameter)], -1
            )
            for module in (self.covar_module, self.mean_module)
            for _, parameter, constraint in module.named_parameters_and_constraints()
            if constraint is not None and not constraint.enforced
        }
        rows = [np.empty((*self.batch, 0, 2))]
        for parameter in self.parameters:
            own = to_numpy(ends[id(parameter)]) if id(parameter) in ends else (-np.inf, np.inf)
            rows.append(np.broadcast_to(own, (*parameter.shape, 2)).reshape(*self.batch, -1, 2))
        return np.concatenate(rows, -2)

    def fresh(self) -> Array:
        return self._initial

    def prior(self) -> ModulePrior:
        return ModulePrior(
            *(copy.deepcopy(m).requires_grad_(False) for m in (self.mean_module, self.covar_module))
        )

    def linearize(self, values: Array, x: Tensor) -> Linearization:
        self.write(values)
        prior = ModulePrior(self.mean_module, self.covar_module)

        def gradient(heights: Tensor) -> Tensor:
            """No two members share a parameter, so that of the sum serves."""
            if not heights.requires_grad:
                return x.new_zeros(values.shape)
            return self._flat(torch.autograd.grad(heights.sum(), self.parameters, materialize_grads=True))

        with torch.enable_grad(), torch.device(x.device):
            mean, covariance = prior.mean(x), prior.covariance(x, x)
            log_prior = x.new_zeros(self.batch)
            for module in (self.mean_module, self.covar_module):
                for _, owner, hyperprior, closure, _ in module.named_priors():
                    log_prior = log_prior + hyperprior.log_prob(closure(owner)).reshape(*self.batch, -1).sum(
                        -1
                    )
            height, slope = download([log_prior, gradient(log_prior)])
            penalty = Evidence(height, slope, np.zeros((values.shape[-1],) * 2))

        @torch.enable_grad()
        def pull_back(by_covariance: Tensor, by_mean: Tensor) -> Tensor:
            return gradient((by_covariance * covariance).sum(-1) + by_mean * mean)

        def directions(weights: Tensor) -> Tensor:
            return x.new_zeros(*x.shape[:-1], values.shape[-1])

        return Linearization(values, mean.detach(), covariance.detach(), pull_back, directions, penalty)
