"""Schemes that can return to old sites, by the paper's allocation rule."""

import math
from dataclasses import dataclass
from functools import partial

from adabatch._checks import MAX_SITES, number, whole
from adabatch.core import rules
from adabatch.core.pool import Pool
from adabatch.core.rules import Move
from adabatch.schemes.new_site import NewSiteScheme
from adabatch.schemes.ruled import Position, RuledScheme

_MOST_FIXED_SITES, _TEST_POINTS = 2000, 1000


@dataclass(frozen=True)
class _Stepwise(RuledScheme):
    """Rounds of `c_bt·√k` calls at `k` sites.

    Attributes:
        c_bt: The batch factor; by default `20/d`.
        test_points: Draws over which the contour's uncertainty is summed; by default 1,000.
    """

    c_bt: float | None = None
    test_points: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("c_bt", number, optional=True, above=0)
        self._check("test_points", whole, optional=True, at_most=100_000)

    def _factor(self, dimension: int) -> float:
        return self.c_bt or 20 / dimension

    def _tests(self, position: Position) -> Pool:
        return position.draw(self.test_points or _TEST_POINTS, True)


@dataclass(frozen=True)
class FDSA(_Stepwise):
    """Fixed design with stepwise allocation: it opens no site, so it starts with more."""

    def initial_sites(self, dimension: int, budget: int) -> int:
        return max(10 * dimension, min(budget // 30, _MOST_FIXED_SITES))

    def move(self, position: Position) -> Move:
        return rules.fdsa(position.turn, self._tests(position), self._factor(position.dimension))


@dataclass(frozen=True)
class DDSA(NewSiteScheme, _Stepwise):
    """Deterministic design with stepwise allocation: a new site and an allocation take turns."""

    def least_sites(self, sites: int, calls: int, budget: int, dimension: int) -> int:
        while calls < budget and sites <= MAX_SITES:
            calls += sum(self._rounded(self._factor(dimension) * math.sqrt(k)) for k in (sites, sites + 1))
            sites += 1
        return sites

    def move(self, position: Position) -> Move:
        opens = position.state["opened"] = not position.state.get("opened", False)
        pick, tests = partial(self.new_site, position), partial(self._tests, position)
        return rules.ddsa(position.turn, pick, tests, self._factor(position.dimension), opens)


@dataclass(frozen=True)
class ADSA(NewSiteScheme, _Stepwise):
    """Adaptive design with stepwise allocation: a new site or an allocation, whichever teaches more."""

    def move(self, position: Position) -> Move:
        pool = self.draws(position)
        tests = pool if (self.test_points or _TEST_POINTS) == self.candidates else self._tests(position)
        pick = partial(self.new_site, position, pool=pool)
        return rules.adsa(position.turn, pick, tests, self._factor(position.dimension))
