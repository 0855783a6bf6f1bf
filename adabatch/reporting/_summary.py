"""The table of means, standard errors and intervals, as a CSV file."""

import re
from collections.abc import Sequence
from pathlib import Path

from adabatch._csv import write_csv
from adabatch.reporting._groups import IDENTITY, Group, Problem, is_unfinished, swept_keys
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
    groups = [group for problem in problems for group in problem.groups]
    picked = list(dict.fromkeys(name for group in groups for name in _pick(group)))
    header = [
        *keys,
        *picked,
        "n",
        "failed_runs",
        *(name + end for name in names for end in ("", "_se", "_low", "_high")),
    ]

    def row(group: Group) -> list[object]:
        numbers = strict([x for quantity in quantities for x in group.estimate(quantity)[:4]])
        return [
            *map(group.settings.get, keys),
            *map(_pick(group).get, picked),
            len(group.runs),
            group.failed,
            *numbers,
        ]

    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        write_csv(file, header, [row(group) for group in groups])


def _pick(group: Group) -> dict[str, object]:
    """The columns for the pick of a setting that has one run."""
    result = group.runs[0].result if len(group.runs) == 1 else {}
    if not (pick := result.get("pick")):
        return {}
    found = {f"pick.{name}": value for name, value in pick["setting"].items()}
    found |= {f"pick_{name}": pick.get(name) for name in ("cost", "bound", "probability")}
    standing = {"pick_confirmed": bool(pick.get("confirmed")), "pick_final": not is_unfinished(result)}
    return found | standing | {"pick_limits": result.get("question")}
