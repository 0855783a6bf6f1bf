"""What calls at one setting are evidence of, by one rule.

A call speaks of a limit only through a value that it gave. One that failed, lacks the output or was withdrawn
is left out, and so is an infinite output that would speak for the setting. Only if *every* call ends in the
same such way is that itself the finding: an infinity lies on its side, and a crash where the user says.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adabatch._checks import IntArray
from adabatch.models.likelihoods.presence import Presence
from adabatch.outputs.intervals import Sample
from adabatch.question.estimands.chance import Chance
from adabatch.question.limits import Goal
from adabatch.question.sources.items import ItemsMeeting
from adabatch.records.store import Records

#: Noise that is merely unseen is taken to be absent after so many equal outputs, or all of a smaller test.
REPEATS = 60
#: No test has fewer calls, unless the user says that there is no noise.
LEAST_CALLS = 10


class Estimate(NamedTuple):
    """A mean, a bound on each side, the words that follow "That assumes", and a standard error."""

    mean: float
    low: float
    high: float
    assumes: str = ""
    error: float = np.inf


class Reading:
    """One estimand's column in some rows of the table, all at one setting."""

    def __init__(
        self,
        records: Records,
        index: int,
        rows: IntArray,
        noise: Presence,
        two_values: Sequence[float] | None,
    ) -> None:
        """`index` is among the modelled goals, and `two_values` are the only ones seen at other settings."""
        self.goal: Goal = records.question.modelled[index].tested
        goal, estimand = self.goal, self.goal.estimand
        told, design = records.calls.read(rows, goal.reads), records.views[index].design()
        with np.errstate(all="ignore"):
            self.column, self._noise = goal.column(told.values), noise
            below = (
                goal.source.denominator(told.values)
                if goal.source and records.question.modelled[index].is_ratio
                else None
            )
        usable = np.isfinite(self.column)
        self._denominator = None if below is None else float(below[usable].sum() / max(usable.sum(), 1))
        whole = [] if isinstance(goal.source, ItemsMeeting) else [told.values[name] for name in goal.outputs]
        self._infinite = np.isinf([self.column, *whole]).any(axis=0)
        others = (
            design.take(np.flatnonzero((design.sites != told.points[:1]).any(axis=1)))
            if len(rows)
            else design
        )
        # A simulator looks free of noise only if it has given several values, and never two at one setting.
        self._quiet = noise is not Presence.PRESENT and len(np.unique(others.means)) > 2
        self._extremes = design.extremes
        self._sample = Sample(
            self.column,
            told.counts,
            told.sum_squares[goal.outputs[0]],
            tuple(edge.threshold for edge in self.goal.column_region.edges if self.goal.limited),
            estimand.two_values or ((two_values[0], two_values[1]) if two_values else None),
            others.extremes if len(others) else None,
            goal.source.ends(told.values) if goal.source else None,
        )

    def estimate(self, risk: float, last: bool) -> Estimate:
        """Of the column's mean. `last` says that no more calls are to come."""
        column, finite = self.column, np.isfinite(self.column)
        if len(column) and self._infinite.all() and (column == column[0]).all() and not finite[0]:
            end = float(column[0])
            enough = self._noise is Presence.DENIED or self._sample.size >= LEAST_CALLS
            return Estimate(end, end, end) if enough else Estimate(end, -np.inf, np.inf)
        found = self._of(self._sample[finite], risk, last)
        if not self._infinite.any() or (self._infinite & finite).all():
            return found
        without = self._of(self._sample[~self._infinite & finite], risk, last)
        ends = [*found[1:3], *without[1:3], *column[np.isinf(column)].tolist()]
        return found._replace(low=min(ends), high=max(ends))

    def _of(self, sample: Sample, risk: float, last: bool) -> Estimate:
        if not sample.size:
            return Estimate(np.nan, -np.inf, np.inf)
        mean = sample.mean
        if sample.ties and self._noise is Presence.DENIED:
            return Estimate(mean, mean, mean)
        if sample.ties and self._quiet:
            # One output that misses a limit is reason enough to move on.
            misses = not self.goal.limited or not self.goal.column_region.contains(np.array(mean))
            if misses or sample.size >= (LEAST_CALLS if last else REPEATS):
                rarest = round(-1 / np.expm1(np.log(0.05) / sample.size))
                words = (
                    f"that there is no noise, as all were equal; they could miss an event of 1 in {rarest}"
                )
                return Estimate(mean, mean, mean, "" if misses else words)
            return Estimate(mean, -np.inf, np.inf)
        return Estimate(mean, *self.goal.estimand.bounds(sample, risk), sample.sd / sample.size**0.5)

    @property
    def enough(self) -> bool:
        """Whether so many calls gave a value that their bounds may confirm."""
        usable = int(self._sample.counts[~np.isnan(self.column)].sum())
        defined = self._denominator is None or self._denominator > 0
        return defined and (usable >= LEAST_CALLS or self._noise is Presence.DENIED)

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
        noise: Sequence[Presence],
        values: Sequence[Sequence[float] | None],
    ) -> None:
        question, self._records, self._rows = records.question, records, rows
        self._readings = [
            Reading(records, index, rows, presence, values[index] if index < len(values) else None)
            for index, presence in enumerate(noise)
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

    def leans_against(self) -> bool:
        """Whether some mean is on the wrong side, however slightly."""
        means = [reading.estimate(0.5, True).mean for reading in self.limits]
        pairs = zip(self.limits, means, strict=True)
        return any(
            not np.isnan(mean) and reading.side(Estimate(mean, mean, mean)) < 0 for reading, mean in pairs
        )
