"""Ask and tell, as users call them."""

import inspect
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from adabatch._checks import Array, IntArray, choice, flag, real_array, whole
from adabatch._frames import aligned, are_booleans, columns_of_table, labelled_columns, units_of
from adabatch._text import counted
from adabatch._warnings import default_errors, warn
from adabatch.answers.result import Result
from adabatch.batch import Batch
from adabatch.models import SiteGP
from adabatch.models.likelihoods.noise import NoiseVariance
from adabatch.outputs.items import Items, are_items, without_items
from adabatch.question.limits import Above, Below, Goal, Limit
from adabatch.question.options import Options
from adabatch.question.regions import SIGNS, Region
from adabatch.records import intake, screening
from adabatch.records.journal import Journal
from adabatch.records.question import keywords_among, last_stored
from adabatch.records.store import read_records
from adabatch.records.told import Entry, Rows, Told
from adabatch.schemes.base import Scheme
from adabatch.study import stored
from adabatch.study.loop import Loop
from adabatch.study.settings import Settings


class _Unnamed(str):
    """A default that gives way to what a journal holds."""


AUTO = _Unnamed("auto")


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
        failed: str = "suspect",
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
                `Integer`, a `Choice`, a frozen `scipy.stats` distribution, a fixed value, or a `Random`.
            threshold: A number, a `NearOptimum` or a `Quantile`; an `Above` or a `Below`, or a list of
                them; or a mapping from the outputs' names or formulas of them to such limits; or `Lowest`
                or `Highest`. `None` seeks only the least cost.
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
            failed: `"suspect"` counts failed calls against a pick. `"ignore"` says that failures have nothing
                to do with the outputs, so that they may be left out.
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
        self._start(keywords_among(locals()), journal)

    def _start(self, given: dict[str, Any], journal: Any, simulator: dict[str, str] | None = None) -> None:
        book = None if journal is None else Journal(journal)
        self._open(given, book, list(book.read()) if book and book.path.exists() else [], simulator)
        if book is not None and self.loop.records.remaining > 0:
            book.claim()

    def _open(
        self,
        given: dict[str, Any],
        book: Journal | None,
        records: list[dict[str, Any]],
        simulator: dict[str, str] | None = None,
    ) -> None:
        if records and given["model"] is AUTO:
            given |= stored.restore({"model": last_stored(records)[0]["model"]}, {})
        if records and (text := last_stored(records)[0].get("feasible")) == given["feasible"]:
            given |= stored.restore({"feasible": text}, {})
        self._given, self.loop = given, Loop(Settings.parse(given))
        if not records:
            self.loop.settings.refuse_faults()
        if book is not None:
            self.loop.attach(book, records, simulator)

    @classmethod
    def _of_simulator(
        cls, given: dict[str, Any], journal: Any, simulator: dict[str, str], same: bool
    ) -> Self:
        """For a driver. The journal must be this simulator's, unless the user says that it is the `same`."""
        study = cls.__new__(cls)
        study._start(given, journal, None if same else simulator)  # noqa: SLF001
        if same or study.loop.records.remaining > 0:
            study.loop.records.note_simulator(simulator)
        return study

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """For a driver that has checked the settings already. It cannot be revised."""
        study = cls.__new__(cls)
        study.loop = Loop(settings)
        return study

    @classmethod
    def load(cls, journal: str | os.PathLike[str], **keywords: Any) -> Self:
        """Resume from a journal. Reading one that is in use is safe; asking or telling claims it.

        Args:
            keywords: A larger `budget`, another `tolerance` or `device`, and any setting that was Python
                code, such as a noise function, which a journal does not hold.
        """
        book = Journal(journal)
        description, limits = last_stored(records := read_records(book))
        given = inspect.signature(Study).bind(**stored.restore(description, limits | keywords))
        given.apply_defaults()
        study = cls.__new__(cls)
        study._open(keywords_among(given.arguments), book, records)  # noqa: SLF001
        return study

    @property
    def calls(self) -> int:
        """The calls told so far."""
        return self.loop.calls.spent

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

    def tell(self, rows: Any, outputs: Any, ids: Any = None, *, as_is: bool = False) -> None:
        """Report outputs: all of them are kept or, on an error, none.

        Args:
            rows: `n x d` points, asked for or not, or a dict or a data frame by name. With `ids` they may
                be rounded, or `None`; a point near its site that is no rounding of it is used as told.
            outputs: `n` values, or a dict or a data frame of them by name. NaN, infinity or `None` is a
                failed call.
            ids: `n` ids from `ask`. A call told twice then counts once, with its first output; but an
                output replaces a failure.
            as_is: Says that every row is one finished, independent call. Without it, a log that shows
                otherwise is refused.
        """
        domain, where = self.loop.settings.domain, intake.in_arguments
        points = None if rows is None and ids is not None else domain.points(rows, "rows")
        if rows is not None:
            domain.refuse_indices(rows, "rows")
        if ids is not None:
            ids, values = self._by_id(aligned(ids, rows), points, outputs, ids if rows is None else rows)
            told = Told(ids, values, points=intake.run_at(ids, points, self.loop.calls, domain, where))
        elif points is not None:
            values = {name: intake.usable(y) for name, y in self._columns(outputs, rows, len(points)).items()}
            told = Told.without_ids(Rows.single(intake.checked_points(points, domain, where), values))
        sheet = None
        if not flag(as_is, "as_is"):
            sheet = screening.in_python(
                rows, outputs, points if ids is None else None, values, self.loop.settings
            )
        self._tell(replace(told, booleans=_booleans_among(outputs, values)), sheet)

    def _tell(self, told: Told, sheet: screening.Sheet | None = None) -> None:
        """Keep what is new, and say what is not, but for an id that comes again with the same output."""
        admission = self.loop.tell(told, sheet)
        if len(admission.differing):
            self.loop.settings.domain.warn_once(
                "repeats",
                f"id {admission.differing[0]} was told before with another output, which is kept. "
                "To replace it, use study.correct.",
            )
        if same := admission.entry.same:
            warn(f"Skipped {counted(len(same), 'row')}, as told before without ids. Each call counts once.")
        if admission.repeated:
            warn(
                f"Skipped {counted(admission.repeated, 'row')}, as told before the journal was reopened. New "
                "calls with the same outputs need their ids from ask."
            )
        if admission.alike:
            warn(
                f"Kept {counted(admission.alike, 'row')} though the same was told before, as chance could "
                "explain that. If they are the same calls, withdraw them with study.correct."
            )

    def _columns(self, outputs: Any, rows: Any, n: int) -> dict[str, Array]:
        settings = self.loop.settings
        if isinstance(outputs, list | tuple) or hasattr(outputs, "columns"):
            columns = labelled_columns(outputs)
            outputs = columns if columns and without_items(columns)[1] else outputs
        outputs, given = without_items(outputs)
        named = outputs if isinstance(outputs, Mapping) else {settings.outputs[0]: outputs}
        if isinstance(outputs, list | tuple):
            named = labelled_columns(outputs) or named
        self.loop.records.names.refuse_other_units({name: units_of(y) for name, y in named.items()})
        wanted = (
            settings.seeing(labelled_columns(outputs) or ()).outputs
            if settings.formulas
            else settings.outputs
        )
        found = intake.output_columns(outputs, rows, n, wanted, settings.domain.names)
        given = {name if name in found else wanted[0]: calls for name, calls in given.items()}
        # A plain number in the place of items must also replace the columns that kept those.
        for name in found.keys() - given.keys() if settings.told else ():
            if are_items(name, settings.told) and not are_items(name, found):
                given[name] = [Items([value]) for value in found[name]]
        return settings.with_items(found, given) if given else found

    def _by_id(
        self, ids: Any, points: Array | None, outputs: Any, rows: Any
    ) -> tuple[IntArray, dict[str, Array]]:
        n = np.size(real_array(ids, "ids")) if points is None else len(points)
        columns, domain = self._columns(outputs, rows, n), self.loop.settings.domain
        ids = intake.column(ids, n, "ids")
        ids = intake.checked_ids(ids, points, self.loop.calls, domain, intake.in_arguments)
        return ids, {name: intake.usable(values) for name, values in columns.items()}

    def tell_summaries(self, sites: Any, means: Any, counts: Any, sds: Any) -> None:
        """Report `k x d` sites by their outputs' means, counts and sample standard deviations."""
        domain = self.loop.settings.domain
        points = domain.points(sites, "sites")
        domain.refuse_indices(sites, "sites")
        count = intake.column(aligned(counts, sites), len(points), "counts")
        mean, sd = (self._columns(values, sites, len(points)) for values in (means, sds))
        if mean.keys() != sd.keys():
            raise ValueError("means and sds must name the same outputs.")
        points = intake.checked_points(points, domain, intake.in_arguments)
        self._tell(Told.without_ids(intake.checked_summaries(points, mean, count, sd, intake.in_arguments)))

    def correct(self, ids: Any, outputs: Any) -> None:
        """Replace the outputs of these ids. `None` withdraws one; its call still counts.

        Rows that were told without ids have the ids -1, -2 and so on, in the order in which they were told.
        """
        self.loop.correct(Entry(*self._by_id(ids, None, outputs, ids)))

    def revise(self, **changes: Any) -> None:
        """Change any setting but the seed, and keep every output. The bounds must hold all points so far."""
        if unknown := changes.keys() - self._given.keys():
            raise TypeError(f"revise has no setting {unknown.pop()!r}: choose from {', '.join(self._given)}.")
        # A limit brings its own side.
        own_side = isinstance(changes.get("threshold"), Limit | Region | Options | Mapping | list | tuple)
        given = self._given | ({"side": "above"} if own_side else {}) | changes
        if (
            not own_side
            and changes.get("threshold", 0) is not None
            and isinstance(before := self.loop.settings.threshold, list | dict)
        ):
            given |= _moved_limit(self.loop.settings.asked, before, changes)
        self.loop.revise(Settings.parse(given))
        self._given = given

    def result(self) -> Result:
        """The estimate from all that was told. Taking it early changes nothing that follows."""
        return self.loop.result

    def close(self) -> None:
        """Sync the journal, and let another process write to it."""
        self.loop.records.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _booleans_among(outputs: Any, names: Collection[str]) -> frozenset[str]:
    """The outputs of these names that were told as booleans."""
    columns = columns_of_table(outputs)
    if columns is None or len(columns) == len(names) == 1:
        return frozenset(names if are_booleans(next(iter(columns.values())) if columns else outputs) else ())
    return frozenset(name for name in names if are_booleans(columns.get(name)))


def _moved_limit(goals: tuple[Goal, ...], limits: Any, changes: dict[str, Any]) -> dict[str, Any]:
    """A plain `threshold` or `side` changes a study's one limit, but not its output or its chance."""
    if not changes.keys() & {"threshold", "side"} or hasattr(changes.get("threshold"), "log_interest"):
        return {}
    if len(goals) > 1:
        raise ValueError(
            "This study has several limits, so give them all: threshold={name: Below(...), ...}."
        )
    old = (limits[goals[0].estimand.output] if isinstance(limits, dict) else limits)[0]
    if isinstance(old, Region):
        # A region has no one value or side, so a number takes its place.
        if "threshold" not in changes:
            raise ValueError(
                f"This study's limit is the region {old!r}, which has no side: give a threshold."
            )
        old = Above(0)
    side = choice(changes.get("side", "above" if old.sign > 0 else "below"), "side", ("above", "below"))
    if (kind := type(old)).sign != SIGNS[side]:
        if kind not in (Above, Below):
            raise ValueError(f"This study's limit is {old!r}, which has its own side: give a whole limit.")
        kind = Above if side == "above" else Below
    value = changes.get("threshold", old.value)
    new = (
        replace(old, value=value)
        if kind is type(old)
        else kind(value, old.probability, conditions=old.conditions)
    )
    return {
        "threshold": {goals[0].estimand.output: new} if isinstance(limits, dict) else new,
        "side": "above",
    }
