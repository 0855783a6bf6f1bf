"""A likelihood's hyperparameters as GPyTorch holds them, with any prior or constraint that a user has set."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.evidence import Evidence, Linearization
from adabatch.core.kernels import Prior
from adabatch.core.tensors import like, to_numpy
from adabatch.models.likelihoods.base import Likelihood, Solution
from adabatch.models.solvers.dense import Solver

# A constraint's transform never reaches its bounds, so a fit keeps this far inside them.
_INSIDE = 1e-6
_STEP = 1e-4


@dataclass(frozen=True)
class LogParameter:
    """A GPyTorch module's constrained scalar `name`, as the log of its excess over `least`.

    In a batch it has one for each member.
    """

    module: Any
    name: str
    least: float = 0.0

    @property
    def raw(self) -> Tensor:
        return getattr(self.module, f"raw_{self.name}")

    @property
    def _constraint(self) -> Any:
        return self.module.constraint_for_parameter_name(f"raw_{self.name}")

    def _logs(self, values: Tensor) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(np.array(values.tolist()) - self.least, 0))

    def read(self) -> Array:
        return self._logs(getattr(self.module, self.name))[..., 0]

    def write(self, log: Any) -> None:
        value = like(np.exp(np.clip(log, *self.bounds)) + self.least, self.raw)
        self.raw.data.copy_(self._constraint.inverse_transform(value)[..., None])

    @cached_property
    def bounds(self) -> Array:
        ends = self._constraint.lower_bound, self._constraint.upper_bound
        return self._logs(torch.stack([end.reshape(()) for end in ends])) + np.array([_INSIDE, -_INSIDE])

    def limits(self, usual: Array) -> Array:
        """The `usual` ones, as far as the constraint allows. A parameter that needs no gradient is held."""
        return (
            np.clip(usual, *self.bounds) if self.raw.requires_grad else self.read()[..., None].repeat(2, -1)
        )

    @property
    def priors(self) -> list[Any]:
        """Those that move with it."""
        found = []
        for _, owner, prior, closure, _ in self.module.named_priors():
            with torch.enable_grad():
                value = closure(owner).sum()
            if (
                self.raw.requires_grad
                and value.requires_grad
                and torch.autograd.grad(value, self.raw, allow_unused=True)[0] is not None
            ):
                found.append(partial(self._log_density, owner, prior, closure))
        return found

    def _log_density(self, owner: Any, prior: Any, closure: Any) -> Array:
        return to_numpy(prior.log_prob(closure(owner)).reshape(*self.raw.shape[:-1], -1).sum(-1))


class Honouring(Likelihood):
    """A likelihood under the priors and the constraints of its `own` parameters."""

    def __init__(self, likelihood: Likelihood, own: Sequence[LogParameter]) -> None:
        self._likelihood, self._own = likelihood, [(parameter, parameter.priors) for parameter in own]
        self.start = likelihood.start
        if own:
            limits = (parameter.limits(likelihood.limits[..., i, :]) for i, parameter in enumerate(own))
            self.limits = np.stack(np.broadcast_arrays(*limits), -2)

    def signal_range(self, sites: Any) -> tuple[Any, float]:
        return self._likelihood.signal_range(sites)

    def restart(self) -> None:
        self._likelihood.restart()

    def evidence(self, prior: Linearization, own: Array) -> Evidence:
        value, gradient, curvature = self._likelihood.evidence(prior, own)
        for place, (parameter, priors) in enumerate(self._own, -own.shape[-1]):
            if priors:
                # Three points within the constraint give the log density's slope and bend.
                center = np.clip(own[..., place], *(parameter.bounds + np.array([_STEP, -_STEP])))
                logs = []
                for step in (-_STEP, 0, _STEP):
                    parameter.write(center + step)
                    logs.append(sum(log_prior() for log_prior in priors))
                value = value + logs[1]
                gradient[..., place] += (logs[2] - logs[0]) / (2 * _STEP)
                curvature[..., place, place] += np.maximum(2 * logs[1] - logs[0] - logs[2], 0) / _STEP**2
        return Evidence(value, gradient, curvature)

    def solve(self, prior: Prior, unit: Tensor, solver: Solver) -> Solution:
        return self._likelihood.solve(prior, unit, solver)
