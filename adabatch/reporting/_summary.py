"""The table of means and standard errors, as a CSV file."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from adabatch._csv import write_csv
from adabatch.reporting._groups import IDENTITY, Group, Problem

QUANTITIES = {
    "error_rate": "Error rate",
    "value": "Option value",
    "sites": "Sites",
    "rounds": "Rounds",
    "calls": "Calls",
    "seconds": "Seconds",
    "expected_error": "Expected error",
    "volume": "Volume",
    "std_error": "Monte Carlo s.e.",
    "upper_bound": "Upper bound",
    "failed": "Failed calls",
    "f1": "F1",
    "inside": "Share inside",
    "cost": "Cost of the pick",
}
#: The header in every release. A table to which the user has added a column of figures does not match.
SUMMARY_OPENING = re.compile(r"problem,scheme,model,(.*,)?n,failed_runs(,(\w+),\3_se)+\n")


def write_summary(path: Path, problems: Sequence[Problem]) -> None:
    """Write a row for each setting; a cell is empty where nothing is known."""
    keys = [*IDENTITY, *dict.fromkeys(key for problem in problems for key in problem.keys)]
    names = ["failed_calls" if quantity == "failed" else quantity for quantity in QUANTITIES]
    header = [*keys, "n", "failed_runs", *(name + end for name in names for end in ("", "_se"))]

    def row(group: Group) -> list[object]:
        numbers = [None if math.isnan(x) else x for quantity in QUANTITIES for x in group.estimate(quantity)]
        return [*map(group.settings.get, keys), len(group.runs), group.failed, *numbers]

    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        write_csv(file, header, [row(group) for problem in problems for group in problem.groups])
