"""From the books to the next round, and to a result."""

from dataclasses import replace
from functools import partial

from adabatch.answers.fitted import Fitted
from adabatch.answers.result import Context, Result
from adabatch.question.belief import HonestBelief
from adabatch.question.joint import Crash
from adabatch.records.books import Books
from adabatch.records.plans import Plan, State
from adabatch.records.question import RESULT
from adabatch.schemes.base import Timing
from adabatch.study.crashes import CrashFitter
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
        settings = self._settings
        parts = [fitter.final(self._books.state) for fitter in self._fitters]
        calls = parts[0].books if self._books.ledger in self._books.ledgers else self._books.ledger.snapshot()
        streams, crashes = partial(settings.rng, RESULT), partial(_crashes, settings, self._books.state)
        context = Context(settings.measure, streams, crashes, settings.crashes == "unknown")
        return Result(parts, calls, context, stopped_by)

    def _expected_error(self) -> float:
        return self.result(None).expected_error()


def _crashes(settings: Settings, state: State, parts: list[Fitted]) -> tuple[Crash, ...]:
    """Fitted to every site so far, from the last fit's hyperparameters."""
    fits = {key: replace(fit, calls=0) for key, fit in state.fits.items()}
    crashes = CrashFitter(settings)([part.goal for part in parts], [part.failures for part in parts], fits)
    return tuple(replace(c, belief=HonestBelief(c.belief.model, c.belief.region)) for c in crashes)
