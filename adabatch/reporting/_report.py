"""From runs to the report's two files."""

from collections.abc import Sequence
from pathlib import Path

from adabatch.reporting._groups import organize
from adabatch.reporting._page import render
from adabatch.reporting._search import Failure, find_runs
from adabatch.reporting._summary import write_summary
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
        ValueError: If there is no run to report on.
    """
    folder = Path(path)
    failures: list[Failure] = []
    if runs is None:
        if not folder.is_dir():
            raise ValueError(f"{folder} is not a folder: give the output folder of a run or a sweep.")
        runs, failures = find_runs(folder)
    if not runs and not failures:
        raise ValueError(f"There are no runs to report on in {folder}: a run's folder holds a result.json.")
    problems = organize(runs, failures)
    folder.mkdir(parents=True, exist_ok=True)
    prefix = f"{name}." if name else ""
    write_summary(folder / f"{prefix}summary.csv", problems)
    page = folder / f"{prefix}report.html"
    page.write_text(
        render(name or folder.resolve().name, problems, failures), encoding="utf-8", errors="replace"
    )
    return page
