"""Tables in which no cell may be missing: observed values of random inputs, and measured truths."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress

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
    labels = read_table(path, required=names[-1:]).labels
    choices = {name: words for name, own in labels.items() if (words := _words(path, name, set(own)))}
    table = read_table(path, required=names, choices=choices)
    _refuse_gaps(table, names)
    if not len(table):
        raise ValueError(f"{table.source} has no rows under its header.")
    return {name: table.columns[name] for name in names}, choices


def _words(path: str | os.PathLike[str], name: str, texts: set[str]) -> list[str]:
    """A column's distinct texts; none if it is meant to hold numbers, even if one of them is mistyped."""
    if any(is_numeric(plain_spelling(text)) for text in texts):
        return []
    with suppress(ValueError):
        read_table(path, required=[name])
        return []
    seen: dict[str, str] = {}
    for word in sorted(text for text in texts if plain_spelling(text) not in _MISSING):
        if (other := seen.setdefault(plain_spelling(word).rstrip("."), word)) != word:
            raise ValueError(f'{path}, column "{name}" has both {other!a} and {word!a}: spell them alike.')
    return list(seen.values())


def _refuse_gaps(table: Table, names: Iterable[str]) -> None:
    for name in names:
        if table.blank[name].any():
            raise ValueError(f"{table.where(int(table.blank[name].argmax()), name)} is empty.")
