"""From runs to the report's two files."""

import re
from collections.abc import Sequence
from pathlib import Path

from adabatch.reporting._groups import organize
from adabatch.reporting._page import PAGE_OPENING, render
from adabatch.reporting._search import Failure, find_runs
from adabatch.reporting._summary import SUMMARY_OPENING, write_summary
from adabatch.reporting.runs import Run


def write_report(path: Path | str, runs: Sequence[Run] | None = None, name: str | None = None) -> Path:
    """Write `report.html`, which is self-contained, and `summary.csv`.

    Args:
        path: The folder to write in.
        runs: What to report on. By default, every run in or under `path`, failed ones too.
        name: Goes before the files' names and in the title, so that reports can share a folder.

    Returns:
        The path of `report.html`.

    Raises:
        ValueError: If there is no run to report on, or a file of one of those names is not an earlier report.
    """
    folder = Path(path)
    failures: list[Failure] = []
    if runs is None:
        if not folder.is_dir():
            raise ValueError(f"{folder} is not a folder: give the output folder of a run or a sweep.")
        runs, failures = find_runs(folder)
    if not runs and not failures:
        raise ValueError(f"There are no runs to report on in {folder}: a run's folder holds a result.json.")
    prefix = f"{name}." if name else ""
    summary = folder / f"{prefix}summary.csv"
    page = folder / f"{prefix}report.html"
    _refuse_to_replace(summary, SUMMARY_OPENING)
    _refuse_to_replace(page, PAGE_OPENING)
    problems = organize(runs, failures)
    folder.mkdir(parents=True, exist_ok=True)
    write_summary(summary, problems)
    page.write_text(
        render(name or folder.resolve().name, problems, failures), encoding="utf-8", errors="replace"
    )
    return page


def _refuse_to_replace(path: Path, opening: re.Pattern[str]) -> None:
    """Raise if there is a file that does not begin as one of ours does."""
    if path.exists() and not opening.match(path.read_text("utf-8-sig", "replace")):
        raise ValueError(
            f"{path} is not a report as adabatch writes it, so it is left as it is. Rename or move it, "
            "and report again."
        )
