"""Priors on the log lengthscales. Each gives its log density, gradient and curvature, on the host."""

import math

import numpy as np
import torch
from gpytorch.priors import LogNormalPrior

from adabatch._checks import Array
from adabatch.core.evidence import Evidence
from adabatch.space.dimension import are_many

RANGE = (0.025, 1e3)
_VARIANCE = 3.0
# The rest were set on `benchmarks/many.py`.
# The chance that an input has the shared lengthscale, and the sd of its log about that.
_SHARED_CHANCE, _SCATTER = 0.5, 0.5
# The shared lengthscale's prior falls as this power of it, past the mode of the others. A fit then gives the
# idle inputs about as much effect as the outputs cannot rule out, where the likeliest would often be none.
_FALL = 2.0
_SHARED_GRID = np.arange(-1.0, math.log(RANGE[1]), 0.05)


def usual_log_lengthscale(dimension: int) -> float:
    """The mode of BoTorch's dimension-scaled log-normal prior."""
    return math.sqrt(2) + 0.5 * math.log(dimension) - _VARIANCE


class Independent(LogNormalPrior):
    """BoTorch's prior. The density of a lengthscale is Gaussian in its logarithm, about the mode."""

    @classmethod
    def of(cls, dimension: int) -> "Independent":
        location = math.sqrt(2) + 0.5 * math.log(dimension)
        return cls(*torch.tensor([location, _VARIANCE**0.5], dtype=torch.float64), validate_args=False)

    def penalty(self, logs: Array) -> Evidence:
        """Of `... x d` log lengthscales."""
        d = logs.shape[-1]
        gap = logs - usual_log_lengthscale(d)
        return Evidence(-0.5 * np.square(gap).sum(-1) / _VARIANCE, -gap / _VARIANCE, np.eye(d) / _VARIANCE)


class Shared(Independent):
    """Each input has a lengthscale of its own, as above, or else about the same long one as many others.

    Noise lets every idle input claim a small effect, and those add up. Judged together they show how small
    their effects are, and the posterior keeps just that much doubt about each. One that turns out to matter
    first shortens the shared lengthscale, and then leaves it. GPyTorch's own tools see only the first part.
    """

    def penalty(self, logs: Array) -> Evidence:
        if not are_many(logs.shape[-1]):
            return super().penalty(logs)
        if logs.ndim > 1:
            return Evidence(*map(np.array, zip(*map(self.penalty, logs), strict=True)))
        mode = usual_log_lengthscale(len(logs))
        # Indexed by the shared value, which is summed out, and by input.
        gaps, own_gap = logs - _SHARED_GRID[:, None], logs - mode
        own = math.log(1 - _SHARED_CHANCE) - 0.5 * own_gap**2 / _VARIANCE
        shared = math.log(_SHARED_CHANCE * _VARIANCE**0.5 / _SCATTER) - 0.5 * (gaps / _SCATTER) ** 2
        either = np.logaddexp(own, shared)
        totals = either.sum(axis=1) - _FALL * np.abs(_SHARED_GRID - mode)
        value = np.logaddexp.reduce(totals)
        chances = np.exp(totals - value)[:, None] * np.exp(shared - either)
        tied = chances.sum(axis=0) / _SCATTER**2
        free = (1 - chances.sum(axis=0)) / _VARIANCE
        gradient = -(chances * gaps).sum(axis=0) / _SCATTER**2 - free * own_gap
        curvature = np.diag(tied + free) - np.outer(tied, tied) / (tied.sum() + 1 / _VARIANCE)
        return Evidence(float(value), gradient, curvature)
