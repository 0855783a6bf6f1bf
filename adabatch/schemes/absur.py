"""The scheme that picks a site and its replicates together, by gain per unit of cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from adabatch._checks import Array, choice, number, real_array, whole
from adabatch.acquisition.optimize import search
from adabatch.acquisition.sur import AdaptiveBatchSUR
from adabatch.schemes.base import Proposal, Scheme, one_site
from adabatch.schemes.levels import site_cap
from adabatch.schemes.new_site import OPTIMIZERS
from adabatch.schemes.round import Round

_PAPER_OVERHEAD = np.array([0.137, 8.15e-4, 1.99e-6])
_DEFAULT_COST = 0.01
# Sites are counted in hundreds for the regression, to keep its columns of like size.
_UNITS = np.array([1, 1e2, 1e4])


def _coefficients(overhead: Sequence[float], name: str) -> tuple[float, ...]:
    values = real_array(overhead, name)
    if values.shape != (3,):
        raise ValueError(f"{name} is {overhead!r}: give the three coefficients of θ₀ + θ₁k + θ₂k².")
    return tuple(number(value, name, at_least=0) for value in values)


@dataclass(frozen=True)
class ABSUR(Scheme):
    """Adaptively batched stepwise uncertainty reduction.

    Attributes:
        T_sim: The cost of one call. `"auto"` fits it, and the overhead, to the run's own timings, which
            makes the run unrepeatable.
        overhead: `θ` of a round's cost `θ₀ + θ₁k + θ₂k²` at `k` sites, in the units of `T_sim`; by
            default the paper's, times `3d`.
        min_replicates: The fewest for a site.
        max_replicates: The most; by default 5% of the budget.
        optimizer: `"gradient"` refines the site with its replicates, if the measure is uniform;
            `"candidates"` refines only the replicates.
        candidates: Draws from the measure to screen in each round.
    """

    T_sim: float | str = _DEFAULT_COST
    overhead: Sequence[float] | None = None
    min_replicates: int = 5
    max_replicates: int | None = None
    optimizer: str = "candidates"
    candidates: int = 1000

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
        self._check("optimizer", choice, OPTIMIZERS)
        self._check("candidates", whole, at_most=100_000)

    def _most(self, budget: int) -> int:
        return self.max_replicates or max(self.min_replicates, site_cap(budget))

    def least_sites(self, sites: int, calls: int, budget: int, dimension: int) -> int:
        return sites + math.ceil((budget - calls) / self._rounded(self._most(budget)))

    def costs(self, step: Round) -> tuple[float, float]:
        """The cost of one call, and the overhead of this round."""
        powers = float(len(step.model.sites)) ** np.arange(3)
        theta = np.array(self.overhead) if self.overhead else 3 * step.dimension * _PAPER_OVERHEAD
        if not isinstance(self.T_sim, str):
            return self.T_sim, float(theta @ powers)
        cost, fitted = _fit_costs(step, powers) or (_DEFAULT_COST, theta)
        return cost, float((theta if self.overhead else fitted) @ powers)

    def propose(self, step: Round) -> Proposal:
        criterion = AdaptiveBatchSUR(step.model, *self.costs(step), threshold=step.threshold)
        draws = step.pool(self.candidates).prediction
        most = min(self._most(step.budget), step.remaining)
        limits, screened = (min(self.min_replicates, most), most), (draws.points, draws.mean, draws.sd)
        bounds = step.search_bounds if self.optimizer == "gradient" else None
        site, count = search(criterion, screened, bounds, limits, restarts=1, steps=15)
        if step.usable is not None and not step.usable(site).all():
            site, count = search(criterion, screened, None, limits, restarts=1, steps=15)
        return one_site(site, self.batch_size(count, step))


def _fit_costs(step: Round, powers: Array) -> tuple[float, Array] | None:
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
    return sums[4, 1] / sums[4, 0], nnls(root.T, np.linalg.solve(root, sums[:3, 3]))[0] / _UNITS
