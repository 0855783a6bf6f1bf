"""The inputs and the outputs as columns of a table."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from adabatch._checks import Array
from adabatch._csv import write_csv
from adabatch._text import column_key
from adabatch.question.estimands.base import UNNAMED
from adabatch.records.question import Question
from adabatch.space.domain import Domain
from adabatch.tables.reader import Table, read_table

RESERVED = ("id", "seed", "probability", "in_set", "y", "mean", "count", "sd")


def heading(output: str) -> str:
    return output or "y"


def summary_headings(output: str, question: Question) -> tuple[str, str]:
    """Those of an output's mean and sd."""
    return ("mean", "sd") if question.outputs == [output] else (f"{output} mean", f"{output} sd")


def check_names(question: Question) -> None:
    """Refuse names that a table could not tell from its other columns."""
    reserved = [name for name in RESERVED if name != "y" or UNNAMED in question.outputs]
    taken = {*map(column_key, reserved)}
    for name in [*question.domain.names, *question.outputs]:
        if column_key(name) in taken:
            raise ValueError(
                f"An input or an output cannot be called {name!r} here: "
                f"tables use {', '.join(reserved)} themselves."
            )
    if both := set(question.outputs) & set(question.domain.names):
        raise ValueError(f"{both.pop()!r} names both an input and an output: rename one.")


def read_points(path: str, domain: Domain, needed: bool, **options: Any) -> tuple[Table, Array]:
    """A table, and its `n x d` points with NaN where it has none. A fixed input may always be left out."""
    inputs = dict(zip(domain.names, domain.inputs, strict=True))
    required = [name for name, entry in inputs.items() if needed and entry.size > 1]
    options |= {
        "required": [*required, *options.get("required", ())],
        "optional": [*inputs, *options.get("optional", ())],
    }
    choices = {name: entry.kind for name, entry in inputs.items() if isinstance(entry.kind, tuple)}
    table = read_table(path, inputs=domain.names, choices=choices, **options)
    absent = {
        name: np.full(len(table), entry.low if entry.size == 1 else np.nan) for name, entry in inputs.items()
    }
    return table, np.column_stack([table.columns.get(name, absent[name]) for name in inputs])


def cells(column: np.ndarray) -> list[Any]:
    """A column's values, with an empty cell for NaN."""
    return [None if value != value else value for value in column.tolist()]


def print_csv(header: Sequence[str], rows: Iterable[Sequence[object]], domain: Domain) -> None:
    if hasattr(sys.stdout, "reconfigure"):
        # Excel reads UTF-8 as such only after a byte-order mark, which other programs are better without.
        text = [
            *header,
            *(str(value) for entry in domain.inputs if isinstance(entry.kind, tuple) for value in entry.kind),
        ]
        sys.stdout.write("" if "".join(text).isascii() else "\ufeff")
    write_csv(sys.stdout, header, rows)
