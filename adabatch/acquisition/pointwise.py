"""Criteria of the posterior at a point as it is now."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from adabatch._checks import number, whole
from adabatch.acquisition.base import PointwiseAcquisition, Weight
from adabatch.acquisition.reading import as_points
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
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(model, threshold, weight, X_pending, posterior_transform)
        self.rho = number(rho, "rho", at_least=0)

    def straddle(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        """The value without the weight."""
        return criteria.cucb(self.gap(X, mean, sd), sd, self.rho)

    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        value = self.straddle(X, mean, sd)
        return value if self.weight is None else criteria.favoured(value, self.density(X))


class RandomizedStraddle(ContourUCB):
    """`√β·s - |m|`, with `β` drawn from `χ²₂` (Inatsu and others). Build one for each round.

    Attributes:
        beta: The draw. It is from torch's global generator, unless a `seed` is given.
    """

    def __init__(
        self,
        model: Model,
        threshold: float = 0.0,
        weight: Weight = None,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        seed: int | None = None,
    ) -> None:
        generator = None if seed is None else torch.Generator().manual_seed(whole(seed, "seed", at_least=0))
        rho = float(
            criteria.random_rho(torch.rand((), generator=generator, dtype=torch.float64, device="cpu"))
        )
        super().__init__(model, threshold, rho, weight, X_pending, posterior_transform)
        self.beta = rho**2


class LevelSetAmbiguity(ContourUCB):
    """LSE's `min(upper, -lower)` of the intervals `m ± √β·s` (Gotovos and others).

    At fixed `points`, each interval is cut down to what the earlier rounds' allow. Elsewhere it is this
    round's, and the value is the straddle's.

    Attributes:
        intervals: The `2 x ... x n` ends at the `points`, for the next round.
    """

    points: Tensor | None
    intervals: Tensor | None

    def __init__(
        self,
        model: Model,
        threshold: float = 0.0,
        beta: float = criteria.LSE_BETA,
        points: Tensor | None = None,
        previous: "LevelSetAmbiguity | None" = None,
        weight: Weight = None,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        """`previous` is the last round's criterion. Its `n x d` `points` serve again."""
        self.beta = number(beta, "beta", above=0)
        super().__init__(model, threshold, self.beta**0.5, weight, X_pending, posterior_transform)
        if previous is not None and previous.points is None:
            raise UnsupportedError(
                "previous has no intervals to go on from: build the first one with points."
            )
        kept = None if previous is None else previous.points
        points = kept if points is None else as_points(points, "points")
        if kept is not None and points is not None and not torch.equal(points, kept):
            raise ValueError("points differ from those of previous: intervals are kept at fixed points.")
        self.register_buffer("points", points)
        self.register_buffer("intervals", None)
        if self.points is not None:
            with torch.no_grad():
                mean, variance = self.reading.marginals(self.points)
            earlier = None if previous is None else previous.intervals
            self.intervals = criteria.intersected(mean - self.level, variance.sqrt(), self.rho, earlier)

    def straddle(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        now = super().straddle(X, mean, sd)
        if self.points is None or self.intervals is None:
            return now
        fixed, place = (X[..., None, :] == self.points.to(X)).all(-1).max(-1)
        kept = criteria.ambiguity(self.intervals)
        if self.reading.is_ensemble:
            kept = kept.view(len(kept), *[1] * (now.ndim - kept.ndim), *kept.shape[1:])
        kept = kept.expand(*now.shape[:-1], -1).gather(-1, place.expand_as(now))
        # Pending points may have narrowed this round's further.
        return torch.where(fixed, torch.minimum(kept, now), now)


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
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(model, threshold, weight, X_pending, posterior_transform)
        self.width = number(width, "width", above=0)

    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        return criteria.log_feasibility(self.gap(X, mean, sd), sd, self.width) + self.density(X).log()
