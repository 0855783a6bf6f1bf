"""Columns that are kept as text, as they may say what a row is: its run, its step or its state."""

from collections.abc import Sequence

import numpy as np

from adabatch._csv import unprotect
from adabatch.logs.log import SAMPLE
from adabatch.tables.numerals import Cell


class LabelColumn:
    """A column's text, gathered piece by piece.

    Args:
        most: With more labels than this, it stops once it has the rows that the tests of a log take first.
    """

    def __init__(self, most: float = np.inf) -> None:
        self._most = most
        self._known: dict[Cell, str] = {}
        self._labels: list[str] = []

    def extend(self, cells: Sequence[Cell]) -> None:
        """Read the next cells."""
        if len(self._known) <= self._most or len(self._labels) < SAMPLE:
            self._known |= {cell: label(cell) for cell in set(cells).difference(self._known)}
            self._labels += map(self._known.__getitem__, cells)

    def finish(self) -> np.ndarray:
        return np.array(self._labels, dtype=object)


def label(cell: Cell) -> str:
    """The same for a workbook's 3 or 3.0 as for the text 3."""
    if isinstance(cell, str):
        return unprotect(cell.strip()).removeprefix("'").strip()
    return str(cell).removesuffix(".0")
