"""Criteria of the posterior at one point as it is now. Each takes `batch x 1 x d`."""

import math

import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.models.model import Model
from torch import Tensor
from torch.special import log_ndtr

from adabatch._checks import number
from adabatch.acquisition.base import PointwiseAcquisition, Weight


def _gap(X: Tensor, m: Tensor, sd: Tensor) -> Tensor:
    """`|m|`, with its corner rounded as far as the precision of `X` needs: line searches fail on it."""
    return torch.hypot(m, 10 * torch.finfo(X.dtype).eps ** 0.5 * sd)


class ContourUCB(PointwiseAcquisition):
    """`rho·s - |m|`: near the contour, and uncertain.

    The weight multiplies a positive value and divides a negative one, so more mass is always better.
    """

    logarithmic = False

    def __init__(
        self,
        model: Model,
        threshold: float = 0.0,
        rho: float = 1.96,
        weight: Weight = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, threshold, weight, X_pending)
        self.rho = number(rho, "rho", at_least=0)

    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        value = self.rho * sd - _gap(X, mean - self.level, sd)
        if self.weight is None:
            return value
        density = self.density(X)
        return value * torch.where(value > 0, density, 1 / density)


class MisclassificationProbability(PointwiseAcquisition):
    """`Φ(-|m|/s)`: the chance that the point is on the other side of the contour."""

    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        return log_ndtr(-_gap(X, mean - self.level, sd) / sd) + self.density(X).log()


class ContourEntropy(PointwiseAcquisition):
    """The entropy, in nats, of whether the point is in the set."""

    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        log_p = log_ndtr(-_gap(X, mean - self.level, sd) / sd)
        # -(1 - p)·log(1 - p)/p tends to 1, and is 1 to rounding below the clamp.
        p = log_p.clamp_min(-40).exp()
        return log_p + torch.log(-log_p - (1 - p) * torch.log1p(-p) / p) + self.density(X).log()


class ExpectedFeasibility(PointwiseAcquisition):
    """Bichon's `E[max(width·s - |f - threshold|, 0)]`."""

    def __init__(
        self,
        model: Model,
        threshold: float = 0.0,
        width: float = 2.0,
        weight: Weight = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, threshold, weight, X_pending)
        self.width = number(width, "width", above=0)

    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        # The tent is a second difference of expected improvements.
        z = (-_gap(X, mean - self.level, sd) / sd).clamp_min(-1e8)
        near, middle, far = (_log_ei_helper(z + shift) for shift in (self.width, 0.0, -self.width))
        rest = torch.log1p((far - near).exp() - (middle - near + math.log(2)).exp())
        return sd.log() + near + rest + self.density(X).log()
