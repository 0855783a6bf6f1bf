"""From the records to the next round, and to a result."""

from functools import partial

import numpy as np

from adabatch.answers.result import Result
from adabatch.question.sources.base import Denominator
from adabatch.question.sources.formula import Combination
from adabatch.records.plans import Plan
from adabatch.records.store import Records
from adabatch.records.views import View
from adabatch.schemes.round import Timing
from adabatch.study.fitting import Fitter
from adabatch.study.outage import TRIAL_CALLS
from adabatch.study.results import Results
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
        self._mind_denominators()
        plan = next(filter(None, (stage.plan(timing, wanted) for stage in self._stages)), "exhausted")
        if plan == "exhausted" and all(len(view.design()) for view in self._records.views):
            return self._confirmation.plan(timing, wanted, forced=True) or plan
        return plan

    def result(self, stopped_by: str | None) -> Result:
        settings, records = self._settings, self._records
        self._mind_denominators()
        columns = [view.snapshot() for view in records.views] if self._fitters else []
        told = columns[0] if columns and records.overall in records.views else records.overall.snapshot()
        reads = dict.fromkeys(name for goal in settings.modelled if not goal.plain for name in goal.reads)
        rows = records.calls.read(records.views[0].rows(), reads) if reads and columns else None
        return Results(settings, records.state, told, rows).of(
            columns, self._confirmation.verdicts(), stopped_by
        )

    def _mind_denominators(self) -> None:
        """A ratio's side follows from its column's only where the denominator's mean is positive."""
        calls = self._records.calls
        for goal in self._settings.goals:
            if not isinstance(goal.source, Combination) or goal.source.level is None or not goal.source.below:
                continue
            below = Denominator(goal.source)
            design = View(calls, below.outputs, below.values, below.reads).design()
            if design.counts.sum() < min(TRIAL_CALLS, self._settings.budget):
                continue
            # Sites of few calls borrow the spread of all.
            pooled = design.sum_squares.sum() / max(design.counts.sum() - len(design), 1)
            negative = design.means + 4 * np.sqrt(np.fmax(design.sds**2, pooled) / design.counts) < 0
            if negative.any() or design.means @ design.counts <= 0:
                worst = int(design.means.argmin())
                raise ValueError(
                    f"The denominator of {goal.estimand.output!r} has a mean of {design.means[worst]:.3g} at "
                    f"{self._settings.domain.in_words(design.sites[worst])}. It must be positive everywhere: "
                    "narrow the bounds, or limit a difference instead."
                )

    def _expected_error(self) -> float:
        settings, error = self._settings, self.result(None).error
        # A model that was named for pass/fail outputs may take them for numbers, and be sure far too soon.
        if settings.model and any(view.design().profile.values for view in self._records.views):
            return max(error, Planner(settings.changed(model=None), self._records).result(None).error)
        return error
