"""The rows of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from adabatch.tables.headers import Header, Wanted, find_header
from adabatch.tables.numerals import Cell, Unreadable

_EXCEL_ROWS = 2**20
# Read from the XML, because openpyxl reports this flag as set when it is absent.
_CALCULATE_ON_LOAD = re.compile(rb"""\sfullCalcOnLoad\s*=\s*["'](?:1|true)["']""")
_UNCALCULATED = Unreadable(
    "a formula with no saved result. Open the workbook in a spreadsheet, recalculate it "
    "(in LibreOffice, Ctrl+Shift+F9) and save it"
)


def read_workbook(
    data: bytes, source: str, wanted: Wanted, sheet: str | None, limit: int
) -> tuple[Header, dict[str, int], Iterator[tuple[int, Sequence[Cell]]], str]:
    """Find the sheet and its header, unless the workbook unpacks to more than `limit` bytes.

    Returns:
        The header, each name's position, the numbered rows under it that are not empty, and the
        source's name, with the sheet's if there are several.
    """
    with _reading(source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > limit:
        raise ValueError(
            f"{source} unpacks to {size:,} bytes, over the limit of {limit:,}: split it, or save it as CSV."
        )
    with _reading(source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if re.search(r"workbook[^/]*\.xml$", name)]
        calculated = not any(_CALCULATE_ON_LOAD.search(archive.read(name)) for name in parts)
        sheets = {page.title: page for page in _load(data, values=False).worksheets}
    if sheet is None:
        titles = [title for title, page in sheets.items() if page.sheet_state == "visible"]
    else:
        titles = [title for title in sheets if title.strip().casefold() == sheet.strip().casefold()]
    if not titles:
        sought = "visible sheet" if sheet is None else f"sheet {sheet!r}"
        raise ValueError(f"{source} has no {sought}: give --sheet one of {list(sheets)}.")
    with _reading(source):
        headers = {title: find_header(_rows(data, sheets[title], calculated), wanted) for title in titles}
    if len(found := [title for title in titles if headers[title].found]) > 1:
        raise ValueError(f"{source} has the columns on several sheets, {found}: choose one with --sheet.")
    title = max(titles, key=lambda title: headers[title].rank)
    header = headers[title]
    if len(sheets) > 1:
        source = f'{source}, sheet "{title}"'

    def body() -> Iterator[tuple[int, list[Cell]]]:
        with _reading(source):
            for number, cells in enumerate(_rows(data, sheets[title], calculated), 1):
                if number > header.row and any(not isinstance(cell, str) or cell.strip() for cell in cells):
                    yield number, cells + [""] * (len(header.cells) - len(cells))

    return (
        header,
        header.columns(source, ", or choose a sheet with --sheet" if len(sheets) > 1 else ""),
        body(),
        source,
    )


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged file fails in the zip, XML or openpyxl layer, with any type.
        raise ValueError(
            f"{source} is damaged or is not an xlsx workbook ({error}): save it again as xlsx or CSV."
        ) from error


def _load(data: bytes, values: bool) -> Any:
    import openpyxl  # Slow to import, and most tables are text.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no values.
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)


def _cells(page: Any) -> Iterator[tuple[int, Any]]:
    page.reset_dimensions()  # Some writers declare too few rows.
    return enumerate(page.iter_rows(), 1)


def _rows(data: bytes, page: Any, calculated: bool) -> Iterator[list[Cell]]:
    """Every row. openpyxl shows formulas or their results, so a second pass follows if one is met.

    A program that leaves the workbook not `calculated` stores 0 where it knows no result.
    """
    from openpyxl.utils import range_boundaries

    results = None
    arrays: list[tuple[range, int]] = []  # The positions and last row of each array formula.
    for number, row in _cells(page):
        if number > _EXCEL_ROWS:
            raise ValueError("it has more rows than a sheet can hold")
        cells = [_value(cell.value) for cell in row]
        formulas = {position for position, cell in enumerate(row) if cell.data_type == "f"}
        for position in formulas:
            if area := getattr(row[position].value, "ref", None):
                left, _, right, bottom = range_boundaries(area)
                arrays.append((range(left - 1, right), bottom))
        # Only the first cell of an array formula holds the formula.
        arrays = [(span, bottom) for span, bottom in arrays if bottom >= number]
        formulas.update(position for span, _ in arrays for position in span if position < len(row))
        if formulas:
            results = results or _cells(_load(data, values=True)[page.title])
            saved = next(other for other_number, other in results if other_number == number)
            for position in formulas:
                cell = saved[position]
                absent = cell.value is None and cell.data_type != "str"
                placeholder = not calculated and cell.data_type == "n" and cell.value == 0
                cells[position] = _UNCALCULATED if absent or placeholder else _value(cell.value)
        yield cells


def _value(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, bool | str):
        return str(value)
    if isinstance(value, int | float):
        return value
    return Unreadable(f"a date or time ({value}). Format the column as numbers and type the value again")
