"""One Hydra job: build what the config names, run it, store it, and say what happened."""

import sys
import traceback
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf

from adabatch._checks import flag, whole
from adabatch._device import parse_device
from adabatch._errors import UsageError, mistakes
from adabatch._secrets import masked
from adabatch._text import counted
from adabatch.experiments.folder import changes, finished_result, start, taken
from adabatch.experiments.labels import (
    GROUPS,
    has_many_seeds,
    labels_of,
    names_no_model,
    variables_in,
    with_its_model,
)
from adabatch.experiments.many import run_many
from adabatch.experiments.objects import build, check_keys, kind_of
from adabatch.experiments.setup import Setup
from adabatch.experiments.single import run_single
from adabatch.experiments.yaml_traps import traps
from adabatch.records.question import KEYWORDS, LIMITS
from adabatch.reporting import read_run
from adabatch.reporting.runs import write_run
from adabatch.seeds.many import parse_seeds

_SHARED = ("budget", "initial_sites", "initial_replicates", "refit_every", "seed", "device")
_UNUSED = {
    "builder": {"pricing", "truth", "vectorized", "timeout"},
    "function": {"pricing", "timeout"},
    "command": {"pricing", "catch"},
    "option": {"workers", "journal", "known_noise", "truth", "vectorized", "catch", "timeout", "overlap"}
    | set(KEYWORDS) - {*_SHARED, *GROUPS},
}


def run_job(composed: Any, base: Path) -> None:
    """Run the composed config. `base` is the file of the primary one, which lists the valid keys."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    # The user's own modules are in the working folder, or beside their configs.
    added = [source.path for source in hydra.runtime.config_sources if source.provider == "command-line"]
    sys.path.extend(path for path in (hydra.runtime.cwd, *added) if path not in sys.path)
    variables = variables_in(composed)
    try:
        lines = _finish(composed, base, hydra, folder)
    except Exception as error:
        message = masked(str(error), variables)
        # Hydra reports only a sweep's first failure, and only at its end.
        if hydra.mode == RunMode.MULTIRUN:
            print(f"failed: {' '.join(message.split())}\n  files       {folder}", flush=True)
        if isinstance(error, UsageError):
            error.args = (message,)
        raise
    print(*lines, f"files       {folder}", sep="\n  ", flush=True)


def _finish(composed: Any, base: Path, hydra: Any, folder: Path) -> list[str]:
    """Run what the folder lacks, and say what it holds."""
    composed = with_its_model(composed, hydra)
    labels = labels_of(composed, hydra)
    config: Any = OmegaConf.to_container(composed, resolve=True)
    title = "{scheme} with {model} on {problem}".format(**labels)
    many = has_many_seeds(composed, hydra)
    earlier = finished_result(folder, hydra)
    if earlier is None:
        start(folder, labels, composed, hydra)
    elif differences := changes(earlier, labels):
        # With its journal a run may go further, which loses nothing of it.
        only_limits = {key.rpartition(".")[2] for key in differences} <= set(LIMITS)
        if many or not (only_limits and config["journal"] and Path(config["journal"]).exists()):
            raise taken(folder, differences)
    elif not many:
        skipped = "skipped     it finished earlier, and is kept. To run it anew, delete its folder."
        return [f"{title}, seed {labels['seed']}", skipped]
    variables = variables_in(composed)
    try:
        keywords, kind = _checked(config, _keys_in(base), labels, hydra)
        if names_no_model(hydra) and keywords["model"] == "auto":
            del keywords["model"]  # So a journal keeps its own.
        setup = Setup(config, keywords, labels, kind, folder, variables)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _warn(masked(str(message), variables))
            if many:
                seeds = _seeds_of(composed)
                if earlier is not None:  # So that Hydra repeats them all.
                    every = sorted({*seeds, *earlier["seeds"]})
                    start(folder, labels, OmegaConf.merge(composed, {"seeds": every}), hydra)
                lines = [f"{title}, {counted(len(seeds), 'seed')}", *run_many(setup, seeds)]
            else:
                run, lines = run_single(setup, earlier and read_run(folder))  # type: ignore[arg-type]
                lines = [f"{title}, seed {labels['seed']}", *lines]
                if earlier is not None:
                    start(folder, labels, composed, hydra)
                write_run(folder, run)
    except Exception:
        if earlier is None:
            (folder / "error.txt").write_text(masked(traceback.format_exc(), variables), encoding="utf-8")
        raise
    (folder / "error.txt").unlink(missing_ok=True)
    return lines


@cache
def _keys_in(file: Path) -> Any:
    return OmegaConf.to_container(OmegaConf.load(file))


def _seeds_of(composed: Any) -> list[int]:
    one_job_each = "Give each seed a job of its own instead, as in -m 'seed=range(20)'."
    if composed.journal is not None:
        raise UsageError(f"A journal holds one study, so it cannot stand beside seeds. {one_job_each}")
    if "${seed}" in str(OmegaConf.to_container(composed)):
        raise UsageError(
            f"The config reads ${{seed}}, which would be the same for all the seeds. {one_job_each}"
        )
    with mistakes(ValueError, TypeError):
        return parse_seeds(composed.seeds)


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
            _refuse_traps(file, file.stat().st_mtime_ns)
    labels["unused"] = _unused(labels, keywords["scheme"], kind)
    return keywords, kind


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
def _refuse_traps(file: Path, _changed: int) -> None:
    if found := list(traps(file)):
        raise ValueError(" ".join(found))


def _unused(labels: dict[str, Any], scheme: Any, kind: str) -> list[str]:
    """The overridden keys that change nothing, each with a warning."""
    users = {}
    for key in labels["overrides"]:
        head = key.partition(".")[0]
        ignored = head in ("c_bt", "T_sim", "acquisition", "optimizer") and not hasattr(scheme, head)
        if ignored or (key == "refit_every" and scheme.multi_site):
            users[key] = labels["scheme"]
        if key == "seeds" and "seed" in labels["overrides"]:
            users[key] = "A job with a seed"
        if {head, key.removeprefix("problem.")} & _UNUSED[kind]:
            users[key] = labels["problem"]
    for key, user in users.items():
        _warn(f"{user} does not use {key}, so it changes nothing in these runs.")
    return list(users)
