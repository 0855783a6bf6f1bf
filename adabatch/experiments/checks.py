"""Refusing a config's mistakes before a run starts, and finding its keys that change nothing."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf

from adabatch._checks import flag, whole
from adabatch._config_keys import ignored
from adabatch._device import parse_device
from adabatch._errors import mistakes
from adabatch.experiments.labels import CONFIGS, GROUPS
from adabatch.experiments.metrics import Metrics
from adabatch.experiments.objects import (
    build,
    check_arguments,
    check_keys,
    criterion_node,
    kind_of,
    level_set,
)
from adabatch.experiments.yaml_traps import traps
from adabatch.records.question import KEYWORDS

_SHARED = ("budget", "initial_sites", "initial_replicates", "refit_every", "seed", "device")
_UNUSED = {
    "builder": {"pricing", "truth", "vectorized", "timeout"},
    "table": {"pricing", "truth", "vectorized", "timeout"},
    "function": {"pricing", "timeout"},
    "command": {"pricing", "catch"},
    "option": {"workers", "journal", "known_noise", "truth", "vectorized", "catch", "timeout", "overlap"}
    | set(KEYWORDS) - {*_SHARED, *GROUPS},
}


@cache
def _known_keys() -> Any:
    return OmegaConf.to_container(OmegaConf.load(CONFIGS / "config.yaml"))


def checked(config: dict[str, Any], labels: dict[str, Any], hydra: Any) -> tuple[dict[str, Any], str]:
    """The keywords that a study and an option share, and the problem's kind. It completes the labels."""
    with mistakes(ValueError, TypeError):
        check_keys(config, [*_known_keys(), *GROUPS])
        for section in ("problem", "pricing"):
            check_keys(config[section], _known_keys()[section], f"{section}.")
        if "_target_" not in config["acquisition"]:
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
            _refuse_traps(file, file.stat().st_mtime_ns)
    return keywords, kind


def check_names(config: dict[str, Any], seed: int, variables: dict[str, str]) -> None:
    """Raise for a metric, a criterion, an argument or a table that cannot serve."""
    problem, metrics = config["problem"], Metrics(config)
    check_keys(problem, _known_keys()["problem"], "problem.")
    kind = kind_of(problem)
    if problem.get("arguments") and kind != "builder":
        raise ValueError(f"problem.arguments are for a builder, but this problem has a {kind}.")
    if "_target_" in config["acquisition"]:
        criterion = build(criterion_node(config["acquisition"]), "acquisition")
        if isinstance(criterion, partial):
            check_arguments(criterion.func, criterion.keywords, "acquisition.")
    builds = kind in ("builder", "table")
    if builds or not metrics.are_default:
        has_truth = kind != "option" and level_set(problem, variables, seed)[2] is not None
        if not has_truth:
            metrics.refuse_without_truth()


def _config_files(hydra: Any) -> list[Path]:
    names = [hydra.job.config_name, *(f"{group}/{name}" for group, name in hydra.runtime.choices.items())]
    files = {
        Path(source.path, f"{name}".removesuffix(".yaml") + ".yaml").resolve()
        for source in hydra.runtime.config_sources
        for name in names
    }
    return sorted(filter(Path.is_file, files))


@cache
def _refuse_traps(file: Path, _changed: int) -> None:
    if found := list(traps(file)):
        raise ValueError(" ".join(found))


def unused(labels: dict[str, Any], scheme: Any, kind: str) -> dict[str, str]:
    """For each overridden key that changes nothing, what does not use it."""
    users, spare = {}, ignored(labels["settings"])
    for key in labels["overrides"]:
        if key in spare or (key == "refit_every" and scheme.multi_site):
            users[key] = labels["scheme"]
        if key == "seeds" and "seed" in labels["overrides"]:
            users[key] = "A job with a seed"
        if {key.partition(".")[0], key.removeprefix("problem.")} & _UNUSED[kind]:
            users[key] = labels["problem"]
    return users
