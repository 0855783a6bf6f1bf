"""What fresh calls at one setting show, judged with no model.

A *test* is a planned number of calls, looked at a few times on the way, and only when all that were asked for
are in: the first to end are no fair sample. Each look may confirm a setting that misses a limit, with a small
risk. There is one account of that risk, in `risk_of`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from adabatch._checks import MAX_SITES, Array, IntArray
from adabatch.answers.evidence import LEAST_CALLS, Estimate, Evidence, Noise
from adabatch.models.likelihoods.presence import Presence
from adabatch.records.requests import NONE
from adabatch.records.store import Records
from adabatch.records.told import NO_IDS

# The risk of all of a study's looks, and the parts of it that its first two tests have.
_RISK, _FIRST_RISKS = 0.05, (0.046, 0.0035)
#: The shares of a test's calls after which it looks. An early look takes this share of the test's risk.
LOOKS, _EARLY_RISK = (1 / 8, 1 / 4, 1 / 2, 1.0), 0.01
# A setting is refuted at this risk, and dropped once its test has less than this chance of passing.
_REFUTING_RISK, _HOPELESS = 0.025, 0.03
# At this risk a bound is about the mean itself.
_EVEN_ODDS = 0.4
#: With random inputs each fresh call is a site of its own, so tests have at most so many.
MOST_DRAWN = MAX_SITES // 2
# The risks on each side of the intervals that are usually quoted: 90%, 95%, 99%, 99.9% and so on.
_QUOTED_RISKS = 0.05, 0.025, *(0.5 * 10.0**-power for power in range(2, 12))


def risk_of(spent: int, last_look: bool = True) -> float:
    """Of a look of a test that follows so many which did not confirm.

    One that confirms hands its risk on, as in a fixed sequence of tests: either it was right and spent none,
    or the study has erred already.
    """
    total = _FIRST_RISKS[spent] if spent < 2 else (_RISK - sum(_FIRST_RISKS)) / (spent * (spent - 1))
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
        exact: For each estimand, whether it had shown no noise.
        values: For each, the two values that it is known to take, if any.
        carries_on: Whether the calls of the test before it count too.
        whole: Whether it looks only at its end.
    """

    point: list[float]
    calls: int
    exact: list[bool] = field(default_factory=list)
    values: list[list[float] | None] = field(default_factory=list)
    carries_on: bool = False
    rounds: list[TestRound] = field(default_factory=list)
    whole: bool = False

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Test":
        return replace(cls(**stored), rounds=[TestRound(*each) for each in stored["rounds"]])

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"rounds": [list(each) for each in self.rounds]}

    @property
    def asked(self) -> int:
        return sum(each.calls for each in self.rounds)

    @property
    def looks(self) -> list[int]:
        """The calls after which it looks. Without noise, its first call can refute it."""
        if self.whole:
            return [self.calls]
        if all(self.exact):
            return [1, self.calls]
        return [
            math.ceil(share * self.calls)
            for share in LOOKS
            if share == 1 or share * self.calls >= LEAST_CALLS
        ]


class Outcome(Enum):
    """`MEASURED` ends a test that has a cost to estimate, and no limit."""

    OPEN, PASSED, UNSETTLED, DROPPED, REFUTED, MEASURED = range(6)


class Verdict(NamedTuple):
    """On a test, after `calls` calls.

    Attributes:
        estimates: One for each estimand with a limit.
        cost: That of a cost which is an output.
        spent: The tests up to this one that did not pass.
        silent: The outputs that have shown no noise, though the user has not said that they have none.
        but_for_failures: Whether it is the failed calls that keep it from passing.
    """

    test: Test
    outcome: Outcome
    calls: int = 0
    estimates: Sequence[Estimate] = ()
    cost: Estimate | None = None
    failed: int = 0
    spent: int = 0
    silent: tuple[str, ...] = ()
    but_for_failures: bool = False

    @property
    def confirms(self) -> bool:
        return self.outcome is Outcome.PASSED and not self.silent


@dataclass(frozen=True)
class Judge:
    """It reads the outputs as they stand, so a correction counts.

    Attributes:
        noise: Of each modelled goal.
    """

    records: Records
    noise: Sequence[Noise]

    def on_tests(self, tests: Iterable[Test]) -> list[Verdict]:
        found: list[Verdict] = []
        rows, spent = NO_IDS, 0
        for test in tests:
            verdict, asked = Verdict(test, Outcome.OPEN), 0
            rows, looks = rows if test.carries_on else NO_IDS, test.looks
            for first, calls, _ in test.rounds:
                if (answers := self._answers(np.arange(first, first + calls))) is None:
                    break
                rows, asked = np.union1d(rows, answers), asked + calls
                if asked in looks:  # A look of very many calls takes several rounds.
                    verdict = self._look(test, spent, asked / test.calls, rows)
                if verdict.outcome is not Outcome.OPEN:
                    break
            spent += verdict.outcome is not Outcome.PASSED
            found.append(self._with_later_calls(verdict, rows)._replace(spent=spent))
        return found

    def on_the_one_setting(self) -> list[Verdict]:
        """No call has helped to choose it, so all are fresh. Each time that the budget is spent is a look."""
        found, spent, point = [], 0, self.records.question.domain.low.tolist()
        for size in self.records.ends:
            verdict = self._look(Test(point, size), spent, 1.0, np.arange(size))
            spent += verdict.outcome is not Outcome.PASSED
            found.append(verdict._replace(spent=spent))
        return [self._with_later_calls(verdict, np.arange(verdict.test.calls)) for verdict in found[-1:]]

    def _at(self, point: Array, rows: IntArray) -> IntArray:
        calls = self.records.calls
        return rows[calls["site"][rows] == calls.find(point[None])]

    def _answers(self, ids: IntArray) -> IntArray | None:
        """The rows that answer these ids at the very points asked for; `None` until all are in."""
        calls = self.records.calls
        if ((rows := calls.answering(ids)) == NONE).any():
            return None
        return np.unique(rows[calls["site"][rows] == calls.requests.site_of(ids)])

    def _evidence(self, test: Test, rows: IntArray) -> Evidence:
        return Evidence(
            self.records, rows, self.noise, test.values, self.records.question.failed == "suspect"
        )

    def _look(self, test: Test, spent: int, share: float, rows: IntArray) -> Verdict:
        evidence, last = self._evidence(test, rows), share >= 1
        risk = risk_of(spent, last)
        hopeless = ndtr((1 - share) ** 0.5 * ndtri(_HOPELESS) - share**0.5 * ndtri(risk_of(0)))
        if evidence.crashed and self.records.question.crashes == "inside":
            enough = evidence.calls >= LEAST_CALLS or all(
                noise.presence is Presence.DENIED for noise in self.noise
            )
            outcome = Outcome.OPEN if not last else Outcome.PASSED if enough else Outcome.UNSETTLED
        elif -1 in evidence.sides(_REFUTING_RISK, last):
            outcome, risk = Outcome.REFUTED, _REFUTING_RISK
        elif evidence.calls and evidence.lacks_an_output:
            outcome = Outcome.DROPPED
        elif not evidence.limits:
            outcome = Outcome.MEASURED
        elif evidence.passes(risk, last):
            outcome = Outcome.PASSED
        elif -1 in evidence.sides(min(0.5, hopeless), last):
            outcome = Outcome.DROPPED
        else:
            outcome = Outcome.UNSETTLED if last else Outcome.OPEN
        verdict = _verdict(test, outcome, evidence, risk, last)
        if outcome is Outcome.UNSETTLED and evidence.failed and evidence.limits:
            lenient = Evidence(self.records, rows, self.noise, test.values, suspect=False)
            in_the_way = min(lenient.sides(_EVEN_ODDS, last)) > 0 >= min(evidence.sides(_EVEN_ODDS, last))
            return verdict._replace(but_for_failures=lenient.passes(risk, last) or in_the_way)
        return verdict

    def _with_later_calls(self, verdict: Verdict, rows: IntArray) -> Verdict:
        """They can withdraw a confirmation, but never give one. Aimed calls are no draws of random inputs."""
        if verdict.outcome is not Outcome.PASSED or self.records.question.domain.designs is not None:
            return verdict
        test, since = verdict.test, np.arange(rows.min(), len(self.records.calls))
        since = self._at(np.array(test.point), since)
        if not len(later := np.setdiff1d(since, rows)):
            return verdict
        for evidence in (self._evidence(test, since), self._evidence(test, later)):
            if -1 in evidence.sides(_REFUTING_RISK, False):
                return _verdict(test, Outcome.REFUTED, evidence, _REFUTING_RISK, False)
        evidence = self._evidence(test, since)
        if evidence.leans_against():
            return _verdict(test, Outcome.DROPPED, evidence, _REFUTING_RISK, False)
        return verdict


def _verdict(test: Test, outcome: Outcome, evidence: Evidence, risk: float, last: bool) -> Verdict:
    """Its intervals have a usual level, rounded from the test's the way that agrees with its outcome."""
    if outcome is Outcome.PASSED:
        risk = min(quoted for quoted in _QUOTED_RISKS if quoted >= risk)
    else:
        risk = max((quoted for quoted in _QUOTED_RISKS if quoted <= risk), default=risk)
    estimates = [own.shown(own.estimate(risk, last))._replace(level=1 - 2 * risk) for own in evidence.limits]
    cost = evidence.cost.shown(evidence.cost.estimate(_REFUTING_RISK, True)) if evidence.cost else None
    return Verdict(test, outcome, evidence.calls, estimates, cost, evidence.failed, silent=evidence.silent)


def standing(verdicts: list[Verdict]) -> list[Verdict]:
    """The last verdict on each setting that fresh calls have been told for.

    A confirmation stands unless later calls withdraw it, but a later test has the better word on the cost.
    """
    found: dict[tuple[float, ...], Verdict] = {}
    for verdict in (verdict for verdict in verdicts if verdict.estimates or verdict.cost):
        before = found.pop(point := tuple(verdict.test.point), None)
        if before and before.outcome is Outcome.PASSED and verdict.outcome is not Outcome.PASSED:
            verdict = before._replace(cost=verdict.cost)
        found[point] = verdict
    return list(found.values())


def against(verdicts: list[Verdict]) -> list[Verdict]:
    """Those that stand, and rule out their setting."""
    return [v for v in standing(verdicts) if v.outcome in (Outcome.DROPPED, Outcome.REFUTED)]
