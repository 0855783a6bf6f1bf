"""The region that is all of several, but for where the simulator fails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from adabatch._checks import Array, BoolArray
from adabatch._device import to_numpy
from adabatch.models.relevance import active_inputs, trusted_sites
from adabatch.question.belief import Belief
from adabatch.space.measure import Measure
from adabatch.space.rare import RARE_MASS, Sampler, focus

_BAND = 2.0
# A depth that leaves no doubt.
_CERTAIN = 40.0


@dataclass(frozen=True)
class Crash:
    """A region in which the simulator always gives `output`, and whether the limits count as met there.

    Attributes:
        quantity: The index of the one quantity that this settles, or `None` if it settles the whole set.
    """

    belief: Belief
    holds: bool
    quantity: int | None = None
    output: float = np.nan


@dataclass(frozen=True)
class Joint:
    """A belief for each quantity, and any crashes. They are independent; only honest ones give draws."""

    beliefs: tuple[Any, ...]
    crashes: tuple[Crash, ...] = ()

    @property
    def members(self) -> list[Any]:
        """Arrays of `m x n` values have a row for each of these."""
        return [*self.beliefs, *(crash.belief for crash in self.crashes)]

    @property
    def effects(self) -> Array:
        """Each input's largest share in how a member's mean varies."""
        return np.max([belief.model.effects for belief in self.members], axis=0)

    @property
    def active(self) -> BoolArray:
        """Flags for the inputs that matter to some member."""
        return np.any([active_inputs(belief.model) for belief in self.members], axis=0)

    def trusted_sites(self, inputs: int) -> int:
        """The fewest with which every belief's account of its own error is trusted."""
        return max(trusted_sites(belief.model, inputs) for belief in self.beliefs)

    def combine(self, values: Any, meet: Callable[[Array], Array] = partial(np.min, axis=0)) -> Array:  # noqa: B008
        """The set's value from its members', which are positive inside. `meet` gives that of an "and"."""
        held, regions = list(values[: len(self.beliefs)]), values[len(self.beliefs) :]

        if len(values) == 1:
            return values[0]

        def settled(value: Array, quantity: int | None) -> Array:
            for crash, region in zip(self.crashes, regions, strict=True):
                if crash.quantity == quantity:
                    turn = -1 if crash.holds else 1
                    value = turn * meet(np.array([turn * value, -region]))
            return value

        return settled(meet(np.array([settled(value, index) for index, value in enumerate(held)])), None)

    def depths(self, points: Array) -> Array:
        return np.array([belief.read(points)[1] for belief in self.members])

    def depth(self, points: Array) -> Array:
        """The normal score of each point's chance of being in the set."""
        return self.combine(self.depths(points), all_hold)

    def read(self, points: Array) -> tuple[Array, BoolArray]:
        """`depth` and `contains` together."""
        means, depths = zip(*(belief.read(points) for belief in self.members), strict=True)
        margins = [belief.region.margin(mean) for belief, mean in zip(self.members, means, strict=True)]
        return self.combine(depths, all_hold), self.combine(margins) >= 0

    def contains(self, points: Array) -> BoolArray:
        return self.margin(points) >= 0

    def margin(self, points: Array) -> Array:
        """That of the member which decides, in units of its own spread."""
        return self.combine([b.region.margin(b.mean(points)) / b.model.scaling.scale for b in self.members])

    def works(self, points: Array) -> BoolArray:
        """Flags for the points outside every region where the simulator always fails."""
        failing = [crash.belief.contains(points) for crash in self.crashes]
        return ~np.any([np.zeros(len(points), dtype=bool), *failing], axis=0)

    def draws(self, points: Array, rng: np.random.Generator) -> Array:
        """`DRAWS x n` joint draws of the `margin`."""
        return self.combine(
            [b.region.margin(b.draws(points, rng)) / b.model.scaling.scale for b in self.members]
        )

    def log_doubts(self, depths: Array) -> Array:
        """For each member, the log chance that it is on its other side, and that this changes the answer."""
        count = len(self.beliefs)
        holds = log_ndtr(np.concatenate([depths[:count], -depths[count:]]))
        matters = [np.delete(holds, index, 0).sum(axis=0) for index in range(count)]
        for index in range(count, len(depths)):
            own = np.arange(len(depths))[:, None] == index
            yes, no = (
                ndtr(self.combine(np.where(own, side * _CERTAIN, depths), all_hold)) for side in (1, -1)
            )
            matters.append(np.log(np.abs(yes - no) + 1e-300))
        return log_ndtr(-np.abs(depths)) + matters

    def sampler(
        self,
        measure: Measure,
        depths: Array,
        rng: np.random.Generator,
        effort: int,
        weights: Array | None = None,
    ) -> Sampler | None:
        """Weighted draws from the contour's smaller side and its band; `None` if the `m x n` depths of plain
        draws show that those are not rare.
        """
        least = self.combine(depths)
        turn = 1 if np.average(least > 0, weights=weights) < 0.5 else -1
        if np.average(turn * least > -_BAND, weights=weights) >= RARE_MASS:
            return None
        # A crash that leaves the set out counts against it.
        signs = [turn] * len(self.beliefs) + [turn if crash.holds else -turn for crash in self.crashes]

        # Unlike the depth, this rises toward the contour, not merely toward where little is known.
        def score(points: Array) -> Array:
            reaches = []
            for belief, sign in zip(self.members, signs, strict=True):
                mean, sd = belief.marginals(points)
                reaches.append((belief.region.margin(mean) + sign * _BAND * sd) / belief.model.scaling.scale)
            return turn * self.combine(reaches)

        hints = np.concatenate(
            [to_numpy(b.model.sites) for b in self.members[:1] + self.members[len(self.beliefs) :]]
        )
        return focus(measure, score, rng, effort=effort, hints=hints)


def all_hold(depths: Array) -> Array:
    """The depth whose `Φ` is the chance that all of `m x n` independent events hold."""
    if len(depths) == 1:
        return depths[0]
    return np.minimum(ndtri_exp(np.minimum(log_ndtr(depths).sum(axis=0), -1e-300)), depths.min(axis=0))
