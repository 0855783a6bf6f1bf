"""Choosing one new site by a criterion."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from adabatch._checks import choice, number, whole
from adabatch.acquisition.base import LevelSetAcquisition, PointwiseAcquisition
from adabatch.core.pool import Pool
from adabatch.core.posterior import Prediction
from adabatch.core.sites import CRITERIA, Outlook, best_site
from adabatch.schemes.base import Scheme
from adabatch.schemes.ruled import OPTIMIZERS, Position

_REFUSED = re.compile(r"(?:unexpected|multiple values for)(?: keyword)? argument '(\w+)'")


def _built(
    build: Callable[..., Any], model: Any, offers: dict[str, Callable[[], Any]]
) -> AcquisitionFunction:
    """A user's criterion, given those of the offers that it takes and has no value for."""
    taken = inspect.signature(build).parameters
    forwards = any(own.kind is own.VAR_KEYWORD for own in taken.values())
    fixed = build.keywords if isinstance(build, partial) else {}
    given = {
        name: offer() for name, offer in offers.items() if (forwards or name in taken) and name not in fixed
    }
    while True:
        try:
            criterion = build(model, **given)
            break
        except TypeError as error:
            # Only the error can tell what the receiver of forwarded keywords takes.
            refused = _REFUSED.search(str(error))
            if refused is None or refused[1] in taken or given.pop(refused[1], None) is None:
                raise
    # One that never heard of the threshold would search at its default, 0.
    if isinstance(criterion, LevelSetAcquisition) and criterion.threshold == 0 and "threshold" not in fixed:
        criterion.threshold = offers["threshold"]()
    return criterion


@dataclass(frozen=True, kw_only=True)
class NewSiteScheme(Scheme):
    """A scheme that opens sites one at a time.

    Attributes:
        acquisition: A name such as `"cucb"`, or what builds a BoTorch acquisition function from the model.
            It is also given `threshold`, `replicates`, `rho` and `reference_points`, if it takes them,
            by name or as `**kwargs`.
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
        return partial(_scores, _built(self.acquisition, outlook.posterior, offers))

    def new_site(self, position: Position, replicates: Tensor, pool: Pool | None = None) -> Prediction:
        """The posterior at the one site that the criterion picks from the pool, or from fresh draws."""
        pool = self.draws(position) if pool is None else pool
        box = position.box() if self.optimizer == "gradient" else None
        return best_site(
            position.turn.posterior, pool.prediction, self.criterion(position, pool, replicates), box
        )


def _scores(criterion: AcquisitionFunction, at: Prediction) -> Tensor:
    """Values that rank `... x n` points as a BoTorch criterion does. A NaN loses."""
    if (
        isinstance(criterion, PointwiseAcquisition)
        and type(criterion).forward is PointwiseAcquisition.forward
    ):
        values = criterion.utility(at.points, at.mean, at.sd)
    else:
        with torch.device(at.points.device):
            values = criterion(at.points.reshape(-1, 1, at.points.shape[-1])).view(at.mean.shape)
    # A gradient search may stray.
    if not at.points.requires_grad and values.isnan().all():
        raise ValueError(f"The criterion {type(criterion).__name__} is NaN at all {len(at)} candidates.")
    return values.masked_fill(values.isnan(), -torch.inf)
