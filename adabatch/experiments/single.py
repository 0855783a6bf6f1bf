"""A job of one seed, whose folder gets all its answers and its picture."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from adabatch._checks import flag
from adabatch._errors import mistakes
from adabatch._provenance import provenance
from adabatch._stopwatch import Stopwatch
from adabatch.answers.result import Result
from adabatch.answers.summary import decision, objections, set_in_words
from adabatch.experiments.folder import changes, taken
from adabatch.experiments.metrics import added, lacking
from adabatch.experiments.scoring import Scoring
from adabatch.experiments.setup import Setup, fits_of
from adabatch.records.journal import JournalError
from adabatch.reporting.capture import capture, capture_option, outline
from adabatch.reporting.runs import FORMAT_VERSION, Run, replace_file, result_text
from adabatch.simulators import SimulatorError
from adabatch.study.driver import drive, runner_for, study_for
from adabatch.study.study import Study


def run_single(setup: Setup, earlier: Run | None) -> tuple[Run, list[str]]:
    """The run, and what to say of it. `earlier` is the finished run that it extends."""
    run, headline = _price(setup) if setup.kind == "option" else _estimate(setup, earlier)
    return run, [*headline, *_spent(run.result, setup.kind)]


def _spent(result: dict[str, Any], kind: str) -> list[str]:
    each = " a date" if kind == "option" else ""
    timing = "unknown, as the run was resumed from its journal"
    if result["seconds"] is not None:
        outside = result["seconds"] - result["simulator_seconds"]
        timing = f"{result['simulator_seconds']:.2f} s in the simulator, {outside:.2f} s outside it"
    return [
        "spent       {calls:,.0f} calls, {sites:,.0f} sites, {rounds:,.0f} rounds".format(**result) + each,
        f"time        {timing}",
    ]


class _History:
    """The seconds and the error rate at the end of each round, without the time that scoring takes."""

    def __init__(self, scoring: Scoring) -> None:
        self._scoring = scoring
        self.rows: dict[int, tuple[float, float]] = {}
        self.watch = Stopwatch()

    def __call__(self, study: Study) -> None:
        if study.loop.planner.search.latest is None:
            return
        seconds = self.watch.seconds
        with self.watch.paused():
            self.rows[study.loop.calls.rounds - 1] = seconds, self._scoring.error_so_far(study)


class _Ready:
    """All that a run needs, each part checked."""

    def __init__(self, setup: Setup) -> None:
        self._progress = setup.config["progress"]
        with mistakes(ValueError, TypeError, OSError):
            given, self.known = setup.level_set(setup.config["seed"])
            self._runner, self.study = runner_for(given), study_for(given)
            self._overlap = flag(setup.config.get("overlap", False), "overlap")
            self.scoring = Scoring(
                self.study.loop.settings, [self.known] if self.known else [], setup.metrics
            )

    def drive(self, history: _History | None = None) -> tuple[Result, float]:
        with mistakes(SimulatorError, JournalError), self._runner:
            return drive(self.study, self._runner, self._progress, history, self._overlap)


def add_metrics(setup: Setup, earlier: dict[str, Any]) -> list[str]:
    """Repeat a finished run for the metrics that it lacks, and change nothing else of it."""
    ready, names = _Ready(setup), lacking(setup.config, earlier)
    result, _ = ready.drive()
    scores = added(earlier, outline(result) | ready.scoring.of_result(result), names)
    replace_file(setup.folder / "result.json", result_text(setup.labels_after(earlier) | scores))
    return ["repeated    for the metrics that it lacked", *_scores(scores, names)]


def _scores(figures: dict[str, Any], names: Iterable[str]) -> list[str]:
    return [f"{name:<11} {figures[name]:.3g}" for name in names if name != "error_rate" and name in figures]


def _estimate(setup: Setup, earlier: Run | None) -> tuple[Run, list[str]]:
    ready = _Ready(setup)
    study, history, resumed_at = ready.study, _History(ready.scoring), ready.study.calls
    if earlier is not None and resumed_at < earlier.result["calls"]:
        study.close()
        raise taken(setup.folder, changes(earlier.result, setup.labels))
    result, in_simulator = ready.drive(history)
    seconds = history.watch.seconds
    times = {"seconds": seconds, "cpu_seconds": history.watch.cpu_seconds, "simulator_seconds": in_simulator}
    scores = ready.scoring.of_result(result) if ready.known else {}
    error_rate = scores.get("error_rate")
    history.rows[result.rounds] = seconds, np.nan if error_rate is None else error_rate
    figures = {"error_rate": None} | scores | times
    if resumed_at:
        figures, history.rows = _after(earlier, resumed_at, figures, history.rows)
    device = str(study.loop.settings.device)
    labels = setup.labels_after() | {"device": device} | provenance(device)
    run = capture(result, labels | figures, history.rows, setup.truth_to_draw(ready.known))
    if not result.has_model:
        messages = objections(result)
        lines = result.own_findings() or decision(result, result.own_pick)
        return run, [*lines, *(f"check       {message}" for message in messages)]
    fitted = {"format_version": FORMAT_VERSION} | fits_of(result, study.loop.settings)
    (setup.folder / "hyperparameters.json").write_text(json.dumps(fitted), encoding="utf-8")
    measured = "unknown" if error_rate is None else f"{error_rate:.3g}"
    headline = decision(result, result.own_pick)
    if result.parts:
        headline += [
            set_in_words(result),
            f"error rate  {measured} (its own estimate: {result.expected_error():.2g})",
            *_scores(scores, [] if setup.metrics.are_default else setup.metrics.names),
        ]
    return run, [*headline, *(f"check       {message}" for message in result.check().messages)]


def _after(
    earlier: Run | None, calls: int, figures: dict[str, Any], rows: dict[int, tuple[float, float]]
) -> tuple[dict[str, Any], dict[int, tuple[float, float]]]:
    """The figures and the history of a run that was resumed at so many calls, with those of its earlier part.

    If that part's time is not known there is none, as the rest alone would mislead a comparison.
    """
    before = earlier.result if earlier and earlier.result["calls"] == calls else {}
    spent = {key: before.get(key) or np.nan for key in ("seconds", "cpu_seconds", "simulator_seconds")}
    rows = {index: (seconds + spent["seconds"], error) for index, (seconds, error) in rows.items()}
    if earlier is not None:
        columns = (earlier.history[key].tolist() for key in ("round", "seconds", "error_rate"))
        rows |= {index: (seconds, error) for index, seconds, error in zip(*columns, strict=True)}
    totals = {key: None if np.isnan(seconds) else figures[key] + seconds for key, seconds in spent.items()}
    return figures | totals, rows


def _price(setup: Setup) -> tuple[Run, list[str]]:
    watch = Stopwatch()
    priced = setup.price(setup.config["seed"], setup.config["progress"])
    labels = setup.labels | provenance(setup.labels["device"]) | {"cpu_seconds": watch.cpu_seconds}
    priced.policy.save(setup.folder / "policy.json")
    headline = [f"value       {priced.value:.4f} (standard error {priced.std_error:.4f})"]
    if priced.upper_bound is not None:
        headline.append("bracket     {:.4f} to {:.4f}".format(*priced.bracket))
    return capture_option(priced, labels), headline
