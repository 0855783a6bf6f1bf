"""From the records to the next round, and to a result."""

from dataclasses import replace
from functools import partial

from adabatch._progress import working
from adabatch.answers.analysis import Context
from adabatch.answers.fitted import Fitted
from adabatch.answers.result import Result
from adabatch.answers.streams import Stream
from adabatch.question.joint import Crash
from adabatch.question.over.belief import ANSWERING
from adabatch.question.posterior import HonestPosterior
from adabatch.records.plans import Plan, State
from adabatch.records.question import RESULT
from adabatch.records.store import Records
from adabatch.schemes.round import Timing
from adabatch.study.crashes import CrashFitter
from adabatch.study.fitting import Fitter
from adabatch.study.settings import Settings
from adabatch.study.stages.base import Stage
from adabatch.study.stages.confirmation import Confirmation
from adabatch.study.stages.pilot import Pilot
from adabatch.study.stages.search import Search
from adabatch.study.stopping import Tolerance


class Planner:
    def __init__(self, settings: Settings, records: Records) -> None:
        self._settings, self._records = settings, records
        self._fitters = [
            Fitter(settings, goal, records.calls, view)
            for goal, view in zip(settings.modelled, records.views, strict=True)
        ]
        self._confirmation = Confirmation(settings, records, partial(self.result, None))
        stop = Tolerance(settings, records, self._expected_error)
        self.search = Search(settings, records, self._fitters, stop, self._confirmation.reserve)
        self._stages: list[Stage] = [Pilot(settings, records), self._confirmation, self.search]
        if not settings.domain.freedom:
            self._stages, self._fitters = [self._confirmation], []

    def plan(self, timing: Timing | None, wanted: int = 1) -> Plan | str:
        """The next round, or why the study should stop."""
        plan = next(filter(None, (stage.plan(timing, wanted) for stage in self._stages)), "exhausted")
        if plan == "exhausted" and all(len(view.design()) for view in self._records.views):
            return self._confirmation.plan(timing, wanted, forced=True) or plan
        return plan

    def result(self, stopped_by: str | None) -> Result:
        settings, records = self._settings, self._records
        parts = [fitter.final(records.state) for fitter in self._fitters]
        crashes = partial(_crashes, settings, records.state)
        if settings.conditions is not None:
            # A result must not change with later tells, so its beliefs are integrated now.
            found = crashes(parts)
            with working("Integrating over the conditions"):
                parts = [
                    replace(
                        part,
                        over=fitter.over_conditions(
                            part.posterior, found, ANSWERING, settings.rng(RESULT, Stream.NODES)
                        ),
                    )
                    for fitter, part in zip(self._fitters, parts, strict=True)
                ]
        context = Context(
            settings.measure,
            partial(settings.rng, RESULT),
            crashes,
            settings,
            settings.cost,
            self._confirmation.verdicts(),
            settings.conditions,
        )
        calls = parts[0].told if parts and records.overall in records.views else records.overall.snapshot()
        return Result(parts, calls, context, stopped_by)

    def _expected_error(self) -> float:
        settings, error = self._settings, self.result(None).expected_error()
        # A model that was named for pass/fail outputs may take them for numbers, and be sure far too soon.
        if settings.model and any(view.design().profile.values for view in self._records.views):
            return max(
                error, Planner(replace(settings, model=None), self._records).result(None).expected_error()
            )
        return error


def _crashes(settings: Settings, state: State, parts: list[Fitted]) -> tuple[Crash, ...]:
    """Fitted to every site so far, from the last fit's hyperparameters."""
    fits = {key: replace(fit, calls=0) for key, fit in state.fits.items()}
    return CrashFitter(settings, HonestPosterior)(
        [part.failures for part in parts], fits, [part.goal for part in parts]
    )
