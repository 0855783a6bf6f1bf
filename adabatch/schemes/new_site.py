"""Choosing one new site by a criterion."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from adabatch._checks import choice, number, whole
from adabatch.core.pool import Pool
from adabatch.core.posterior import Prediction
from adabatch.core.sites import CRITERIA, Box, Outlook, best_site
from adabatch.schemes import own_criteria
from adabatch.schemes.base import Scheme
from adabatch.schemes.ruled import OPTIMIZERS, Position


@dataclass(frozen=True, kw_only=True)
class NewSiteScheme(Scheme):
    """A scheme that opens sites one at a time.

    Attributes:
        acquisition: A name such as `"cucb"`, or what builds a BoTorch acquisition function from the model.
            It is also given `threshold`, `replicates`, `rho`, `reference_points` and `side`, if it takes
            them, by name or as `**kwargs`.
        rho: The weight on the sd in cUCB, LSE, TruVar and MILE. `None` is each one's own, and cUCB's adapts.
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
        if self.acquisition != "lse":
            return position.draw(self.candidates, isinstance(self.acquisition, str))
        if "points" not in position.state:
            position.state["points"] = position.chance()
        return position.fixed(self.candidates, np.atleast_1d(position.state["points"]))

    def box(self, position: Position) -> Box | None:
        """LSE knows its intervals only at its own points."""
        return position.box() if self.optimizer == "gradient" and self.acquisition != "lse" else None

    def outlook(self, position: Position, pool: Pool) -> Outlook:
        posterior, weights = position.turn.posterior, (self.rho, self._least_rho)
        return Outlook(posterior, pool, *weights, position.sign, position.state, position.chance)

    def scores(self, outlook: Outlook, replicates: Tensor) -> Callable[[Prediction], Tensor]:
        """This round's `... x n`, for a site that will get about `replicates` calls."""
        if isinstance(self.acquisition, str):
            score = CRITERIA[self.acquisition].score
            return lambda at: score(outlook, at, replicates)[..., 0]
        return partial(own_criteria.scores, own_criteria.built(self.acquisition, outlook, replicates))

    def new_site(self, position: Position, replicates: Tensor, pool: Pool | None = None) -> Prediction:
        """The posterior at the one site that the criterion picks from the pool, or from fresh draws."""
        pool = self.draws(position) if pool is None else pool
        scores = self.scores(self.outlook(position, pool), replicates)
        return best_site(position.turn.posterior, pool.prediction, scores, self.box(position))
