"""Choosing one new site by a criterion."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, ClassVar

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from adabatch import acquisition
from adabatch._checks import choice, number, whole
from adabatch.acquisition.base import PointwiseAcquisition
from adabatch.acquisition.optimize import climb
from adabatch.models.surrogate import Prediction
from adabatch.schemes.base import Scheme
from adabatch.schemes.round import Pool, Round

CRITERIA: dict[str, Callable[..., AcquisitionFunction]] = {
    "cucb": acquisition.ContourUCB,
    "gsur": acquisition.GradientSUR,
    "misclassification": acquisition.MisclassificationProbability,
    "entropy": acquisition.ContourEntropy,
    "feasibility": acquisition.ExpectedFeasibility,
    "timse": acquisition.TargetedIMSE,
    "isur": acquisition.IntegratedSUR,
}
OPTIMIZERS = ("candidates", "gradient")
_REFERENCE_POINTS = 256


def adaptive_rho(prediction: Prediction) -> float:
    """`IQR(m) / (3·mean s)`, which keeps cUCB's two terms of like size."""
    ordered, n = prediction.mean.sort().values, len(prediction)
    return ((ordered[3 * n // 4] - ordered[n // 4]) / (3 * prediction.sd.mean())).item()


@lru_cache(maxsize=32)
def _open_parameters(build: Callable[..., Any]) -> frozenset[str]:
    return frozenset(inspect.signature(build).parameters) - set(
        build.keywords if isinstance(build, partial) else ()
    )


@dataclass(frozen=True, kw_only=True)
class NewSiteScheme(Scheme):
    """A scheme that opens sites one at a time.

    Attributes:
        acquisition: A name in `CRITERIA`, or what builds a BoTorch acquisition function from the model.
            It is also given `threshold`, `replicates`, `rho` and `reference_points`, if it takes them.
        rho: cUCB's weight on uncertainty; `None` adapts it each round.
        optimizer: `"candidates"` takes the best draw; `"gradient"` then polishes it, if the measure is
            uniform.
        candidates: Draws from the measure in each round.
    """

    acquisition: str | Callable[..., AcquisitionFunction] = "cucb"
    rho: float | None = None
    optimizer: str = "candidates"
    candidates: int = 1000

    _least_rho: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.acquisition, AcquisitionFunction):
            raise TypeError(
                "acquisition must build the criterion anew each round: pass its class, or a partial."
            )
        if not callable(self.acquisition):
            self._check("acquisition", choice, CRITERIA)
        self._check("rho", number, optional=True, at_least=0)
        self._check("optimizer", choice, OPTIMIZERS)
        self._check("candidates", whole, at_most=100_000)

    def criterion(self, step: Round, pool: Pool, replicates: int) -> AcquisitionFunction:
        """This round's acquisition function, for a site that will get about `replicates` calls."""
        build = CRITERIA[self.acquisition] if isinstance(self.acquisition, str) else self.acquisition

        def reference_points() -> Tensor:
            # The other draws would add almost nothing to an integral near the contour.
            weights = pool.log_contour_weights()
            return pool.prediction.points[weights.topk(min(_REFERENCE_POINTS, len(weights))).indices]

        offers = {
            "threshold": lambda: step.threshold,
            "replicates": lambda: replicates,
            "rho": lambda: (
                max(adaptive_rho(pool.prediction), self._least_rho) if self.rho is None else self.rho
            ),
            "reference_points": reference_points,
        }
        wanted = _open_parameters(build)
        return build(step.model, **{name: offer() for name, offer in offers.items() if name in wanted})

    def new_site(self, step: Round, pool: Pool, replicates: int) -> Prediction:
        """The posterior at the one site that the criterion picks."""
        criterion, draws = self.criterion(step, pool, replicates), pool.prediction[: self.candidates]
        values = scores(criterion, draws)
        best = draws[values.argmax()[None]]
        if self.optimizer == "candidates" or (bounds := step.search_bounds) is None:
            return best
        spread = values.std().nan_to_num(1.0).clamp_min(1e-300)
        site = climb(
            lambda x: scores(criterion, step.model.predict(x)) / spread, best.points, bounds, steps=30
        )
        return step.model.predict(site) if step.usable is None or step.usable(site).all() else best


def scores(criterion: AcquisitionFunction, at: Prediction) -> Tensor:
    """Values that rank `n` points as the criterion does."""
    if isinstance(criterion, PointwiseAcquisition):
        return criterion.utility(at.points, at.mean, at.sd)
    with torch.device(at.points.device):
        return criterion(at.points.unsqueeze(-2))
