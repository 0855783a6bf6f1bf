"""The rows of a log that belong to one run, as one call."""

from dataclasses import replace

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch.cli.columns import heading
from adabatch.logs.log import groups
from adabatch.outputs.items import Items, are_items
from adabatch.records.question import Question
from adabatch.tables.reader import Table


def run_numbers(table: Table, points: Array, run: str) -> IntArray:
    """For each row, from 0. Rows are one run if they share their inputs, their id and the column `run`."""
    if (empty := table.runs == "").any():
        raise ValueError(f"{table.where(int(empty.argmax()), run)} is empty: --run needs each row's run.")
    ids = table.columns.get("id", np.zeros(len(table)))
    return groups(np.column_stack([points, ids]), table.runs)


def by_run(table: Table, points: Array, question: Question, run: str, last: bool) -> tuple[Table, Array]:
    """A row for each run: its `last`, or else one with the cells that are not empty as items."""
    numbers = run_numbers(table, points, run)
    ends = len(table) - 1 - np.unique(numbers[::-1], return_index=True)[1]
    runs = table.take(ends)
    if last:
        return runs, points[ends]
    order = np.argsort(numbers, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(numbers))[:-1])
    columns, blank, outputs = (
        dict(runs.columns),
        dict(runs.blank),
        {heading(name): name for name in question.outputs},
    )
    for key in table.columns.keys() - {"id", "count", *question.domain.names}:
        filled = [rows[~table.blank[key][rows]] for rows in members]
        name, empty = outputs.get(key, key), np.array([not len(rows) for rows in filled])
        cells = [table.columns[key][rows] for rows in filled if len(rows)]
        repeats = all((own == own[0]).all() for own in cells) and not are_items(name, question.told)
        limited = any(name in goal.outputs for goal in question.goals)
        # A run's own figure may stand on each of its rows. Items that tie have one value in every run.
        if repeats and (not limited or len({own[0] for own in cells if len(own) > 1}) > 1):
            columns[key] = np.array([table.columns[key][rows[0]] if len(rows) else np.nan for rows in filled])
            blank[key] = empty
            continue
        kept = question.with_items(
            {}, {name: [Items(table.columns[key][rows]) if len(rows) else None for rows in filled]}
        )
        columns |= {heading(own): np.asarray(values, float) for own, values in kept.items()}
        blank |= {heading(own): empty for own in kept}
    return replace(runs, columns=columns, blank=blank), points[ends]
