"""Choosing one new site by a criterion."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, ClassVar

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from adabatch._checks import choice, number, whole
from adabatch.acquisition.base import PointwiseAcquisition
from adabatch.core.pool import Pool
from adabatch.core.posterior import Prediction
from adabatch.core.sites import CRITERIA, Outlook, best_site
from adabatch.schemes.base import Scheme
from adabatch.schemes.ruled import OPTIMIZERS, Position


@lru_cache(maxsize=32)
def _open_parameters(build: Callable[..., Any]) -> frozenset[str]:
    return frozenset(inspect.signature(build).parameters) - set(
        build.keywords if isinstance(build, partial) else ()
    )


@dataclass(frozen=True, kw_only=True)
class NewSiteScheme(Scheme):
    """A scheme that opens sites one at a time.

    Attributes:
        acquisition: A name such as `"cucb"`, or what builds a BoTorch acquisition function from the model.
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

    @property
    def needs_own_study(self) -> str | None:
        return None if isinstance(self.acquisition, str) else "its criterion is a BoTorch class, not a name"

    def draws(self, position: Position) -> Pool:
        """The candidates. A criterion of the user's own may value those far from the contour."""
        return position.draw(self.candidates, isinstance(self.acquisition, str))

    def criterion(self, position: Position, pool: Pool, replicates: Tensor) -> Callable[[Prediction], Tensor]:
        """This round's, for a site that will get about `replicates` calls."""
        outlook = Outlook(position.turn.posterior, pool, replicates, self.rho, self._least_rho)
        if isinstance(self.acquisition, str):
            return partial(CRITERIA[self.acquisition], outlook)
        offers: dict[str, Callable[[], Any]] = {
            "threshold": lambda: pool.threshold,
            "replicates": lambda: int(replicates),
            "rho": lambda: float(outlook.rho),
            "reference_points": lambda: outlook.references.points,
        }
        wanted = _open_parameters(self.acquisition)
        given = {name: offer() for name, offer in offers.items() if name in wanted}
        return partial(_scores, self.acquisition(outlook.posterior, **given))

    def new_site(self, position: Position, replicates: Tensor, pool: Pool | None = None) -> Prediction:
        """The posterior at the one site that the criterion picks from the pool, or from fresh draws."""
        pool = self.draws(position) if pool is None else pool
        box = position.box() if self.optimizer == "gradient" else None
        return best_site(
            position.turn.posterior, pool.prediction, self.criterion(position, pool, replicates), box
        )


def _scores(criterion: AcquisitionFunction, at: Prediction) -> Tensor:
    """Values that rank `... x n` points as a BoTorch criterion does."""
    if isinstance(criterion, PointwiseAcquisition):
        return criterion.utility(at.points, at.mean, at.sd)
    with torch.device(at.points.device):
        return criterion(at.points.reshape(-1, 1, at.points.shape[-1])).view(at.mean.shape)
