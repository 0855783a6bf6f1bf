"""The question's limits: on which output, on which side, and on its mean or on its chance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from adabatch._checks import Array, number
from adabatch.outputs.thresholds import Thresholds
from adabatch.question.estimands.base import UNNAMED, Estimand
from adabatch.question.estimands.chance import Chance
from adabatch.question.estimands.mean import Mean
from adabatch.question.estimands.share import Share
from adabatch.question.estimands.worst import WorstCase
from adabatch.question.options import Options
from adabatch.question.regions import SIGNS, Band, Level, Region, Stored, intersection
from adabatch.question.sources.base import Denominator, Source
from adabatch.question.sources.rivals import Difference

if TYPE_CHECKING:
    from adabatch.question.moving import MovingThreshold


@dataclass(frozen=True)
class Goal:
    """The region in which an estimand must lie. A `moving` threshold sets its level each round."""

    estimand: Estimand
    region: Region
    moving: "MovingThreshold | None" = None
    #: If not, the estimand is only modelled, and its level is the median of its sites.
    limited: bool = True
    #: What takes the place of the estimand's output, if that is a formula or items.
    source: Source | None = None

    @property
    def outputs(self) -> tuple[str, ...]:
        """Those that a user tells."""
        return (self.source or self.estimand).outputs

    @property
    def reads(self) -> tuple[str, ...]:
        """The table's columns that its own is made from."""
        return self.source.reads if self.source else self.outputs

    def column(self, outputs: Mapping[str, Array]) -> Array:
        return self.estimand.column(
            {self.estimand.output: self.source.values(outputs)} if self.source else outputs
        )

    @property
    def plain(self) -> bool:
        return self.estimand.plain and self.source is None

    @property
    def needs_each_output(self) -> bool:
        return not self.plain or (isinstance(self.estimand, Share) and self.estimand.of_calls)

    @property
    def is_ratio(self) -> bool:
        """Whether the estimand is a ratio of means, which its column has the side of but not the size."""
        return bool(self.source and self.source.level is not None and not isinstance(self.estimand, Share))

    @property
    def denominator(self) -> "Goal":
        """That of a ratio, which is only modelled."""
        assert self.source is not None
        return Goal(Mean(self.estimand.output), Level(np.nan), limited=False, source=Denominator(self.source))

    @property
    def key(self) -> str:
        """Under which a journal stores its fit."""
        level = self.source and self.source.level
        return self.estimand.key if level is None else f"{self.estimand.key} about {level!r}"

    @cached_property
    def column_region(self) -> Region:
        """Where the mean of the estimand's column must lie."""
        return self.estimand.column_region(self.region)

    @property
    def tested(self) -> "Goal":
        return self if self.estimand.tested is self.estimand else replace(self, estimand=self.estimand.tested)

    def over_conditions(self) -> "Goal":
        """As it is put to a model that has the random inputs among its own."""
        if type(self.estimand) is not Chance:
            return self
        return replace(self, estimand=Share(self.estimand.output, self.estimand.level, of_calls=True))

    def seeing(self, values: tuple[float, float] | None) -> "Goal":
        """For outputs that have taken only these two values, or with `None` more."""
        return (
            replace(self, estimand=replace(self.estimand, values=values))
            if isinstance(self.estimand, Share)
            else self
        )

    @property
    def thresholds(self) -> Thresholds | None:
        """On the column's scale, if they are fixed."""
        return None if self.moving or not self.limited else Thresholds.of(self.column_region)

    def holds_at(self, infinity: float) -> bool:
        """Whether an infinite mean meets it."""
        outermost = max(self.region.edges, key=lambda edge: edge.threshold * np.sign(infinity))
        return outermost.sign * infinity > 0


@dataclass(frozen=True)
class Limit(Stored):
    """A limit on an output's mean or, with `probability`, one that a single output must meet that often.

    With `conditions`, the mean over the noise must meet it for that share of the random inputs' values. With
    `conditions=1` that is all of them: the worst case.
    """

    value: float
    probability: float | None = None
    conditions: float | None = field(default=None, kw_only=True, repr=False)
    sign: ClassVar[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", number(self.value, "value"))
        if self.probability is not None:
            object.__setattr__(self, "probability", number(self.probability, "probability", above=0, below=1))
        if self.conditions is not None:
            object.__setattr__(self, "conditions", number(self.conditions, "conditions", above=0, at_most=1))
        if self.probability and self.conditions:
            raise ValueError(
                "A limit takes a probability, for single outputs, or conditions, for their mean: not both."
            )

    def describe(self) -> dict[str, Any]:
        stored = super().describe()
        if self.conditions is None:
            del stored["options"]["conditions"]
        return stored

    def goal(self, output: str) -> Goal:
        """What it asks of an output. A limit on another estimand overrides this."""
        level = Level(self.value, self.sign)
        if self.probability:
            return Goal(Chance(output, level), Level(self.probability))
        if self.conditions == 1:
            return Goal(WorstCase(output, self.sign), level)
        if self.conditions:
            return Goal(Share(output, level, of_calls=False), Level(self.conditions))
        return Goal(Mean(output), level)


class Above(Limit):
    """The mean is at least `value`; or, with `probability`, an output is at least that often."""

    sign = 1


class Below(Limit):
    """The mean is at most `value`; or, with `probability`, an output is at most that often."""

    sign = -1


def sole_limit(threshold: Any, side: str, output: str) -> Limit:
    """That of an output, for `trade_off` to move."""
    if isinstance(threshold, float):
        return (Above if SIGNS[side] > 0 else Below)(threshold)
    limits = threshold[output] if isinstance(threshold, dict) else threshold
    if not isinstance(limits, list) or len(limits) != 1 or not isinstance(limits[0], Limit):
        raise ValueError(f"trade_off moves one Above or Below, but {output or 'the output'} has {limits!r}.")
    return limits[0]


def parse_threshold(threshold: Any, name: str) -> Any:
    """A number, a moving threshold, options, a list of limits, or a dict of such lists."""
    if isinstance(threshold, Options):
        return threshold
    if isinstance(threshold, Mapping):
        if not threshold or not all(isinstance(output, str) and output.strip() for output in threshold):
            raise TypeError(f'{name} is {threshold!r}: name each output, as in {{"wait": Below(5)}}.')
        return {
            output: _limits(limits, f'{name}["{output}"]', output) for output, limits in threshold.items()
        }
    if isinstance(threshold, Limit | Region | list | tuple):
        return _limits(threshold, name)
    return threshold if hasattr(threshold, "log_interest") else number(threshold, name)


def _limits(given: Any, name: str, output: str = UNNAMED) -> list[Limit | Region]:
    limits = list(given) if isinstance(given, list | tuple) else [given]
    if not limits or not all(isinstance(limit, Limit | Region) for limit in limits):
        raise TypeError(
            f"{name} is {given!r}: give Above(value), Below(value), another Limit or a list of them."
        )
    for limit, goal in zip(limits, goals := goals_of({output: limits}, "above"), strict=True):
        goal.estimand.check(edge.threshold for edge in goal.region.edges)
        for option in ("probability", "conditions") if isinstance(limit, Limit) else ():
            if getattr(limit, option) and replace(limit, **{option: None}).goal(output) == goal:
                raise ValueError(f"{name} is {given!r}, but a {type(limit).__name__} takes no {option}.")
    regions = (goal.region for goal in merged(goals))
    if len(set(limits)) < len(limits) or any(isinstance(r, Band) and r.low >= r.high for r in regions):
        raise ValueError(f"{name} is {given!r}: its limits repeat, or nothing can meet them all.")
    return limits


def goals_of(threshold: Any, side: str) -> tuple[Goal, ...]:
    """One for each limit of what `parse_threshold` gives."""
    if threshold is None:
        return ()
    if isinstance(threshold, float):
        return (Goal(Mean(UNNAMED), Level(threshold, SIGNS[side])),)
    if isinstance(threshold, Options):
        return tuple(
            _contest(threshold.names[i], threshold.names[j], threshold.sign) for i, j in threshold.pairs
        )
    if not isinstance(threshold, dict | list):
        return (Goal(Mean(UNNAMED), Level(np.nan, SIGNS[side]), threshold),)
    named = threshold if isinstance(threshold, dict) else {UNNAMED: threshold}
    if side == "below" and any(
        isinstance(limit, Limit) and limit.sign > 0 for limits in named.values() for limit in limits
    ):
        raise ValueError(
            'side is "below", but a limit is Above. Each limit has its own side: leave side out.'
        )
    return tuple(_goal(output, limit) for output, limits in named.items() for limit in limits)


def _contest(first: str, second: str, sign: int) -> Goal:
    return Goal(Mean(f"{first} - {second}"), Level(0.0, sign), source=Difference(first, second, sign))


def _goal(output: str, limit: Limit | Region) -> Goal:
    return Goal(Mean(output), limit) if isinstance(limit, Region) else limit.goal(output)


def merged(goals: Sequence[Goal]) -> tuple[Goal, ...]:
    """One for each column, which asks for all that they do."""
    groups: dict[tuple[Estimand, Source | None], list[Goal]] = {}
    for goal in goals:
        groups.setdefault((goal.estimand, goal.source), []).append(goal)
    return tuple(
        replace(own[-1], region=intersection([goal.region for goal in own])) for own in groups.values()
    )


def describe_threshold(threshold: Any) -> Any:
    """As a journal stores it."""
    if isinstance(threshold, dict):
        return {"outputs": [[output, describe_threshold(limits)] for output, limits in threshold.items()]}
    if isinstance(threshold, list):
        return [describe_threshold(limit) for limit in threshold]
    return threshold if isinstance(threshold, float | None) else threshold.describe()


def restore_threshold(stored: Any) -> Any:
    """Undo `describe_threshold`."""
    if isinstance(stored, list):
        return [restore_threshold(limit) for limit in stored]
    if not isinstance(stored, dict):
        return stored
    if "outputs" in stored:
        return {output: restore_threshold(limits) for output, limits in stored["outputs"]}
    if stored["name"] not in Stored.kinds():
        import_module("adabatch.question.moving")  # It needs torch, which limits do not.
    if (kind := Stored.kinds().get(stored["name"])) is None:
        raise ValueError(
            f"This study has a limit or a cost of the kind {stored['name']}: import its class first."
        )
    return kind(**stored["options"])
