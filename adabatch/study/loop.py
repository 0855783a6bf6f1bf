"""The loop behind `Study`, `estimate`, the command line and the Hydra job."""

import time
from functools import cached_property
from typing import Any, cast

from adabatch._warnings import default_errors
from adabatch.answers.result import Result
from adabatch.batch import Batch
from adabatch.records.admission import Admission
from adabatch.records.journal import Journal, JournalError
from adabatch.records.plans import PILOT, Plan
from adabatch.records.question import last_stored
from adabatch.records.screening import Sheet, refuse_faults
from adabatch.records.store import Records
from adabatch.records.told import Entry, Told
from adabatch.schemes.msa import LARGEST_ROUND
from adabatch.schemes.round import Timing
from adabatch.simulators.identity import difference
from adabatch.study import stored
from adabatch.study.outage import TRIAL_CALLS, nothing_succeeded
from adabatch.study.planner import Planner
from adabatch.study.settings import Settings


@default_errors
class Loop:
    """Opens the planner's rounds in the records, and takes checked outputs."""

    def __init__(self, settings: Settings) -> None:
        self.records = Records(settings)
        self._timing: Timing | None = None
        self._asked_at: tuple[float, float, int] | None = None
        self._planning_seconds, self._was_told = 0.0, False
        self._rebuilt()

    def _rebuilt(self) -> None:
        self.settings = cast(Settings, self.records.question)
        self.calls, self.planner = self.records.calls, Planner(self.settings, self.records)
        self.records.said_exact = self.settings.noise_free
        self._stopped_by: str | None = None
        self._changed()

    def _changed(self) -> None:
        for cached in ("_next_plan", "result"):
            vars(self).pop(cached, None)

    def attach(
        self, journal: Journal, lines: list[dict[str, Any]], simulator: dict[str, str] | None = None
    ) -> None:
        """Start the journal, or resume from its records, which must be of the `simulator` if any."""
        limits = before = self.settings.limits
        if lines:
            description, before = last_stored(lines)
            found = stored.differences(description, self.settings)
            if limits["budget"] < before["budget"]:
                found.append(
                    f"its budget is {before['budget']}, which can grow but not fall to {limits['budget']}"
                )
            if found:
                raise JournalError(
                    f"{journal.path} holds a study with other settings: {'; '.join(found)}. "
                    "To change them and keep its outputs, use "
                    "Study.load(path).revise(...) or `adabatch revise`."
                )
        self.records.replay(journal, lines)
        self._rebuilt()
        other = simulator and self.records.simulator and difference(self.records.simulator, simulator)
        if other and self.calls.spent > self.records.overall.failed:
            raise JournalError(
                f"{journal.path} holds the outputs of {other}. For another simulator, start a new journal. "
                "If this is the same one under another name or path, say same_simulator=True."
            )
        if not lines:
            journal.begin({"settings": stored.describe(self.settings), **limits})
        elif before != limits:
            self.records.write({"type": "limits", **limits})

    @property
    def done(self) -> bool:
        settings = self.settings
        if self.records.remaining <= 0:
            return True
        may_stop = (
            settings.tolerance is not None or settings.noise_free or settings.exploring.listed is not None
        )
        if not may_stop or len(self.calls.requests.waiting()) or not len(self.records.overall.design()):
            return False
        return isinstance(self._next_plan, str)

    @cached_property
    def _next_plan(self) -> Plan | str:
        start = time.perf_counter()
        plan = self.planner.plan(self._timing)
        self._planning_seconds = time.perf_counter() - start
        return plan

    def check_outputs(self, least: int) -> None:
        """Raise if some output has failed in every call so far, and there were at least so many."""
        self._was_told = False
        for view in self.records.views:
            if self.calls.spent == view.failed >= least:
                raise nothing_succeeded(view.failures())

    def ask(self, n: int | None = None) -> Batch:
        """All that is outstanding, or else a new round; or `n` calls that were not handed out before."""
        records, n = self.records, n and min(n, LARGEST_ROUND)
        if records.remaining > 0:
            records.claim()
        while True:
            ids, ready = records.outstanding(), records.ready(n)
            if len(ready) >= (n or 1) or len(ids) >= records.remaining or (len(ids) and self._stopped_by):
                return records.hand_out(ready)
            if self._was_told:
                self.check_outputs(TRIAL_CALLS if len(ids) else 1)
            plan = self._next_plan if n is None else self.planner.plan(self._timing, n - len(ready))
            if isinstance(plan, str):
                # The calls in flight may yet change the verdict, so it is asked again once they are in.
                self._stopped_by = plan if self.calls.rounds else None
                return records.hand_out(ready)
            records.open(plan, held=n is not None)
            self._stopped_by = None
            self._changed()
            self._asked_at = (
                None
                if plan.stage == PILOT
                else (time.perf_counter(), self._planning_seconds, self.calls.spent)
            )

    def tell(self, told: Told, sheet: Sheet | None = None) -> Admission:
        """Keep what is new of checked outputs, unless the `sheet` that they came from shows a fault."""
        if (admission := self.records.admit(told)).entry:
            if sheet is not None:
                refuse_faults(sheet, admission, self.records)
            self.records.note_booleans(told.booleans)
            self.records.keep(admission.entry)
            self._was_told = True
            if self.records.question is not self.settings:
                self._rebuilt()
            self._changed()
            if self._asked_at is not None:
                start, overhead, calls = self._asked_at
                self._timing = Timing(self.calls.spent - calls, time.perf_counter() - start, overhead)
            if self.records.remaining <= 0:
                self.records.close()
        return admission

    def correct(self, corrections: Entry) -> None:
        self.settings.seeing(corrections.values)
        self.records.keep(None, corrections)
        self._rebuilt()

    def revise(self, settings: Settings) -> None:
        if settings.seed != self.settings.seed or settings.budget < self.calls.spent:
            raise ValueError(
                f"revise keeps the seed, and needs a budget of the {self.calls.spent:,} calls spent."
            )
        if new := [fault for fault in settings.faults() if fault not in self.settings.faults()]:
            raise ValueError(new[0])
        self.records.revise(settings, stored.describe(settings))
        self._rebuilt()

    @cached_property
    def result(self) -> Result:
        for view in self.records.views:
            if not len(view.design()) and (self.settings.domain.freedom or not self.calls.spent):
                raise (
                    nothing_succeeded(view.failures())
                    if view.failed
                    else ValueError("No output has been told yet.")
                )
        early = self.records.remaining > 0 and self.done
        return self.planner.result(
            "budget" if self.records.remaining <= 0 else str(self._next_plan) if early else None
        )
