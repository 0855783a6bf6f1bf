"""Running a study against a simulator."""

import os
import sys
import time
import warnings
from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from adabatch._device import parse_device
from adabatch.answers.result import Result
from adabatch.batch import Batch
from adabatch.models import SiteGP
from adabatch.models.base import NoiseVariance
from adabatch.records.intake import usable
from adabatch.records.ledger import Told
from adabatch.schemes import Scheme
from adabatch.simulators.runner import Outputs, Runner
from adabatch.space.domain import Domain
from adabatch.study.failures import OutageWatch, first_cause, nothing_succeeded
from adabatch.study.study import Study
from adabatch.target.moving import MovingThreshold

_TRIAL_CALLS = 32


def estimate(
    simulate: Callable[..., Any],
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
    vectorized: bool = False,
    chunk_size: int = 128,
    workers: Any = 1,
    catch: Any = (),
    journal: str | os.PathLike[str] | None = None,
    seed: int = 0,
    device: Any = "cpu",
    progress: bool | None = None,
) -> Result:
    """Find where the mean of a noisy simulator is above, or below, a threshold.

    The arguments not listed here are those of `Study`.

    Args:
        simulate: From a `d` array to one noisy number. A parameter named `rng` gets a NumPy generator. A
            `torch.nn.Module` gets `n x d` tensors, and a `Command` runs a program.
        vectorized: Whether `simulate` takes `n x d` points and returns `n` outputs.
        chunk_size: The most rows in one vectorised call.
        workers: A process count, a `concurrent.futures.Executor` or a Dask client.
        catch: Exception types that count as a failed call. Any other stops the run.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.
    """
    shared = {name: value for name, value in locals().items() if name in signature(Study).parameters}
    runner = Runner(
        simulate,
        names=Domain.parse(bounds).names,
        vectorized=vectorized,
        chunk_size=chunk_size,
        workers=workers,
        catch=catch,
        device=str(parse_device(device)),
    )
    with runner:  # The workers start while the study is set up.
        return drive(Study(**shared), runner, progress)[0]


def progress_bar(total: int, unit: str, progress: bool | None, initial: int = 0) -> Any:
    """A bar on standard error. `None` shows it only where a person is watching."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, initial=initial, unit=unit, disable=not progress)


def drive(
    study: Study, runner: Runner, progress: bool | None, before_round: Callable[[Study], None] | None = None
) -> tuple[Result, float]:
    """Run the study to its end. Returns the result, and the seconds spent in the simulator."""
    seconds, ledger = 0.0, study.loop.ledger
    # Without a journal, stopping would throw away the calls that worked.
    watch = None if study.loop.books.journal is None else OutageWatch(ledger)
    with study, progress_bar(study.budget, "call", progress, study.calls) as bar:

        def record(outputs: Outputs) -> None:
            told = study.loop.tell(Told(outputs.ids, usable(outputs.values), outputs.causes))
            bar.update(len(told.ids))
            if watch is not None and study.calls < study.budget:
                watch.see(told.ids, told.values)

        while not study.done:
            batch = study.ask()
            if before_round is not None:
                before_round(study)
            unproven = ledger.calls == len(ledger.failures)
            start = time.perf_counter()
            runner.run(_trial(batch) if unproven and not runner.vectorized else batch, record)
            seconds += time.perf_counter() - start
            if ledger.calls == len(ledger.failures):
                raise nothing_succeeded(ledger.failures)
    result = study.result()
    if result.failed:
        count = f"{result.failed} of {result.calls} calls failed and were left out."
        warnings.warn(f"{count} {first_cause(result.failures)}", stacklevel=3)
    return result, seconds


def _trial(batch: Batch) -> Batch:
    """A few calls from every site, so that a simulator which never works is found out early."""
    counts = np.minimum(batch.counts, -(-_TRIAL_CALLS // len(batch.sites)))
    place = np.arange(len(batch)) - np.repeat(np.cumsum(batch.counts) - batch.counts, batch.counts)
    kept = place < np.repeat(counts, batch.counts)
    return Batch(batch.sites, counts, batch.ids[kept], batch.seeds[kept])
