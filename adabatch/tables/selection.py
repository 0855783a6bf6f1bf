"""The rows of a table for which a formula holds, such as `state == COMPLETE`."""

import ast
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from adabatch._text import column_key, same_name, some_of
from adabatch._warnings import warn
from adabatch.formulas.syntax import equated, levels, names_in, parse
from adabatch.formulas.values import evaluate
from adabatch.tables.headers import Header
from adabatch.tables.labels import LabelColumn
from adabatch.tables.numerals import CHUNK_ROWS, TRUTHS, Cell, Column, parse_number


class Selection:
    """A word in the formula that names no column is text. Text matches in any case or spacing."""

    def __init__(self, text: str, header: Header, outputs: Collection[str]) -> None:
        self._places = header.aliases()
        self._tree = parse(text, tuple(self._places))
        # An output's name that the file lacks is text, where a column is compared with it.
        borrowed = {name for name in outputs if not same_name(name, header.own_aliases())}
        for word, other in equated(self._tree):
            if (
                getattr(word, "id", None) in borrowed
                and getattr(other, "id", None) in self._places.keys() - borrowed
            ):
                self._places.pop(word.id, None)  # type: ignore[attr-defined]
        self._refuse_strangers([cell for cell in header.cells if cell])
        self._words = {
            word: TRUTHS.get(word.lower(), word) for word in names_in(self._tree) - self._places.keys()
        }
        #: The text that each column is compared with. The other columns are read as numbers.
        self._texts: dict[str, set[str]] = {}
        for column, other in equated(self._tree):
            value = self._words.get(other.id) if isinstance(other, ast.Name) else getattr(other, "value", 0)
            if isinstance(column, ast.Name) and column.id in self._places and isinstance(value, str):
                self._texts.setdefault(column.id, set()).add(value)

    def _refuse_strangers(self, headers: Collection[str]) -> None:
        """A word that is no column must be compared with one."""
        values = {word for word, other in equated(self._tree) if names_in(other) & self._places.keys()}
        names = [node for level in levels(self._tree) for node in level if isinstance(node, ast.Name)]
        strangers = [node.id for node in names if node.id not in self._places and node not in values]
        if strangers or not names:
            raise ValueError(
                f"{f'{strangers[0]!r} is' if strangers else 'it names'} no column. The columns are "
                f"{', '.join(headers)}. Text of more than one word needs quotes"
            )

    def choose(
        self, rows: Iterator[tuple[int, Sequence[Cell]]], source: str, decimal: str | None, marks: set[str]
    ) -> tuple[NDArray[np.bool_], str]:
        """A flag for each row; and how many are left out, with their text, or nothing if none are.

        Args:
            decimal: The decimal mark, if the user gave it.
            marks: The decimal marks that the kind of file suggests.
        """
        n, columns = self._read(rows, source, decimal, marks)
        spelt = {name: self._as_written(name, column) for name, column in columns.items()}
        flags = evaluate(self._tree, self._words | spelt)
        if flags.dtype != bool:
            raise ValueError("it is no condition, such as state == COMPLETE or converged == 1")
        if n and not flags.any():
            seen = "; ".join(f"{name} has {some_of(column.tolist())}" for name, column in columns.items())
            raise ValueError(f"it holds for no row of {source}, where {seen}")
        for name, texts in self._texts.items():
            if n and not texts & set(spelt[name]):
                warn(f"--where: {name} is never {some_of(sorted(texts))}. It has {some_of(columns[name])}.")
        flags = np.broadcast_to(flags, n)
        if flags.all():
            return flags, ""
        texts_left = [f"{name} is {some_of(columns[name][~flags], 'or')}" for name in self._texts]
        return flags, ", where ".join(filter(None, [f"{(~flags).sum():,}", " and ".join(texts_left)]))

    def _read(
        self, rows: Iterator[tuple[int, Sequence[Cell]]], source: str, decimal: str | None, marks: set[str]
    ) -> tuple[int, dict[str, np.ndarray]]:
        numbers: list[int] = []

        def where(name: str, index: int) -> str:
            return (
                f'{source}, row {numbers[index]}, column "{name}", which is compared with no text in quotes'
            )

        used = sorted(names_in(self._tree) & self._places.keys())
        labels = {name: LabelColumn() for name in used if name in self._texts}
        numeric = {n: Column(True, decimal, "failed", partial(where, n)) for n in used if n not in labels}
        while chunk := list(islice(rows, CHUNK_ROWS)):
            numbers += [number for number, _ in chunk]
            for name in used:
                (labels.get(name) or numeric[name]).extend([cells[self._places[name]] for _, cells in chunk])
        columns = {name: column.finish(column.marks or marks)[0] for name, column in numeric.items()}
        return len(numbers), columns | {name: column.finish() for name, column in labels.items()}

    def _as_written(self, name: str, column: np.ndarray) -> np.ndarray:
        """A column's text in the formula's spelling, and any numbers among it as numbers."""
        if not (texts := self._texts.get(name)):
            return column
        keys = {column_key(text): text for text in sorted(texts)}

        def written(cell: str) -> str | float:
            if cell in texts or column_key(cell) in keys:
                return cell if cell in texts else keys[column_key(cell)]
            return cell if (number := parse_number(cell, ".")) is None else number

        spelt = {cell: written(cell) for cell in set(column)}
        return np.array([spelt[cell] for cell in column], dtype=object)
