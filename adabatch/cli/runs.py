"""The rows of a log that belong to one run, as one call."""

from dataclasses import replace

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch._logs import groups
from adabatch.space.domain import Domain
from adabatch.tables.reader import Table


def run_numbers(table: Table, points: Array, run: str) -> IntArray:
    """For each row, from 0. Rows are one run if they share their inputs, their id and the column `run`."""
    if (empty := table.runs == "").any():
        raise ValueError(f"{table.where(int(empty.argmax()), run)} is empty: --run needs each row's run.")
    ids = table.columns.get("id", np.zeros(len(table)))
    return groups(np.column_stack([points, ids]), table.runs)


def by_run(table: Table, points: Array, domain: Domain, run: str, last: bool) -> tuple[Table, Array]:
    """A row for each run: its `last`, or else one with the mean of each output's cells that are not empty."""
    numbers = run_numbers(table, points, run)
    ends = len(table) - 1 - np.unique(numbers[::-1], return_index=True)[1]
    runs = table.take(ends)
    if last:
        return runs, points[ends]
    columns, blank = dict(runs.columns), dict(runs.blank)
    for name in table.columns.keys() - {"id", *domain.names}:
        filled = ~table.blank[name]
        counts = np.bincount(numbers[filled], minlength=len(ends))
        with np.errstate(invalid="ignore"):
            columns[name] = np.bincount(numbers[filled], table.columns[name][filled], len(ends)) / counts
        blank[name] = counts == 0
    return replace(runs, columns=columns, blank=blank), points[ends]
