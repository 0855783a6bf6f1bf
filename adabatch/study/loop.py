"""The loop behind `Study`, `estimate`, the command line and the Hydra job."""

import time
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from adabatch._checks import IntArray
from adabatch.answers.result import Result
from adabatch.batch import Batch
from adabatch.design import Design
from adabatch.records.books import Books
from adabatch.records.journal import Journal, JournalError
from adabatch.records.ledger import Told
from adabatch.records.plans import Plan
from adabatch.schemes.base import Timing
from adabatch.study import stored
from adabatch.study.failures import nothing_succeeded
from adabatch.study.planner import Planner
from adabatch.study.settings import CALLS, Settings
from adabatch.target.moving import MovingThreshold


class Loop:
    """Opens the planner's rounds in the books, and takes checked outputs."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.books = settings, Books(settings.domain)
        self.ledger, self.planner = self.books.ledger, Planner(settings, self.books)
        self._timing: Timing | None = None
        self._asked_at: tuple[float, float, int] | None = None
        self._planning_seconds, self._was_told = 0.0, False
        self._seed_keys = settings.rng(CALLS).integers(2**31, size=3).tolist()

    def attach(self, journal: Journal, records: list[dict[str, Any]]) -> None:
        """Start the journal, or resume from its records."""
        description = stored.describe(self.settings)
        limits: dict[str, Any] = {"budget": self.settings.budget, "tolerance": self.settings.tolerance}
        before = stored.limits(records) if records else limits
        found = stored.differences(records[0]["settings"], description) if records else []
        if self.settings.budget < before["budget"]:
            found.append(
                f"its budget is {before['budget']}, which can grow but not fall to {limits['budget']}"
            )
        if found:
            raise JournalError(f"{journal.path} holds a study with other settings: {'; '.join(found)}.")
        self.books.replay(journal, records[1:])
        if not records:
            journal.begin({"settings": description, **limits})
        elif before != limits:
            journal.append({"type": "limits", **limits})

    @property
    def remaining(self) -> int:
        return self.settings.budget - self.ledger.calls

    @property
    def done(self) -> bool:
        if self.remaining <= 0:
            return True
        may_stop = (
            self.settings.tolerance is not None and not self.ledger.waiting and len(self.ledger.design())
        )
        return bool(may_stop) and self._next_plan is None

    @cached_property
    def _next_plan(self) -> Plan | None:
        start = time.perf_counter()
        plan = self.planner.plan(self._timing)
        self._planning_seconds = time.perf_counter() - start
        return plan

    def _changed(self) -> None:
        for cached in ("_next_plan", "result"):
            vars(self).pop(cached, None)

    def ask(self) -> Batch:
        ledger = self.ledger
        if self.remaining > 0 and self.books.journal is not None:
            self.books.journal.claim()
        if self.remaining > 0 and not ledger.waiting:
            if self._was_told and ledger.calls == len(ledger.failures) > 0:
                self._was_told = False
                raise nothing_succeeded(ledger.failures)
            if (plan := self._next_plan) is not None:
                self.books.open(plan)
                self._changed()
                self._asked_at = (
                    None if plan.initial else (time.perf_counter(), self._planning_seconds, ledger.calls)
                )
        sites, counts, ids = ledger.outstanding(self.remaining)
        return Batch(sites, counts, ids, self._seeds(ids))

    def _seeds(self, ids: IntArray) -> IntArray:
        """A keyed permutation of the 31-bit numbers, so that no two calls share a seed."""
        mixed = ids
        for key in self._seed_keys:
            mixed = ((mixed ^ key) * 0x2C1B3C6D) & 0x7FFFFFFF
            mixed ^= mixed >> 15
        return mixed

    def tell(self, told: Told) -> Told:
        """Keep what is new of checked outputs, and return that."""
        if new := self.books.tell(told):
            self._was_told = True
            self._changed()
            if self._asked_at is not None:
                start, overhead, calls = self._asked_at
                self._timing = Timing(self.ledger.calls - calls, time.perf_counter() - start, overhead)
            if self.remaining <= 0:
                self.books.close()
        return new

    @cached_property
    def result(self) -> Result:
        design, failures = self.ledger.design(), self.ledger.failures
        if not len(design):
            raise nothing_succeeded(failures) if failures else ValueError("No output has been told yet.")
        _warn_of_plateau(design, self.settings.threshold)
        return self.planner.result("budget" if self.remaining <= 0 else "tolerance" if self.done else None)


def _warn_of_plateau(design: Design, threshold: float | MovingThreshold) -> None:
    level = np.count_nonzero((design.means == threshold) & (design.sum_squares == 0))
    if 3 <= level < len(design) and design.counts[design.means == threshold].sum() > 2 * level:
        warnings.warn(
            f"Every output at {level} sites equals the threshold. A smooth model cannot tell which side "
            "such a plateau is on: move the threshold a little off it.",
            stacklevel=5,
        )
