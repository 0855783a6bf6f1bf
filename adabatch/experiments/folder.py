"""Taking a folder for a job, without harm to what it holds."""

import json
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from adabatch._errors import UsageError
from adabatch.experiments.labels import deciding
from adabatch.reporting.runs import FORMAT_VERSION, read_result, replace_file

_ADVICE = "Name another folder, or delete this one."
# All that a job may write.
_FILES = (
    "started.json",
    "result.json",
    "error.txt",
    "design.csv",
    "allocations.csv",
    "history.csv",
    "runs.csv",
    "fits.jsonl",
    "policies",
    "hyperparameters.json",
    "policy.json",
    "surface.json",
    "contour.png",
    ".hydra/config.yaml",
)


def finished_result(folder: Path, hydra: Any) -> dict[str, Any] | None:
    """The `result.json` of the run that the folder holds, if any.

    Raises:
        UsageError: If it holds a file that a job would replace, and that no job wrote.
    """
    if (folder / "result.json").exists():
        try:
            return read_result(folder)
        except ValueError as error:
            raise UsageError(f"{error} It is left as it is. {_ADVICE}") from None
    # If asked to, Hydra has just written its own files.
    present = [
        name for name in _FILES if (folder / name).exists() and Path(name).parts[0] != hydra.output_subdir
    ]
    if present and not _was_started(folder):
        raise UsageError(
            f"{folder / present[0]} is not from a run, so it is left as it is. Name another folder."
        )
    return None


def _was_started(folder: Path) -> bool:
    try:
        return "format_version" in json.loads((folder / "started.json").read_text("utf-8"))
    except (OSError, ValueError, TypeError):
        return False


def changes(earlier: dict[str, Any], labels: dict[str, Any]) -> dict[str, str]:
    """For each setting in which a job differs from an earlier run, that difference in words."""
    old, new = deciding(earlier.get("settings") or {}), deciding(labels["settings"])
    keys = sorted(old.keys() | new.keys(), key=lambda key: (key.count("."), key))
    found = {key: f"{key}={old.get(key)}, not {new.get(key)}" for key in keys if old.get(key) != new.get(key)}
    if "seed" in found and None in (old.get("seed"), new.get("seed")):
        found["seed"] = "seeds=, not one seed" if "seeds" in earlier else "one seed, not seeds="
    return found


def taken(folder: Path, differences: dict[str, str]) -> UsageError:
    return UsageError(f"{folder} holds a finished run with {next(iter(differences.values()))}. {_ADVICE}")


def start(folder: Path, labels: dict[str, Any], config: Any, hydra: Any) -> None:
    """Say what is about to run, also in the files from which Hydra repeats a run.

    Hydra itself would write those before the job could look at the folder.
    """
    started = {"format_version": FORMAT_VERSION} | {key: labels[key] for key in ("settings", "overrides")}
    replace_file(folder / "started.json", json.dumps(started, indent=1))
    saved = folder / ".hydra"
    saved.mkdir(exist_ok=True)
    OmegaConf.save(config, saved / "config.yaml")
    OmegaConf.save({"hydra": hydra}, saved / "hydra.yaml")
    OmegaConf.save(hydra.overrides.task, saved / "overrides.yaml")
