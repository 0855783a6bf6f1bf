"""Reading columns of numbers from a table as people save it: as text or xlsx."""

import os
import sys
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import compress, islice
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from adabatch.logs.log import MOST_STATES
from adabatch.logs.names import is_telling
from adabatch.tables.choices import ChoiceColumn
from adabatch.tables.delimited import cells_up_to, read_delimited
from adabatch.tables.headers import Header, MissingColumnError, Wanted
from adabatch.tables.labels import LabelColumn, label
from adabatch.tables.numerals import CHUNK_ROWS, Cell, Column
from adabatch.tables.selection import Selection
from adabatch.tables.totals import refuse_totals
from adabatch.tables.workbooks import read_workbook

MAX_FILE_BYTES = 2**30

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
        rename: The file's header for the names that it calls something else.
        passed_over: The other columns, if those were wanted, that hold anything but numbers.
        labels: By header, the texts of each column that nobody asked for: `n`, or fewer if it has many
            values.
        booleans: The columns that hold `TRUE` or `FALSE`.
        runs: The `n` texts of the column that numbers the runs, if one was named.
        left_out: The rows that did not meet the condition, in words, if any.
    """

    source: str
    row_numbers: Sequence[int]
    columns: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    blank: dict[str, NDArray[np.bool_]] = field(default_factory=dict)
    rename: Mapping[str, str] = field(default_factory=dict)
    passed_over: list[str] = field(default_factory=list)
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    booleans: set[str] = field(default_factory=set)
    runs: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=object))
    left_out: str = ""

    def take(self, rows: NDArray[np.int64]) -> "Table":
        """Those at these indices."""
        return replace(
            self,
            row_numbers=np.asarray(self.row_numbers)[rows].tolist(),
            columns={name: column[rows] for name, column in self.columns.items()},
            blank={name: column[rows] for name, column in self.blank.items()},
            labels={name: column[rows] for name, column in self.labels.items() if len(column) == len(self)},
            runs=self.runs[rows],
        )

    def where(self, index: int, column: str) -> str:
        """A cell's place, such as `done.csv, row 12, column "load"`."""
        return f'{self.source}, row {self.row_numbers[index]}, column "{self.rename.get(column, column)}"'

    def __len__(self) -> int:
        return len(self.row_numbers)


def read_table(
    path: str | os.PathLike[str],
    *,
    required: Sequence[str],
    optional: Sequence[str] = (),
    outputs: Sequence[str] = (),
    means: Sequence[str] = (),
    nullable: Sequence[str] = (),
    others: bool = False,
    inputs: Sequence[str] = (),
    choices: Mapping[str, Sequence[str | float | bool]] | None = None,
    rename: Mapping[str, str] | None = None,
    na: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    where: str | None = None,
    run: str | None = None,
) -> Table:
    """Read the named columns. The header is the first row with all required names, in any case or spacing.

    A unit in brackets after a name is passed over.

    Args:
        path: A text file or an xlsx workbook, told apart by content; `-` is standard input.
        required: Columns that must be there.
        optional: Columns to read if they are there.
        outputs: Columns in which `nan`, `failed`, `#N/A` and the like stand for a failed call, and
            `TRUE` and `FALSE` for 1 and 0. These and the next three are optional unless also required.
        means: Columns read as outputs, which stand in for them in summaries.
        nullable: Columns read as outputs, but whose `NA` needs no `na`: the sd of one call, say.
        others: Whether to read, as outputs under their own headers, all other columns that hold numbers.
        inputs: Columns whose header may have a prefix such as `params_`.
        choices: The allowed values of columns that are read as indices into them.
        rename: The file's header for names that it calls something else. Such a column must be there.
        na: Whether `NA` is a `"failed"` call or a `"blank"` cell. Without it, `NA` is refused.
        encoding: The text's encoding, for a file without a byte-order mark.
        decimal: The decimal mark, `.` or `,`.
        sheet: The name of the workbook's sheet.
        where: A formula of the file's columns. The rows for which it does not hold are not read.
        run: The column that numbers the runs.

    Raises:
        ValueError: The file is too large, wrong or ambiguous; the message says where.
        OSError: The file cannot be opened.
    """
    if decimal not in _DECIMALS:
        raise ValueError(f"--decimal is {decimal!r}: give . or , (or point or comma).")
    if na not in (None, "failed", "blank"):
        raise ValueError(f"--na is {na!r}: give failed or blank.")
    choices, mark = choices or {}, _DECIMALS[decimal]
    names = list(dict.fromkeys([*required, *optional, *outputs, *means, *nullable, *choices]))
    wanted = Wanted(names, required, rename or {}, others, inputs, outputs)
    find_rows = partial(_find_rows, *_read_bytes(os.fspath(path)), wanted, encoding, sheet)
    with cells_up_to(MAX_FILE_BYTES):
        header, positions, rows, source, delimiter = find_rows()
        # Where commas or spaces separate the cells, or nothing does, a point is a decimal point unless shown
        # otherwise.
        usual_marks, left_out = {"."} if delimiter in (",", " ", "") else set(), ""
        if where is not None:
            try:
                flags, left_out = Selection(where, header, outputs).choose(
                    find_rows()[2], source, mark, usual_marks
                )
            except ValueError as error:
                raise ValueError(f"--where: {str(error).removesuffix('.')}.") from None
            rows = compress(rows, flags)
        if all(positions.get(name) != 0 for name in choices):
            rows = refuse_totals(rows, source)
        run_place = None if run is None else header.place(run, "--run", source)
        positions = {name: i for name, i in positions.items() if name in names or i != run_place}
        asked = {i for name, i in positions.items() if name in names}
        labels = {
            i: LabelColumn() if i == run_place or is_telling(cell) else LabelColumn(MOST_STATES)
            for i, cell in enumerate(header.cells)
            if i == run_place or (cell and i not in asked)
        }
        numbers = array("q")
        table = Table(source, numbers, rename=wanted.rename, left_out=left_out)
        columns: dict[str, Column | ChoiceColumn] = {}
        for name in positions:
            place = partial(table.where, column=name)
            if name in choices:
                columns[name] = ChoiceColumn(choices[name], mark, na, place)
            elif name in nullable or name not in names:
                columns[name] = Column(True, mark, na or "failed", place)
            else:
                columns[name] = Column(name in (*outputs, *means), mark, na, place)
        while chunk := list(islice(rows, CHUNK_ROWS)):
            numbers.extend([number for number, _ in chunk])
            for name in list(columns):
                with _dropped_if_unfit(name in names, columns, name):
                    columns[name].extend([cells[positions[name]] for _, cells in chunk])
            for i, texts in labels.items():
                texts.extend([cells[i] for _, cells in chunk])
    table.booleans.update(name for name, own in columns.items() if isinstance(own, Column) and own.has_truths)
    marks = set().union(*(column.marks for name, column in columns.items() if name in names)) or usual_marks
    for name in list(columns):
        with _dropped_if_unfit(name in names, columns, name):
            table.columns[name], table.blank[name] = columns.pop(name).finish(marks)
    table.passed_over.extend(name for name in positions if name not in table.columns)
    table.labels.update({header.cells[i]: column.finish() for i, column in labels.items() if i not in asked})
    return table if run_place is None else replace(table, runs=labels[run_place].finish())


def read_names(path: str | os.PathLike[str]) -> list[str]:
    """The headers of a table whose columns are not known beforehand.

    Only a first column, of row names, may lack one.
    """
    no_header = ValueError(f"{path} has no header: it needs a row that names its columns.")
    with cells_up_to(MAX_FILE_BYTES):
        try:
            header, names, rows, source, _ = _find_rows(
                *_read_bytes(os.fspath(path)), Wanted([], [], {}), None, None
            )
        except MissingColumnError:
            raise no_header from None
        if header.numbered:
            raise no_header
        unnamed = [i for i, cell in enumerate(header.cells) if i and not cell]
        if used := next((i for _, cells in rows for i in unnamed if label(cells[i])), None):
            raise ValueError(f"{source}: column {used + 1} has no name. Give it one, or remove it.")
    return list(names)


@contextmanager
def _dropped_if_unfit(asked: bool, columns: dict[str, Any], key: str) -> Iterator[None]:
    """A column that nobody asked for is dropped if it holds anything but numbers."""
    try:
        yield
    except ValueError:
        if asked:
            raise
        columns.pop(key, None)


def _find_rows(
    data: bytes, source: str, wanted: Wanted, encoding: str | None, sheet: str | None
) -> tuple[Header, dict[str, int], Iterator[tuple[int, Sequence[Cell]]], str, str | None]:
    """The header, each name's position, the numbered rows, the source with its sheet, and any separator."""
    if data.startswith(_OLD_EXCEL):
        raise ValueError(f"{source} is an old .xls or a password-protected workbook: save it as xlsx or CSV.")
    if data.startswith(_ZIP):
        return *read_workbook(data, source, wanted, sheet, MAX_FILE_BYTES), None
    if sheet is not None:
        raise ValueError(f"{source} is a text file, which has no sheets: leave out --sheet.")
    header, positions, rows, delimiter = read_delimited(data, source, wanted, encoding)
    return header, positions, rows, source, delimiter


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
