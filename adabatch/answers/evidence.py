"""What calls at one setting are evidence of, by one rule.

What a call did not show counts against the setting. So a call that failed, or lacks the output, stands for an
output beyond the worst seen, an infinite output leaves no bound on its side, and outputs that are all equal
allow for a rare other one. Only the user's word excuses that: `failed="ignore"`, `crashes="inside"`, a
withdrawal, booleans, or `noise_variance=0`. If *every* call ends in the same infinity, or crashes, that is
itself the finding.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from adabatch._checks import BoolArray, IntArray
from adabatch.models.likelihoods.presence import Presence
from adabatch.outputs.intervals import Sample
from adabatch.question.estimands.chance import Chance
from adabatch.question.limits import Goal
from adabatch.question.sources.items import ItemsMeeting
from adabatch.records.store import Records
from adabatch.records.views import View

#: No test has fewer calls, unless the user says that there is no noise.
LEAST_CALLS = 10
#: A pick that seems to have none is run so often, in case it has some of its own.
REPEATS = 8


class Estimate(NamedTuple):
    """A mean, a bound on each side, the words that follow "That assumes", a standard error, and the level
    of the interval between the bounds.
    """

    mean: float
    low: float
    high: float
    assumes: str = ""
    error: float = np.inf
    level: float = 0.95


class Noise(NamedTuple):
    """What is known of a modelled goal's.

    Attributes:
        presence: In its column.
        denied: Whether the user says that its outputs have none.
    """

    presence: Presence
    denied: bool


def _excused(records: Records, goal: Goal, rows: IntArray) -> BoolArray:
    """Flags for the failed calls that were withdrawn, or are crashes that count as inside the set."""
    calls, question = records.calls, records.question
    crashed = np.isnan([calls.values(name, rows) for name in question.outputs]).all(axis=0)
    return calls.withdrawn(rows, goal.outputs) | (crashed & (question.crashes == "inside"))


def _two_values(
    records: Records, goal: Goal, seen: Sequence[float] | None, extremes: tuple[float, float]
) -> tuple[float, float] | None:
    """The only two that a column can take: by its kind, as booleans, or as other settings have shown both."""
    if goal.estimand.two_values:
        return goal.estimand.two_values
    if goal.plain and goal.outputs[0] in records.booleans:
        seen = 0.0, 1.0
    elif extremes[0] == extremes[1]:
        return None
    return (seen[0], seen[1]) if seen and seen[0] <= extremes[0] <= extremes[1] <= seen[1] else None


class Reading:
    """One estimand's column in some rows of the table, all at one setting."""

    def __init__(
        self,
        records: Records,
        index: int,
        rows: IntArray,
        noise: Noise,
        two_values: Sequence[float] | None,
        suspect: bool,
    ) -> None:
        """
        Args:
            index: Among the modelled goals.
            two_values: The only ones seen at other settings.
            suspect: Whether failed calls count.
        """
        self.goal: Goal = records.question.modelled[index].tested
        goal, calls = self.goal, records.calls
        told, design = calls.read(rows, goal.reads), records.views[index].design()
        self._records, self._told, self._noise = records, told, noise
        with np.errstate(all="ignore"):
            self.column = column = goal.column(told.values)
            below = (
                goal.source.denominator(told.values)
                if goal.source and records.question.modelled[index].is_ratio
                else None
            )
        usable = np.isfinite(column)
        self._denominator = None if below is None else float(below[usable].sum() / max(usable.sum(), 1))
        whole = [] if isinstance(goal.source, ItemsMeeting) else [told.values[name] for name in goal.outputs]
        self._infinite = np.isinf([column, *whole]).any(axis=0)
        # Under a chance limit an infinity has a value, which may be a miss but never speaks for the setting.
        shown = usable & ~(self._infinite & goal.column_region.contains(column))
        counted = ~shown & suspect
        counted[counted] = ~_excused(records, goal, rows[counted])
        others = (
            design.take(np.flatnonzero((design.sites != told.points[:1]).any(axis=1)))
            if len(rows)
            else design
        )
        self._extremes = design.extremes
        sample = Sample(
            column,
            told.counts,
            told.sum_squares[goal.outputs[0]],
            tuple(edge.threshold for edge in goal.column_region.edges if goal.limited),
            _two_values(records, goal, two_values, design.extremes),
            others.extremes if len(others) else None,
            goal.source.ends(told.values) if goal.source else None,
            int(told.counts[counted].sum()),
        )
        self._sample = sample[shown]

    @cached_property
    def _steady_values(self) -> int:
        """How many values its outputs have taken, if they are numbers that have shown no noise anywhere.

        So a simulator with a fixed seed looks. Outputs that are all 0, or all 1, look more like a rare event.
        """
        records, found = self._records, 0
        if self._noise.denied or records.question.domain.designs is not None or not self._sample.size:
            return 0
        for name in self.goal.outputs:
            here = self._told.values[name][np.isfinite(self._told.values[name])]
            if name in records.booleans or not len(here) or not Sample.of(here).ties:
                return 0
            design = View(records.calls, [name], itemgetter(name)).design()
            if design.profile.varied.any():
                return 0
            values = np.unique(design.means).tolist()
            found = max(found, len(values) * (values not in ([0], [1])))
        return found

    @property
    def silent(self) -> bool:
        """Whether its calls only repeat one run, which confirms nothing unless there is no noise."""
        presence = self._noise.presence
        return presence is Presence.ABSENT or (presence is not Presence.DENIED and self._steady_values > 0)

    def estimate(self, risk: float, last: bool) -> Estimate:
        """Of the column's mean. `last` says that no more calls are to come."""
        column, sample, denied = self.column, self._sample, self._noise.presence is Presence.DENIED
        if len(column) and self._infinite.all() and (column == column[0]).all():
            sample = replace(
                sample, values=column, counts=self._told.counts, sum_squares=np.zeros(len(column)), failed=0
            )
            if np.isinf(end := float(column[0])):
                enough = denied or sample.size >= LEAST_CALLS
                return Estimate(end, end, end) if enough else Estimate(end, -np.inf, np.inf)
        if not sample.size:
            return Estimate(np.nan, -np.inf, np.inf)
        mean, infinities = sample.mean, column[np.isinf(column)].tolist()
        meets = self.goal.limited and bool(self.goal.column_region.contains(np.array(mean)))
        # More calls would only repeat it, once other settings have shown several values without noise.
        several = self._noise.presence is Presence.ABSENT or self._steady_values > 2
        settled = self.silent and ((several and (not meets or sample.size >= REPEATS)) or (last and meets))
        if sample.ties and (denied or settled):
            found = Estimate(mean, mean, mean)
        else:
            found = Estimate(mean, *self.goal.estimand.bounds(sample, risk), sample.sd / sample.size**0.5)
        return found._replace(low=min([found.low, *infinities]), high=max([found.high, *infinities]))

    @property
    def enough(self) -> bool:
        """Whether so many calls gave a value that their bounds may count."""
        usable = int(self._told.counts[~np.isnan(self.column)].sum())
        defined = self._denominator is None or self._denominator > 0
        return defined and (usable >= LEAST_CALLS or self._noise.presence is Presence.DENIED or self.silent)

    def side(self, estimate: Estimate) -> int:
        """1 if every mean between its bounds meets the goal, -1 if none does, and otherwise 0."""
        goal, low, high = self.goal, estimate.low, estimate.high
        if any(low < edge.threshold < high for edge in goal.column_region.edges):
            return 0
        ends = [
            goal.holds_at(end) if np.isinf(end) else goal.column_region.contains(np.array(end))
            for end in (low, high)
        ]
        return 1 if all(ends) else 0 if any(ends) else -1

    def shown(self, estimate: Estimate) -> Estimate:
        """In the estimand's units."""
        figures = np.array([*estimate[:3], float(estimate.mean) + estimate.error])
        figures = self.goal.estimand.value(figures, self._extremes)
        if self.goal.source and self._denominator is not None:
            figures = self.goal.source.ratio(figures, self._denominator if self._denominator > 0 else np.nan)
            figures[:3] = figures[:3].clip(0, 1) if isinstance(self.goal.estimand, Chance) else figures[:3]
        mean, low, high, beside = figures.tolist()
        return Estimate(mean, low, high, estimate.assumes, beside - mean)


class Evidence:
    """Some rows at one setting.

    Attributes:
        limits: A reading for each goal with a limit.
        cost: That of a cost which is an output.
    """

    def __init__(
        self,
        records: Records,
        rows: IntArray,
        noise: Sequence[Noise],
        values: Sequence[Sequence[float] | None],
        suspect: bool,
    ) -> None:
        question, self._records, self._rows = records.question, records, rows
        self._readings = [
            Reading(records, index, rows, own, values[index] if index < len(values) else None, suspect)
            for index, own in enumerate(noise)
        ]
        self.limits = self._readings[: len(question.goals)]
        self.cost = None if question.cost_index is None else self._readings[question.cost_index]
        self._counts = records.calls["count"][rows]
        self.calls = int(self._counts.sum())

    @property
    def failed(self) -> int:
        return int(self._counts[np.isnan([reading.column for reading in self._readings]).any(axis=0)].sum())

    @property
    def lacks_an_output(self) -> bool:
        """Whether some estimand has no value in any call. An infinite cost is none."""
        lacking = (
            np.isnan(own.column) if own.goal.limited else ~np.isfinite(own.column) for own in self._readings
        )
        return any(flags.all() for flags in lacking)

    @cached_property
    def crashed(self) -> bool:
        """Whether the simulator failed altogether in every call."""
        calls, rows = self._records.calls, self._rows
        nothing = np.isnan([calls.values(name, rows) for name in self._records.question.outputs]).all()
        return bool(len(rows) and nothing and not calls.withdrawn(rows, calls.outputs).any())

    def sides(self, risk: float, last: bool) -> list[int]:
        return [reading.side(reading.estimate(risk, last)) for reading in self.limits]

    def passes(self, risk: float, last: bool) -> bool:
        return min(self.sides(risk, last)) > 0 and all(reading.enough for reading in self.limits)

    @property
    def silent(self) -> tuple[str, ...]:
        """The outputs with a limit that have shown no noise."""
        return tuple(dict.fromkeys(name for own in self.limits if own.silent for name in own.goal.outputs))

    def leans_against(self) -> bool:
        """Whether some mean is on the wrong side, however slightly."""
        means = [reading.estimate(0.5, True).mean for reading in self.limits]
        pairs = zip(self.limits, means, strict=True)
        return any(
            not np.isnan(mean) and reading.side(Estimate(mean, mean, mean)) < 0 for reading, mean in pairs
        )
