"""From runs to the report's files, and to plain rows."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from adabatch._checks import number
from adabatch.reporting import _sheets
from adabatch.reporting._differences import contests, refuse_an_absent
from adabatch.reporting._gallery import exhibits
from adabatch.reporting._groups import IDENTITY, organize, swept_keys
from adabatch.reporting._page import PAGE_OPENING, Page, lone_run
from adabatch.reporting._paper import Paper
from adabatch.reporting._profiles import profiles
from adabatch.reporting._search import Failure, find_runs
from adabatch.reporting._summary import SUMMARY_OPENING, write_summary
from adabatch.reporting.runs import Run
from adabatch.reporting.seeds import columns_of
from adabatch.reporting.tables import DamagedError

_MOST_ILLUSTRATED = 8
_SINGLE_RUNS = 18


def read_runs(folder: Path | str) -> list[dict[str, Any]]:
    """A row for each seed of each setting in or under a folder, as `pandas.DataFrame` takes them.

    Each has `problem`, `scheme`, `model` and the swept keys, and then the columns of `runs.csv`. A key that
    a run does not use, or a figure that it does not have, is `None`. A seed that ran twice counts once.

    Raises:
        ValueError: If there is no run, or one is damaged.
    """
    runs, failures = _found(Path(folder))
    if damaged := [failure for failure in failures if failure.status == "unreadable"]:
        raise ValueError(f"{Path(folder, damaged[0].folder)}: {damaged[0].cause}")
    problems = organize(runs, [])
    keys = [*IDENTITY, *swept_keys(problems)]
    names = columns_of({"metrics": [name for problem in problems for name in problem.metrics]})
    names = [name for name in names if any(run.result.get(name) is not None for run in runs)]
    return [
        {key: group.given(key) for key in keys} | {name: run.result.get(name) for name in names}
        for problem in problems
        for group in problem.groups
        for run in group.runs
    ]


def _found(folder: Path) -> tuple[list[Run], list[Failure]]:
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder: give the output folder of a run or a sweep.")
    runs, failures = find_runs(folder)
    if not runs and not failures:
        raise ValueError(f"There are no runs to report on in {folder}: a run's folder holds a result.json.")
    return runs, failures


def write_report(
    path: Path | str,
    runs: Sequence[Run] | None = None,
    name: str | None = None,
    *,
    baseline: Mapping[str, Any] | None = None,
    target_error: float | None = None,
    paper: Path | str | None = None,
) -> Path:
    """Write `report.html`, which is self-contained, and `summary.csv`.

    Args:
        path: The folder to write in.
        runs: What to report on. By default, every run in or under `path`, failed ones too.
        name: Goes before the files' names and in the title, so that reports can share a folder.
        baseline: The setting that paired differences are taken from, such as `{"scheme": "FB"}`. By default,
            and for a problem that lacks it, the best.
        target_error: The error rate for the share of runs that reach it; by default each problem's median.
        paper: A folder that also gets each figure as a PDF, and each table as LaTeX and CSV.

    Returns:
        The path of `report.html`.

    Raises:
        ValueError: If there is no run to report on, the baseline matches no setting or several, or a file
            that would be replaced is not from an earlier report.
    """
    folder = Path(path)
    runs, failures = _found(folder) if runs is None else (list(runs), [])
    if not runs and not failures:
        raise ValueError("There are no runs to report on: runs is empty.")
    if target_error is not None and not 0 < number(target_error, "The target error") < 1:
        raise ValueError(f"The target error is {target_error}: give a share between 0 and 1, such as 0.02.")
    prefix = f"{name}." if name else ""
    summary, html = folder / f"{prefix}summary.csv", folder / f"{prefix}report.html"
    _refuse_to_replace(summary, SUMMARY_OPENING)
    _refuse_to_replace(html, PAGE_OPENING)
    problems = organize(runs, failures)
    if baseline:
        refuse_an_absent(baseline, problems)
    rivals = [contests(problem, baseline) for problem in problems]
    page = Page(name or folder.resolve().name, problems, failures)
    files = None if paper is None else Paper(Path(paper), html)
    outputs: list[Page | Paper] = [page] if files is None else [page, files]
    for exhibit in profiles(problems, target_error):
        for output in outputs:
            output.add_figure("", exhibit)
    room = 9 if files else min(9, max(2, _SINGLE_RUNS // max(1, len(problems))))
    for index, (problem, own) in enumerate(zip(problems, rivals, strict=True)):
        drawn = index < _MOST_ILLUSTRATED or files is not None
        page.begin(index, problem, own, drawn)
        for sheet in filter(None, [_sheets.results(problem), _sheets.differences(problem, own)]):
            for output in outputs:
                output.add_sheet(problem.name, sheet)
        if not drawn:
            page.add_note("For its figures, report on this problem's runs alone, or with --paper.")
            continue
        try:
            for exhibit in exhibits(problem, room):
                in_the_account = exhibit.name.startswith("Contour") and lone_run([problem]) is not None
                for output in outputs[in_the_account:]:
                    output.add_figure(problem.name, exhibit)
        except DamagedError as error:
            page.add_warning(f"The figures of single runs are left out, as {error}")
    if files is not None:
        files.write()
    folder.mkdir(parents=True, exist_ok=True)
    write_summary(summary, problems)
    html.write_text(page.text(), encoding="utf-8", errors="replace")
    return html


def _refuse_to_replace(path: Path, opening: re.Pattern[str]) -> None:
    """Raise if there is a file that does not begin as one of ours does."""
    if path.exists() and not opening.match(path.read_text("utf-8-sig", "replace")):
        raise ValueError(
            f"{path} is not a report as adabatch writes it, so it is left as it is. Rename or move it, "
            "and report again."
        )
