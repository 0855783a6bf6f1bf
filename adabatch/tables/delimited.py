"""The rows of a CSV or TSV file, whatever its encoding and separator."""

import codecs
import csv
import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice

from adabatch.tables.headers import Header, Wanted, find_header

# The semicolon comes first, so that a table of one column keeps its decimal commas.
_DELIMITERS = ";,\t|"
_LIMIT = threading.Lock()
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850, 437, 866)),
    "mac_roman",
    "utf-8",  # With a stray byte from another encoding.
)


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
) -> tuple[dict[str, int], Iterator[tuple[int, Sequence[str]]], str]:
    """Find the header.

    Returns:
        Each name's position, the numbered rows under the header that are not empty, and the
        separator (empty for one column).
    """
    encodings = _encodings(data, source, encoding)
    legacy = len(encodings) > 1
    if "".join(wanted.headers.values()).isascii():  # Then every code page reads the names and digits alike.
        encodings = encodings[:1]
    readings = []
    for codec in encodings:
        headers = {d: find_header(_head(_text(data, codec), d), wanted) for d in _DELIMITERS}
        delimiter = max(headers, key=lambda d: headers[d].rank)
        readings.append((headers[delimiter], codec, delimiter))
    header, codec, delimiter = max(readings, key=lambda reading: reading[0].rank)
    hint = ", or name the file's encoding with --encoding" if legacy or encoding else ""
    columns = header.columns(source, hint)
    for other, other_codec, _ in readings:
        for name, positions in other.positions.items():
            if other.rank == header.rank and positions != header.positions.get(name):
                raise ValueError(
                    f'{source}, row {header.row}, column "{name}": {codec} and {other_codec} put this name '
                    "in different places. Name the encoding with --encoding, or save the file as UTF-8."
                )
    rows = _body(_text(data, codec), delimiter, header, source)
    return columns, rows, delimiter if len(header.cells) > 1 else ""


def _encodings(data: bytes, source: str, declared: str | None) -> Sequence[str]:
    """The encodings that the file may have, the likeliest first."""
    if declared is not None:
        try:
            "".encode(declared)
        except (LookupError, UnicodeError):
            raise ValueError(f"--encoding {declared} is unknown: try utf-8, utf-16 or cp1252.") from None
    for mark, codec in _MARKS.items():
        if data.startswith(mark):
            return [codec]
    if declared is not None and codecs.lookup(declared).name != "utf-16":
        return [declared]
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + min(len(data), 4096) // 16 or declared:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    if even + odd > 1 + min(len(data), 4096) // 500:
        raise ValueError(f"{source} is not a text file or an xlsx workbook: save it as CSV or xlsx.")
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), 1 << 20):
            decoder.decode(data[start : start + (1 << 20)])
    except UnicodeDecodeError:
        return _CODE_PAGES
    return ["utf-8"]


def _text(data: bytes, codec: str) -> io.TextIOWrapper:
    # A byte that cannot be decoded matters only in a cell that is read, and there it is no number.
    return io.TextIOWrapper(io.BytesIO(data), codec, errors="replace", newline="")


def _head(text: io.TextIOWrapper, delimiter: str) -> Iterator[list[str]]:
    """Rows read leniently, since a title may hold stray quotes."""
    with suppress(csv.Error, UnicodeError):
        yield from csv.reader(text, delimiter=delimiter, skipinitialspace=True)


def _body(
    text: io.TextIOWrapper, delimiter: str, header: Header, source: str
) -> Iterator[tuple[int, list[str]]]:
    *_, header_cells = islice(_head(text, delimiter), header.row)
    width = len(header.cells)
    number = header.row
    # Strict, because a quote left open would silently swallow the rows after it.
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for number, cells in enumerate(reader, header.row + 1):
            # Files joined end to end repeat the header, and DOS ends a file with Ctrl-Z.
            if not "".join(cells).strip().strip("\x1a") or cells == header_cells:
                continue
            if len(cells) < width:  # Excel leaves out the separators before a row's last empty cells.
                cells += [""] * (width - len(cells))
            elif len(cells) > width and "".join(cells[width:]).strip():
                raise ValueError(
                    f"{source}, row {number}, column {width + 1}: the header has {width} cells, but this row "
                    f"has {len(cells)}. Remove the extra cells, or quote any value that holds a "
                    f"{delimiter!r}."
                )
            yield number, cells
    except csv.Error as error:
        raise ValueError(
            f"{source}, row {number + 1}: a quote is misplaced or never closed ({error}). Correct it."
        ) from None
