"""Draws from the measure with the posterior at each: a round's candidates, and its test points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adabatch.core.criteria import log_misclassification
from adabatch.core.posterior import Posterior, Prediction
from adabatch.core.tensors import take_rows

# Screening keeps these shares of the draws: the first as they come, and then those nearest to the contour.
_PLAIN, _NEAR = 0.064, 0.16
# Fewer are not worth screening.
_FEW = 512


@dataclass(frozen=True)
class Pool:
    """
    Attributes:
        prediction: At `... x n` draws.
        weights: The mass that each stands for. They are equal unless the draws were screened or are of a
            rare set.
        plain: If the draws were screened, so many of the first were not.
    """

    prediction: Prediction
    weights: Tensor
    threshold: float
    plain: int | None = None

    def log_contour_weights(self) -> Tensor:
        """`log ω`, where `ω = Φ(-|m|/s)` times a draw's weight."""
        at = self.prediction
        return log_misclassification(at.mean - self.threshold, at.sd) + self.weights.log()

    def __getitem__(self, index: Tensor | slice) -> "Pool":
        return Pool(self.prediction[index], self.weights[..., index], self.threshold)

    def join(self, other: "Pool") -> "Pool":
        weights = torch.cat([self.weights, other.weights], -1)
        return Pool(self.prediction.join(other.prediction), weights, self.threshold)


def whole(posterior: Posterior, points: Tensor, threshold: float) -> Pool:
    """Of all the `... x n x d` draws."""
    return Pool(
        posterior.predict(points), points.new_full(points.shape[:-1], 1 / points.shape[-2]), threshold
    )


def screened(posterior: Posterior, points: Tensor, threshold: float) -> Pool:
    """Of some of the draws, as a variance costs `k` times as much as a mean.

    The plain draws keep the far parts of the inputs in view. Those of them that screening would have dropped
    stand for all that it did drop, so weighted sums are unbiased.
    """
    n = points.shape[-2]
    if n < _FEW:
        return whole(posterior, points, threshold)
    plain = int(_PLAIN * n)
    gaps = (posterior.mean(points) - threshold).abs()
    nearest, index = gaps[..., plain:].topk(int(_NEAR * n), largest=False, sorted=False)
    kept = torch.cat([points[..., :plain, :].mT, take_rows(points, index + plain).mT], -1).mT
    far = gaps[..., :plain] > nearest.amax(-1, keepdim=True)
    weights = kept.new_full(kept.shape[:-1], 1 / n)
    weights[..., :plain].masked_fill_(far, 1 / plain)
    return Pool(posterior.predict(kept), weights, threshold, plain)
