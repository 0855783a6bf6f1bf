"""One Hydra job: build what the config names, run it, store it, and say what happened."""

import json
import sys
import time
import traceback
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf

from adabatch import bermudan
from adabatch._checks import flag, whole
from adabatch._device import parse_device
from adabatch._errors import UsageError, mistakes
from adabatch._secrets import masked
from adabatch.answers.summary import decision, set_in_words
from adabatch.experiments.folder import changes, finished_run, start, taken
from adabatch.experiments.labels import GROUPS, labels_of, variables_in
from adabatch.experiments.objects import build, check_keys, kind_of, level_set
from adabatch.experiments.yaml_traps import traps
from adabatch.problems import Problem
from adabatch.records.journal import JournalError
from adabatch.records.question import KEYWORDS, LIMITS
from adabatch.reporting.capture import capture, capture_option
from adabatch.reporting.runs import FORMAT_VERSION, Run, write_run
from adabatch.simulators import SimulatorError
from adabatch.simulators.runner import Runner
from adabatch.study.driver import drive
from adabatch.study.study import Study

_SHARED = ("budget", "initial_sites", "initial_replicates", "refit_every", "seed", "device")
_UNUSED = {
    "builder": {"pricing", "truth", "vectorized", "timeout"},
    "function": {"pricing", "timeout"},
    "command": {"pricing", "catch"},
    "option": {"workers", "journal", "known_noise", "truth", "vectorized", "catch", "timeout", "overlap"}
    | set(KEYWORDS) - {*_SHARED, *GROUPS},
}
_HISTORY_POINTS = 4096


def run_job(composed: Any, base: Any) -> None:
    """Run the composed config. `base` is the primary one, which lists the valid keys."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    # The user's own modules are in the working folder, or beside their configs.
    added = [source.path for source in hydra.runtime.config_sources if source.provider == "command-line"]
    sys.path.extend(path for path in (hydra.runtime.cwd, *added) if path not in sys.path)
    variables = variables_in(composed)
    try:
        run, headline = _finish(composed, base, hydra, folder)
    except Exception as error:
        message = masked(str(error), variables)
        # Hydra reports only a sweep's first failure, and only at its end.
        if hydra.mode == RunMode.MULTIRUN:
            print(f"failed: {' '.join(message.split())}\n  files       {folder}", flush=True)
        if isinstance(error, UsageError):
            error.args = (message,)
        raise
    result = run.result
    print(
        f"{result['scheme']} with {result['model']} on {result['problem']}, seed {result['seed']}",
        *headline,
        f"files       {folder}",
        sep="\n  ",
        flush=True,
    )


def _finish(composed: Any, base: Any, hydra: Any, folder: Path) -> tuple[Run, list[str]]:
    """The folder's run, made now unless it was finished before, and what to say of it."""
    labels = labels_of(composed, hydra)
    config: Any = OmegaConf.to_container(composed, resolve=True)
    if (earlier := finished_run(folder)) is not None:
        if not (differences := changes(earlier, labels)):
            return earlier, [
                "skipped     it finished earlier, and is kept. To run it anew, delete its folder."
            ]
        # With its journal a run may go further, which loses nothing of it.
        limits = {key.rpartition(".")[2] for key in differences} <= set(LIMITS)
        if not (limits and config["journal"] and Path(config["journal"]).exists()):
            raise taken(folder, differences)
    else:
        start(folder, labels, composed, hydra)
    variables = variables_in(composed)
    try:
        keywords, kind = _checked(config, base, labels, hydra)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _warn(str(message))
            if kind == "option":
                run, headline = _price(config, keywords, labels, folder)
            else:
                run, headline = _estimate(config, keywords, labels, folder, variables, earlier)
        (folder / "error.txt").unlink(missing_ok=True)
        if earlier is not None:
            start(folder, labels, composed, hydra)
        write_run(folder, run)
    except Exception:
        if earlier is None:
            (folder / "error.txt").write_text(masked(traceback.format_exc(), variables), encoding="utf-8")
        raise
    return run, [*headline, *_spent(run.result, kind)]


def _checked(
    config: dict[str, Any], base: Any, labels: dict[str, Any], hydra: Any
) -> tuple[dict[str, Any], str]:
    """The keywords that a study and an option share, and the problem's kind. It completes the labels."""
    with mistakes(ValueError, TypeError):
        check_keys(config, [*base, *GROUPS])
        for section in ("problem", "pricing"):
            check_keys(config[section], base[section], f"{section}.")
        check_keys(config["acquisition"], ("name", "rho"), "acquisition.")
        check_keys(config["optimizer"], ("name", "candidates"), "optimizer.")
        torch.set_num_threads(whole(config["threads"], "threads"))
        keywords = {name: config[name] for name in _SHARED}
        keywords |= {name: build(config[name], name) for name in ("scheme", "model")}
        labels["device"] = str(parse_device(config["device"]))
        if config["progress"] is not None:
            flag(config["progress"], "progress")
        kind = kind_of(config["problem"])
    for file in _config_files(hydra):
        _warn_of_traps(file, file.stat().st_mtime_ns)
    labels["unused"] = _unused(labels, keywords["scheme"], kind)
    return keywords, kind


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


def _config_files(hydra: Any) -> list[Path]:
    names = [hydra.job.config_name, *(f"{group}/{name}" for group, name in hydra.runtime.choices.items())]
    files = {
        Path(source.path, f"{name}".removesuffix(".yaml") + ".yaml").resolve()
        for source in hydra.runtime.config_sources
        for name in names
    }
    return sorted(filter(Path.is_file, files))


@cache
def _warn(message: str) -> None:
    print("warning:", message, file=sys.stderr)


@cache
def _warn_of_traps(file: Path, _changed: int) -> None:
    for trap in traps(file):
        _warn(trap)


def _unused(labels: dict[str, Any], scheme: Any, kind: str) -> list[str]:
    """The overridden keys that change nothing, each with a warning."""
    users = {}
    for key in labels["overrides"]:
        head = key.partition(".")[0]
        ignored = head in ("c_bt", "T_sim", "acquisition", "optimizer") and not hasattr(scheme, head)
        if ignored or (key == "refit_every" and scheme.multi_site):
            users[key] = labels["scheme"]
        if {head, key.removeprefix("problem.")} & _UNUSED[kind]:
            users[key] = labels["problem"]
    for key, user in users.items():
        _warn(f"{user} does not use {key}, so it changes nothing in these runs.")
    return list(users)


class _History:
    """The seconds and the error rate at the end of each round, without the time that scoring takes."""

    def __init__(self, known: Problem | None) -> None:
        self._scorer = known and known.scorer(_HISTORY_POINTS)
        self.rows: dict[int, tuple[float, float]] = {}
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    def __call__(self, study: Study) -> None:
        if (belief := study.loop.planner.search.latest) is None:
            return
        seconds = self.seconds
        error = self._scorer.error_rate(belief.contains) if self._scorer else np.nan
        self.rows[study.loop.calls.rounds - 1] = seconds, error
        self._start = time.perf_counter() - seconds


def _estimate(
    config: dict[str, Any],
    keywords: dict[str, Any],
    labels: dict[str, Any],
    folder: Path,
    variables: dict[str, str],
    earlier: Run | None,
) -> tuple[Run, list[str]]:
    """`earlier` is the finished run that this one extends."""
    with mistakes(ValueError, TypeError, OSError):
        running, defining, known = level_set(config["problem"], variables)
        study = Study(**defining, **keywords, tolerance=config["tolerance"], journal=config["journal"])
        domain, overlap = study.loop.settings.domain, flag(config.get("overlap", False), "overlap")
        kinds = [entry.kind for entry in domain.inputs]
        runner = Runner(
            **running, names=domain.names, kinds=kinds, workers=config["workers"], device=labels["device"]
        )
        history, resumed_at = _History(known), study.calls
    if earlier is not None and resumed_at < earlier.result["calls"]:
        study.close()
        raise taken(folder, changes(earlier, labels))
    with mistakes(SimulatorError, JournalError), runner:
        result, in_simulator = drive(study, runner, config["progress"], history, overlap)
    seconds = history.seconds
    error_rate = known.scorer().error_rate(result.contains) if known and result.parts else None
    history.rows[result.rounds] = seconds, np.nan if error_rate is None else error_rate
    figures = {"error_rate": error_rate, "seconds": seconds, "simulator_seconds": in_simulator}
    if resumed_at:
        figures, history.rows = _after(earlier, resumed_at, figures, history.rows)
    run = capture(result, labels | figures, history.rows, known.truth if known else None)
    if not result.has_model:
        messages = result.check().messages if result.parts else []
        lines = result.own_findings() or decision(result, result.own_pick)
        return run, [*lines, *(f"check       {message}" for message in messages)]
    settings, models = (
        study.loop.settings,
        {part.goal.estimand: part.model for part in result.parts + result.unlimited},
    )
    saved = [models[goal.estimand].saved() for goal in settings.asked or settings.modelled]
    fitted = {"format_version": FORMAT_VERSION, "hyperparameters": saved[0], "others": saved[1:]}
    (folder / "hyperparameters.json").write_text(json.dumps(fitted), encoding="utf-8")
    measured = "unknown" if error_rate is None else f"{error_rate:.3g}"
    headline = decision(result, result.own_pick)
    if result.parts:
        headline += [
            set_in_words(result),
            f"error rate  {measured} (its own estimate: {result.expected_error():.2g})",
        ]
    return run, [*headline, *(f"check       {message}" for message in result.check().messages)]


def _after(
    earlier: Run | None, calls: int, figures: dict[str, Any], rows: dict[int, tuple[float, float]]
) -> tuple[dict[str, Any], dict[int, tuple[float, float]]]:
    """The figures and the history of a run that was resumed at so many calls, with those of its earlier part.

    If that part's time is not known there is none, as the rest alone would mislead a comparison.
    """
    before = earlier.result if earlier and earlier.result["calls"] == calls else {}
    spent = {key: before.get(key) or np.nan for key in ("seconds", "simulator_seconds")}
    rows = {index: (seconds + spent["seconds"], error) for index, (seconds, error) in rows.items()}
    if earlier is not None:
        columns = (earlier.history[key].tolist() for key in ("round", "seconds", "error_rate"))
        rows |= {index: (seconds, error) for index, seconds, error in zip(*columns, strict=True)}
    totals = {key: None if np.isnan(seconds) else figures[key] + seconds for key, seconds in spent.items()}
    return figures | totals, rows


def _price(
    config: dict[str, Any], keywords: dict[str, Any], labels: dict[str, Any], folder: Path
) -> tuple[Run, list[str]]:
    with mistakes(ValueError, TypeError):
        option = build(config["problem"]["option"], "problem.option")
        sites, replicates = keywords["initial_sites"], keywords["initial_replicates"]
        from_problem = not {"initial_sites", "initial_replicates"} & set(labels["overrides"])
        if (
            from_problem
            and sites
            and replicates
            and 3 * sites * replicates > whole(keywords["budget"], "budget")
        ):
            keywords |= {"initial_sites": None, "initial_replicates": None}
        priced = bermudan.price(option, **keywords, **config["pricing"], progress=config["progress"])
    priced.policy.save(folder / "policy.json")
    headline = [f"value       {priced.value:.4f} (standard error {priced.std_error:.4f})"]
    if priced.upper_bound is not None:
        headline.append("bracket     {:.4f} to {:.4f}".format(*priced.bracket))
    return capture_option(priced, labels), headline
