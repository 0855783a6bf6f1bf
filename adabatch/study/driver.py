"""Running a study against a simulator."""

import inspect
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from adabatch._checks import flag
from adabatch._device import expect_large_arrays, parse_device
from adabatch._progress import progress_bar
from adabatch._warnings import warn
from adabatch.answers.result import Result
from adabatch.answers.summary import failed_outputs
from adabatch.batch import Batch
from adabatch.models import SiteGP
from adabatch.models.likelihoods.noise import NoiseVariance
from adabatch.question.estimands.base import UNNAMED
from adabatch.records.intake import check_names, usable
from adabatch.records.journal import Journal
from adabatch.records.question import keywords_among
from adabatch.records.store import Records
from adabatch.records.told import Told
from adabatch.records.views import first_cause
from adabatch.schemes import Scheme
from adabatch.simulators.identity import identity
from adabatch.simulators.runner import Outputs, Runner
from adabatch.space.domain import Domain
from adabatch.study.outage import TRIAL_CALLS, OutageWatch, trial_calls
from adabatch.study.study import AUTO, Study

# Overlap is suggested once workers have been idle for this share of a run of at least these seconds.
_MOSTLY_IDLE, _LONG_RUN = 0.5, 20.0


def estimate(
    simulate: Callable[..., Any],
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
    vectorized: bool = False,
    chunk_size: int = 128,
    workers: Any = 1,
    overlap: bool = False,
    catch: Any = (),
    journal: str | os.PathLike[str] | None = None,
    same_simulator: bool = False,
    seed: int = 0,
    device: Any = "cpu",
    progress: bool | None = None,
) -> Result:
    """Find where the mean of a noisy simulator is above, or below, a threshold.

    The arguments not listed here are those of `Study`.

    Args:
        simulate: From a `d` array, or from the inputs by name, to one noisy number or a dict of them. A
            parameter named `rng` gets a NumPy generator. A `torch.nn.Module` gets `n x d` tensors, and a
            `Command` runs a program.
        vectorized: Whether `simulate` takes `n x d` points and returns `n` outputs.
        chunk_size: The most rows in one vectorised call.
        workers: A process count, a `concurrent.futures.Executor` or a Dask client.
        overlap: Whether a free worker gets a call at once. The design then depends on timing.
        catch: Exception types that count as a failed call. Any other stops the run.
        same_simulator: Says that `simulate` is the journal's, though under another name or path.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.
    """
    given = dict(locals())
    overlap = flag(overlap, "overlap")
    with runner_for(given) as runner:  # The workers start while the study is set up.
        return drive(study_for(given), runner, progress, overlap=overlap)[0]


def study_for(given: Mapping[str, Any]) -> Study:
    """From the arguments of `estimate`."""
    same = flag(given["same_simulator"], "same_simulator")
    if given["journal"] is None:
        return Study(**keywords_among(given))
    return Study._of_simulator(keywords_among(given), given["journal"], identity(given["simulate"]), same)  # noqa: SLF001


def arguments_of_estimate(*given: Any, **keywords: Any) -> dict[str, Any]:
    """All of them by name, with the defaults."""
    bound = inspect.signature(estimate).bind(*given, **keywords)
    bound.apply_defaults()
    return bound.arguments


def runner_for(given: Mapping[str, Any]) -> Runner:
    """From the arguments of `estimate`."""
    domain = Domain.parse(given["bounds"])
    return Runner(
        given["simulate"],
        names=domain.names,
        kinds=[entry.kind for entry in domain.inputs],
        resumed=given["journal"] is not None and Journal(given["journal"]).is_begun,
        device=str(parse_device(given["device"])),
        **{name: given[name] for name in ("vectorized", "chunk_size", "workers", "catch")},
    )


def drive(
    study: Study,
    runner: Runner,
    progress: bool | None,
    before_round: Callable[[Study], None] | None = None,
    overlap: bool = False,
) -> tuple[Result, float]:
    """Run the study to its end. Returns the result, and the seconds spent in the simulator."""
    expect_large_arrays()
    loop, seconds = study.loop, 0.0
    calls = loop.calls
    # Without a journal, stopping would throw away the calls that worked.
    watch = None if loop.records.journal is None else OutageWatch(loop.records)
    with study, progress_bar(study.budget, "call", progress, study.calls) as bar:

        def record(outputs: Outputs) -> None:
            new = loop.tell(as_told(outputs, loop.records)).entry
            bar.update(len(new.ids))
            names = loop.settings.outputs
            if watch is not None and len(new.ids) and study.calls < study.budget:
                watch.see(new.ids, np.array([new.values[name] for name in names if name in new.values]))

        def ask(n: int | None = None) -> Batch:
            rounds, batch = calls.rounds, loop.ask(n)
            if before_round is not None and calls.rounds > rounds:
                before_round(study)
            return batch

        while not study.done:
            batch = None if overlap else ask()
            unproven, start = calls.spent == loop.records.overall.failed, time.perf_counter()
            if batch is None:
                runner.stream(_resuming(loop.records, ask), record)
            else:
                runner.run(first_calls(batch, runner) if unproven else batch, record)
            seconds += time.perf_counter() - start
            loop.check_outputs(min(TRIAL_CALLS, study.budget))
        result = study.result()
    if result.failed:
        count = f"{result.failed} of {result.calls} calls failed and were left out."
        warn(f"{count} {first_cause(result.failures)}")
    if lines := failed_outputs(result):
        warn(" ".join(lines))
    busy = runner.busy_share
    if (
        not overlap
        and runner.workers > 1
        and seconds > _LONG_RUN
        and busy is not None
        and busy < _MOSTLY_IDLE
    ):
        warn(
            f"The workers were busy {busy:.0%} of the time, as each round waits for its slowest call. "
            "With overlap=True a free worker gets a call at once."
        )
    return result, seconds


def as_told(outputs: Outputs, records: Records) -> Told:
    """A simulator's outputs by name. A plain number serves a study of one output."""
    limited = records.question.seeing(outputs.named).outputs
    records.names.refuse_other_units(outputs.units)
    for goal, view in zip(records.question.modelled, records.views, strict=True):
        # Once an output has been a number, anything else in its place is a failed call.
        for name in (
            name for name in goal.outputs if name in outputs.unread and records.calls.spent == view.failed
        ):
            raise TypeError(
                f"simulate returned {outputs.unread[name]} for {name!r}: expected one number for each call, "
                "or NaN for a failure. Each call is one replicate, so it needs no standard error. For a "
                "value for each customer, return adabatch.Items(values), or have a program "
                'print {"wait": {"items": [...]}}.'
            )
    # A data frame of one column is both a plain output and a named one.
    if outputs.named and limited == [UNNAMED] and not np.isnan(outputs.values).all():
        outputs = replace(outputs, named={})
    if outputs.named:
        check_names(list(outputs.named), limited)
    elif len(limited) > 1 and not np.isnan(outputs.values).all():
        raise TypeError(
            f"simulate returned a number: it must return a dict with {', '.join(map(repr, limited))}."
        )
    columns: dict[str, Any] = outputs.named or {limited[0]: outputs.values}
    if outputs.items:
        columns = records.question.with_items(
            columns, {name or limited[0]: own for name, own in outputs.items.items()}
        )
    booleans = frozenset(name or limited[0] for name in outputs.booleans).intersection(columns)
    values = {name: usable(values) for name, values in columns.items()}
    return Told(outputs.ids, values, outputs.causes, booleans=booleans)


def _resuming(records: Records, ask: Callable[[int], Batch]) -> Callable[[int], Batch]:
    """`ask`, after the calls that an earlier run handed out and lost."""
    lost = [call for call in records.outstanding().tolist() if call < records.given]

    def resumed(n: int) -> Batch:
        if not lost:
            return ask(n)
        ids, lost[:n] = np.array(lost[:n]), []
        return records.hand_out(ids)

    return resumed


def first_calls(batch: Batch, runner: Runner) -> Batch:
    """A few from every site, so that a simulator which never works is found out early. Chunks stay whole."""
    if runner.vectorized:
        return batch
    kept, counts = trial_calls(batch.counts)
    return Batch(batch.sites, counts, batch.ids[kept], batch.seeds[kept])
