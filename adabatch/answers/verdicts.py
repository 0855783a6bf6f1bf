"""What fresh calls at one setting show, judged with no model.

A *test* is a planned number of calls, looked at a few times on the way. Each look may confirm a setting
that misses a limit with a small risk, and the risks of all looks of all tests sum to 5%.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from adabatch._checks import Array
from adabatch.design import Design
from adabatch.outputs.intervals import binomial_bounds, skewed_bounds
from adabatch.question.limits import Goal
from adabatch.question.regions import Region
from adabatch.records.books import Books
from adabatch.records.told import Rows

#: The shares of a test's calls after which it looks. An early look takes this share of the test's risk.
LOOKS, _EARLY_RISK = (1 / 8, 1 / 4, 1 / 2, 1.0), 0.01
# A setting is refuted at this risk, and dropped once its test has less than this chance of passing.
_REFUTING_RISK, _HOPELESS = 0.025, 0.03


def risk_of(index: int, last_look: bool = True) -> float:
    """Of a look of a study's test with this index."""
    total = (0.044, 0.004)[index] if index < 2 else 0.002 / 2 ** (index - 1)
    return total * (1 - (len(LOOKS) - 1) * _EARLY_RISK if last_look else _EARLY_RISK)


@dataclass(frozen=True)
class Test:
    """As a journal stores it.

    Attributes:
        calls: Planned.
        exact: For each limited quantity, whether it has no noise.
        values: For each, the two values that it is known to take, if any.
        rounds: For each so far, its first id, its calls, and the rows without ids that came before it.
        carries_on: Whether the calls of the test before it count too.
    """

    point: list[float]
    calls: int
    exact: list[bool]
    values: list[list[float] | None]
    carries_on: bool = False
    rounds: list[list[int]] = field(default_factory=list)

    @property
    def asked(self) -> int:
        return sum(calls for _, calls, _ in self.rounds)


class Outcome(Enum):
    OPEN, CONFIRMED, UNSETTLED, DROPPED, REFUTED = range(5)


class Verdict(NamedTuple):
    """On a test. `estimates` has each limited quantity's mean with its bounds, after `calls` calls."""

    test: Test
    outcome: Outcome
    calls: int
    estimates: list[tuple[float, float, float]]
    failed: int = 0


def verdicts(tests: Sequence[Test], books: Books) -> list[Verdict]:
    """From the outputs as they stand, so a correction counts."""
    found: list[Verdict] = []
    if not tests:
        return found
    fresh = _Fresh(books)
    samples: list[list[Rows]] = []
    for index, test in enumerate(tests):
        verdict, spent = Verdict(test, Outcome.OPEN, 0, []), 0
        looks = {math.ceil(share * test.calls) for share in LOOKS}
        samples = samples if test.carries_on else []
        for first, calls, own_before in test.rounds:
            if (sample := fresh.round(np.array(test.point), first, calls, own_before)) is None:
                break
            samples.append(sample)
            spent += calls
            if spent not in looks:
                continue  # A look of very many calls takes several rounds.
            verdict = _look(test, index, spent / test.calls, samples, books)
            if verdict.outcome is not Outcome.OPEN:
                break
        found.append(verdict)
    return found


def on_all_calls(test: Test, index: int, books: Books) -> Verdict:
    """Where there is only one setting, no call has helped to choose it, so all are fresh."""
    calls = max(books.ledger.calls, 1)
    return _look(
        test, index, 1.0, [_Fresh(books).rows(np.array(test.point), 0, books.ledger.asked, 0, calls)], books
    )


class _Fresh:
    """The outputs of a test's rounds. Rows without ids at its point stand for the calls that lack theirs."""

    def __init__(self, books: Books) -> None:
        (self._ids, self._values), self._books = books.outputs(), books
        self._waiting, own = books.outstanding(), books.ledger.own_rows
        self._own = Rows.join(own) if own else Rows.single(books.ledger.sites[:0], np.empty(0))
        self._unused = np.ones(len(self._own), dtype=bool)

    def round(self, point: Array, first: int, calls: int, own_before: int) -> list[Rows] | None:
        """For each limited quantity; `None` until all are in, as the first to end are no fair sample."""
        if ((self._waiting >= first) & (self._waiting < first + calls)).any():
            return None
        return self.rows(point, first, calls, own_before, calls)

    def rows(self, point: Array, first: int, calls: int, own_before: int, most: int) -> list[Rows]:
        ids = self._ids[(self._ids >= first) & (self._ids < first + calls)]
        rows = np.flatnonzero(self._unused & (self._own.points == point).all(axis=1))
        rows = rows[rows >= own_before]
        rows = rows[np.cumsum(self._own.counts[rows]) - self._own.counts[rows] < most - len(ids)]
        self._unused[rows] = False
        joined = Rows.join([Rows.single(np.tile(point, (len(ids), 1)), np.zeros(len(ids))), self._own[rows]])
        ids, quantities = (
            np.concatenate([ids, -1 - rows]),
            (goal.quantity for goal in self._books.question.goals),
        )
        squares = {
            q: np.append(
                np.zeros(len(ids) - len(rows)),
                self._books.own_rows(q.output).sum_squares[rows] if len(rows) else [],
            )
            for q in quantities
        }
        return [
            replace(joined, values=q.read(self._values[q.output][ids]), sum_squares=s)
            for q, s in squares.items()
        ]


def _look(test: Test, index: int, share: float, samples: list[list[Rows]], books: Books) -> Verdict:
    question, last = books.question, share >= 1
    rows = [Rows.join(parts) for parts in zip(*samples, strict=True)]
    calls = int(rows[0].counts.sum())

    def bounds(risk: float) -> list[tuple[float, float, float]]:
        known = zip(question.goals, rows, test.exact, test.values, strict=True)
        return [_bounds(goal, sample, exact, values, risk, last) for goal, sample, exact, values in known]

    def missed(risk: float) -> bool:
        return any(
            _side(goal, *found[1:]) < 0 for goal, found in zip(question.goals, bounds(risk), strict=True)
        )

    estimates = bounds(risk_of(index, last))
    if calls and any(np.isnan(sample.values).all() for sample in rows):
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
    failed = np.any([np.isnan(sample.values) for sample in rows], axis=0)
    return Verdict(test, outcome, calls, estimates, int(rows[0].counts[failed].sum()))


def _bounds(
    goal: Goal, rows: Rows, exact: bool, values: Sequence[float] | None, risk: float, last: bool
) -> tuple[float, float, float]:
    """The mean, and a bound on each side. Outputs that all tie may only have missed a rare one."""
    if len(infinite := rows.values[np.isinf(rows.values)]):
        # Among finite outputs these are failures, which may stand in the way of a verdict but never give one.
        finite = np.isfinite(rows.values)
        known = _bounds(goal, rows[finite], exact, values, risk, last) if finite.any() else [infinite[0]] * 3
        return float(known[0]), float(min(known[1], infinite.min())), float(max(known[2], infinite.max()))
    sample = Design.from_rows(**vars(rows[np.isfinite(rows.values)]))
    if not len(sample):
        return np.nan, -np.inf, np.inf
    mean, varied = float(sample.means[0]), sample.profile.varied[0]
    if exact and not varied:
        return mean, mean, mean
    if not goal.quantity.plain:
        values = 0.0, 1.0
    elif values is None and sample.profile.values == (0, 1) and (varied or last):
        values = sample.profile.values
    if values is not None and np.isin(sample.raw_values, values).all():
        return mean, *binomial_bounds(sample, (values[0], values[1]), risk)
    if varied:
        return mean, *skewed_bounds(sample, risk)
    return (mean, mean, mean) if last and sample.counts[0] * risk >= 1 else (mean, -np.inf, np.inf)


def _side(goal: Goal, low: float, high: float) -> int:
    """1 if every mean between the bounds meets the goal, -1 if none does, and otherwise 0."""
    region: Region = goal.region
    if any(low < edge.threshold < high for edge in region.edges):
        return 0
    ends = [goal.holds_at(end) if np.isinf(end) else region.contains(np.array(end)) for end in (low, high)]
    return 1 if all(ends) else 0 if any(ends) else -1
