"""Ask and tell, as users call them."""

import os
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from adabatch._checks import Array, IntArray, choice, real_array, whole
from adabatch._frames import aligned, labelled_columns, units_of
from adabatch._warnings import default_errors
from adabatch.answers.result import Result
from adabatch.batch import Batch
from adabatch.models import SiteGP
from adabatch.models.likelihoods.noise import NoiseVariance
from adabatch.question.limits import Above, Below, Goal, Limit
from adabatch.records import intake
from adabatch.records.books import read_records
from adabatch.records.journal import Journal
from adabatch.records.question import last_stored
from adabatch.records.told import Outputs, Told
from adabatch.schemes.base import Scheme
from adabatch.study import stored
from adabatch.study.loop import Loop
from adabatch.study.settings import Settings


class _Unnamed(str):
    """A default that gives way to what a journal holds."""


AUTO = _Unnamed("auto")
_FEW_CALLS = 2000


@default_errors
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
        threshold: Any,
        budget: int,
        *,
        side: str = "above",
        scheme: str | Scheme = "MSA",
        model: str | Callable[..., SiteGP] = AUTO,
        noise_variance: NoiseVariance | Mapping[str, NoiseVariance] = None,
        measure: Any = None,
        feasible: Any = None,
        crashes: str = "unknown",
        minimize: Any = None,
        confirm: float = 0.4,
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
            bounds: One entry per input, or a mapping from names to entries: `(low, high)`, a `Real`, an
                `Integer`, a `Choice`, a frozen `scipy.stats` distribution, or a fixed value.
            threshold: A number, a `NearOptimum` or a `Quantile`; an `Above` or a `Below`, or a list of
                them; or a mapping from the outputs' names to such limits.
            budget: Simulator calls. Failed calls and rows told unasked count too.
            side: `"above"` for the set `f >= threshold`, or `"below"`.
            scheme: A name in any case, or an object from `adabatch.schemes`.
            model: `"auto"` chooses from the data. Or `"gp"`, `"tgp"`, `"hetgp"`, or a class of
                `adabatch.models` or a partial of one. A journal's own is kept if none is named.
            noise_variance: Of one replicate: `None` to learn it, a number, or a function of `n x d` points.
            measure: `None` for uniform, one frozen `scipy.stats` distribution per input, a multivariate
                one, or a function `(n, rng)` that returns `n x d` draws.
            feasible: From the inputs' columns by name to booleans, or text such as `"wall < servers"`.
            crashes: What a region where the simulator always fails is: `"unknown"`, `"outside"` the set or
                `"inside"` it.
            minimize: A cost, as a formula in text, a function like `feasible`, or an output's name. The study
                then seeks the cheapest setting that meets the limits: see `Result.best`.
            confirm: The most of the budget that goes to fresh calls at that setting.
            tolerance: Stop once the expected misclassified mass is below this.
            initial_sites: Of the initial design; by default `10d`, or fewer for MSA in many inputs.
            initial_replicates: At each of them; by default 10.
            refit_every: The fewest rounds between fits of the hyperparameters. MSA refits for each.
            journal: A file that keeps every output. If it exists, the study resumes from it.
            seed: Of all randomness.
            device: `"cpu"`, `"cuda"`, `"cuda:1"` and so on, or `"auto"`.
        """
        given = {"bounds": bounds, "threshold": threshold, "budget": budget, "side": side}
        given |= {"measure": measure, "feasible": feasible, "crashes": crashes, "tolerance": tolerance}
        given |= {
            "scheme": scheme,
            "model": model,
            "noise_variance": noise_variance,
            "refit_every": refit_every,
        }
        given |= {"initial_sites": initial_sites, "initial_replicates": initial_replicates}
        given |= {"minimize": minimize, "confirm": confirm, "seed": seed, "device": device}
        book = None if journal is None else Journal(journal)
        self._open(given, book, list(book.read()) if book and book.path.exists() else [])
        if book is not None and self.loop.books.remaining > 0:
            book.claim()

    def _open(self, given: dict[str, Any], book: Journal | None, records: list[dict[str, Any]]) -> None:
        if records and given["model"] is AUTO:
            given |= stored.restore({"model": last_stored(records)[0]["model"]}, {})
        if records and (text := last_stored(records)[0].get("feasible")) == given["feasible"]:
            given |= stored.restore({"feasible": text}, {})
        self._given, self.loop = given, Loop(Settings.parse(given))
        self._kept: tuple[int, IntArray, dict[str, Array]] | None = None
        if book is not None:
            self.loop.attach(book, records)

    @classmethod
    def load(cls, journal: str | os.PathLike[str], **keywords: Any) -> Self:
        """Resume from a journal. Reading one that is in use is safe; asking or telling claims it.

        Args:
            keywords: A larger `budget`, another `tolerance` or `device`, and any setting that was Python
                code, such as a noise function, which a journal does not hold.
        """
        book = Journal(journal)
        description, limits = last_stored(records := read_records(book))
        study = cls(**stored.restore(description, limits | keywords))
        study.loop.attach(book, records)
        return study

    @property
    def calls(self) -> int:
        """The calls told so far."""
        return self.loop.ledger.calls

    @property
    def budget(self) -> int:
        return self.loop.settings.budget

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the tolerance met."""
        return self.loop.done

    def ask(self, n: int | None = None) -> Batch:
        """The calls still outstanding or, if there are none, a new round. It is empty once `done`.

        Args:
            n: Give this many calls that no `ask` has given yet, planned around those outstanding. There
                are fewer once the budget is all handed out, and at most 2²⁰.

        Raises:
            SimulatorError: The whole initial design has just failed. Asking again repeats it.
        """
        return self.loop.ask(None if n is None else whole(n, "n"))

    def tell(self, rows: Any, outputs: Any, ids: Any = None) -> None:
        """Report outputs: all of them are kept or, on an error, none.

        Args:
            rows: `n x d` points, asked for or not, or a dict or a data frame by name. With `ids` they may
                be rounded, or `None`; a point near its site that is no rounding of it is used as told.
            outputs: `n` values, or a dict or a data frame of them by name. NaN, infinity or `None` is a
                failed call.
            ids: `n` ids from `ask`. A call told twice then counts once, with its first output; but an
                output replaces a failure.
        """
        domain, ledger = self.loop.settings.domain, self.loop.ledger
        points = None if rows is None and ids is not None else domain.points(rows, "rows", mind_choices=True)
        if ids is not None:
            calls, columns = self._by_id(aligned(ids, rows), points, outputs, ids if rows is None else rows)
            for told in intake.by_id(calls, points, columns, ledger, domain, intake.in_arguments):
                self._mind_repeats(told, self.loop.tell(told))
        elif points is not None:
            columns = self._columns(outputs, rows, len(points))
            own = {
                name: intake.checked_rows(points, y, None, None, domain, intake.in_arguments)
                for name, y in columns.items()
            }
            self.loop.tell({name: Told.without_ids(part) for name, part in own.items()})

    def _mind_repeats(self, told: Outputs, kept: Told) -> None:
        """Warn once of an output that is passed over, as its id has another."""
        ids, books, once = next(iter(told.values())).ids, self.loop.books, self.loop.settings.domain.warn_once
        if len(ids) == len(kept.ids) or "repeats" in once.topics:
            return
        # Gathering every output takes long, so a large study does it only as it grows.
        if self._kept is None or not max(_FEW_CALLS, self._kept[0]) <= self.calls < 1.1 * self._kept[0]:
            before, values = books.outputs()
            # Negative ids count from the end of these arrays, so they stay valid for this copy.
            self._kept = self.calls, np.sort(before), values
        _, known, values = self._kept
        checked = (known[np.searchsorted(known, ids).clip(max=len(known) - 1)] == ids) & ~np.isin(
            ids, kept.ids
        )
        for name in told.keys() & values.keys():
            new, old = told[name].values[checked], values[name][ids[checked]]
            if (other := np.isfinite(new) & ~np.isclose(new, old, rtol=1e-6, atol=0)).any():
                once(
                    "repeats",
                    f"id {ids[checked][other][0]} was told before with another output, which is kept. "
                    "To replace it, use study.correct.",
                )

    def _columns(self, outputs: Any, rows: Any, n: int) -> dict[str, Array]:
        settings = self.loop.settings
        named = outputs if isinstance(outputs, Mapping) else {settings.outputs[0]: outputs}
        if isinstance(outputs, list | tuple):
            named = labelled_columns(outputs) or named
        self.loop.books.names.refuse_other_units({name: units_of(y) for name, y in named.items()})
        return intake.output_columns(outputs, rows, n, settings.outputs, settings.domain.names)

    def _by_id(
        self, ids: Any, points: Array | None, outputs: Any, rows: Any
    ) -> tuple[IntArray, dict[str, Array]]:
        n = np.size(real_array(ids, "ids")) if points is None else len(points)
        columns, domain = self._columns(outputs, rows, n), self.loop.settings.domain
        ids = intake.column(ids, n, "ids")
        return intake.checked_ids(ids, points, self.loop.ledger, domain, intake.in_arguments), columns

    def tell_summaries(self, sites: Any, means: Any, counts: Any, sds: Any) -> None:
        """Report `k x d` sites by their outputs' means, counts and sample standard deviations."""
        domain = self.loop.settings.domain
        points = domain.points(sites, "sites", mind_choices=True)
        count = intake.column(aligned(counts, sites), len(points), "counts")
        mean, sd = (self._columns(values, sites, len(points)) for values in (means, sds))
        if mean.keys() != sd.keys():
            raise ValueError("means and sds must name the same outputs.")
        own = {
            name: intake.checked_rows(points, mean[name], count, sd[name], domain, intake.in_arguments)
            for name in mean
        }
        self.loop.tell({name: Told.without_ids(part) for name, part in own.items()})

    def correct(self, ids: Any, outputs: Any) -> None:
        """Replace the outputs of these ids. `None` withdraws one; its call still counts.

        Rows that were told without ids have the ids -1, -2 and so on, in the order in which they were told.
        """
        calls, columns = self._by_id(ids, None, outputs, ids)
        self.loop.correct({name: Told(calls, intake.usable(values)) for name, values in columns.items()})
        self._kept = None

    def revise(self, **changes: Any) -> None:
        """Change any setting but the seed, and keep every output. The bounds must hold all points so far."""
        if unknown := changes.keys() - self._given.keys():
            raise TypeError(f"revise has no setting {unknown.pop()!r}: choose from {', '.join(self._given)}.")
        # A limit brings its own side.
        own_side = isinstance(changes.get("threshold"), Limit | Mapping | list)
        given = self._given | ({"side": "above"} if own_side else {}) | changes
        if not own_side and isinstance(before := self.loop.settings.threshold, list | dict):
            given |= _moved_limit(self.loop.settings.asked, before, changes)
        self.loop.revise(Settings.parse(given))
        self._given = given

    def result(self) -> Result:
        """The estimate from all that was told. Taking it early changes nothing that follows."""
        return self.loop.result

    def close(self) -> None:
        """Sync the journal, and let another process write to it."""
        self.loop.books.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _moved_limit(goals: tuple[Goal, ...], limits: Any, changes: dict[str, Any]) -> dict[str, Any]:
    """A plain `threshold` or `side` changes a study's one limit, but not its output or its chance."""
    if not changes.keys() & {"threshold", "side"} or hasattr(changes.get("threshold"), "log_interest"):
        return {}
    if len(goals) > 1:
        raise ValueError(
            "This study has several limits, so give them all: threshold={name: Below(...), ...}."
        )
    old = (limits[goals[0].quantity.output] if isinstance(limits, dict) else limits)[0]
    side = choice(changes.get("side", "above" if old.sign > 0 else "below"), "side", ("above", "below"))
    new = (Above if side == "above" else Below)(changes.get("threshold", old.value), old.probability)
    return {
        "threshold": {goals[0].quantity.output: new} if isinstance(limits, dict) else new,
        "side": "above",
    }
