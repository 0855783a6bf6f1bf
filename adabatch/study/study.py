"""Ask and tell, as users call them."""

import os
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from adabatch._checks import real_array
from adabatch.answers.result import Result
from adabatch.batch import Batch
from adabatch.models import SiteGP
from adabatch.models.base import NoiseVariance
from adabatch.records import intake
from adabatch.records.journal import Journal, JournalError
from adabatch.records.ledger import Told
from adabatch.schemes.base import Scheme
from adabatch.space.domain import as_points
from adabatch.study import stored
from adabatch.study.loop import Loop
from adabatch.study.settings import Settings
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
        self.loop = Loop(Settings.parse(locals()))
        if journal is not None:
            book = Journal(journal)
            self.loop.attach(book, list(book.read()) if book.path.exists() else [])
            if self.loop.remaining > 0:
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
        study = cls(**stored.restore(records[0]["settings"], stored.limits(records) | keywords))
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

    def ask(self) -> Batch:
        """The calls still outstanding or, if there are none, a new round. It is empty once `done`.

        Raises:
            SimulatorError: The whole initial design has just failed. Asking again repeats it.
        """
        return self.loop.ask()

    def tell(self, rows: Any, outputs: Any, ids: Any = None) -> None:
        """Report outputs: all of them are kept or, on an error, none.

        Args:
            rows: `n x d` points, asked for or not. With `ids` they may be rounded, or `None`.
            outputs: `n` values. NaN, infinity or `None` is a failed call.
            ids: `n` ids from `ask`. A call told twice then counts once, with its first output; but
                until the next round is asked for, a retry replaces a failure.
        """
        domain = self.loop.settings.domain
        points = None if rows is None and ids is not None else as_points(rows, domain.dimension, "rows")
        n = np.size(real_array(ids, "ids")) if points is None else len(points)
        values = intake.column(outputs, n, "outputs")
        if ids is not None:
            calls = intake.checked_ids(
                intake.column(ids, n, "ids"), points, self.loop.ledger, domain, intake.in_arguments
            )
            self.loop.tell(Told(calls, intake.usable(values)))
        elif points is not None:
            own = intake.checked_rows(points, values, None, None, domain, intake.in_arguments)
            self.loop.tell(Told.without_ids(own))

    def tell_summaries(self, sites: Any, means: Any, counts: Any, sds: Any) -> None:
        """Report `k x d` sites by their outputs' means, counts and sample standard deviations."""
        points = as_points(sites, self.loop.settings.domain.dimension, "sites")
        given = {"means": means, "counts": counts, "sds": sds}
        mean, count, sd = (intake.column(values, len(points), name) for name, values in given.items())
        own = intake.checked_rows(points, mean, count, sd, self.loop.settings.domain, intake.in_arguments)
        self.loop.tell(Told.without_ids(own))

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
