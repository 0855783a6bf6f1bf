"""Schemes that pick a site first, and then its replicates from fixed levels."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from adabatch._checks import number, real_array, whole
from adabatch.acquisition.base import look_ahead_sd
from adabatch.schemes.base import Proposal, one_site
from adabatch.schemes.new_site import NewSiteScheme
from adabatch.schemes.round import Round

_LADDER = (5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 140, 180, 240, 300)


def site_cap(budget: int) -> int:
    """The most replicates that one site gets by default: 5% of the budget."""
    return max(1, budget // 20)


@dataclass(frozen=True)
class FB(NewSiteScheme):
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

    def propose(self, step: Round) -> Proposal:
        count = self.batch_size(self.replicates, step)
        return one_site(self.new_site(step, step.pool(self.candidates), count).points, count)


def _levels(levels: Sequence[int], name: str) -> tuple[int, ...]:
    values = real_array(levels, name)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{name} is {levels!r}: give a list of replicate counts, such as [5, 10, 20].")
    return tuple(sorted({whole(value, name) for value in values}))


@dataclass(frozen=True)
class _Ladder(NewSiteScheme):
    """Gives a new site the most replicates that leave its sd above a target `γ`, which falls over time.

    Attributes:
        levels: The counts to choose from; by default the paper's, up to 5% of the budget.
        eta: The factor by which `γ` falls when even the fewest replicates would pass it.
    """

    levels: Sequence[int] | None = None
    eta: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("levels", _levels, optional=True)
        self._check("eta", number, above=0, below=1)

    @abstractmethod
    def _choices(self, levels: Sequence[int], last: int) -> Sequence[int]:
        """The levels open to this round, rising, when the last round used `last`."""

    def _ladder(self, budget: int) -> Sequence[int]:
        return self.levels or [level for level in _LADDER if level <= site_cap(budget)] or [site_cap(budget)]

    def least_sites(self, sites: int, calls: int, budget: int, dimension: int) -> int:
        return sites + math.ceil((budget - calls) / self._rounded(self._ladder(budget)[-1]))

    def propose(self, step: Round) -> Proposal:
        model, state, levels = step.model, step.state, self._ladder(step.budget)
        if not state:
            typical = model.counts.median().item()
            state["gamma"] = model.predict(model.sites).sd.mean().item()
            state["level"] = max([level for level in levels if level <= typical], default=levels[0])
        site = self.new_site(step, step.pool(self.candidates), state["level"])
        choices = self._choices(levels, state["level"])
        sds = look_ahead_sd(site.sd, model.look_ahead_noise(site.points), step.tensor(choices)).tolist()
        while sds[0] < state["gamma"]:
            state["gamma"] *= self.eta
        state["level"] = max(level for level, sd in zip(choices, sds, strict=True) if sd >= state["gamma"])
        return one_site(site.points, self.batch_size(state["level"], step))


@dataclass(frozen=True)
class MLB(_Ladder):
    """Multi-level batching: any level may follow any other."""

    def _choices(self, levels: Sequence[int], last: int) -> Sequence[int]:
        return levels


@dataclass(frozen=True)
class RB(_Ladder):
    """Ratchet batching: the level stays, or rises by one."""

    eta: float = 0.8

    def _choices(self, levels: Sequence[int], last: int) -> Sequence[int]:
        return [last, *[level for level in levels if level > last][:1]]
