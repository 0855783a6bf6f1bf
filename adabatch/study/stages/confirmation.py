"""Fresh calls at the pick. The model's luck is best just there, so only these can vouch for it."""

import json
import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from adabatch.answers.evidence import LEAST_CALLS, REPEATS, Noise
from adabatch.answers.pick import Picker
from adabatch.answers.result import Result
from adabatch.answers.verdicts import MOST_DRAWN, Judge, Outcome, Test, TestRound, Verdict, risk_of, standing
from adabatch.models.likelihoods.presence import Presence
from adabatch.question.cost import is_same_cost
from adabatch.question.estimands.share import Share
from adabatch.records.plans import CONFIRMATION, Plan
from adabatch.records.question import PLANNING
from adabatch.records.store import Records
from adabatch.schemes.msa import LARGEST_ROUND
from adabatch.schemes.round import Timing
from adabatch.study.settings import Settings
from adabatch.study.stages.base import Stage, pool_and_cut

# A noisy pick is tested only if it is this likely to meet the limits.
_LEVEL = 0.5
# Without noise one call refutes a pick, and so many are held back for that.
_SPARE_TRIES = 3
# With no limit there is only a cost to estimate, which takes this share of what tests may have.
_MEASURING_SHARE = 0.25


class Confirmation(Stage):
    """Tests picks. The journal holds the tests so far, and the question that they were for."""

    def __init__(self, settings: Settings, records: Records, result: Callable[[], Result]) -> None:
        super().__init__(settings, records)
        self._result = result
        asked = settings.describe()
        question = [asked[name] for name in ("threshold", "minimize", "crashes")]
        if settings.conditions is not None:  # A test holds only for the laws that its calls were drawn from.
            question.append(zlib.crc32(json.dumps(settings.domain.conditions).encode()))
        self._question = json.dumps(question)
        self._judged: tuple[object, list[Verdict]] = (None, [])

    @cached_property
    def _earlier_question(self) -> str | None:
        """The one that the stored tests were for, if it differs only in how its cost is written."""
        if note := self.records.state.notes.get(CONFIRMATION):
            (threshold, cost, *rest), now = json.loads(note["question"]), json.loads(self._question)
            if [threshold, *rest] == [now[0], *now[2:]] and is_same_cost(cost, self.settings.cost):
                return str(note["question"])
        return None

    @property
    def _tests(self) -> list[Test]:
        note = self.records.state.notes.get(CONFIRMATION)
        if not note or (note["question"] != self._question and note["question"] != self._earlier_question):
            return []
        return [Test.from_json(test) for test in note["tests"]]

    def _noise(self) -> list[Noise]:
        """In the calls of a test, to which random inputs add their own."""
        settings = self.settings
        if settings.conditions is not None:
            return [Noise(Presence.PRESENT, denied=False)] * len(self.records.views)
        return [
            Noise(settings.noise_in(goal, view.design()), settings.denies_noise(goal))
            for goal, view in zip(settings.modelled, self.records.views, strict=True)
        ]

    def verdicts(self) -> list[Verdict]:
        calls, searches = self.calls, self.settings.domain.freedom
        if searches and not self._tests:
            return []
        state = calls.asked, len(calls), calls.edits, len(calls.known_as), len(self.records.ends)
        if self._judged[0] != state:
            judge = Judge(self.records, self._noise())
            self._judged = state, judge.on_tests(self._tests) if searches else judge.on_the_one_setting()
        return self._judged[1]

    def _allowance(self) -> int:
        """The calls that tests may still have."""
        most = int(self.settings.confirmed_share * self.settings.budget)
        if not self.settings.goals:
            most = min(most, max(int(_MEASURING_SHARE * most), LEAST_CALLS))
        if self.settings.conditions is not None:
            most = min(most, MOST_DRAWN)
            most = most if most >= self._least_calls(0) else 0
        return most - sum(test.asked for test in self._tests)

    def _least_calls(self, spent: int) -> float:
        """With random inputs, the fewest with which a test could pass: if every call did."""
        if self.settings.has_a_worst_case:
            return math.inf  # No draws of the conditions can vouch for all of them.
        least = float(LEAST_CALLS)
        for goal, view in zip(self.settings.goals, self.records.views, strict=False):
            estimand, design = goal.estimand, view.design()
            if isinstance(estimand, Share) and not (
                estimand.of_calls or self.settings.noise_in(goal, design).exact
            ):
                return math.inf  # No call shows the mean over the noise.
            if values := estimand.tested.two_values or design.profile.values:
                for edge in goal.tested.column_region.edges:
                    misses, meets = values[:: edge.sign]
                    if 0 < (share := (edge.threshold - misses) / (meets - misses)) < 1:
                        least = max(least, math.log(risk_of(spent)) / math.log(share))
        return least

    def _exact_size(self) -> int | None:
        """The calls of a test, if there seems to be no noise."""
        presences = [noise.presence for noise in self._noise()]
        if not all(presence.exact for presence in presences):
            return None
        return REPEATS if Presence.ABSENT in presences and self.settings.goals else 1

    def reserve(self) -> int:
        """The calls that the search must leave."""
        if (allowance := self._allowance()) <= 0:
            return 0
        if size := self._exact_size():
            allowance = min(allowance, size + _SPARE_TRIES * bool(self.settings.goals))
        if (found := self.verdicts()) and found[-1].outcome is Outcome.PASSED:
            # The search has half of what is left to find a cheaper setting.
            allowance = min(allowance, (self.settings.budget - sum(found[-1].test.rounds[-1])) // 2)
        return max(allowance, 0)

    def plan(self, timing: Timing | None, wanted: int, forced: bool = False) -> Plan | str | None:
        """`forced` says that the search has nothing more to do."""
        settings, domain = self.settings, self.settings.domain.controlled
        if not settings.confirmed_share or self.room <= 0:
            return None
        if not domain.freedom:
            counts = np.array([min(self.room, LARGEST_ROUND)])
            return Plan(domain.low[None], counts, CONFIRMATION, self.records.state)
        found, calls = self.verdicts(), min(self._allowance(), self.room)
        tests, last = [verdict.test for verdict in found], found[-1] if found else None
        runnable = last is not None and bool(domain.allows(np.array([last.test.point]))[0])
        if last and runnable and last.outcome is Outcome.OPEN:
            if last.test.asked < last.test.calls:
                return self._round(tests)
            return "waiting" if self.room <= self.reserve() else None
        if calls <= 0:
            return None
        if last and runnable and last.outcome is Outcome.UNSETTLED:
            more = min(calls, self._exact_size() or calls)
            return self._round([*tests, replace(last.test, calls=more, carries_on=True, rounds=[])])
        if self.room > self.reserve() and not forced:
            return None
        test = self._new_test(found, calls)
        return self._round([*tests, test]) if test else None

    def _new_test(self, found: list[Verdict], calls: int) -> Test | None:
        settings, size = self.settings, self._exact_size()
        if calls < min(LEAST_CALLS, size or LEAST_CALLS):
            return None
        if settings.conditions is not None and calls < self._least_calls(found[-1].spent if found else 0):
            return None
        result, cost = self._result(), settings.cost
        assert cost is not None
        missed = sum(verdict.outcome in (Outcome.DROPPED, Outcome.REFUTED) for verdict in found)
        level = min(1 - 0.005 / 50**missed, 1 - 1e-9) if size else _LEVEL
        picker, risk = Picker(result, cost), risk_of(found[-1].spent if found else 0)
        point = picker.testable(calls, risk, level)
        settled = [v.test.point for v in standing(found) if v.outcome is Outcome.PASSED]
        confirmed = np.array(settled).reshape(-1, len(point))
        confirmed = confirmed[settings.domain.controlled.allows(confirmed)]
        if result.z_score(point[None])[0] < ndtri(_LEVEL) or (result.ruled_out == point).all(axis=1).any():
            return None
        parts = result.parts + result.unlimited
        exact = [noise.presence.exact for noise in self._noise()]
        # A noisy cost is measured last, by calls that can no longer change the pick.
        index = settings.cost_index
        measures = index is not None and (not settings.goals or (len(confirmed) > 0 and not exact[index]))
        if len(confirmed) and picker.costs(point[None])[0] >= (costs := picker.costs(confirmed)).min():
            if not measures:
                return None
            point = confirmed[costs.argmin()]
        values = [part.told.design.profile.values for part in parts]
        return Test(
            point.tolist(),
            min(calls, size or calls),
            exact,
            [list(pair) if pair else None for pair in values],
            whole=measures,
        )

    def _round(self, tests: list[Test]) -> Plan:
        """The last test's calls up to its next look."""
        test = tests[-1]
        upto = next(n for n in test.looks if n > test.asked)
        calls = min(upto - test.asked, self.room, LARGEST_ROUND)
        asked = TestRound(self.calls.asked, calls, len(self.calls.own_rows))
        tests = [*tests[:-1], replace(test, rounds=[*test.rounds, asked])]
        note = {"question": self._question, "tests": [each.to_json() for each in tests]}
        state = self.records.state.noting(CONFIRMATION, note)
        point = np.array([test.point])
        if (conditions := self.settings.conditions) is None:
            return Plan(point, np.array([calls]), CONFIRMATION, state)
        points = conditions.draw(point.repeat(calls, axis=0), self.settings.rng(PLANNING, self.calls.rounds))
        return Plan(*pool_and_cut(points, np.ones(calls), calls), CONFIRMATION, state)
