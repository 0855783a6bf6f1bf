"""Schemes that pick a site first, and then its replicates from fixed levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from adabatch._checks import number, real_array, whole
from adabatch.core import rules
from adabatch.core.rules import Move, Rung
from adabatch.core.tensors import Constant, upload
from adabatch.schemes.new_site import NewSiteScheme
from adabatch.schemes.ruled import Position, RuledScheme

_LADDER = (5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 140, 180, 240, 300)


def site_cap(budget: int) -> int:
    """The most replicates that one site gets by default: 5% of the budget."""
    return max(1, budget // 20)


@dataclass(frozen=True)
class FB(NewSiteScheme, RuledScheme):
    """Fixed batching: every round opens a site with the same number of `replicates`."""

    replicates: int = 10

    # Its many rounds can afford to explore. Under a smaller weight they hug the contour already found,
    # and separate parts of the set stay hidden.
    _least_rho: ClassVar[float] = 1.96

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("replicates", whole)

    def least_sites(self, sites: int, calls: int, budget: int, dimension: int) -> int:
        return sites + math.ceil((budget - calls) / self._rounded(self.replicates))

    def move(self, position: Position) -> Move:
        return rules.fb(position.turn, partial(self.new_site, position), self.replicates)


_constant = lru_cache(maxsize=32)(Constant)


def _levels(levels: Sequence[int], name: str) -> tuple[int, ...]:
    values = real_array(levels, name)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{name} is {levels!r}: give a list of replicate counts, such as [5, 10, 20].")
    return tuple(sorted({whole(value, name) for value in values}))


@dataclass(frozen=True)
class _Ladder(NewSiteScheme, RuledScheme):
    """Gives a new site the most replicates that leave its sd above a target `γ`, which falls over time.

    Attributes:
        levels: The counts to choose from; by default the paper's, up to 5% of the budget.
        eta: The factor by which `γ` falls when even the fewest replicates would pass it.
    """

    levels: Sequence[int] | None = None
    eta: float = 0.5

    _rule: ClassVar[Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("levels", _levels, optional=True)
        self._check("eta", number, above=0, below=1)

    def _ladder(self, budget: int) -> Sequence[int]:
        return self.levels or [level for level in _LADDER if level <= site_cap(budget)] or [site_cap(budget)]

    def least_sites(self, sites: int, calls: int, budget: int, dimension: int) -> int:
        return sites + math.ceil((budget - calls) / self._rounded(self._ladder(budget)[-1]))

    def move(self, position: Position) -> Move:
        turn, state = position.turn, position.state
        levels = _constant(tuple(self._ladder(position.budget))).like(turn.remaining)
        if "gamma" in state:
            rung = Rung(*upload([np.atleast_1d(state[name]) for name in Rung._fields], levels))
        else:
            rung = rules.first_rung(turn.posterior, levels)
        move, rung = self._rule(turn, partial(self.new_site, position), rung, levels, self.eta)
        state.update(rung._asdict())
        return move


@dataclass(frozen=True)
class MLB(_Ladder):
    """Multi-level batching: any level may follow any other."""

    _rule = staticmethod(rules.mlb)


@dataclass(frozen=True)
class RB(_Ladder):
    """Ratchet batching: the level stays, or rises by one."""

    eta: float = 0.8

    _rule = staticmethod(rules.rb)
