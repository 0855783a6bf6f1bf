"""Reading columns of numbers from a table as people save it: CSV, TSV or xlsx."""

import os
import sys
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import islice
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from adabatch.tables.delimited import read_delimited
from adabatch.tables.numerals import Cell, Column
from adabatch.tables.workbooks import read_workbook

MAX_FILE_BYTES = 256 * 2**20

_CHUNK_ROWS = 512
_DECIMALS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a file that are not empty.

    Attributes:
        source: The file's name, for messages.
        row_numbers: `n` numbers of the rows, as a spreadsheet shows them.
        columns: `n` values by name as requested, NaN where blank or failed. Absent columns are left out.
        blank: `n` flags by name: whether the cell is empty.
    """

    source: str
    row_numbers: Sequence[int]
    columns: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    blank: dict[str, NDArray[np.bool_]] = field(default_factory=dict)

    def where(self, index: int, column: str) -> str:
        """A cell's place, such as `done.csv, row 12, column "load"`."""
        return f'{self.source}, row {self.row_numbers[index]}, column "{column}"'

    def __len__(self) -> int:
        return len(self.row_numbers)


def read_table(
    path: str | os.PathLike[str],
    *,
    required: Sequence[str],
    optional: Sequence[str] = (),
    outputs: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read the named columns. The header is the first row with all required names, in any case or spacing.

    Args:
        path: A text file or an xlsx workbook, told apart by content; `-` is standard input.
        required: Columns that must be there.
        optional: Columns to read if they are there.
        outputs: Columns in which `nan`, `failed`, `#N/A` and the like stand for a failed call.
            They are optional unless also required.
        encoding: The text's encoding, for a file without a byte-order mark.
        decimal: The decimal mark, `.` or `,`.
        sheet: The name of the workbook's sheet.

    Raises:
        ValueError: The file is too large, wrong or ambiguous; the message says where.
        OSError: The file cannot be opened.
    """
    if decimal not in _DECIMALS:
        raise ValueError(f"--decimal is {decimal!r}: give . or , (or point or comma).")
    names = list(dict.fromkeys([*required, *optional, *outputs]))
    data, source = _read_bytes(os.fspath(path))
    rows: Iterator[tuple[int, Sequence[Cell]]]
    if data.startswith(_OLD_EXCEL):
        raise ValueError(f"{source} is an old .xls or a password-protected workbook: save it as xlsx or CSV.")
    if data.startswith(_ZIP):
        positions, rows, source = read_workbook(data, source, required, names, sheet, MAX_FILE_BYTES)
        delimiter = None
    elif sheet is not None:
        raise ValueError(f"{source} is a text file, which has no sheets: leave out --sheet.")
    else:
        positions, rows, delimiter = read_delimited(data, source, required, names, encoding)

    numbers = array("q")
    table = Table(source, numbers)
    columns = {
        name: Column(name in outputs, _DECIMALS[decimal], partial(table.where, column=name))
        for name in positions
    }
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        numbers.extend([number for number, _ in chunk])
        for name, position in positions.items():
            columns[name].extend([cells[position] for _, cells in chunk])
    marks = set().union(*(column.marks for column in columns.values()))
    # Where commas separate the cells, or nothing does, a point is a decimal point unless shown otherwise.
    if not marks and delimiter in (",", ""):
        marks = {"."}
    for name in positions:
        table.columns[name], table.blank[name] = columns.pop(name).finish(marks)
    return table


def _read_bytes(path: str) -> tuple[bytes, str]:
    """The file's content, and its name for messages."""
    source = "standard input" if path == "-" else path
    too_large = ValueError(f"{source} is over the limit of {MAX_FILE_BYTES:,} bytes: split it into parts.")
    if path == "-":
        data = _drain(sys.stdin)
    elif os.path.getsize(path) > MAX_FILE_BYTES:
        raise too_large
    else:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)  # A pipe has no size to check beforehand.
    if len(data) > MAX_FILE_BYTES:
        raise too_large
    return data, source


@lru_cache(maxsize=1)
def _drain(stream: TextIO) -> bytes:
    """A stream gives its content once, but a table may be read again for other columns."""
    return stream.buffer.read(MAX_FILE_BYTES + 1)
