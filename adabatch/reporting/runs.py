"""The folder that holds a run: all that its figures need, so that a report never reruns it."""

import csv
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from adabatch import plots
from adabatch._csv import write_csv
from adabatch.plots.surface import Slice, Surface
from adabatch.reporting.tables import TABLES, DamagedError, from_rows, read_file, strict, to_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 5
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

_NUMBERS = ("calls", "sites", "rounds", "failed", "error_rate", "seconds", "expected_error", "threshold")
_OPTION_NUMBERS = ("value", "std_error", "upper_bound", "date")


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
    text = result_text(run.result)
    for stale in ("result.json", "surface.json", "contour.png"):
        (folder / stale).unlink(missing_ok=True)
    for name in TABLES:
        header, columns = zip(*to_columns(name, getattr(run, name), run.result), strict=True)
        with (folder / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            write_csv(file, header, zip(*columns, strict=True))
    if run.surface is not None:
        surface = json.dumps(encode_surface(run.surface), separators=(",", ":"), allow_nan=False)
        (folder / "surface.json").write_text(surface, encoding="utf-8")
        title = " on ".join(str(run.result[key]) for key in ("scheme", "problem") if run.result.get(key))
        _save(picture(run, title), folder / "contour.png")
    replace_file(folder / "result.json", text)


def result_text(result: dict[str, Any]) -> str:
    stored = {"format_version": FORMAT_VERSION} | strict(result) | {"format_version": FORMAT_VERSION}
    return json.dumps(stored, indent=2, allow_nan=False) + "\n"


def replace_file(path: Path, content: str | bytes) -> None:
    """At once, so that a kill leaves the old content or the new."""
    draft = path.with_name(f"{path.name}.tmp")
    draft.write_bytes(content.encode() if isinstance(content, str) else content)
    draft.replace(path)


def _save(figure: "Figure", path: Path) -> None:
    """`savefig` would draw everything twice, the first time only to lay it out."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(130)
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 1})


def read_result(folder: Path) -> dict[str, Any]:
    """The contents of `result.json`. In a folder of many seeds, it lists them under `seeds`."""
    result = read_file(folder / "result.json", _parse_result)
    if result["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{folder / 'result.json'} has format {result['format_version']}, and this version of adabatch "
            f"reads up to {FORMAT_VERSION}: upgrade adabatch."
        )
    return result


def read_table(folder: Path, name: str, result: dict[str, Any]) -> dict[str, NDArray]:
    """One of a single run's three."""
    return read_file(folder / f"{name}.csv", lambda lines: from_rows(name, csv.reader(lines), result))


def read_single(folder: Path, result: dict[str, Any]) -> Run:
    """Load what `write_run` stored."""
    run = Run(result, *(read_table(folder, name, result) for name in TABLES))  # type: ignore[arg-type]
    if (folder / "surface.json").exists():
        run.surface = read_file(
            folder / "surface.json", lambda lines: decode_surface(json.loads("".join(lines)))
        )
    found = run.design["sites"].shape[1]
    if run.surface is not None and found != len(
        result["inputs"] if result.get("conditions") else run.surface.names
    ):
        raise DamagedError(f"{folder / 'design.csv'} is damaged: it has {found} inputs, unlike surface.json.")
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


def encode_surface(surface: Surface) -> dict[str, Any]:
    def short(values: NDArray | None) -> Any:
        # Digits count from the spread, not from the size, as f may sit on a large offset.
        if values is None:
            return None
        known = values[np.isfinite(values)]
        spread = np.ptp(np.quantile(known, [0.1, 0.6])) if known.size else 0
        return strict(values.round(6 - math.ceil(math.log10(spread))) if spread > 1e-290 else values)

    slices = [
        {"axes": strict(piece.axes), "grids": strict(piece.grids)}
        | {key: short(getattr(piece, key)) for key in ("mean", "sd", "truth", *_LAYERS)}
        for piece in surface.slices
    ]
    header = {
        key: strict(getattr(surface, key)) for key in ("names", "threshold", "side", "anchor", *_LABELS)
    }
    return header | {"slices": slices}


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
                "seeds": list,
                "metrics": list,
                "versions": dict,
                "check": list,
            }
        ).items():
            if result.get(key) is not None and not isinstance(result[key], kind):
                raise ValueError(f"{key} is {result[key]!r}")
        needed = ("scheme",) if "seeds" in result else ("scheme", "calls", "sites", "rounds")
        if missing := [key for key in needed if key not in result]:
            raise KeyError(missing[0])
    return result


def decode_surface(stored: dict[str, Any]) -> Surface:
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
