"""The scheme that picks a site and its replicates together, by gain per unit of cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from botorch.acquisition import AcquisitionFunction
from scipy.optimize import nnls

from adabatch._checks import Array, number, real_array, whole
from adabatch._overhead import paper_coefficients, round_overhead
from adabatch.core import rules
from adabatch.core.rules import Move
from adabatch.core.sites import CRITERIA
from adabatch.core.tensors import Each
from adabatch.schemes import own_criteria
from adabatch.schemes.levels import site_cap
from adabatch.schemes.new_site import NewSiteScheme
from adabatch.schemes.ruled import Position, RuledScheme

_DEFAULT_COST = 0.01
# Sites are counted in hundreds for the regression, to keep its columns of like size.
_UNITS = np.array([1, 1e2, 1e4])


def _coefficients(overhead: Sequence[float], name: str) -> tuple[float, ...]:
    values = real_array(overhead, name)
    if values.shape != (3,):
        raise ValueError(f"{name} is {overhead!r}: give the three coefficients of θ₀ + θ₁k + θ₂k².")
    return tuple(number(value, name, at_least=0) for value in values)


@dataclass(frozen=True)
class ABSUR(NewSiteScheme, RuledScheme):
    """Adaptively batched stepwise uncertainty reduction.

    Attributes:
        T_sim: The cost of one call. `"auto"` fits it, and the overhead, to the run's own timings, which
            makes the run unrepeatable.
        overhead: `θ` of a round's cost `θ₀ + θ₁k + θ₂k²` at `k` sites, in the units of `T_sim`; by
            default the paper's, times `3d`.
        min_replicates: The fewest for a site.
        max_replicates: The most; by default 5% of the budget.
        acquisition: The gain: a criterion that looks ahead, by name or as a class that takes `replicates`.
    """

    T_sim: float | str = _DEFAULT_COST
    overhead: Sequence[float] | None = None
    min_replicates: int = 5
    max_replicates: int | None = None
    acquisition: str | Callable[..., AcquisitionFunction] = field(default="gsur", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.T_sim, str):
            if self.T_sim.lower() != "auto":
                raise ValueError(f'T_sim is {self.T_sim!r}: give a positive number, or "auto".')
        else:
            self._check("T_sim", number, above=0)
        self._check("overhead", _coefficients, optional=True)
        self._check("min_replicates", whole)
        self._check("max_replicates", whole, optional=True, at_least=self.min_replicates)
        ahead = [name for name, criterion in CRITERIA.items() if criterion.looks_ahead]
        if not (own_criteria.takes(own, "replicates") if callable(own := self.acquisition) else own in ahead):
            raise ValueError(
                f"acquisition is {getattr(own, '__name__', own)}, but ABSUR weighs replicates by a "
                f"criterion that looks ahead: give {', '.join(ahead)}, or a class that takes replicates."
            )

    def _most(self, budget: int) -> int:
        return self.max_replicates or max(self.min_replicates, site_cap(budget))

    def least_sites(self, sites: int, calls: int, budget: int, dimension: int) -> int:
        return sites + math.ceil((budget - calls) / self._rounded(self._most(budget)))

    @property
    def needs_own_study(self) -> str | None:
        return (
            'T_sim="auto" follows each run\'s own timings'
            if isinstance(self.T_sim, str)
            else super().needs_own_study
        )

    def costs(self, position: Position) -> tuple[float, Each]:
        """The cost of one call, and the overhead `θ₀ + θ₁k + θ₂k²` of this round."""
        k = position.turn.sites
        theta = self.overhead or paper_coefficients(position.dimension)
        if isinstance(cost := self.T_sim, str):
            cost, fitted = _fit_costs(position, k.item() ** np.arange(3.0)) or (_DEFAULT_COST, theta)
            theta = theta if self.overhead else fitted
        return cost, round_overhead(theta, k)

    def move(self, position: Position) -> Move:
        own = self.acquisition
        criterion = CRITERIA[own] if isinstance(own, str) else own_criteria.looking_ahead(own)
        outlook, box = self.outlook(position, self.draws(position)), self.box(position)
        limits = self.min_replicates, self._most(position.budget)
        return rules.absur(position.turn, outlook, criterion, box, limits, *self.costs(position))


def _fit_costs(step: Position, powers: Array) -> tuple[float, Sequence[float]] | None:
    """Least squares on all rounds so far, kept in the state as the sums that it needs."""
    sums = np.array(step.state.get("timings", np.zeros((5, 5))))
    if step.timing is not None:
        row = np.array([*(powers / _UNITS), step.timing.overhead, step.timing.calls])
        sums[:4, :4] += np.outer(row[:4], row[:4])
        sums[4, :2] += row[4] * np.array([row[4], step.timing.simulator])
        step.state["timings"] = sums.tolist()
    if not sums[4, 1] > 0:
        return None
    root = np.linalg.cholesky(sums[:3, :3] + 1e-9 * np.trace(sums[:3, :3]) * np.eye(3))
    return sums[4, 1] / sums[4, 0], (nnls(root.T, np.linalg.solve(root, sums[:3, 3]))[0] / _UNITS).tolist()
