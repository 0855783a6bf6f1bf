"""Criteria of the posterior at one point as it is now. Each takes `batch x 1 x d`."""

import torch
from botorch.models.model import Model
from torch import Tensor

from adabatch._checks import number
from adabatch.acquisition.base import PointwiseAcquisition, Weight
from adabatch.core import criteria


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
        value = criteria.cucb(self.gap(X, mean, sd), sd, self.rho)
        if self.weight is None:
            return value
        density = self.density(X)
        return value * torch.where(value > 0, density, 1 / density)


class MisclassificationProbability(PointwiseAcquisition):
    """`Φ(-|m|/s)`: the chance that the point is on the other side of the contour."""

    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        return criteria.log_misclassification(self.gap(X, mean, sd), sd) + self.density(X).log()


class ContourEntropy(PointwiseAcquisition):
    """The entropy, in nats, of whether the point is in the set."""

    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        return criteria.log_entropy(self.gap(X, mean, sd), sd) + self.density(X).log()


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
        return criteria.log_feasibility(self.gap(X, mean, sd), sd, self.width) + self.density(X).log()
