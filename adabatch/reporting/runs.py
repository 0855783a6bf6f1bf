"""The folder that holds a run: all that its figures need, so that a report never reruns it."""

import csv
import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from adabatch import plots
from adabatch._csv import unprotect, write_csv
from adabatch.plots.surface import Slice, Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["FORMAT_VERSION", "Run", "read_run", "write_run"]

FORMAT_VERSION = 4
# What a slice and a surface hold beyond format 1.
_LAYERS = ("margin", "depth", "low", "high", "binding", "crash", "cost")
_LABELS = (
    "title",
    "output",
    "log_output",
    "log_inputs",
    "choices",
    "limits",
    "crossings",
    "failed",
    "pick",
    "shares",
    "corners",
    "options",
)

_COLUMNS = {
    "allocations": ("round", "site", "count"),
    "history": ("round", "calls", "sites", "seconds", "error_rate"),
}
_STATISTICS = ("count", "mean", "sd")
_WHOLE = {"date", "round", "site", "count", "calls", "sites"}
_NUMBERS = ("calls", "sites", "rounds", "failed", "error_rate", "seconds", "expected_error", "threshold")
_OPTION_NUMBERS = ("value", "std_error", "upper_bound", "date")
_T = TypeVar("_T")


@dataclass
class Run:
    """What a run leaves behind. For an option, each of the three tables has a column `"date"` too.

    Attributes:
        result: The contents of `result.json`.
        design: `"sites"` `(k, d)`, and `"count"`, `"mean"` and `"sd"` (NaN for one replicate), each `(k,)`.
        allocations: `"round"` (0 is the initial design), `"site"` (a row of the design, counted within its
            date) and `"count"`.
        history: `"round"`, `"calls"`, `"sites"`, `"seconds"` and `"error_rate"`; the last two may be NaN.
        surface: The final posterior on grids, if there is one.
    """

    result: dict[str, Any]
    design: dict[str, NDArray]
    allocations: dict[str, NDArray]
    history: dict[str, NDArray]
    surface: Surface | None = None


def write_run(folder: Path | str, run: Run) -> None:
    """Store a run. `result.json` comes last and at once, so a folder that has it is complete."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    result = {"format_version": FORMAT_VERSION} | _strict(run.result) | {"format_version": FORMAT_VERSION}
    text = json.dumps(result, indent=2, allow_nan=False)
    for stale in ("result.json", "surface.json", "contour.png"):
        (folder / stale).unlink(missing_ok=True)
    _write_table(folder / "design.csv", _design_columns(run))
    for name, keys in _COLUMNS.items():
        table = getattr(run, name)
        columns = [(key, _cells(table[key], key in _WHOLE)) for key in _dated(table, keys)]
        _write_table(folder / f"{name}.csv", columns)
    if run.surface is not None:
        surface = json.dumps(_encode_surface(run.surface), separators=(",", ":"), allow_nan=False)
        (folder / "surface.json").write_text(surface, encoding="utf-8")
        title = " on ".join(str(run.result[key]) for key in ("scheme", "problem") if run.result.get(key))
        _save(picture(run, title), folder / "contour.png")
    (folder / "result.json.tmp").write_text(text + "\n", encoding="utf-8")
    (folder / "result.json.tmp").replace(folder / "result.json")


def _save(figure: "Figure", path: Path) -> None:
    """`savefig` would draw everything twice, the first time only to lay it out."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(130)
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 1})


def read_run(folder: Path | str) -> Run:
    """Load what `write_run` stored.

    Raises:
        ValueError: If a file is missing or damaged, or a newer version of adabatch wrote the folder.
    """
    folder = Path(folder)
    result = _read(folder / "result.json", _parse_result)
    if result["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{folder / 'result.json'} has format {result['format_version']}, and this version of adabatch "
            f"reads up to {FORMAT_VERSION}: upgrade adabatch."
        )
    run = Run(
        result,
        _read(folder / "design.csv", lambda lines: _parse_design(lines, result)),
        _read(folder / "allocations.csv", lambda lines: _parse_table(lines, _COLUMNS["allocations"])),
        _read(folder / "history.csv", lambda lines: _parse_table(lines, _COLUMNS["history"])),
        _read(folder / "surface.json", _parse_surface) if (folder / "surface.json").exists() else None,
    )
    found = run.design["sites"].shape[1]
    if run.surface is not None and found != len(
        result["inputs"] if result.get("conditions") else run.surface.names
    ):
        raise ValueError(f"{folder / 'design.csv'} is damaged: it has {found} inputs, unlike surface.json.")
    return run


def at_date(run: Run, table: dict[str, NDArray]) -> dict[str, NDArray]:
    """The rows of an option's table at the date that its surface shows; all rows of a level set's."""
    if "date" not in table:
        return table
    rows = table["date"] == run.result.get("date", table["date"].max(initial=0))
    return {key: column[rows] for key, column in table.items()}


def picture(run: Run, title: str) -> "Figure":
    """The contour, or an option's exercise boundary, of a run that has a surface."""
    assert run.surface is not None
    design = at_date(run, run.design)
    sites, counts = design["sites"], design["count"]
    if "date" in run.result:
        return plots.exercise_boundary(run.surface, sites, counts, run.result["date"], title=title)
    # A call under conditions that nobody controls is drawn at its design, and has no height there.
    if over := run.result.get("conditions"):
        sites = np.asarray(sites)[:, [run.result["inputs"].index(name) for name in run.surface.names]]
    at_sites = not (run.surface.limits or run.surface.options or over or run.result.get("derived"))
    return plots.contour(run.surface, sites, counts, design["mean"] if at_sites else None, title=title)


def _strict(value: Any) -> Any:
    """Plain values that any JSON parser accepts: NaN and infinities become null."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        cells = value.astype(object)
        cells[~np.isfinite(value)] = None
        return cells.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _dated(present: Iterable[str], keys: Sequence[str]) -> Sequence[str]:
    return ("date", *keys) if "date" in present else keys


def _cells(column: NDArray, whole: bool = False) -> list[Any]:
    return _strict(np.asarray(column, dtype=int if whole else float))


def _design_columns(run: Run) -> list[tuple[str, list[Any]]]:
    design = run.design
    sites = np.asarray(design["sites"])
    names = run.result.get("inputs") or [f"x{i + 1}" for i in range(sites.shape[1])]
    choices = run.result.get("choices") or {}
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


def _write_table(path: Path, columns: Sequence[tuple[str, list[Any]]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(file, [name for name, _ in columns], zip(*(cells for _, cells in columns), strict=True))


def _encode_surface(surface: Surface) -> dict[str, Any]:
    def short(values: NDArray | None) -> Any:
        # Digits count from the spread, not from the size, as f may sit on a large offset.
        if values is None:
            return None
        known = values[np.isfinite(values)]
        spread = np.ptp(np.quantile(known, [0.1, 0.6])) if known.size else 0
        return _strict(values.round(6 - math.ceil(math.log10(spread))) if spread > 1e-290 else values)

    slices = [
        {"axes": _strict(piece.axes), "grids": _strict(piece.grids)}
        | {key: short(getattr(piece, key)) for key in ("mean", "sd", "truth", *_LAYERS)}
        for piece in surface.slices
    ]
    header = {
        key: _strict(getattr(surface, key)) for key in ("names", "threshold", "side", "anchor", *_LABELS)
    }
    return header | {"slices": slices}


def _read(path: Path, parse: Callable[[Iterable[str]], _T]) -> _T:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            return parse(file)
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}.") from error
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from error
    except (ValueError, TypeError, csv.Error) as error:
        raise ValueError(f"{path} is damaged: {error}.") from error


def _parse_result(lines: Iterable[str]) -> dict[str, Any]:
    result = json.loads("".join(lines))
    if not isinstance(result, dict) or not isinstance(result["format_version"], int):
        raise ValueError("it must be an object with a whole format_version")
    if result["format_version"] <= FORMAT_VERSION:
        kinds: dict[str, Any] = dict.fromkeys(_NUMBERS + _OPTION_NUMBERS, int | float)
        for key, kind in (
            kinds
            | {
                "settings": dict,
                "overrides": list,
                "volume": dict,
                "importance": dict,
                "choices": dict,
                "summary": list,
                "check": list,
            }
        ).items():
            if result.get(key) is not None and not isinstance(result[key], kind):
                raise ValueError(f"{key} is {result[key]!r}")
        if missing := [key for key in ("scheme", "calls", "sites", "rounds") if key not in result]:
            raise KeyError(missing[0])
    return result


def _parse_numbers(
    lines: Iterable[str], choices: dict[int, list[Any]] | None = None
) -> tuple[list[str], NDArray]:
    """A column that has `choices` is read as their indices."""
    header, *rows = [row for row in csv.reader(lines) if row] or [[]]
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


def _parse_table(lines: Iterable[str], keys: Sequence[str]) -> dict[str, NDArray]:
    header, cells = _parse_numbers(lines)
    columns = dict(zip(header, cells.T, strict=True))
    return {key: _typed(key, columns[key]) for key in _dated(header, keys)}


def _parse_design(lines: Iterable[str], result: dict[str, Any]) -> dict[str, NDArray]:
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


def _parse_surface(lines: Iterable[str]) -> Surface:
    stored = json.loads("".join(lines))
    names = tuple(map(str, stored["names"]))

    def parse(piece: dict[str, Any]) -> Slice:
        axes = tuple(piece["axes"])
        grids = tuple(np.array(grid, dtype=float) for grid in piece["grids"])
        if len(axes) not in (1, 2) or len(axes) != len(grids) or not set(axes) <= set(range(len(names))):
            raise ValueError(f"a slice has the axes {axes}")

        def values(key: str) -> NDArray:
            return np.array(piece[key], dtype=float).reshape([len(grid) for grid in grids])

        layers = {key: values(key) for key in ("truth", *_LAYERS) if piece.get(key)}
        return Slice(axes, grids, values("mean"), values("sd"), **layers)

    if not stored["slices"]:
        raise ValueError("it has no slices")
    anchor = np.array(stored["anchor"], dtype=float).reshape(len(names))
    labels = {key: stored[key] for key in _LABELS if key in stored}
    labels["choices"] = {int(index): texts for index, texts in labels.get("choices", {}).items()}
    return Surface(
        names,
        float(stored["threshold"]),
        stored["side"],
        anchor,
        tuple(map(parse, stored["slices"])),
        **labels,
    )
