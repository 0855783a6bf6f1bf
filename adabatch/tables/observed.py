"""Tables in which no cell may be missing: observed values of random inputs, and measured truths."""

import os
from collections.abc import Iterable, Sequence

import numpy as np

from adabatch._checks import Array
from adabatch.tables.headers import is_numeric
from adabatch.tables.numerals import NOT_AVAILABLE, plain_spelling
from adabatch.tables.reader import Table, read_names, read_table

_MISSING = ("", "nan", "n/a", "#n/a", "null", *NOT_AVAILABLE)


def read_observed(path: str, names: Sequence[str]) -> Array:
    """`n x d` numbers, from the columns with these names."""
    table = read_table(path, required=names)
    _refuse_gaps(table, names)
    return np.column_stack([table.columns[name] for name in names])


def read_whole(path: str | os.PathLike[str]) -> tuple[dict[str, Array], dict[str, list[str]]]:
    """Every column, and the choices that some of them index: those, before the last, with no number."""
    if len(names := read_names(path)) < 2:
        raise ValueError(
            f"{path} has only the column {names[0]!r}: it needs the inputs, and then the output."
        )
    texts = {name: set(labels) for name, labels in read_table(path, required=names[-1:]).labels.items()}
    words = {name: own for name, own in texts.items() if not any(is_numeric(plain_spelling(t)) for t in own)}
    choices = {
        name: sorted(t for t in own if plain_spelling(t) not in _MISSING) for name, own in words.items()
    }
    table = read_table(path, required=names, choices={name: own for name, own in choices.items() if own})
    _refuse_gaps(table, names)
    if not len(table):
        raise ValueError(f"{table.source} has no rows under its header.")
    return {name: table.columns[name] for name in names}, choices


def _refuse_gaps(table: Table, names: Iterable[str]) -> None:
    for name in names:
        if table.blank[name].any():
            raise ValueError(f"{table.where(int(table.blank[name].argmax()), name)} is empty.")
