"""The uniform measure on a thin polytope, where hardly any draw from the box would land.

Each inequality gets a *slack* variable, which leaves a box and some equalities. On those, tilting every
variable's density by an exponential changes nothing, and the right tilt centres the draws on them. So most
variables are drawn tilted, the others are solved for, and a draw is kept by the tilted density of those.
That is exact, and unlike a Markov chain gives independent, quasi-random draws.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import linprog, minimize

from adabatch._checks import Array
from adabatch.space.domain import Domain
from adabatch.space.lattice import lattice
from adabatch.space.measure import MOST_LISTED, Measure, sobol
from adabatch.space.polytope import Polytope

#: A region is thin if it has under this share of the box.
THIN = 0.01
_TRIALS = 2**14
# Where under this share of the draws is kept, the points are listed instead.
_SELDOM = 0.05


def measure_on(domain: Domain, distributions: Sequence[Any] | None) -> Measure:
    """A `Mixture` if the linear rules among the uniform inputs are thin."""
    if (polytope := domain.polytope) is None or (distributions and len(distributions) != domain.dimension):
        return Measure(domain, distributions)
    laws = distributions or [None] * domain.dimension
    plain = [
        entry.warp.linear and not (entry.law() or law) for entry, law in zip(domain.inputs, laws, strict=True)
    ]
    if (polytope := polytope.among(np.array(plain))) is None:
        return Measure(domain, distributions)
    points = domain.from_unit(sobol(_TRIALS, domain.dimension, np.random.default_rng(0)))
    share = np.mean(~polytope.excess(points).any(axis=1))
    # A few settings are listed, so they need no search.
    thin = share < THIN or (polytope.equalities.any() and domain.size > MOST_LISTED)
    return Mixture(domain, distributions, polytope) if thin else Measure(domain, distributions)


class Mixture(Measure):
    """Inputs that no linear rule ties keep their own laws."""

    has_quantiles, thin = False, True

    def __init__(self, domain: Domain, distributions: Sequence[Any] | None, polytope: Polytope) -> None:
        self._polytope = polytope
        self._tied = np.flatnonzero(polytope.rows.any(axis=0))
        rows, slack = polytope.rows[:, self._tied], ~polytope.equalities
        ends = np.array([domain.inputs[i].edges for i in self._tied]).T
        steps = np.array([domain.inputs[i].size < np.inf for i in self._tied])
        ends = np.where(steps, ends, polytope.box[:, self._tied])
        reach = np.sort(rows[None] * polytope.box[:, None, self._tied], axis=0).sum(axis=2)
        sums = np.array([np.maximum(polytope.low, reach[0]), np.minimum(polytope.high, reach[1])])
        self._low, high = np.hstack([ends, sums[:, slack]])
        self._width = high - self._low
        # In units of each variable's range, `matrix @ unit == totals`.
        matrix = np.hstack([rows, -np.eye(len(rows))[:, slack]])
        totals = np.where(slack, 0, polytope.low) - matrix @ self._low
        sizes = np.abs(matrix := matrix * self._width).max(axis=1).clip(1e-300)
        matrix, totals = matrix / sizes[:, None], totals / sizes
        _require_room(matrix, totals, self._width, domain)
        self._rates = _centring(matrix, totals)
        # Those that vary most are solved for, which wastes the fewest draws; but those with steps last.
        steps = np.append(steps, np.zeros(slack.sum(), bool))
        spread = np.where(steps, 1e-6, 1) / np.hypot(self._rates, 12**0.5)
        self._solved = qr(matrix * spread, pivoting=True)[2][: np.linalg.matrix_rank(matrix)]
        inverse = np.linalg.pinv(matrix[:, self._solved])
        self._offset, self._slopes = inverse @ totals, inverse @ matrix
        self._slopes[:, self._solved] = 0
        super().__init__(domain, distributions)

    @cached_property
    def _recipes(self) -> tuple[Array, Array] | None:
        """Every feasible point and its probability, if draws are seldom feasible and those can be counted."""
        if self.domain.size == np.inf or self._drawn_share >= _SELDOM:
            return None
        points = lattice(self.domain, self._polytope)
        return self._weighted(points) if points is not None and len(points) else None

    @cached_property
    def listed(self) -> tuple[Array, Array] | None:
        few = self._recipes is not None and len(self._recipes[0]) <= MOST_LISTED
        return self._recipes if few else super().listed

    def _kept_share(self) -> float:
        return super()._kept_share() if self._recipes is None else 1.0

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        if self._recipes is None:
            return super().draw(n, rng)
        points, weights = self._recipes
        return points[rng.choice(len(points), n, p=weights)]

    def _accepted(self, n: int, rng: np.random.Generator) -> Array:
        d, tied, solved = self.domain.dimension, self._tied, self._solved
        draws = sobol(n, d + len(self._low) - len(tied) + 1, rng)
        points = self.from_unit(draws[:, :d])
        unit = _tilted(np.hstack([draws[:, tied], draws[:, d:-1]]), self._rates)
        points[:, tied] = (self._low + unit * self._width)[:, : len(tied)]
        unit[:, : len(tied)] = (self.domain.snap(points)[:, tied] - self._low[: len(tied)]) / self._width[
            : len(tied)
        ]
        unit[:, solved] = own = self._offset - unit @ self._slopes.T
        rates = self._rates[solved]
        kept = ((own >= 0) & (own <= 1)).all(axis=1) & (
            np.log(draws[:, -1]) <= own @ rates - rates.clip(0).sum()
        )
        points[:, tied] = (self._low + unit * self._width)[:, : len(tied)]
        points = self.domain.snap(points[kept])
        # Only rounding is made up for: a draw that fell between an input's steps is dropped.
        close = np.abs(self._polytope.excess(points)).max(axis=1) < 1e-10 * np.abs(self._polytope.box).max()
        points = self._polytope.balanced(points[close], self.domain.inputs)
        return points[self.domain.allows(points)]


def _require_room(matrix: Array, totals: Array, widths: Array, domain: Domain) -> None:
    """Refuse rules that nothing meets, or that pin some variable to an end of its range."""
    k, m = matrix.shape
    margins = np.hstack([np.vstack([-np.eye(m), np.eye(m)]), np.ones((2 * m, 1))])
    found = linprog(
        -np.eye(m + 1)[m],
        margins,
        np.repeat([0, 1], m),
        np.hstack([matrix, np.zeros((k, 1))]),
        totals,
        (None, None),
    )
    if (widths <= 0).any() or not found.success or found.x[-1] < 1e-9:
        none = not found.success or found.x[-1] < -1e-9 or (widths < 0).any()
        raise ValueError(
            "No setting within the bounds meets the sums in feasible. Check their totals against the bounds."
            if none
            else "The sums in feasible are met only where some input is at its very bound, or an inequality "
            "is tight. Fix that input, or write the inequality with ==."
        )


def _centring(matrix: Array, totals: Array) -> Array:
    """The rates of the exponential tilts under which the equalities hold on average."""

    def dual(multipliers: Array) -> tuple[float, Array]:
        rates = multipliers @ matrix
        size = np.abs(rates).clip(1e-5)
        means = 0.5 + np.sign(rates) * (0.5 / np.tanh(size / 2) - 1 / size)
        logs = rates / 2 + size / 2 + np.log(-np.expm1(-size) / size)
        return float(logs.sum() - multipliers @ totals), matrix @ means - totals

    rates: Array = (
        minimize(dual, np.zeros(len(matrix)), jac=True, method="BFGS", options={"gtol": 1e-9}).x @ matrix
    )
    return rates


def _tilted(unit: Array, rates: Array) -> Array:
    """Uniform draws, turned into ones whose density on 0 to 1 is in proportion to `exp(rate * x)`."""
    size = np.abs(rates).clip(1e-12)
    falling = -np.log1p(unit * np.expm1(-size)) / size
    return np.where(rates > 0, 1 - falling, falling)
