"""Reading the runs in and under a folder, and why some have no result."""

import json
import os
import reprlib
from collections.abc import Callable, Set
from dataclasses import dataclass
from functools import cache, partial
from itertools import dropwhile
from pathlib import Path
from typing import Any

from adabatch._text import counted
from adabatch.reporting.runs import Run, read_result, read_single, read_table
from adabatch.reporting.seeds import read_results, read_seed, read_tables

_SIGNS = {"result.json", "started.json", "error.txt", ".hydra"}


@dataclass(frozen=True)
class Failure:
    """A run without a usable result.

    Attributes:
        folder: Where it is, from the folder that was searched.
        status: "failed", "unfinished" or "unreadable".
        cause: What is known of why.
        started: Its `settings` and `overrides`, if it recorded them.
        runs: How many seeds it stands for.
    """

    folder: str
    status: str
    cause: str
    started: dict[str, Any]
    runs: int = 1


def read_run(folder: Path | str, seed: int | None = None) -> Run:
    """Load a run's folder or, from a folder of many seeds, one seed's run.

    Raises:
        ValueError: If a file is missing or damaged, a newer version of adabatch wrote the folder, or it does
            not hold that seed.
    """
    folder = Path(folder)
    result = read_result(folder)
    results: dict[Any, Any] = (
        read_results(folder, result) if "seeds" in result else {result.get("seed"): result}
    )
    found = [own for own in results if seed in (None, own)]
    if len(found) != 1:
        raise ValueError(
            f"{folder} holds the seeds {reprlib.repr(list(results))}: name one of them, as in "
            "read_run(folder, seed=0)."
        )
    return read_seed(folder, results, found[0]) if "seeds" in result else read_single(folder, result)


class _Outline(Run):
    """A run's result and history. The rest is read on demand, as a report draws only a few single runs."""

    def __init__(self, result: dict[str, Any], history: dict[str, Any], whole: Callable[[], Run]) -> None:
        self.result, self.history, self._whole = result, history, cache(whole)

    design = property(lambda self: self._whole().design)
    allocations = property(lambda self: self._whole().allocations)
    surface = property(lambda self: self._whole().surface)


def _runs_in(folder: Path, result: dict[str, Any]) -> list[Run]:
    if "seeds" not in result:
        return [_Outline(result, read_table(folder, "history", result), partial(read_single, folder, result))]
    results = read_results(folder, result)
    histories = read_tables(folder, "history", results, results)
    return [
        _Outline(own, histories[seed], partial(read_seed, folder, results, seed))
        for seed, own in results.items()
    ]


def find_runs(root: Path) -> tuple[list[Run], list[Failure]]:
    """Read every run in or under a folder."""
    runs, failures = [], []
    for name, folders, files in os.walk(root):
        folder, present = Path(name), _SIGNS.intersection(folders + files)
        # Sorting by length first puts Hydra's job 2 before its job 10.
        folders.sort(key=lambda child: (len(child), child))
        trouble, lacking = _trouble(folder, present), 0
        if "result.json" in present:
            try:
                result = read_result(folder)
                runs += (found := _runs_in(folder, result))
                if (lacking := len(result.get("seeds", [0])) - len(found)) > 0:
                    trouble = trouble or ("unfinished", f"No result yet for {counted(lacking, 'seed')}.")
            except ValueError as error:
                trouble = "unreadable", str(error).removeprefix(f"{folder}{os.sep}")
        if trouble is not None:
            place = folder.relative_to(root).as_posix()
            failures.append(Failure(place, *trouble, _started(folder), max(lacking, 1)))
    return runs, failures


def _trouble(folder: Path, present: Set[str]) -> tuple[str, str] | None:
    """The status and the cause, if the folder's last run failed or did not finish."""
    # A run that succeeds removes error.txt, so one beside a result is from a later run.
    if "error.txt" in present:
        return "failed", _exception(_text(folder / "error.txt"))
    if present and "result.json" not in present:
        return "unfinished", "No result yet: it is still running, or it was stopped."
    return None


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError:
        return ""


def _exception(traceback: str) -> str:
    """What follows a traceback's last frame."""
    lines = traceback.strip().splitlines()
    last = max((i for i, line in enumerate(lines) if line.startswith('  File "')), default=0)
    message = (
        "\n".join(dropwhile(lambda line: line.startswith(" "), lines[last:])) or "No cause was recorded."
    )
    return message if len(message) <= 600 else message[:600] + "…"


def _started(folder: Path) -> dict[str, Any]:
    try:
        started = json.loads(_text(folder / "started.json"))
        return {"settings": dict(started["settings"]), "overrides": list(started.get("overrides") or [])}
    except (ValueError, TypeError, KeyError):
        return {}
