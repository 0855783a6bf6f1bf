"""What fresh calls at one setting show, judged with no model.

A *test* is a planned number of calls, looked at a few times on the way. Each look may confirm a setting
that misses a limit with a small risk, and the risks of all looks of all tests sum to 5%.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from adabatch._checks import Array, IntArray
from adabatch.design import Design
from adabatch.question.limits import Goal
from adabatch.records.requests import NONE
from adabatch.records.store import Records
from adabatch.records.told import NO_IDS

#: The shares of a test's calls after which it looks. An early look takes this share of the test's risk.
LOOKS, _EARLY_RISK = (1 / 8, 1 / 4, 1 / 2, 1.0), 0.01
# A setting is refuted at this risk, and dropped once its test has less than this chance of passing.
_REFUTING_RISK, _HOPELESS = 0.025, 0.03


def risk_of(index: int, last_look: bool = True) -> float:
    """Of a look of a study's test with this index."""
    total = (0.044, 0.004)[index] if index < 2 else 0.002 / 2 ** (index - 1)
    return total * (1 - (len(LOOKS) - 1) * _EARLY_RISK if last_look else _EARLY_RISK)


class TestRound(NamedTuple):
    """Its first id, its calls, and the rows without ids that came before it."""

    first: int
    calls: int
    own_before: int


@dataclass(frozen=True)
class Test:
    """As a journal stores it.

    Attributes:
        calls: Planned.
        exact: For each limited estimand, whether it has no noise.
        values: For each, the two values that it is known to take, if any.
        carries_on: Whether the calls of the test before it count too.
    """

    point: list[float]
    calls: int
    exact: list[bool]
    values: list[list[float] | None]
    carries_on: bool = False
    rounds: list[TestRound] = field(default_factory=list)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Test":
        return replace(cls(**stored), rounds=[TestRound(*each) for each in stored["rounds"]])

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"rounds": [list(each) for each in self.rounds]}

    @property
    def asked(self) -> int:
        return sum(calls for _, calls, _ in self.rounds)


class Outcome(Enum):
    OPEN, CONFIRMED, UNSETTLED, DROPPED, REFUTED = range(5)


class Verdict(NamedTuple):
    """On a test. `estimates` has each limited estimand's mean with its bounds, after `calls` calls."""

    test: Test
    outcome: Outcome
    calls: int
    estimates: list[tuple[float, float, float]]
    failed: int = 0


def verdicts(tests: Sequence[Test], records: Records) -> list[Verdict]:
    """From the outputs as they stand, so a correction counts."""
    found: list[Verdict] = []
    if not tests:
        return found
    rows = NO_IDS
    for index, test in enumerate(tests):
        verdict, spent = Verdict(test, Outcome.OPEN, 0, []), 0
        looks = {math.ceil(share * test.calls) for share in LOOKS}
        rows = rows if test.carries_on else NO_IDS
        for first, calls, _ in test.rounds:
            if (sample := _sample(records, np.array(test.point), np.arange(first, first + calls))) is None:
                break
            rows = np.union1d(rows, sample)
            spent += calls
            if spent not in looks:
                continue  # A look of very many calls takes several rounds.
            verdict = _look(test, index, spent / test.calls, rows, records)
            if verdict.outcome is not Outcome.OPEN:
                break
        found.append(verdict)
    return found


def on_all_calls(test: Test, index: int, records: Records) -> Verdict:
    """Where there is only one setting, no call has helped to choose it, so all are fresh."""
    return _look(test, index, 1.0, np.arange(len(records.calls)), records)


def _sample(records: Records, point: Array, ids: IntArray) -> IntArray | None:
    """The rows that answer these ids at the very point; `None` until all are in, as the first to end are no
    fair sample.
    """
    if np.isin(records.outstanding(), ids).any():
        return None
    calls = records.calls
    rows = np.setdiff1d(calls.answering(ids), NONE)
    return rows[calls["site"][rows] == calls.find(point[None])]


def _look(test: Test, index: int, share: float, rows: IntArray, records: Records) -> Verdict:
    question, last, views = records.question, share >= 1, records.views[: len(records.question.goals)]
    counts, columns = records.calls["count"][rows], [view.values(rows) for view in views]
    calls, samples = int(counts.sum()), [view.pooled(rows)[0] for view in views]

    def bounds(risk: float) -> list[tuple[float, float, float]]:
        known = zip(question.goals, columns, samples, test.exact, test.values, strict=True)
        return [_bounds(*each, risk, last) for each in known]

    def missed(risk: float) -> bool:
        return any(
            _side(goal, *found[1:]) < 0 for goal, found in zip(question.goals, bounds(risk), strict=True)
        )

    estimates = bounds(risk_of(index, last))
    if calls and any(np.isnan(column).all() for column in columns):
        inside = question.crashes == "inside"
        outcome = Outcome.CONFIRMED if inside and last else Outcome.OPEN if inside else Outcome.DROPPED
    elif not (last or question.domain.freedom):
        outcome = Outcome.OPEN
    elif all(_side(goal, *found[1:]) > 0 for goal, found in zip(question.goals, estimates, strict=True)):
        outcome = Outcome.CONFIRMED
    elif missed(_REFUTING_RISK):
        outcome, estimates = Outcome.REFUTED, bounds(_REFUTING_RISK)
    elif missed(min(0.5, ndtr((1 - share) ** 0.5 * ndtri(_HOPELESS) - share**0.5 * ndtri(risk_of(0))))):
        outcome = Outcome.DROPPED
    else:
        outcome = Outcome.UNSETTLED if last else Outcome.OPEN
    failed = int(counts[np.isnan(columns).any(axis=0)].sum())
    shown = [
        tuple(map(float, goal.estimand.from_column(np.array(found))))
        for goal, found in zip(question.goals, estimates, strict=True)
    ]
    return Verdict(test, outcome, calls, shown, failed)  # type: ignore[arg-type]


def _bounds(
    goal: Goal,
    column: Array,
    sample: Design,
    exact: bool,
    values: Sequence[float] | None,
    risk: float,
    last: bool,
) -> tuple[float, float, float]:
    """The column's mean, and a bound on each side. `sample` has its finite values."""
    if len(infinite := column[np.isinf(column)]):
        # Among finite outputs these are failures, which may stand in the way of a verdict but never give one.
        known = (
            _bounds(goal, column[:0], sample, exact, values, risk, last) if len(sample) else [infinite[0]] * 3
        )
        return float(known[0]), float(min(known[1], infinite.min())), float(max(known[2], infinite.max()))
    if not len(sample):
        return np.nan, -np.inf, np.inf
    mean, varied = float(sample.means[0]), sample.profile.varied[0]
    if exact and not varied:
        return mean, mean, mean
    if values is None and sample.profile.values == (0, 1) and (varied or last):
        values = sample.profile.values
    low, high = goal.estimand.bounds(sample, risk, (values[0], values[1]) if values else None)
    if high - low == np.inf and not varied and last and sample.counts[0] * risk >= 1:
        return mean, mean, mean
    return mean, low, high


def _side(goal: Goal, low: float, high: float) -> int:
    """1 if every mean between the bounds meets the goal, -1 if none does, and otherwise 0."""
    region = goal.column_region
    if any(low < edge.threshold < high for edge in region.edges):
        return 0
    ends = [goal.holds_at(end) if np.isinf(end) else region.contains(np.array(end)) for end in (low, high)]
    return 1 if all(ends) else 0 if any(ends) else -1


def standing(verdicts: list[Verdict]) -> list[Verdict]:
    """The last verdict on each setting that fresh calls have been told for."""
    return list({tuple(verdict.test.point): verdict for verdict in verdicts if verdict.estimates}.values())
