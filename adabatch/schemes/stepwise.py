"""Schemes that can return to old sites, by the paper's allocation rule."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from adabatch._checks import MAX_SITES, Array, IntArray, number, whole
from adabatch._device import to_numpy
from adabatch.models.surrogate import Prediction, Surrogate
from adabatch.schemes.base import Proposal, Scheme, one_site
from adabatch.schemes.new_site import NewSiteScheme
from adabatch.schemes.round import Pool, Round

_MOST_FIXED_SITES = 2000


def peg(shares: Array, counts: Array, size: int) -> IntArray:
    """Whole additions that sum to `size` and bring `counts` as near as can be to the proportions `shares`.

    A site that already has more than its share is pegged at its count, and the others divide the rest.
    """
    shares = shares / shares.max() if shares.max() > 0 else np.ones_like(shares)
    active = shares > 0
    while True:
        ideal = np.where(active, shares * (size + counts[active].sum()) / shares[active].sum() - counts, 0.0)
        if (ideal >= 0).all():
            break
        active &= ideal > 0
    added = np.floor(ideal).astype(np.int64)
    added[np.argsort(added - ideal, kind="stable")[: size - added.sum()]] += 1
    return added


@dataclass(frozen=True)
class _Stepwise(Scheme):
    """Rounds of `c_bt·√k` calls at `k` sites.

    Attributes:
        c_bt: The batch factor; by default `20/d`.
        test_points: Draws over which the contour's uncertainty is summed; by default 500 for up to two
            inputs, and 1,000 for more.
    """

    c_bt: float | None = None
    test_points: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("c_bt", number, optional=True, above=0)
        self._check("test_points", whole, optional=True, at_most=100_000)

    def _size(self, sites: int, dimension: int) -> int:
        return self._rounded((self.c_bt or 20 / dimension) * math.sqrt(sites))

    def _round_size(self, step: Round) -> int:
        return min(self._size(len(step.model.sites), step.dimension), step.remaining)

    def _test_size(self, step: Round) -> int:
        return self.test_points or (500 if step.dimension <= 2 else 1000)

    def _allocate(self, step: Round, tests: Pool, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The indices of the sites that get calls, and how many.

        Totals in proportion to `τ·|U|` minimise the variance of the weighted sum of the tests' means.
        """
        model = step.model
        shares = influence(model, tests.prediction, weights).abs() * model.site_noise.sqrt()
        added = peg(to_numpy(shares), to_numpy(model.counts), self._round_size(step))
        chosen = np.flatnonzero(added)
        return step.tensor(chosen).long(), step.tensor(added[chosen])

    def _reallocate(self, step: Round) -> Proposal:
        tests = step.pool(self._test_size(step))
        chosen, counts = self._allocate(step, tests, tests.log_contour_weights().softmax(0))
        return Proposal(step.model.sites[chosen], counts)


@dataclass(frozen=True)
class FDSA(_Stepwise):
    """Fixed design with stepwise allocation: it opens no site, so it starts with more."""

    def initial_sites(self, dimension: int, budget: int) -> int:
        return max(10 * dimension, min(budget // 30, _MOST_FIXED_SITES))

    def propose(self, step: Round) -> Proposal:
        return self._reallocate(step)


@dataclass(frozen=True)
class DDSA(_Stepwise, NewSiteScheme):
    """Deterministic design with stepwise allocation: a new site and an allocation take turns."""

    def least_sites(self, sites: int, calls: int, budget: int, dimension: int) -> int:
        while calls < budget and sites <= MAX_SITES:
            calls += self._size(sites, dimension) + self._size(sites + 1, dimension)
            sites += 1
        return sites

    def propose(self, step: Round) -> Proposal:
        step.state["opened"] = not step.state.get("opened", False)
        if not step.state["opened"]:
            return self._reallocate(step)
        size = self._round_size(step)
        return one_site(self.new_site(step, step.pool(self.candidates), size).points, size)


@dataclass(frozen=True)
class ADSA(_Stepwise, NewSiteScheme):
    """Adaptive design with stepwise allocation: a new site or an allocation, whichever teaches more."""

    def propose(self, step: Round) -> Proposal:
        model, size = step.model, self._round_size(step)
        pool = step.pool(max(self.candidates, self._test_size(step)))
        tests = pool.head(self._test_size(step))
        weights = tests.log_contour_weights().softmax(0)
        site = self.new_site(step, pool, size)
        chosen, counts = self._allocate(step, tests, weights)
        old = model.predict(model.sites[chosen])
        by_old = model.variance_drop(tests.prediction, old, model.site_noise[chosen] / counts)
        by_new = model.variance_drop(tests.prediction, site, model.look_ahead_noise(site.points) / size)
        return (
            one_site(site.points, size) if weights @ (by_new - by_old) > 0 else Proposal(old.points, counts)
        )


def influence(model: Surrogate, targets: Prediction, weights: Tensor) -> Tensor:
    """`k` weights `U` that the site means have in the weighted sum of the targets' means."""
    factor, whitened = model.solution.factor, weights @ targets.whitened
    if model.solution.gaussian:
        return factor.solve_whitened(whitened)
    unit = model.scaling.cube.unit(model.sites)
    expected = model.solver.factorize(model.prior, unit, model.solution.replicate_noise / model.counts)
    return expected.solve(factor.unwhiten(whitened))
