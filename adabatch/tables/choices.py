"""Cells to their places in a list of allowed values."""

import math
import unicodedata
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from adabatch._csv import unprotect
from adabatch.tables.numerals import (
    NOT_AVAILABLE,
    Cell,
    Unreadable,
    other_causes,
    parse_number,
    plain_spelling,
)

# A spreadsheet saves a fraction to CSV as it shows it, with about nine digits.
_ROUNDING = 1e-8


class ChoiceColumn:
    """A column's indices into `values`, gathered piece by piece.

    Args:
        values: The allowed strings, numbers or booleans.
        decimal: The decimal mark, if the user gave it.
        na: `"blank"` if `NA`, unless it is one of the values, is an empty cell.
        where: The place of the cell at an index, for messages.

    Attributes:
        marks: Empty, as a label is no evidence of the table's decimal mark.
    """

    def __init__(
        self,
        values: Sequence[str | float | bool],
        decimal: str | None,
        na: str | None,
        where: Callable[[int], str],
    ) -> None:
        self.marks: set[str] = set()
        self._values = values
        self._decimal = decimal
        self._na = na
        self._where = where
        # A spreadsheet turns text such as "007" into a number, so text has numbers too.
        self._numbers = [_readings(str(value), ".," if isinstance(value, str) else ".") for value in values]
        self._known: dict[Cell, float] = {}
        self._indices: list[float] = []

    def extend(self, cells: Sequence[Cell]) -> None:
        """Read the next cells."""
        for cell in cells:
            if cell not in self._known:
                self._known[cell] = self._index(cell)
            self._indices.append(self._known[cell])

    def finish(self, table_marks: set[str]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The indices and which are blank."""
        indices = np.array(self._indices, dtype=np.float64)
        return indices, np.isnan(indices)

    def _index(self, cell: Cell) -> float:
        where = self._where(len(self._indices))
        if isinstance(cell, Unreadable):
            raise ValueError(f"{where}: the cell is {cell.reason}.")
        text = plain_spelling(str(cell))
        matches = next(filter(None, self._matches(cell)), [])
        if len(matches) == 1:
            return matches[0]
        if not text or (not matches and self._na == "blank" and text in NOT_AVAILABLE):
            return math.nan
        shown = repr(str(cell)[:60])
        if matches:
            raise ValueError(
                f"{where}: {shown} could be {' or '.join(repr(self._values[i]) for i in matches)}. "
                "Write it exactly as one of them; in a spreadsheet, format the column as text first."
            )
        raise ValueError(
            f"{where}: {shown} is not one of {', '.join(map(repr, self._values))}. Write one of those."
            + other_causes(str(cell), first=not self._indices)
        )

    def _matches(self, cell: str | float) -> Iterator[list[int]]:
        """The values that the cell could be, by ever looser rules."""
        if isinstance(cell, str):
            texts = {
                i: str(value)
                for i, value in enumerate(self._values)
                if isinstance(value, str) or self._decimal != "," or "." not in str(value)
            }
            # NetLogo keeps a string's own quotes within the cell.
            for exact in (unprotect(cell), cell, unprotect(cell.strip()), cell.strip('"')):
                yield [i for i, text in texts.items() if text == exact]
            yield [i for i, text in texts.items() if _folded(text) == _folded(cell)]
        read = _readings(cell, self._decimal or ".,") if isinstance(cell, str) else {float(cell)}
        yield [i for i, numbers in enumerate(self._numbers) if numbers & read]
        yield [
            i
            for i, numbers in enumerate(self._numbers)
            if any(math.isclose(a, b, rel_tol=_ROUNDING) for a in numbers if a % 1 for b in read)
        ]


def _readings(text: str, marks: str) -> set[float]:
    return {number for mark in marks if (number := parse_number(plain_spelling(text), mark)) is not None}


def _folded(text: str) -> str:
    """Without case, spaces, invisible characters or the apostrophe that marks text."""
    kept = (c for c in text if not c.isspace() and unicodedata.category(c) != "Cf")
    return unicodedata.normalize("NFC", "".join(kept).removeprefix("'").casefold())
