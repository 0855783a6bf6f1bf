"""From the records to the next round, and to a result."""

import math
from functools import partial

import numpy as np

from adabatch._progress import working
from adabatch.answers.result import Result
from adabatch.design import MOST_RAW
from adabatch.question.sources.formula import Combination
from adabatch.records.plans import Plan
from adabatch.records.store import Records
from adabatch.records.views import View
from adabatch.schemes.round import Timing
from adabatch.study.fitting import Fitter
from adabatch.study.results import ResultBuilder
from adabatch.study.settings import Settings
from adabatch.study.stages.base import Stage
from adabatch.study.stages.confirmation import Confirmation
from adabatch.study.stages.pilot import Pilot
from adabatch.study.stages.search import Search
from adabatch.study.stopping import Tolerance


class Planner:
    def __init__(self, settings: Settings, records: Records) -> None:
        self._settings, self._records = settings, records
        #: Whether the last fits in the records need no more work.
        self.fits_are_final = False
        self._fitters = [
            Fitter(settings, goal, records.calls, view)
            for goal, view in zip(settings.modelled, records.views, strict=True)
        ]
        below = {
            goal: goal.denominator for goal in settings.goals if goal.source and goal.source.level is not None
        }
        thin = settings.conditions is not None
        self._denominators = {
            goal: View(records.calls, own.outputs, own.column, own.reads, thin) for goal, own in below.items()
        }
        self._confirmation = Confirmation(settings, records, partial(self.result, None))
        stop = Tolerance(settings, records, self._expected_error)
        self.search = Search(settings, records, self._fitters, stop, self._confirmation.reserve)
        self._stages: list[Stage] = [Pilot(settings, records), self._confirmation, self.search]
        if not settings.domain.freedom:
            self._stages, self._fitters = [self._confirmation], []

    def plan(self, timing: Timing | None, wanted: int = 1) -> Plan | str:
        """The next round, or why the study should stop."""
        self._mind_denominators()
        with working("Planning a round"):
            plan = next(filter(None, (stage.plan(timing, wanted) for stage in self._stages)), "exhausted")
            if plan == "exhausted" and all(len(view.design()) for view in self._records.views):
                return self._confirmation.plan(timing, wanted, forced=True) or plan
        return plan

    def result(self, stopped_by: str | None) -> Result:
        settings, records = self._settings, self._records
        self._mind_denominators()
        columns = [view.snapshot() for view in records.views] if self._fitters else []
        told = columns[0] if columns and records.overall in records.views else records.overall.snapshot()
        reads = dict.fromkeys(
            name for goal in settings.modelled if goal.needs_each_output for name in goal.reads
        )
        kept = reads and columns and len(records.calls) <= MOST_RAW
        results = ResultBuilder(
            settings,
            records.state,
            told,
            records.calls.read(records.views[0].rows(), reads) if kept else None,
            self.fits_are_final,
        )
        below = {goal: view.snapshot() for goal, view in self._denominators.items() if goal.is_ratio}
        with working("Fitting"):
            return results.of(columns, below, self._confirmation.verdicts(), stopped_by)

    def _mind_denominators(self) -> None:
        """A ratio's side follows from its column's only where the denominator's mean is positive."""
        settings = self._settings
        for goal, view in self._denominators.items():
            # A rare denominator may be 0 in the first calls.
            first = math.prod(settings.initial_design()) if settings.domain.freedom else settings.budget
            if not len(design := view.design()) or self._records.calls.spent < first:
                continue
            # Sites of few calls borrow the spread of all.
            pooled = design.sum_squares.sum() / max(design.counts.sum() - len(design), 1)
            negative = design.means + 4 * np.sqrt(np.fmax(design.sds**2, pooled) / design.counts) < 0
            if not (isinstance(goal.source, Combination) and goal.source.below) and not design.means.any():
                raise ValueError(f"No call has had any items of {goal.estimand.output or 'the output'}.")
            if negative.any() or design.means @ design.counts <= 0:
                worst = int(design.means.argmin())
                raise ValueError(
                    f"The denominator of {goal.estimand.output!r} has a mean of {design.means[worst]:.3g} at "
                    f"{settings.domain.in_words(design.sites[worst])}. It must be positive everywhere: "
                    "narrow the bounds, or limit a difference instead."
                )

    def _expected_error(self) -> float:
        settings, error = self._settings, self.result(None).error
        # A model that was named for pass/fail outputs may take them for numbers, and be sure far too soon.
        if settings.model and any(view.design().profile.values for view in self._records.views):
            return max(error, Planner(settings.changed(model=None), self._records).result(None).error)
        return error
