"""Warnings about a file whose rows may not be finished calls, with the flags to add."""

import shlex
from typing import Any

import numpy as np

from adabatch._checks import Array, BoolArray
from adabatch._logs import steps, unfinished
from adabatch._text import column_key
from adabatch._warnings import warn
from adabatch.tables.reader import Table

_AGAIN = "tell the file to a new study with"


def warn_of_log(
    table: Table, points: Array, own: BoolArray, usable: BoolArray, options: dict[str, Any]
) -> None:
    """
    Args:
        own: Flags for the rows that were taken as single calls, and not as answers to ids.
        usable: Flags for those that have an output.
    """
    own = own & np.isnan(table.columns.get("id", np.nan))  # An export gives each call an id of its own.
    labels = {name: column[own] for name, column in table.labels.items()}
    if options["run"] is None and (sign := steps(points[own], labels)):
        column = shlex.quote(sign.run) if sign.run else "COLUMN"
        warn(
            f"{table.source}: {sign.words}, but each row was counted as a call. If a run has several rows, "
            f"{_AGAIN} --run {column} for their mean, and --last too for the last alone."
            + ("" if sign.run else " COLUMN numbers the runs; if each setting has one run, name any input.")
        )
    chosen = column_key(options["where"] or "")
    for words, name, values in unfinished(table.labels, usable):
        # A condition that names the column and its marks has taken them into account.
        if not all(column_key(text) in chosen for text in (name, *values)):
            test = f"`{name}` not in ({', '.join(map(_constant, values))})"
            test = test.replace("`", "", 2) if name.isidentifier() else test
            warn(
                f"{table.source}: {words}. Those outputs were counted. If their runs were cut short, "
                f"{_AGAIN} --where {shlex.quote(test)}."
            )


def _constant(value: str) -> str:
    return value if value.isdigit() else f'"{value}"'
