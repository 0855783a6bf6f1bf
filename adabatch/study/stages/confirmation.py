"""Fresh calls at the pick. The model's luck is best just there, so only these can vouch for it."""

import json
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from adabatch.answers.pick import Picker, standing
from adabatch.answers.result import Result
from adabatch.answers.verdicts import (
    LOOKS,
    Outcome,
    Test,
    TestRound,
    Verdict,
    on_all_calls,
    risk_of,
    verdicts,
)
from adabatch.models.likelihoods.presence import Presence
from adabatch.records.plans import CONFIRMATION, Plan
from adabatch.records.store import Records
from adabatch.schemes.msa import LARGEST_ROUND
from adabatch.schemes.round import Timing
from adabatch.study.settings import Settings
from adabatch.study.stages.base import Stage

# A pick is tested where the model gives the test these chances of confirming it: at first, and after a miss.
_POWER, _SAFER_POWER = 0.82, 0.93
# If no setting is as likely as the first of these to meet the limits, the best is tested down to the second.
_LEVEL, _LEAST_LEVEL = 0.95, 0.7
# Without noise a test is one call, and so many are held back.
_EXACT_TRIES = 4
_LEAST_CALLS = 10


class Confirmation(Stage):
    """Its note holds the tests so far, and the question that they were for."""

    def __init__(self, settings: Settings, records: Records, result: Callable[[], Result]) -> None:
        super().__init__(settings, records)
        self._result = result
        asked = settings.describe()
        self._question = json.dumps([asked[name] for name in ("threshold", "minimize", "crashes")])
        self._closed: tuple[object, list[Verdict]] | None = None

    @property
    def _tests(self) -> list[Test]:
        note = self.records.state.notes.get(CONFIRMATION)
        return (
            [Test.from_json(test) for test in note["tests"]]
            if note and note["question"] == self._question
            else []
        )

    def _exact(self) -> list[bool]:
        """For each limited estimand, whether it may still be taken to have no noise."""
        pairs = zip(self.settings.goals, self.records.views, strict=False)
        return [self.settings.noise_in(goal, view.design()) is not Presence.PRESENT for goal, view in pairs]

    def verdicts(self) -> list[Verdict]:
        if not (tests := self._tests):
            return []
        exact = self._exact()
        # Once a test is closed, only a late output or the news of noise can change its verdict.
        state = len(tests), exact, len(self.calls.own_rows), self.calls.edits
        if self._closed and self._closed[0] == state:
            return self._closed[1]
        tests = [replace(t, exact=[a and b for a, b in zip(t.exact, exact, strict=True)]) for t in tests]
        found = verdicts(tests, self.records)
        if not any(verdict.outcome is Outcome.OPEN for verdict in found):
            self._closed = state, found
        return found

    def final_verdicts(self) -> list[Verdict]:
        found = self.verdicts()
        if self.settings.domain.freedom or self.records.remaining > 0:
            return found
        return [*found[:-1], on_all_calls(self._only_test(self.calls.spent), len(found[:-1]), self.records)]

    def _only_test(self, calls: int) -> Test:
        pairs = zip(self.settings.goals, self.records.views, strict=False)
        exact = [self.settings.noise_in(goal, view.design()) is Presence.DENIED for goal, view in pairs]
        return Test(self.settings.domain.low.tolist(), calls, exact, [None] * len(exact))

    def _allowance(self) -> int:
        """The calls that tests may still have."""
        return int(self.settings.confirmed_share * self.settings.budget) - sum(
            test.asked for test in self._tests
        )

    def reserve(self) -> int:
        """The calls that the search must leave."""
        allowance, found = self._allowance(), self.verdicts()
        if allowance > 0 and self.settings.is_noise_free(view.design() for view in self.records.views):
            allowance = min(allowance, _EXACT_TRIES)
        if found and found[-1].outcome is Outcome.CONFIRMED:
            # The search has half of what is left to find a cheaper setting.
            first, calls, own = found[-1].test.rounds[-1]
            allowance = min(allowance, (self.settings.budget - first - calls - own) // 2)
        return max(allowance, 0)

    def plan(self, timing: Timing | None, wanted: int, forced: bool = False) -> Plan | str | None:
        """`forced` says that the search has nothing more to do."""
        settings, domain = self.settings, self.settings.domain
        if not settings.confirmed_share or self.room <= 0:
            return None
        found, calls = self.verdicts(), min(self._allowance(), self.room)
        tests, last = [verdict.test for verdict in found], found[-1] if found else None
        runnable = last is not None and bool(domain.allows(np.array([last.test.point]))[0])
        if last and runnable and last.outcome is Outcome.OPEN:
            if last.test.asked < last.test.calls:
                return self._round(tests)
            return "waiting" if not domain.freedom or self.room <= self.reserve() else None
        if calls <= 0:
            return None
        if last and runnable and (last.outcome is Outcome.UNSETTLED or not domain.freedom):
            return self._round([*tests, replace(last.test, calls=calls, carries_on=True, rounds=[])])
        if not domain.freedom:
            return self._round([self._only_test(calls)])
        if self.room > self.reserve() and not forced:
            return None
        test = self._new_test(found, calls)
        return self._round([*tests, test]) if test else None

    def _new_test(self, found: list[Verdict], calls: int) -> Test | None:
        result, cost = self._result(), self.settings.cost
        assert cost is not None
        exact = [part.exact for part in result.parts]
        if calls < _LEAST_CALLS and not all(exact):
            return None
        missed = sum(verdict.outcome in (Outcome.DROPPED, Outcome.REFUTED) for verdict in found)
        level = 1 - 0.005 / 50**missed if all(exact) else _LEVEL
        picker = Picker(result, cost)
        point = picker.testable(
            calls, risk_of(len(found)), _SAFER_POWER if missed else _POWER, min(level, 1 - 1e-9)
        )
        confirmed = np.array([v.test.point for v in standing(found) if v.outcome is Outcome.CONFIRMED])
        confirmed = confirmed[self.settings.domain.allows(confirmed)]
        if (
            result.z_score(point[None])[0] < ndtri(_LEAST_LEVEL)
            or (result.ruled_out == point).all(axis=1).any()
        ):
            return None
        if len(confirmed) and picker.costs(point[None])[0] >= picker.costs(confirmed).min():
            return None
        values = [part.told.design.profile.values for part in result.parts]
        return Test(
            point.tolist(), 1 if all(exact) else calls, exact, [pair and list(pair) for pair in values]
        )

    def _round(self, tests: list[Test]) -> Plan:
        """The last test's calls up to its next look."""
        test = tests[-1]
        looks = (
            math.ceil(share * test.calls)
            for share in LOOKS
            if share == 1 or share * test.calls >= _LEAST_CALLS
        )
        upto = next(n for n in looks if n > test.asked) if self.settings.domain.freedom else test.calls
        calls = min(upto - test.asked, self.room, LARGEST_ROUND)
        test = replace(
            test, rounds=[*test.rounds, TestRound(self.calls.asked, calls, len(self.calls.own_rows))]
        )
        note = {"question": self._question, "tests": [each.to_json() for each in (*tests[:-1], test)]}
        return Plan(
            np.array([test.point]),
            np.array([calls]),
            CONFIRMATION,
            self.records.state.noting(CONFIRMATION, note),
        )
