"""The region that is all of several, but for where the simulator fails."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from adabatch._checks import Array, BoolArray
from adabatch.question.belief import DRAWS, Belief
from adabatch.space.measure import Measure
from adabatch.space.rare import RARE_MASS, STAGE_DRAWS, Sampler, focus

_BAND = 2.0
# A z-score that leaves no doubt.
_CERTAIN = 40.0
#: A point that lies so many sds deep adds nothing to a set that is not rare, and to no joint draw.
SURE = 4.5
_PROBES = 128


@dataclass(frozen=True)
class Crash:
    """A region in which the simulator always gives `output`, and whether the limits count as met there.

    Attributes:
        estimand: The index of the one estimand that this settles, or `None` if it settles the whole set.
    """

    belief: Belief
    holds: bool
    estimand: int | None = None
    output: float = np.nan

    @property
    def is_plateau(self) -> bool:
        """Whether the output is no failure, but equals its limit."""
        return bool(np.isfinite(self.output))


@dataclass(frozen=True)
class Joint:
    """A belief for each estimand, and any crashes. They are independent."""

    beliefs: tuple[Belief, ...]
    crashes: tuple[Crash, ...] = ()

    @classmethod
    def of(cls, beliefs: Sequence[Belief], limited: int, crashes: tuple[Crash, ...]) -> "Joint":
        """Of the first so many. With none, it is everywhere that the simulator works."""
        return cls(tuple(beliefs[:limited]) or (beliefs[0].unlimited(),), crashes)

    @property
    def members(self) -> list[Belief]:
        """Arrays of `m x n` values have a row for each of these."""
        return [*self.beliefs, *(crash.belief for crash in self.crashes)]

    @property
    def effects(self) -> Array:
        """Each input's largest share in how a member's mean varies."""
        return np.max([belief.relevance.effects for belief in self.members], axis=0)

    @property
    def active(self) -> BoolArray:
        """Flags for the inputs that matter to some member."""
        return np.any([belief.relevance.active for belief in self.members], axis=0)

    def effects_beside(self, cost: Belief | None) -> Array:
        """The `effects` on the members and on a cost that is an output, with 0 for each idle input."""
        beliefs = self.members if cost is None else [*self.members, cost]
        return np.max([belief.relevance.effects * belief.relevance.active for belief in beliefs], axis=0)

    def trusted_sites(self, inputs: int) -> int:
        """The fewest with which every belief's account of its own error is trusted."""
        return max(belief.trusted_sites(inputs) for belief in self.beliefs)

    def combine(self, values: Any, meet: Callable[[Array], Array] = partial(np.min, axis=0)) -> Array:  # noqa: B008
        """The set's value from its members', which are positive inside. `meet` gives that of an "and"."""
        held, regions = list(values[: len(self.beliefs)]), values[len(self.beliefs) :]

        if len(values) == 1:
            return values[0]

        def settled(value: Array, estimand: int | None) -> Array:
            for crash, region in zip(self.crashes, regions, strict=True):
                if crash.estimand == estimand:
                    turn = -1 if crash.holds else 1
                    value = turn * meet(np.array([turn * value, -region]))
            return value

        return settled(meet(np.array([settled(value, index) for index, value in enumerate(held)])), None)

    def z_scores(self, points: Array) -> Array:
        return np.array([belief.mean_and_z_score(points)[1] for belief in self.members])

    def z_score(self, points: Array) -> Array:
        """The normal score of each point's chance of being in the set."""
        return self.combine(self.z_scores(points), all_hold)

    def z_score_and_inside(self, points: Array, sure: float) -> tuple[Array, BoolArray]:
        """`z_score` and `contains`, for an integral. A z-score past `sure` is right only in its sign."""
        z_scores, margins = self._as_far_as_needed(points, sure)
        return self.combine(z_scores, all_hold), self.combine(margins) >= 0

    def _as_far_as_needed(self, points: Array, sure: float) -> tuple[Array, Array]:
        """The members' z-scores and margins. Once a belief has ruled a point out, the others let it pass."""
        z_scores, margins = np.full((2, len(self.members), len(points)), _CERTAIN)
        left = np.arange(len(points))
        for index in self._strictest_first(points[:_PROBES]):
            belief = self.members[index]
            mean, z_scores[index, left] = belief.screened(points[left], sure)
            margins[index, left] = belief.region.margin(mean)
            if index < len(self.beliefs) and not any(own.holds for own in bearing_on(self.crashes, index)):
                left = left[z_scores[index, left] > -sure]
            if not len(left):
                break
        return z_scores, margins

    def _strictest_first(self, probes: Array) -> list[int]:
        """The members' indices: the crashes, and then the beliefs by how many probes they leave out."""
        order = [0]
        if len(self.beliefs) > 1:
            order = np.argsort([own.contains(probes).sum() for own in self.beliefs], kind="stable").tolist()
        return [*range(len(self.beliefs), len(self.members)), *order]

    def contains(self, points: Array) -> BoolArray:
        return self.margin(points) >= 0

    def margin(self, points: Array) -> Array:
        """That of the member which decides, in units of its own spread."""
        return self.combine([belief.margin(belief.mean(points)) for belief in self.members])

    def works(self, points: Array) -> BoolArray:
        """Flags for the points outside every region where the simulator always fails."""
        failing = [crash.belief.contains(points) for crash in self.crashes]
        return ~np.any([np.zeros(len(points), dtype=bool), *failing], axis=0)

    def draws(self, points: Array, rng: np.random.Generator) -> Array:
        """`DRAWS x n` joint draws of the `margin`."""
        return self.combine([belief.margin(belief.draws(points, rng)) for belief in self.members])

    def inside_draws(self, points: Array, rng: np.random.Generator) -> BoolArray:
        """Whether those `draws` are in the set. Each of several members is drawn only where in doubt."""
        if len(self.members) == 1:
            return self.draws(points, rng) >= 0
        z_scores = self._as_far_as_needed(points, SURE)[0]
        doubtful = (np.abs(z_scores) < SURE) & (self.combine(z_scores) > -SURE)
        sides = np.where(z_scores >= 0, 1, -1).astype(np.int8)[:, None].repeat(DRAWS, axis=1)
        for belief, own, chosen in zip(self.members, sides, doubtful, strict=True):
            if chosen.any():
                own[:, chosen] = np.where(belief.margin(belief.draws(points[chosen], rng)) >= 0, 1, -1)
        return self.combine(sides) >= 0

    def log_doubts(self, z_scores: Array) -> Array:
        """For each member, the log chance that it is on its other side, and that this changes the answer."""
        count = len(self.beliefs)
        holds = log_ndtr(np.concatenate([z_scores[:count], -z_scores[count:]]))
        matters = [np.delete(holds, index, 0).sum(axis=0) for index in range(count)]
        for index in range(count, len(z_scores)):
            own = np.arange(len(z_scores))[:, None] == index
            yes, no = (
                ndtr(self.combine(np.where(own, side * _CERTAIN, z_scores), all_hold)) for side in (1, -1)
            )
            matters.append(np.log(np.abs(yes - no) + 1e-300))
        return log_ndtr(-np.abs(z_scores)) + matters

    def smaller_side(self, z_scores: Array, weights: Array) -> float:
        """The mass of the set or of its complement, whichever is less, from `m x n` weighted z-scores."""
        return float((ndtr(np.multiply.outer([1, -1], self.combine(z_scores, all_hold))) @ weights).min())

    def sampler(
        self,
        measure: Measure,
        z_scores: Array,
        rng: np.random.Generator,
        effort: int,
        weights: Array | None = None,
        draws: int = STAGE_DRAWS,
    ) -> Sampler | None:
        """Weighted draws from the contour's smaller side and its band; `None` if the `m x n` z-scores of
        plain draws show that those are not rare.
        """
        if not (turn := int(rare_side(self.combine(z_scores), weights))):
            return None
        # A crash that leaves the set out counts against it.
        signs = [turn] * len(self.beliefs) + [turn if crash.holds else -turn for crash in self.crashes]

        # Unlike the z-score, this rises toward the contour, not merely toward where little is known.
        def score(points: Array) -> Array:
            reaches = []
            for belief, sign in zip(self.members, signs, strict=True):
                mean, sd = belief.marginals(points)
                reaches.append((belief.region.margin(mean) + sign * _BAND * sd) / belief.scale)
            return turn * self.combine(reaches)

        hints = np.concatenate(
            [belief.sites for belief in self.members[:1] + self.members[len(self.beliefs) :]]
        )
        return focus(measure, score, rng, effort=effort, hints=hints, draws=draws)


def rare_side(z_scores: Array, weights: Array | None) -> np.ndarray:
    """From `... x n` draws: 1 where the set and its band are rare, -1 where its complement's are, else 0."""
    weights = np.ones_like(z_scores) if weights is None else weights
    total = weights.sum(-1)
    turn = np.where(np.vecdot(z_scores > 0, weights) < 0.5 * total, 1, -1)
    return turn * (np.vecdot(turn[..., None] * z_scores > -_BAND, weights) < RARE_MASS * total)


def all_hold(z_scores: Array) -> Array:
    """The z-score whose `Φ` is the chance that all of `m x n` independent events hold."""
    if len(z_scores) == 1:
        return z_scores[0]
    return np.minimum(ndtri_exp(np.minimum(log_ndtr(z_scores).sum(axis=0), -1e-300)), z_scores.min(axis=0))


def bearing_on(crashes: Sequence[Crash], estimand: int) -> tuple[Crash, ...]:
    return tuple(crash for crash in crashes if crash.estimand in (None, estimand))
