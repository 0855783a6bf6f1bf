"""The ask-and-tell loop."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from adabatch._checks import IntArray, real_array
from adabatch.answers.result import Result
from adabatch.batch import Batch
from adabatch.design import Design
from adabatch.models import SiteGP
from adabatch.models.base import NoiseVariance
from adabatch.records import intake
from adabatch.records.journal import Journal, JournalError
from adabatch.records.ledger import Ledger, Told
from adabatch.schemes.base import Scheme, Timing
from adabatch.space.domain import as_points
from adabatch.study import stored
from adabatch.study.failures import nothing_succeeded
from adabatch.study.planner import Plan, Planner
from adabatch.study.settings import CALLS, Settings
from adabatch.target.moving import MovingThreshold


class Study:
    """Asks for simulator calls, is told their outputs, and estimates the level set.

    Example:
        >>> study = Study([(0, 1), (0, 2)], threshold=1.0, budget=2000)
        >>> while not study.done:
        ...     batch = study.ask()
        ...     study.tell(batch.rows, simulate(batch.rows), ids=batch.ids)
        >>> result = study.result()
    """

    def __init__(
        self,
        bounds: Any,
        threshold: float | MovingThreshold,
        budget: int,
        *,
        side: str = "above",
        scheme: str | Scheme = "MSA",
        model: str | Callable[..., SiteGP] = "gp",
        noise_variance: NoiseVariance = None,
        measure: Any = None,
        tolerance: float | None = None,
        initial_sites: int | None = None,
        initial_replicates: int | None = None,
        refit_every: int = 5,
        journal: str | os.PathLike[str] | None = None,
        seed: int = 0,
        device: Any = "cpu",
    ) -> None:
        """
        Args:
            bounds: One `(low, high)` per input, or a mapping from names to such pairs.
            threshold: The level: a number, a `NearOptimum` or a `Quantile`.
            budget: Simulator calls. Failed calls and rows told unasked count too.
            side: `"above"` for the set `f >= threshold`, or `"below"`.
            scheme: A name in any case, or an object from `adabatch.schemes`.
            model: `"gp"`, `"tgp"`, `"hetgp"`, or a class of `adabatch.models` or a partial of one.
            noise_variance: Of one replicate: `None` to learn it, a number, or a function of `n x d` points.
            measure: `None` for uniform, one frozen `scipy.stats` distribution per input, a multivariate
                one, or a function `(n, rng)` that returns `n x d` draws.
            tolerance: Stop once the expected misclassified mass is below this.
            initial_sites: Of the initial design; by default `10d`.
            initial_replicates: At each of them; by default 10.
            refit_every: The fewest rounds between fits of the hyperparameters. MSA refits for each.
            journal: A file that keeps every output. If it exists, the study resumes from it.
            seed: Of all randomness.
            device: `"cpu"`, `"cuda"`, `"cuda:1"` and so on, or `"auto"`.
        """
        self._settings = Settings.parse(
            bounds,
            threshold=threshold,
            budget=budget,
            side=side,
            scheme=scheme,
            model=model,
            noise_variance=noise_variance,
            measure=measure,
            tolerance=tolerance,
            initial_sites=initial_sites,
            initial_replicates=initial_replicates,
            refit_every=refit_every,
            seed=seed,
            device=device,
        )
        self._ledger, self._planner = Ledger(self._settings.domain.dimension), Planner()
        self._journal: Journal | None = None
        self._next: tuple[Plan | None] | None = None
        self._result: Result | None = None
        self._timing: Timing | None = None
        self._asked_at: tuple[float, float, int] | None = None
        self._planning_seconds = 0.0
        self._was_told = False
        self._seed_keys = self._settings.rng(CALLS).integers(2**31, size=3).tolist()
        if journal is not None:
            book = Journal(journal)
            records = book.read() if book.path.exists() else iter(())
            self._attach(book, next(records, None), records)
            if self._ledger.calls < self._settings.budget:
                book.claim()

    @classmethod
    def load(cls, journal: str | os.PathLike[str], **keywords: Any) -> Self:
        """Resume from a journal. Reading one that is in use is safe; asking or telling claims it.

        Args:
            keywords: A larger `budget`, another `tolerance` or `device`, and any setting that was Python
                code, such as a noise function, which a journal does not hold.
        """
        book = Journal(journal)
        records = list(book.read())
        if not records:
            raise JournalError(f"{book.path} holds no study yet.")
        limits = [record for record in records if "budget" in record][-1]
        given = {"budget": limits["budget"], "tolerance": limits["tolerance"]} | keywords
        study = cls(**stored.restore(records[0]["settings"], given))
        study._attach(book, records[0], iter(records[1:]))
        return study

    def _attach(
        self, book: Journal, header: dict[str, Any] | None, records: Iterator[dict[str, Any]]
    ) -> None:
        """Start the journal, or replay it."""
        description = stored.describe(self._settings)
        limits = {"budget": self._settings.budget, "tolerance": self._settings.tolerance}
        self._journal = book
        if header is None:
            return book.begin({"settings": description, **limits})
        if found := stored.differences(header["settings"], description):
            raise JournalError(f"{book.path} holds a study with other settings: {'; '.join(found)}.")
        for record in records:
            if record["type"] == "told":
                self._ledger.record(Told.from_json(record))
            elif record["type"] == "round":
                self._open(
                    Plan(
                        np.array(record["sites"]),
                        np.array(record["counts"]),
                        record["initial"],
                        record["state"],
                    )
                )
            else:
                header = record
        if self._settings.budget < header["budget"]:
            raise JournalError(
                f"{book.path} holds a study with other settings: its budget is {header['budget']}, which can "
                f"grow but not fall to {self._settings.budget}."
            )
        if any(header[name] != value for name, value in limits.items()):
            book.append({"type": "limits", **limits})

    @property
    def calls(self) -> int:
        """The calls told so far."""
        return self._ledger.calls

    @property
    def budget(self) -> int:
        return self._settings.budget

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the tolerance met."""
        if self.calls >= self.budget:
            return True
        if self._settings.tolerance is None or self._ledger.waiting or not len(self._ledger.design()):
            return False
        return self._plan() is None

    def _plan(self) -> Plan | None:
        if self._next is None:
            start = time.perf_counter()
            self._next = (self._planner.plan(self._settings, self._ledger, self._timing),)
            self._planning_seconds = time.perf_counter() - start
        return self._next[0]

    def _open(self, plan: Plan) -> None:
        self._ledger.open(plan.sites, plan.counts, plan.initial)
        self._planner.state |= plan.state
        self._next = self._result = None

    def ask(self) -> Batch:
        """The calls still outstanding or, if there are none, a new round. It is empty once `done`.

        Raises:
            SimulatorError: The whole initial design has just failed. Asking again repeats it.
        """
        if self.calls < self.budget:
            if self._journal is not None:
                self._journal.claim()
            if self._was_told and not self._ledger.waiting and self.calls == len(self._ledger.failures) > 0:
                self._was_told = False
                raise nothing_succeeded(self._ledger.failures)
            if not self._ledger.waiting and (plan := self._plan()) is not None:
                if self._journal is not None:
                    arrays = {"sites": plan.sites.tolist(), "counts": plan.counts.tolist()}
                    self._journal.append(
                        {"type": "round", "initial": plan.initial, **arrays, "state": plan.state}
                    )
                self._open(plan)
                self._asked_at = (
                    None if plan.initial else (time.perf_counter(), self._planning_seconds, self.calls)
                )
        sites, counts, ids = self._ledger.outstanding(self.budget - self.calls)
        return Batch(sites, counts, ids, self._seeds(ids))

    def _seeds(self, ids: IntArray) -> IntArray:
        """A keyed permutation of the 31-bit numbers, so that no two calls share a seed."""
        mixed = ids
        for key in self._seed_keys:
            mixed = ((mixed ^ key) * 0x2C1B3C6D) & 0x7FFFFFFF
            mixed ^= mixed >> 15
        return mixed

    def tell(self, rows: Any, outputs: Any, ids: Any = None) -> None:
        """Report outputs: all of them are kept or, on an error, none.

        Args:
            rows: `n x d` points, asked for or not. With `ids` they may be rounded, or `None`.
            outputs: `n` values. NaN, infinity or `None` is a failed call.
            ids: `n` ids from `ask`. A call told twice then counts once, with its first output; but
                until the next round is asked for, a retry replaces a failure.
        """
        domain = self._settings.domain
        points = None if rows is None and ids is not None else as_points(rows, domain.dimension, "rows")
        n = np.size(real_array(ids, "ids")) if points is None else len(points)
        values = intake.column(outputs, n, "outputs")
        if ids is not None:
            calls = intake.checked_ids(
                intake.column(ids, n, "ids"), points, self._ledger, domain, intake.in_arguments
            )
            self._accept(Told(calls, intake.usable(values)))
        elif points is not None:
            own = intake.checked_rows(points, values, None, None, domain, intake.in_arguments)
            self._accept(Told(own.counts[:0], values[:0], rows=own))

    def tell_summaries(self, sites: Any, means: Any, counts: Any, sds: Any) -> None:
        """Report `k x d` sites by their outputs' means, counts and sample standard deviations."""
        points = as_points(sites, self._settings.domain.dimension, "sites")
        given = {"means": means, "counts": counts, "sds": sds}
        mean, count, sd = (intake.column(values, len(points), name) for name, values in given.items())
        own = intake.checked_rows(points, mean, count, sd, self._settings.domain, intake.in_arguments)
        self._accept(Told(own.counts[:0], mean[:0], rows=own))

    def _accept(self, told: Told) -> None:
        """Keep what is new of checked outputs."""
        ledger = self._ledger
        # Of an id's outputs the first usable one counts.
        order = np.argsort(np.isnan(told.values), kind="stable")
        first = order[np.unique(told.ids[order], return_index=True)[1]]
        first = first[ledger.is_new(told.ids[first], told.values[first])]
        rows = told.rows if told.rows is not None and len(told.rows.values) else None
        if rows is not None:
            rows = intake.snapped(rows, ledger.outstanding()[0], self._settings.domain)
            ledger.check_room(rows.points)
        if rows is not None or len(first):
            self._record(replace(told, ids=told.ids[first], values=told.values[first], rows=rows))

    def _record(self, told: Told) -> None:
        # The journal comes first: what it could not take, the study has not been told.
        if self._journal is not None:
            self._journal.append(told.to_json())
        self._ledger.record(told)
        self._was_told = True
        self._next = self._result = None
        if self._asked_at is not None:
            start, overhead, calls = self._asked_at
            self._timing = Timing(self.calls - calls, time.perf_counter() - start, overhead)
        if self.calls >= self.budget:
            self.close()

    def result(self) -> Result:
        """The estimate from all that was told. Taking it early changes nothing that follows."""
        if self._result is None:
            design = self._ledger.design()
            if not len(design):
                failures = self._ledger.failures
                raise nothing_succeeded(failures) if failures else ValueError("No output has been told yet.")
            _warn_of_plateau(design, self._settings.threshold)
            stopped_by = "budget" if self.calls >= self.budget else "tolerance" if self.done else None
            self._result = Result(
                self._settings, self._ledger, *self._planner.final_fit(self._settings, design), stopped_by
            )
        return self._result

    def close(self) -> None:
        """Sync the journal, and let another process write to it."""
        if self._journal is not None:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _warn_of_plateau(design: Design, threshold: float | MovingThreshold) -> None:
    level = np.count_nonzero((design.means == threshold) & (design.sum_squares == 0))
    if 3 <= level < len(design) and design.counts[design.means == threshold].sum() > 2 * level:
        warnings.warn(
            f"Every output at {level} sites equals the threshold. A smooth model cannot tell which side "
            "such a plateau is on: move the threshold a little off it.",
            stacklevel=3,
        )
