"""The table of means, standard errors and intervals, as a CSV file."""

import re
from collections.abc import Sequence
from pathlib import Path

from adabatch._csv import write_csv
from adabatch.reporting._groups import IDENTITY, Group, Problem, swept_keys
from adabatch.reporting._quantities import QUANTITIES
from adabatch.reporting.tables import strict

#: The header in every release. A table to which the user has added a column of figures does not match.
SUMMARY_OPENING = re.compile(
    r"problem,scheme,model,(.*,)?n,failed_runs(,([\w.:]+),\3_se(,\3_low,\3_high)?)+\n"
)


def write_summary(path: Path, problems: Sequence[Problem]) -> None:
    """Write a row for each setting; a cell is empty where nothing is known."""
    keys = [*IDENTITY, *swept_keys(problems)]
    quantities = list(dict.fromkeys([*QUANTITIES, *(name for own in problems for name in own.metrics)]))
    names = ["failed_calls" if quantity == "failed" else quantity for quantity in quantities]
    header = [
        *keys,
        "n",
        "failed_runs",
        *(name + end for name in names for end in ("", "_se", "_low", "_high")),
    ]

    def row(group: Group) -> list[object]:
        numbers = strict([x for quantity in quantities for x in group.estimate(quantity)[:4]])
        return [*map(group.settings.get, keys), len(group.runs), group.failed, *numbers]

    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        write_csv(file, header, [row(group) for problem in problems for group in problem.groups])
