"""A job of many seeds, which share one folder. It computes only what compares them."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from filelock import FileLock

from adabatch._checks import flag
from adabatch._errors import UsageError, mistakes
from adabatch._progress import progress_bar
from adabatch._text import counted
from adabatch.answers.winners import Winners
from adabatch.experiments.scoring import Scoring
from adabatch.experiments.setup import Setup, fits_of
from adabatch.records.question import keywords_among
from adabatch.reporting.capture import capture_option, drawing, layout, outline, tables, tables_of
from adabatch.reporting.runs import Run, read_result
from adabatch.reporting.seeds import SeedsWriter
from adabatch.seeds.many import Outcome, run_seeds
from adabatch.seeds.trace import Trace
from adabatch.simulators import SimulatorError
from adabatch.study.settings import Settings

#: What some runs share in `result.json`, and those runs.
Stored = tuple[dict[str, Any], list[Run]]
_SHOWN = {"error_rate": "error rate", "f1": "f1", "cost": "cost", "value": "value", "inside": "inside"}


def run_many(setup: Setup, seeds: Sequence[int]) -> list[str]:
    """Run and store those that the folder lacks, a batch at a time. Returns what to say of them all."""
    folder = setup.folder
    # Two jobs of a sweep that differ only in their seeds share a folder.
    with FileLock(folder / ".lock"):
        with mistakes(ValueError):
            writer = SeedsWriter(folder)
            shared = read_result(folder) if (folder / "result.json").exists() else setup.labels
        shared = shared | {"seeds": sorted({*seeds, *shared.get("seeds", ())})}
        missing = sorted(set(seeds) - writer.figures.keys())
        if missing:
            with mistakes(ValueError):
                writer.drop_unfinished()
            batches = _price if setup.kind == "option" else _estimate
            for described, runs in batches(setup, missing, min(writer.figures, default=np.inf)):
                writer.add(shared := shared | described, runs)
    if failed := [seed for seed in missing if seed not in writer.figures]:
        raise UsageError(
            f"The seeds {failed} have no result, as the warnings say; the others are stored. "
            "To count an exception as a failed call, name it in problem.catch."
        )
    skipped = len(seeds) - len(missing)
    lines = [f"skipped     {counted(skipped, 'seed')} that had finished earlier"] if skipped else []
    lines += _averages([writer.figures[seed] for seed in seeds], setup.kind)
    with mistakes(ValueError):
        failures = [count for count in writer.failed_calls(seeds) if count]
    if failures:
        lines.append(f"failed      {counted(sum(failures), 'call')}, under {counted(len(failures), 'seed')}")
    return lines


def _averages(rows: Sequence[dict[str, Any]], kind: str) -> Iterator[str]:
    def known(key: str) -> np.ndarray:
        return np.array([row[key] for row in rows if row.get(key) is not None])

    for key, name in _SHOWN.items():
        if len(values := known(key)):
            error = (
                f" (standard error {values.std(ddof=1) / len(values) ** 0.5:.2g})" if len(values) > 1 else ""
            )
            among = f", in the {len(values)} that have one" if len(values) < len(rows) else ""
            yield f"{name:<12}{values.mean():.4g}{error}{among}"
    calls, sites, rounds, seconds = (known(key).mean() for key in ("calls", "sites", "rounds", "seconds"))
    each = " a date" if kind == "option" else ""
    yield f"spent       {calls:,.0f} calls, {sites:,.0f} sites, {rounds:,.0f} rounds{each}, on average"
    yield f"time        {seconds:.2g} s a seed"


def _estimate(setup: Setup, seeds: Sequence[int], lowest: float) -> Iterator[Stored]:
    """The report draws a folder's `lowest` seed, so only that one's fit is also stored on a grid."""
    with mistakes(ValueError, TypeError, OSError):
        runner, given, known = setup.level_set()
        settings = Settings.parse(keywords_among(given))
        settings.refuse_faults()
        overlap = flag(setup.config.get("overlap", False), "overlap")
        scoring = Scoring(settings, known)
    with mistakes(SimulatorError), runner:
        for outcomes in run_seeds(settings, seeds, runner, overlap, setup.config["progress"], scoring):
            outcomes = [own for own in outcomes if own.error is None]
            if not outcomes:
                continue
            runs = [
                _in_step(own.trace, settings) if own.alone is None else _alone(own, scoring)
                for own in outcomes
            ]
            described = {}
            if (first := outcomes[0]).trace.seed < lowest:
                lowest = first.trace.seed
                described = layout(first.result)
                runs[0].surface = drawing(first.result, known.truth if known else None)
            yield described, runs


def _timed(trace: Trace, figures: dict[str, Any]) -> tuple[dict[str, Any], dict[int, tuple[float, float]]]:
    """A seed's figures with its times, and its whole curve."""
    times = {
        "seconds": trace.seconds,
        "simulator_seconds": trace.simulator_seconds,
        "batched": bool(trace.ends),
    }
    end = {figures["rounds"]: (trace.seconds, figures.get("error_rate", np.nan))}
    return {"seed": trace.seed} | figures | times, trace.curve | end


def _in_step(trace: Trace, settings: Settings) -> Run:
    """Straight from the batch's arrays, as building its `Result` would take as long as the seed did."""
    design, level = trace.design, settings.goals[0].region.edges[0]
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
    figures, curve = _timed(trace, figures | trace.scores)
    rounds, sites, counts = trace.runs()
    opened = np.maximum.accumulate(sites)[np.searchsorted(rounds, range(len(trace.ends)), "right") - 1] + 1
    history = dict(enumerate(zip(trace.ends, opened.tolist(), strict=True)))
    return Run(figures, *tables_of(design, np.column_stack([rounds, sites, counts]), history, curve))


def _alone(outcome: Outcome, scoring: Scoring) -> Run:
    result = outcome.result
    figures = outline(result)
    if result.has_model:
        figures |= fits_of(result, outcome.settings)
    if result.has_model and result.parts and not isinstance(result, Winners):
        figures |= {
            name: float(value)
            for name, value in scoring.metrics(result.contains(scoring.full.points)).items()
        }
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
            priced = setup.price(seed, False)
            priced.policy.save(policies / f"{seed}.json")
            run = capture_option(priced, {"seed": seed}, drawn=seed < lowest)
            lowest = min(lowest, seed)
            del run.result["error_rate"]
            bar.update()
            yield {"inputs": run.result.pop("inputs")}, [run]
