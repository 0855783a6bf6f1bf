"""The report's tables, before they take the form of HTML, LaTeX or CSV."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from statistics import median
from typing import NamedTuple

from adabatch.reporting._differences import Contest
from adabatch.reporting._groups import Group, Problem, short, timing_notes, varies
from adabatch.reporting._quantities import QUANTITIES, title
from adabatch.reporting._statistics import Estimate

_INTERVALS = (
    "Brackets hold 95% intervals: the studentised bootstrap's over seeds, or Student's t where that is "
    "wider, or the seeds are under 5 or over 2,000."
)
# After the metrics, in this order.
_LATER = ("sites", "rounds", "calls", "seconds", "cpu_seconds", "volume", "inside", "true_volume")
_MOST_DECIMALS = 8
_LESSER = ("rounds", "calls", "cpu_seconds", "std_error")


class Count(NamedTuple):
    """The runs that have a result, and those that have none."""

    done: int
    failed: int = 0


#: A bare float is a p-value.
Cell = str | Count | Estimate | float


@dataclass(frozen=True)
class Sheet:
    """
    Attributes:
        name: For its files.
        columns: Each one's key, as a CSV file names it, and its title.
        keys: How many of them, from the first, are settings.
    """

    name: str
    caption: str
    columns: list[tuple[str, str]]
    keys: int
    rows: list[list[Cell]]

    def narrowed(self) -> "Sheet":
        """For a printed page: without lesser or constant columns, and with intervals only for the scores."""
        texts = [{row[index] for row in self.rows} for index in range(self.keys)]
        constant = [index > 0 and len(own) == 1 for index, own in enumerate(texts)]
        kept = [not flag for flag in constant] + [key not in _LESSER for key, _ in self.columns[self.keys :]]
        moved = [
            f"{name}: {self.rows[0][i]}. " for i, (_, name) in compress(enumerate(self.columns), constant)
        ]

        def bare(key: str, cell: Cell) -> Cell:
            return cell._replace(low=math.nan) if isinstance(cell, Estimate) and key in _LATER else cell

        keys = [key for key, _ in self.columns]
        rows = [list(compress(map(bare, keys, row), kept)) for row in self.rows]
        columns = list(compress(self.columns, kept))
        return Sheet(self.name, "".join(moved) + self.caption, columns, self.keys - len(moved), rows)


def results(problem: Problem) -> Sheet:
    """A row for each setting."""
    groups, keys = problem.groups, ["scheme", "model", *problem.keys]
    known = [
        name for name in dict.fromkeys([*problem.metrics, *QUANTITIES]) if any(g.values(name) for g in groups)
    ]
    hidden = {"expected_error"} if "error_rate" in known else set()
    if all(group.values("inside") for group in groups if group.runs):
        hidden.add("volume")
    if not any(any(group.values("failed")) for group in groups):
        hidden.add("failed")
    in_order = [name for name in known if name not in _LATER] + [name for name in _LATER if name in known]
    shown = [name for name in in_order if name not in hidden]
    rows: list[list[Cell]] = [
        [*map(group.text, keys), Count(len(group.runs), group.failed), *map(group.estimate, shown)]
        for group in groups
    ]
    notes = _describe_set(groups) + _fixed(problem)
    if any(len(group.runs) > 1 for group in groups):
        notes.append(f"Means over n seeds. {_INTERVALS}")
    if "coverage" in shown:
        notes.append(
            "Coverage is the share of runs whose interval holds the true volume, with Wilson's interval."
        )
    notes += timing_notes(groups)
    if "value" in shown:
        notes.append("Sites, rounds and calls are means over the dates.")
    elif "expected_error" in shown:
        notes.append(
            "The truth is unknown: the expected error is the model's own estimate of its error rate."
        )
    columns = [*((key, short(key)) for key in keys), ("n", "n"), *((name, title(name)) for name in shown)]
    return Sheet("results", " ".join(notes), columns, len(keys), rows)


def differences(problem: Problem, contests: Sequence[Contest]) -> Sheet | None:
    """A row for each setting that shares two seeds or more with its baseline."""
    keys = ["scheme", "model", *problem.keys]
    named = dict.fromkeys([*(contest.quantity for contest in contests), *problem.metrics])
    compared = [name for name in named if sum(bool(group.values(name)) for group in problem.groups) > 1]
    rows: list[list[Cell]] = []
    for contest in contests:
        found = {name: contest.differences(name) for name in compared}
        for group in problem.groups:
            if group in found[contest.quantity] and (pairs := found[contest.quantity][group][0].n) > 1:
                against = problem.name_of(contest.baseline, contest.ranked)
                figures = (cell for name in compared for cell in found[name][group])
                rows.append([*map(group.text, keys), against, Count(pairs), *figures])
    if not rows:
        return None
    columns = [*((key, short(key)) for key in keys), ("baseline", "Baseline"), ("pairs", "Pairs")]
    for name in compared:
        columns += [(f"{name}_difference", f"Δ {title(name)}"), (f"{name}_p", "p")]
    caption = (
        f"Δ is each setting less its baseline, paired over the seeds that they share. {_INTERVALS} "
        "p is of the two-sided paired t-test, adjusted by Holm's method for the number of settings that "
        "share a baseline."
    )
    if not all(contest.named for contest in contests):
        caption += " A baseline that was not named is the best setting, so its adjustment counts every pair."
    return Sheet("differences", caption, columns, len(keys) + 1, rows)


def _fixed(problem: Problem) -> list[str]:
    groups, shown = problem.groups, ("problem", "comparison", "scheme", "model", *problem.keys)
    fixed = {
        key: g.text(key) for g in groups for key in g.overrides if key in g.settings and key not in shown
    }
    defining = ("problem.arguments.", "problem.noise_variance", "budget")
    own = [key for key in groups[0].settings if key.startswith(defining) and key not in shown]
    fixed |= {key: value for key in own if (value := groups[0].text(key)) != "null"}
    words = [f"{key}={value}" for key, value in fixed.items() if not varies(groups, key)]
    return [f"Fixed: {', '.join(words)}."] if words else []


def _describe_set(groups: Sequence[Group]) -> list[str]:
    """Sentences on the set that was sought, if all runs sought the same, and on a lone run's volume."""
    results = [run.result for group in groups for run in group.runs]
    sought = {(str(result.get("side")), result.get("threshold")) for result in results}
    if (
        len(sought) != 1
        or (len(results) == 1 and results[0].get("summary"))
        or results[0].get("threshold") is None
    ):
        return []
    ((side, threshold),) = sought
    notes = [f"The set is f {'≥' if side == 'above' else '≤'} {threshold:.10g}."]
    if results[0].get("family"):
        notes.append("Each seed has its own draw of the problem.")
    low, high = ((results[0].get("volume") or {}).get(end) for end in ("low", "high"))
    if len(results) == 1 and isinstance(low, int | float) and isinstance(high, int | float):
        notes.append(f"The credible interval of its volume is {low:.3g} to {high:.3g}.")
    return notes


def _decimals(cells: Iterable[Cell]) -> int | None:
    """For a column: to the second digit of half its typical interval, if it has any."""
    halves = [(own.high - own.low) / 2 for own in cells if isinstance(own, Estimate) and own.high > own.low]
    if not halves:
        return None
    # The narrowest still gets one digit.
    return max(0, 1 - math.floor(math.log10(median(halves))), -math.floor(math.log10(min(halves))))


def _written(key: str, cell: Cell, decimals: int | None, seeds: int) -> tuple[str, str]:
    """A cell's text, and what stands after it in small type. `seeds` is its row's count."""
    if isinstance(cell, str):
        return cell, ""
    if isinstance(cell, Count):
        return str(cell.done), f"of {cell.done + cell.failed}" if cell.failed else ""
    if not isinstance(cell, Estimate):
        return "–" if math.isnan(cell) else "< 0.001" if cell < 0.001 else f"{cell:.2g}", ""
    if not cell.n:
        return "–", ""
    among = f"(n = {cell.n})" if cell.n < seeds else ""
    if decimals is None or decimals > _MOST_DECIMALS:
        # The first digits of an option's value say little.
        form = ",.0f" if abs(cell.mean) >= 1000 else ".5g" if key in ("value", "upper_bound") else ".3g"
    else:
        form = f"z,.{decimals}f"
    interval = f"[{cell.low:{form}}, {cell.high:{form}}] " if cell.high > cell.low else ""
    return f"{cell.mean:{form}}", (interval + among).strip()


def lines(sheet: Sheet) -> list[list[tuple[str, str]]]:
    """Every cell's text, and its small type."""
    columns = [(key, _decimals(row[i] for row in sheet.rows)) for i, (key, _) in enumerate(sheet.columns)]

    def line(row: list[Cell]) -> list[tuple[str, str]]:
        seeds = next(cell.done for cell in row if isinstance(cell, Count))
        return [_written(key, cell, own, seeds) for (key, own), cell in zip(columns, row, strict=True)]

    return list(map(line, sheet.rows))
