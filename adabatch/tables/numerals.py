"""Cells to numbers, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Unreadable:
    """A workbook cell that holds neither a number nor text: what it is, and the fix."""

    reason: str


Cell = str | float | Unreadable

_OTHER = {".": ",", ",": "."}
_PLAIN = re.compile(r"[-+0-9eE.,\n]*")
# The one mark could be a decimal mark or a thousands separator.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[ '{other}]\d{{3}})+|(?:,\d\d)+,\d{{3}}(?=\.|$)))"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_FAILED = re.compile(
    r"[+-]?(?:nan(?:\(\w*\))?|inf(?:inity)?|∞|1\.#(?:inf|ind|qnan)\d*)|n/?a|n\.a\.|<na>|null|none"
    r"|fail(?:ed|ure)?|err(?:or)?|err:\d+|crash(?:ed)?|time(?:d )?out|#[^\W\d][\w/. ]*[!?]|#n[/.]?[avdb]|#н/д"
)
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "’": "'", "\ufeff": None, "\u200b": None, "\u200e": None})


class Column:
    """A column's numbers, gathered piece by piece.

    A cell such as `1,234` is first read as 1.234, and `finish` settles it once all cells are known.

    Args:
        output: Whether cells such as `nan` or `failed` stand for a failed call.
        decimal: The decimal mark, if the user gave it.
        where: The place of the cell at an index, for messages.

    Attributes:
        marks: The decimal marks seen in cells that can be read only one way.
    """

    def __init__(self, output: bool, decimal: str | None, where: Callable[[int], str]) -> None:
        self.marks: set[str] = set()
        self._output = output
        self._decimal = decimal
        self._where = where
        self._length = 0
        self._values: list[NDArray[np.float64]] = [np.empty(0)]
        self._blank: list[NDArray[np.bool_]] = [np.empty(0, bool)]
        self._ambiguous: dict[str, list[NDArray[np.intp]]] = {".": [], ",": []}

    def extend(self, cells: Sequence[Cell]) -> None:
        """Read the next cells."""
        values, blank, ambiguous = self._read_plain(cells) or self._read_each(cells)
        self._values.append(values)
        self._blank.append(blank)
        for mark, indices in ambiguous.items():
            if indices:
                self._ambiguous[mark].append(self._length + np.array(indices))
        self._length += len(cells)

    def finish(self, table_marks: set[str]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The values and which are blank, given the decimal marks that the whole table shows."""
        values = np.concatenate(self._values)
        marks = {self._decimal} if self._decimal else self.marks or table_marks
        for mark, pieces in self._ambiguous.items():
            if not pieces or marks == {mark}:
                continue
            indices = np.concatenate(pieces)
            # Other columns alone are too weak a reason to multiply by 1,000: people type into one column.
            if not self._decimal and not self.marks == table_marks == {_OTHER[mark]}:
                value = values[indices[0]]
                raise ValueError(
                    f"{self._where(indices[0])}: {f'{value:.3f}'.replace('.', mark)!r} could be "
                    f"{value:g} or {1000 * value:.0f}. Name the decimal mark with --decimal . or --decimal ,"
                )
            values[indices] = np.rint(1000 * values[indices])
        return values, np.concatenate(self._blank)

    def _read_plain(self, cells: Sequence) -> tuple[NDArray, NDArray, dict[str, list[int]]] | None:
        """The fast path: only blanks and finite numbers, with one mark and no grouping."""
        with suppress(TypeError, ValueError):
            text = "\n".join(cells)
            mark = "," if "," in text else "."
            if not _PLAIN.fullmatch(text) or _OTHER[mark] in text or self._decimal == _OTHER[mark]:
                return None
            pointed = text.replace(",", ".").split("\n")
            values = np.array([float(cell) if cell else math.nan for cell in pointed])
            if len(values) == len(cells) and not np.isinf(values).any():
                ambiguous = [i for i, match in enumerate(map(_AMBIGUOUS.fullmatch, pointed)) if match]
                if text.count(mark) > len(ambiguous):
                    self.marks.add(mark)
                return values, np.isnan(values), {mark: ambiguous}
        return None

    def _read_each(self, cells: Sequence[Cell]) -> tuple[NDArray, NDArray, dict[str, list[int]]]:
        # A few failed calls must not send all their neighbours down the slow path.
        plain = [cell if isinstance(cell, str) and _PLAIN.fullmatch(cell) else "" for cell in cells]
        known = self._read_plain(plain)
        values, blank, ambiguous = known or (np.full(len(cells), np.nan), np.ones(len(cells), bool), {})
        for index in np.flatnonzero(blank).tolist():
            cell = cells[index]
            if isinstance(cell, Unreadable):
                raise ValueError(f"{self._where(self._length + index)}: the cell is {cell.reason}.")
            text = _tidy(cell) if isinstance(cell, str) else None
            blank[index] = text == ""
            if text == "":
                continue
            if text and _AMBIGUOUS.fullmatch(text):
                values[index] = float(text.replace(",", "."))
                ambiguous.setdefault(text[-4], []).append(index)
            elif (value := self._number(text) if text else float(str(cell))) is not None and math.isfinite(
                value
            ):
                values[index] = value
            elif not (self._output and (value is not None or _FAILED.fullmatch(text or ""))):
                kind = f"a number with --decimal {self._decimal}" if self._decimal else "a finite number"
                fix = ', "nan" for a failed call, or nothing' if self._output else ""
                raise ValueError(
                    f"{self._where(self._length + index)}: {str(cell)[:60]!r} is not {kind}. "
                    f"Write a plain number{fix}."
                    + (" If the text looks garbled, give --encoding." if not str(cell).isascii() else "")
                )
        return values, blank, ambiguous

    def _number(self, text: str) -> float | None:
        for mark in self._decimal or ".,":
            if _NUMBERS[mark].fullmatch(text):
                if mark in text:
                    self.marks.add(mark)
                return float(
                    text.replace(_OTHER[mark], "").replace(" ", "").replace("'", "").replace(",", ".")
                )
        return None


def _tidy(cell: str) -> str:
    """Lower case, without typographic spellings or a spreadsheet's apostrophe that marks text."""
    if not cell.isascii():
        # NFKC alone would turn 10² into 102.
        cell = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c)
            for c in cell.translate(_SPELLINGS)
        )
    return cell.strip().removeprefix("'").lower()
