"""From the books to the next round, and to a result."""

from functools import partial

from adabatch.answers.result import Result
from adabatch.records.books import Books
from adabatch.records.plans import Plan
from adabatch.records.question import RESULT
from adabatch.schemes.base import Timing
from adabatch.study.fitting import Fitter
from adabatch.study.settings import Settings
from adabatch.study.stages.pilot import Pilot
from adabatch.study.stages.search import Search
from adabatch.study.stopping import Tolerance


class Planner:
    def __init__(self, settings: Settings, books: Books) -> None:
        self._settings, self._books = settings, books
        self._fitters = [Fitter(settings, *pair) for pair in zip(settings.goals, books.ledgers, strict=True)]
        self.search = Search(settings, books, self._fitters, Tolerance(settings, books, self._expected_error))
        self._stages = Pilot(settings, books), self.search

    def plan(self, timing: Timing | None, wanted: int = 1) -> Plan | str:
        """The next round, or why the study should stop."""
        return next(filter(None, (stage.plan(timing, wanted) for stage in self._stages)))

    def result(self, stopped_by: str | None) -> Result:
        parts = [fitter.final(self._books.state) for fitter in self._fitters]
        calls = parts[0].books if len(parts) == 1 else self._books.ledger.snapshot()
        return Result(parts, calls, self._settings.measure, partial(self._settings.rng, RESULT), stopped_by)

    def _expected_error(self) -> float:
        return self.result(None).expected_error()
