"""Cells to numbers, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Unreadable:
    """A workbook cell that holds neither a number nor text: what it is, and the fix."""

    reason: str


Cell = str | float | Unreadable
#: The rows that are read at a time.
CHUNK_ROWS = 512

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
_INFINITE = re.compile(r"[+-]?(?:inf(?:inity)?|∞|1\.#inf\d*)")
_FAILED = re.compile(
    r"[+-]?(?:nan(?:\(\w*\))?|1\.#(?:ind|qnan)\d*)|n/a|n\.a\.|null|none"
    r"|fail(?:ed|ure)?|err(?:or)?|err:\d+|crash(?:ed)?|time(?:d )?out|#[^\W\d][\w/. ]*[!?]|#n[/.]?[avdb]|#н/д"
)
# R writes these both for a cell that was never filled and for a call that failed.
NOT_AVAILABLE = ("na", "<na>")
TRUTHS = {"true": 1.0, "false": 0.0}
_TRAILING_MINUS = re.compile(r"[.,]?\d[\d.,' ]*-")
_BRACKETED = re.compile(r"\(([\d.,' ]+)\)")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "’": "'", "\ufeff": None, "\u200b": None, "\u200e": None})


class Column:
    """A column's numbers, gathered piece by piece.

    A cell such as `1,234` is first read as 1.234, and `finish` settles it once all cells are known.

    Args:
        output: Whether cells such as `nan` or `failed` stand for a failed call, and `TRUE` for 1.
        decimal: The decimal mark, if the user gave it.
        na: Whether `NA` is `"failed"` or `"blank"`, if the user said.
        where: The place of the cell at an index, for messages.

    Attributes:
        marks: The decimal marks seen in cells that can be read only one way.
        has_truths: Whether some cell is `TRUE` or `FALSE`.
    """

    def __init__(
        self, output: bool, decimal: str | None, na: str | None, where: Callable[[int], str]
    ) -> None:
        self.marks: set[str] = set()
        self.has_truths = False
        self._output = output
        self._decimal = decimal
        self._na = na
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
            if not isinstance(cell, str):
                self.has_truths |= isinstance(cell, bool)
                values[index], blank[index] = self._finite(float(cell), cell, index), False
                continue
            text = plain_spelling(cell)
            blank[index] = not text or (self._na == "blank" and text in NOT_AVAILABLE)
            if _AMBIGUOUS.fullmatch(text):
                values[index] = float(text.replace(",", "."))
                ambiguous.setdefault(text[-4], []).append(index)
            elif not blank[index]:
                values[index] = self._finite(self._number(text), cell, index)
        return values, blank, ambiguous

    def _number(self, text: str) -> float | None:
        """The text's value: NaN for a failed call, or None if it has none."""
        if text.endswith("%"):  # A spreadsheet shows 0.8474 as 84.74%.
            digits = text[:-1].rstrip()
            marks = self._decimal or ("," if digits.rfind(",") > digits.rfind(".") else ".")
            return (
                None if (value := parse_number(digits, marks)) is None else float(Decimal(repr(value)) / 100)
            )
        for mark in self._decimal or ".,":
            if (value := parse_number(text, mark)) is not None:
                if mark in text:
                    self.marks.add(mark)
                return value
        if _INFINITE.fullmatch(text):
            return -math.inf if text.startswith("-") else math.inf
        if _FAILED.fullmatch(text) or (self._na == "failed" and text in NOT_AVAILABLE):
            return math.nan
        self.has_truths |= text in TRUTHS
        return TRUTHS.get(text) if self._output else None

    def _finite(self, value: float | None, cell: Cell, index: int) -> float:
        """The value if it is finite or a failed call's, or else an error."""
        if value is not None and (self._output or math.isfinite(value)):
            return value
        index += self._length
        raise ValueError(f"{self._where(index)}: {self._complaint(str(cell), first=index == 0)}")

    def _complaint(self, cell: str, first: bool) -> str:
        text, shown = plain_spelling(cell), repr(cell[:60])
        if text in NOT_AVAILABLE and self._output:
            return (
                f"{shown} could be a call that failed or one not yet run. "
                "Say which with --na failed or --na blank."
            )
        if bracketed := _BRACKETED.fullmatch(text):
            return (
                f"{shown} could be {bracketed[1]} or, as in accounts, -{bracketed[1]}. Remove the brackets: "
                "in a spreadsheet, format the column as General and save it again."
            )
        kind = f"a number with --decimal {self._decimal}" if self._decimal else "a finite number"
        fix = ', "nan" for a failed call, or nothing' if self._output else ""
        if text in NOT_AVAILABLE:
            fix = ", or give --na blank"
        return f"{shown} is not {kind}. Write a plain number{fix}.{other_causes(cell, first)}"


def other_causes(cell: str, first: bool) -> str:
    """Sentences to add to the error about a cell that is no value, in the `first` row or a later one."""
    if first:
        causes = " If the row holds units, delete it: they may stand in brackets in the header."
    else:
        causes = "" if any(map(str.isdigit, cell)) else " If the row holds totals or a note, delete it."
    return causes if cell.isascii() else f"{causes} If the text looks garbled, give --encoding."


def parse_number(text: str, mark: str) -> float | None:
    """The value of a `plain_spelling` with this decimal mark, if it has one."""
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(text.replace(_OTHER[mark], "").replace(" ", "").replace("'", "").replace(",", "."))


def plain_spelling(cell: str) -> str:
    """Lower case, with the sign first, and no typography or apostrophe that marks text."""
    if not cell.isascii():
        # NFKC alone would turn 10² into 102.
        cell = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c)
            for c in cell.translate(_SPELLINGS)
        )
    text = cell.strip().removeprefix("'").lower()
    return "-" + text[:-1].rstrip() if text.endswith("-") and _TRAILING_MINUS.fullmatch(text) else text
