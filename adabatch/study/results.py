"""From fitted columns to a result, also for a limit that has been moved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from adabatch._progress import working
from adabatch.answers.analysis import Context
from adabatch.answers.fitted import Fitted
from adabatch.answers.result import Result
from adabatch.answers.streams import Stream
from adabatch.answers.verdicts import Verdict, against
from adabatch.answers.winners import Winners
from adabatch.design import MOST_RAW
from adabatch.question.joint import Crash, bearing_on
from adabatch.question.limits import Goal, sole_limit
from adabatch.question.over.belief import ANSWERING
from adabatch.question.posterior import CalibratedPosterior, Posterior
from adabatch.records.calls import Calls
from adabatch.records.plans import State
from adabatch.records.question import RESULT
from adabatch.records.told import NO_IDS, Entry, Rows, take
from adabatch.records.views import Snapshot, View
from adabatch.study.contested import contested, has_idle_pairs, may_idle
from adabatch.study.crashes import CrashFitter
from adabatch.study.fitting import fit_for_result, over_conditions
from adabatch.study.settings import Settings


@dataclass(frozen=True)
class ResultBuilder:
    """It holds nothing that a later tell changes.

    Attributes:
        rows: The calls, if a moved limit may need another column, and they are not too many to copy.
        final: Whether the state's fits are the result's own, and not those of the last round's plan.
    """

    settings: Settings
    state: State
    told: Snapshot
    rows: Rows | None
    final: bool = False

    def of(
        self,
        columns: Sequence[Snapshot],
        denominators: Mapping[Goal, Snapshot],
        verdicts: list[Verdict],
        stopped_by: str | None,
    ) -> Result:
        """From a column for each modelled goal; none if there is one setting, and so nothing to fit."""
        if columns and has_idle_pairs(self.settings):
            return self._result(self._pairs(columns), verdicts, stopped_by)
        parts = [
            replace(self._fitted(goal, told), denominator=self._denominator(goal, denominators.get(goal)))
            for goal, told in zip(self.settings.modelled, columns, strict=False)
        ]
        return self._result(parts, verdicts, stopped_by)

    def _pairs(self, columns: Sequence[Snapshot]) -> list[Fitted]:
        """Of many options. Plain fits come first, and show which are worth a contest."""
        settings, goals = self.settings, self.settings.modelled
        idle = [may_idle(goal, told.design) for goal, told in zip(goals, columns, strict=True)]
        parts = list(map(self._fitted, goals, columns, idle))
        plain = [Posterior(part.posterior.model, part.posterior.region) for part in parts]
        for index in contested(settings, plain, settings.rng(RESULT, Stream.POINTS)):
            if idle[index] and settings.model is None:
                parts[index] = self._fitted(goals[index], columns[index])
        return parts

    def _fitted(self, goal: Goal, told: Snapshot, idle: bool = False) -> Fitted:
        return fit_for_result(self.settings, goal, told, self.state.fits.get(goal.key), self.final, idle)

    def _denominator(self, goal: Goal, told: Snapshot | None) -> Fitted | float | None:
        if told is None:
            return None
        if np.ptp(told.design.means) + told.design.sum_squares.sum() == 0:
            return float(told.design.means[0])
        return self._integrated(fit_for_result(self.settings, goal.denominator, told, None), ())

    def _column(self, goal: Goal) -> Snapshot:
        if self.rows is None:
            raise ValueError(f"trade_off cannot move this limit past {MOST_RAW:,} calls: use study.revise.")
        calls = Calls(self.settings.domain.dimension)
        calls.add(Entry(NO_IDS, take(self.rows.values, NO_IDS), rows=self.rows))
        return View(calls, goal.outputs, goal.column, goal.reads).snapshot()

    def _integrated(self, part: Fitted, crashes: Sequence[Crash]) -> Fitted:
        if part.over_conditions or self.settings.conditions is None:
            return part
        rng = self.settings.rng(RESULT, Stream.NODES)
        with working("Integrating over the conditions"):
            over = over_conditions(
                self.settings, part.goal, part.for_nodes, part.told.design, crashes, ANSWERING, rng
            )
        return replace(part, over_conditions=over)

    def _result(self, parts: list[Fitted], verdicts: list[Verdict], stopped_by: str | None) -> Result:
        settings, crashes = self.settings, partial(_crashes, self.settings, self.state)
        if settings.conditions is not None:
            found = crashes(parts)
            parts = [self._integrated(part, bearing_on(found, index)) for index, part in enumerate(parts)]
        rng, moved = partial(settings.rng, RESULT), partial(self._moved, parts, verdicts)
        context = Context(
            settings.measure, rng, crashes, settings, settings.cost, verdicts, settings.conditions, moved
        )
        return (Winners if settings.options else Result)(parts, self.told, context, stopped_by)

    def _moved(self, parts: list[Fitted], verdicts: list[Verdict], output: str, value: float) -> Result:
        """Only the goal whose limit has moved is fitted anew. A failed test counts for stricter limits."""
        before = self.settings
        limit = sole_limit(before.threshold, before.side, output)
        failed = against(verdicts) if limit.sign * (value - limit.value) >= 0 else []
        settings = before.changed(threshold=_with_value(before, output, value))
        results, found = replace(self, settings=settings, final=False), []
        for goal in settings.modelled:
            if goal in before.modelled:
                found.append(parts[before.modelled.index(goal)])
                continue
            old = next(part for part in parts if part.goal.estimand.output == goal.estimand.output)
            told = self._column(goal) if goal.needs_each_output else old.told
            found.append(replace(results._fitted(goal, told), denominator=old.denominator))  # noqa: SLF001
        result = results._result(found, failed, None)  # noqa: SLF001
        result.context = result.context._replace(aimed=False)
        return result


def _with_value(settings: Settings, output: str, value: float) -> Any:
    if isinstance(threshold := settings.threshold, float):
        return value
    moved = [replace(sole_limit(threshold, settings.side, output), value=value)]
    return threshold | {output: moved} if isinstance(threshold, dict) else moved


def _crashes(settings: Settings, state: State, parts: list[Fitted]) -> tuple[Crash, ...]:
    """Fitted to every site so far, from the last fit's hyperparameters."""
    fits = {key: replace(fit, calls=0) for key, fit in state.fits.items()}
    return CrashFitter(settings, CalibratedPosterior)(
        [part.failures for part in parts], fits, [part.goal for part in parts]
    )
