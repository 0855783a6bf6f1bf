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
from adabatch.study.stages.base import Stage
from adabatch.study.stages.confirmation import Confirmation
from adabatch.study.stages.pilot import Pilot
from adabatch.study.stages.search import Search
from adabatch.study.stopping import Tolerance


class Planner:
    def __init__(self, settings: Settings, books: Books) -> None:
        self._settings, self._books = settings, books
        self._fitters = [
            Fitter(settings, *pair) for pair in zip(settings.modelled, books.ledgers, strict=True)
        ]
        self._confirmation = Confirmation(settings, books, partial(self.result, None))
        stop = Tolerance(settings, books, self._expected_error)
        self.search = Search(settings, books, self._fitters, stop, self._confirmation.reserve)
        self._stages: list[Stage] = [Pilot(settings, books), self._confirmation, self.search]
        if not settings.domain.freedom:
            self._stages, self._fitters = [self._confirmation], []

    def plan(self, timing: Timing | None, wanted: int = 1) -> Plan | str:
        """The next round, or why the study should stop."""
        plan = next(filter(None, (stage.plan(timing, wanted) for stage in self._stages)), "exhausted")
        if plan == "exhausted" and all(len(ledger.design()) for ledger in self._books.ledgers):
            return self._confirmation.plan(timing, wanted, forced=True) or plan
        return plan

    def result(self, stopped_by: str | None) -> Result:
        settings, books = self._settings, self._books
        parts = [fitter.final(books.state) for fitter in self._fitters]
        context = Context(
            settings.measure,
            partial(settings.rng, RESULT),
            partial(_crashes, settings, books.state),
            settings.crashes == "unknown",
            settings.goals,
            settings.cost,
            settings.confirmed_share,
            self._confirmation.final_verdicts(),
        )
        calls = parts[0].books if parts and books.ledger in books.ledgers else books.ledger.snapshot()
        return Result(parts, calls, context, stopped_by)

    def _expected_error(self) -> float:
        settings, error = self._settings, self.result(None).expected_error()
        # A model that was named for pass/fail outputs may take them for numbers, and be sure far too soon.
        if settings.model and any(ledger.design().profile.values for ledger in self._books.ledgers):
            return max(
                error, Planner(replace(settings, model=None), self._books).result(None).expected_error()
            )
        return error


def _crashes(settings: Settings, state: State, parts: list[Fitted]) -> tuple[Crash, ...]:
    """Fitted to every site so far, from the last fit's hyperparameters."""
    fits = {key: replace(fit, calls=0) for key, fit in state.fits.items()}
    crashes = CrashFitter(settings)([part.goal for part in parts], [part.failures for part in parts], fits)
    return tuple(replace(c, belief=HonestBelief(c.belief.model, c.belief.region)) for c in crashes)
