"""A run's three tables, as the cells of CSV files and back."""

import csv
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from adabatch._csv import unprotect

TABLES = ("design", "allocations", "history")
#: Each column's name and cells.
Columns = list[tuple[str, list[Any]]]
_COLUMNS = {
    "allocations": ("round", "site", "count"),
    "history": ("round", "calls", "sites", "seconds", "error_rate"),
}
_STATISTICS = ("count", "mean", "sd")
_WHOLE = {"date", "round", "site", "count", "calls", "sites"}
_T = TypeVar("_T")


def strict(value: Any) -> Any:
    """Plain values that any JSON parser accepts: NaN and infinities become null."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        cells = value.astype(object)
        cells[~np.isfinite(value)] = None
        return cells.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _dated(present: Iterable[str], keys: Sequence[str]) -> Sequence[str]:
    return ("date", *keys) if "date" in present else keys


def _cells(column: NDArray, whole: bool = False) -> list[Any]:
    return np.asarray(column, dtype=int).tolist() if whole else strict(np.asarray(column, dtype=float))


def to_columns(name: str, table: dict[str, NDArray], result: dict[str, Any]) -> Columns:
    if name == "design":
        return _design_columns(table, result)
    return [(key, _cells(table[key], key in _WHOLE)) for key in _dated(table, _COLUMNS[name])]


def from_rows(name: str, rows: Iterable[list[str]], result: dict[str, Any]) -> dict[str, NDArray]:
    """Undo `to_columns`. The first row is the header."""
    return _parse_design(rows, result) if name == "design" else _parse_table(rows, _COLUMNS[name])


def _design_columns(design: dict[str, NDArray], result: dict[str, Any]) -> Columns:
    sites = np.asarray(design["sites"])
    names = result.get("inputs") or [f"x{i + 1}" for i in range(sites.shape[1])]
    choices = result.get("choices") or {}
    dates = np.asarray(design.get("date", np.zeros(len(sites))))
    index = {"date": dates, "site": np.zeros(len(sites))}
    for date in np.unique(dates):
        index["site"][dates == date] = np.arange(np.sum(dates == date))
    return [
        *((key, _cells(index[key], whole=True)) for key in _dated(design, ["site"])),
        *(
            (name, [choices[name][round(x)] for x in column] if name in choices else _cells(column))
            for name, column in zip(names, sites.T, strict=True)
        ),
        *((key, _cells(design[key], key in _WHOLE)) for key in _STATISTICS),
    ]


class DamagedError(ValueError):
    """A stored file cannot be read."""


def read_file(path: Path, parse: Callable[[Iterable[str]], _T]) -> _T:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            return parse(file)
    except OSError as error:
        raise DamagedError(f"{path} cannot be read: {error.strerror}.") from error
    except KeyError as error:
        raise DamagedError(f"{path} is damaged: it lacks {error}.") from error
    except (ValueError, TypeError, csv.Error) as error:
        raise DamagedError(f"{path} is damaged: {error}.") from error


def _parse_numbers(
    lines: Iterable[list[str]], choices: dict[int, list[Any]] | None = None
) -> tuple[list[str], NDArray]:
    """A column that has `choices` is read as their indices."""
    header, *rows = [row for row in lines if row] or [[]]
    if any(len(row) != len(header) for row in rows):
        raise ValueError(f"not every row has {len(header)} cells")
    for i, values in (choices or {}).items():
        places = {str(value): str(place) for place, value in enumerate(values)}
        for row in rows:
            text = unprotect("".join(row[i : i + 1]))
            # A spreadsheet that saved the file has written True as TRUE, and 2.0 as 2.
            if not (found := [places[key] for key in (text, text.title(), f"{text}.0") if key in places]):
                raise ValueError(f"{text!r} is none of its input's choices")
            row[i] = found[0]
    cells = [float(cell or "nan") for row in rows for cell in row]
    return header, np.array(cells).reshape(len(rows), len(header))


def _typed(key: str, column: NDArray) -> NDArray:
    if key in _WHOLE and not np.all(np.isfinite(column) & (column >= 0) & (column == column.round())):
        raise ValueError(f"the column {key} must hold whole numbers")
    return column.astype(int if key in _WHOLE else float)


def _parse_table(lines: Iterable[list[str]], keys: Sequence[str]) -> dict[str, NDArray]:
    header, cells = _parse_numbers(lines)
    columns = dict(zip(header, cells.T, strict=True))
    return {key: _typed(key, columns[key]) for key in _dated(header, keys)}


def _parse_design(lines: Iterable[list[str]], result: dict[str, Any]) -> dict[str, NDArray]:
    # Columns are found by position, as an input may be called "date" or "count".
    choices = (result.get("choices") or {}).items()
    header, cells = _parse_numbers(
        lines, {1 + result["inputs"].index(name): values for name, values in choices}
    )
    first = 2 if header[:1] == ["date"] else 1
    if len(header) < first + 4 or header[first - 1] != "site" or tuple(header[-3:]) != _STATISTICS:
        raise ValueError("its columns must be site, the inputs, count, mean and sd")
    columns = dict(zip(_STATISTICS, cells.T[-3:], strict=True)) | (
        {"date": cells[:, 0]} if first == 2 else {}
    )
    return {"sites": cells[:, first:-3].copy()} | {key: _typed(key, cells) for key, cells in columns.items()}
