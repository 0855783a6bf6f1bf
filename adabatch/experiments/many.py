"""A job of many seeds, which share one folder. It computes only what compares them."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from filelock import FileLock

from adabatch._checks import flag
from adabatch._errors import UsageError, mistakes
from adabatch._progress import progress_bar
from adabatch._provenance import provenance
from adabatch._stopwatch import Stopwatch
from adabatch._text import counted
from adabatch.experiments.family import Family
from adabatch.experiments.metrics import added, lacking
from adabatch.experiments.setup import Setup, fits_of
from adabatch.reporting.capture import capture_option, drawing, layout, outline, tables, tables_of
from adabatch.reporting.runs import Run, read_result
from adabatch.reporting.seeds import SeedsWriter
from adabatch.seeds.many import Outcome, run_seeds
from adabatch.seeds.trace import Trace
from adabatch.simulators import SimulatorError

#: What some runs share in `result.json`, and those runs.
Stored = tuple[dict[str, Any], list[Run]]
_SHOWN = ("cost", "value", "inside")


def run_many(setup: Setup, seeds: Sequence[int]) -> list[str]:
    """Run and store those that the folder lacks, a batch at a time. Returns what to say of them all."""
    folder = setup.folder
    # Two jobs of a sweep that differ only in their seeds share a folder.
    with FileLock(folder / ".lock"):
        with mistakes(ValueError):
            earlier = read_result(folder) if (folder / "result.json").exists() else None
            writer = SeedsWriter(folder, earlier or {})
        shared = setup.labels_after(earlier)
        shared |= {"seeds": sorted({*seeds, *shared.get("seeds", ())})}
        missing = sorted(set(seeds) - writer.figures.keys())
        unscored = [seed for seed in seeds if lacking(setup.config, writer.figures.get(seed, {}))]
        if unscored:
            _add_metrics(setup, writer, shared, unscored)
        if missing and not setup.metrics.failure:
            with mistakes(ValueError):
                writer.drop_unfinished()
            batches = _price if setup.kind == "option" else _estimate
            for described, runs in batches(setup, missing, min(writer.figures, default=np.inf)):
                writer.add(shared := shared | described, runs)
    if setup.metrics.failure:
        return []
    if failed := [seed for seed in missing if seed not in writer.figures]:
        raise UsageError(
            f"The seeds {failed} have no result, as the warnings say; the others are stored. "
            "To count an exception as a failed call, name it in problem.catch."
        )
    skipped = len(seeds) - len(missing) - len(unscored)
    lines = [f"skipped     {counted(skipped, 'seed')} that had finished earlier"] if skipped else []
    if unscored:
        lines.append(f"repeated    {counted(len(unscored), 'seed')}, for the metrics that they lacked")
    lines += _averages([writer.figures[seed] for seed in seeds], setup)
    with mistakes(ValueError):
        failures = [count for count in writer.failed_calls(seeds) if count]
    if failures:
        lines.append(f"failed      {counted(sum(failures), 'call')}, under {counted(len(failures), 'seed')}")
    return lines


def _add_metrics(setup: Setup, writer: SeedsWriter, shared: dict[str, Any], seeds: Sequence[int]) -> None:
    """Repeat finished seeds for the metrics that they lack, and change nothing else of them."""
    for _, runs in _estimate(setup, seeds, -np.inf):
        stored = [writer.figures[run.result["seed"]] for run in runs]
        pairs = zip(stored, runs, strict=True)
        writer.amend(shared, [own | added(own, run.result, lacking(setup.config, own)) for own, run in pairs])


def _averages(rows: Sequence[dict[str, Any]], setup: Setup) -> Iterator[str]:
    def known(key: str) -> np.ndarray:
        return np.array([row[key] for row in rows if row.get(key) is not None])

    for key in dict.fromkeys(["error_rate", *setup.metrics.names, *_SHOWN]):
        if len(values := known(key)):
            error = (
                f" (standard error {values.std(ddof=1) / len(values) ** 0.5:.2g})" if len(values) > 1 else ""
            )
            among = f", in the {len(values)} that have one" if len(values) < len(rows) else ""
            name = "error rate" if key == "error_rate" else key
            yield f"{name:<11} {values.mean():.4g}{error}{among}"
    calls, sites, rounds, seconds = (known(key).mean() for key in ("calls", "sites", "rounds", "seconds"))
    each = " a date" if setup.kind == "option" else ""
    yield f"spent       {calls:,.0f} calls, {sites:,.0f} sites, {rounds:,.0f} rounds{each}, on average"
    yield f"time        {seconds:.2g} s a seed"


def _estimate(setup: Setup, seeds: Sequence[int], lowest: float) -> Iterator[Stored]:
    """The report draws a folder's `lowest` seed, so only that one's fit is also stored on a grid."""
    with mistakes(ValueError, TypeError):
        overlap = flag(setup.config.get("overlap", False), "overlap")
    with mistakes(SimulatorError), Family(setup, len(seeds)) as family:
        for batch in run_seeds(family, seeds, overlap, setup.config["progress"]):
            outcomes = [own for own in batch if own.error is None]
            runs = [(_in_step if own.alone is None else _alone)(own, setup, family) for own in outcomes]
            device = str(batch[0].settings.device)
            described = {"device": device}
            if outcomes and (first := outcomes[0]).trace.seed < lowest:
                lowest = first.trace.seed
                described |= layout(first.result)
                runs[0].surface = drawing(first.result, setup.truth_to_draw(family.known(first.trace.seed)))
            for run in runs:
                run.result |= provenance(device)
            if runs:
                yield described, runs
            if setup.metrics.failure:
                return
            family.forget([own.trace.seed for own in batch])


def _timed(trace: Trace, figures: dict[str, Any]) -> tuple[dict[str, Any], dict[int, tuple[float, float]]]:
    """A seed's figures with its times, and its whole curve."""
    times = {
        "seconds": trace.seconds,
        "cpu_seconds": trace.cpu_seconds,
        "simulator_seconds": trace.simulator_seconds,
        "batched": bool(trace.ends),
    }
    end = {figures["rounds"]: (trace.seconds, figures.get("error_rate", np.nan))}
    return {"seed": trace.seed} | figures | times, trace.curve | end


def _in_step(outcome: Outcome, setup: Setup, family: Family) -> Run:
    """Straight from the batch's arrays, as building its `Result` would take as long as the seed did."""
    trace = outcome.trace
    design, level = trace.design, outcome.settings.goals[0].region.edges[0]
    (fit,) = trace.state.fits.values()
    figures = {
        "calls": trace.ends[-1],
        "sites": len(design),
        "rounds": len(trace.ends) - 1,
        "failed": 0,
        "threshold": level.threshold,
        "side": "above" if level.sign > 0 else "below",
        "hyperparameters": fit.hyperparameters,
    }
    if setup.metrics.need_results and (known := family.known(trace.seed)):
        # Not `outcome.result`, which would keep every seed's in memory.
        result = trace.study(outcome.settings).result()
        figures |= setup.metrics.of_result(result, known, trace.scores["true_volume"])
    figures, curve = _timed(trace, figures | trace.scores)
    rounds, sites, counts = trace.runs()
    opened = np.maximum.accumulate(sites)[np.searchsorted(rounds, range(len(trace.ends)), "right") - 1] + 1
    history = dict(enumerate(zip(trace.ends, opened.tolist(), strict=True)))
    return Run(figures, *tables_of(design, np.column_stack([rounds, sites, counts]), history, curve))


def _alone(outcome: Outcome, setup: Setup, family: Family) -> Run:
    result = outcome.result
    figures = outline(result)
    if result.has_model:
        figures |= fits_of(result, outcome.settings)
    figures |= family.judge([outcome.trace.seed]).of_result(result)
    if outcome.settings.cost:
        figures["cost"] = result.own_pick and result.own_pick.cost
    figures, curve = _timed(outcome.trace, figures)
    return Run(figures, *tables(result, curve))


def _price(setup: Setup, seeds: Sequence[int], lowest: float) -> Iterator[Stored]:
    policies = setup.folder / "policies"
    policies.mkdir(exist_ok=True)
    print("note: The seeds run one by one, as the problem is an option.", file=sys.stderr)
    with progress_bar(len(seeds), "seed", setup.config["progress"]) as bar:
        for seed in seeds:
            watch = Stopwatch()
            priced = setup.price(seed, False)
            labels = {"seed": seed, "cpu_seconds": watch.cpu_seconds} | provenance(setup.labels["device"])
            priced.policy.save(policies / f"{seed}.json")
            run = capture_option(priced, labels, drawn=seed < lowest)
            lowest = min(lowest, seed)
            del run.result["error_rate"]
            bar.update()
            yield {"inputs": run.result.pop("inputs")}, [run]
