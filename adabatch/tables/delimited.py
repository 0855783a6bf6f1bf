"""The rows of a text file, whatever its separator."""

import csv
import io
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice

from adabatch.tables.headers import Header, Wanted, find_header, headless, is_comment

# The semicolon comes first, so that a table of one column keeps its decimal commas.
_DELIMITERS = ";,\t|"
_SPACE = " "
_LIMIT = threading.Lock()


@contextmanager
def cells_up_to(length: int) -> Iterator[None]:
    """Raise the limit on a cell's length, which `csv` keeps for the whole process, and put it back."""
    with _LIMIT:
        before = csv.field_size_limit(length)
        try:
            yield
        finally:
            csv.field_size_limit(before)


def read_delimited(
    data: bytes, source: str, wanted: Wanted, encoding: str | None
) -> tuple[Header, dict[str, int], Iterator[tuple[int, Sequence[str]]], str]:
    """Find the header.

    Returns:
        The header, each name's position, the numbered rows under it that are not empty, and the
        separator (empty for one column).
    """
    lines = partial(_lines, data, source, encoding)
    delimiter, header = _best_header(lines, wanted)
    # UTF-16 without a mark is valid UTF-8 too.
    if not header.found and "\0" in "".join(header.cells):
        raise _undecodable(source, encoding)
    hint = ", or name another encoding with --encoding" if encoding else ""
    header.columns(source, hint)
    header, rows = _body(lines(delimiter), delimiter, header, source)
    return header, header.columns(source, hint), rows, delimiter if len(header.cells) > 1 else ""


def _best_header(lines: Callable[[str], Iterator[str]], wanted: Wanted) -> tuple[str, Header]:
    """With its separator."""

    def rows(delimiter: str) -> Iterator[list[str]]:
        return _head(lines(delimiter), delimiter)

    headers = {d: find_header(rows(d), wanted) for d in _DELIMITERS}
    delimiter = max(headers, key=lambda d: headers[d].rank)
    best = headers[delimiter]
    # Spaces come last, as any title or note is words set apart by spaces.
    if not best.positions:
        spaced = find_header(rows(_SPACE), wanted)
        if spaced.positions and (spaced.found or len(best.cells) == 1):
            return _SPACE, spaced
        return headless({d: rows(d) for d in _DELIMITERS + _SPACE}, wanted) or (delimiter, best)
    return delimiter, best


def _lines(data: bytes, source: str, encoding: str | None, delimiter: str) -> Iterator[str]:
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding or "utf-8-sig", newline="")
        yield from (" ".join(line.split()) + "\n" for line in text) if delimiter == _SPACE else text
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown: try utf-8, utf-16 or cp1252.") from None
    except UnicodeError:
        raise _undecodable(source, encoding) from None


def _undecodable(source: str, encoding: str | None) -> ValueError:
    return ValueError(
        f"{source} is not text in {encoding or 'UTF-8'}. Save it as CSV UTF-8 or as xlsx; or name its "
        "encoding, as in --encoding cp1252 for a plain CSV from Windows, or --encoding utf-16."
    )


def _head(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Rows read leniently, since a title may hold stray quotes."""
    with suppress(csv.Error):
        yield from csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _body(
    lines: Iterator[str], delimiter: str, header: Header, source: str
) -> tuple[Header, Iterator[tuple[int, list[str]]]]:
    """The header as it stands over the rows, and those rows."""
    above = list(islice(_head(lines, delimiter), header.row))
    written = above[-1] if above and not header.numbered else []

    def is_footer(cells: list[str]) -> bool:
        """NumPy writes one as a comment."""
        whole = delimiter == _SPACE or len(cells) == 1
        return whole and is_comment(cells) and (header.numbered or is_comment(written))

    first = next(lines, "")
    rows = _rows(chain([first], lines), delimiter, header.row, source)
    # Files joined end to end repeat the header.
    rows = (row for row in rows if row[1] != written and not is_footer(row[1]))
    if (top := next(rows, None)) is None:
        return header, rows
    rows, surplus = chain([top], rows), len(top[1]) - len(header.cells)
    if surplus == -1 and delimiter == _SPACE and header.cells[0] in ("#", "%"):
        rows = ((number, ["", *cells]) for number, cells in rows)
    # R gives its row names no header. It quotes them, and no number.
    named = surplus == 1 and top[1][-1] != "" and first.startswith('"')
    named = named and any(f'"{cell}"' not in first for cell in top[1])
    header = header.behind_row_names() if named else header
    return header, _fitted(rows, len(header.cells), delimiter, named or delimiter == _SPACE, source)


def _rows(lines: Iterable[str], delimiter: str, above: int, source: str) -> Iterator[tuple[int, list[str]]]:
    """Those that are not empty, with their numbers."""
    number = above
    # Strict, because a quote left open would silently swallow the rows after it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for number, cells in enumerate(reader, above + 1):
            if "".join(cells).strip().strip("\x1a"):  # DOS ends a file with Ctrl-Z.
                yield number, cells
    except csv.Error as error:
        raise ValueError(
            f"{source}, row {number + 1}: a quote is misplaced or never closed ({error}). Correct it."
        ) from None


def _fitted(
    rows: Iterable[tuple[int, list[str]]], width: int, delimiter: str, full: bool, source: str
) -> Iterator[tuple[int, list[str]]]:
    """Rows of at least the header's width. They must be `full` where a short one could lack any cell."""
    for number, cells in rows:
        if len(cells) < width:
            if full:
                raise ValueError(
                    f"{source}, row {number}: there are {width} columns, but this row has {len(cells)} "
                    "cells, and which are missing is unclear. Fill each cell, and quote any name that holds "
                    "a space."
                )
            cells += [""] * (
                width - len(cells)
            )  # Excel leaves out the separators before the last empty cells.
        elif len(cells) > width and "".join(cells[width:]).strip():
            raise ValueError(
                f"{source}, row {number}, column {width + 1}: the header has {width} cells, but this row "
                f"has {len(cells)}. Remove the extra cells, or quote any value that holds a {delimiter!r}. "
                "If R wrote row names, give it row.names=FALSE or leave its quotes on."
            )
        yield number, cells
