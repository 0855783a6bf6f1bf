"""The folder that holds one setting's runs under many seeds.

Its tables only grow. `runs.csv` is replaced last, so a seed that it lists is complete. Rows of any other seed
were cut off by a kill, and do not count.
"""

import csv
import io
import json
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from adabatch._csv import write_csv, write_rows
from adabatch.reporting.runs import Run, decode_surface, encode_surface, replace_file, result_text
from adabatch.reporting.tables import TABLES, from_rows, read_file, strict, to_columns

_COUNTS = ("seed", "calls", "sites", "rounds")
#: The columns of `runs.csv`, as far as the runs have them.
FIGURES = (*_COUNTS, "seconds", "error_rate", "f1", "cost", "value", "std_error", "upper_bound", "inside")


def _seed(cell: str) -> int:
    """A float could not hold a large seed."""
    return int(cell.strip().removesuffix(".0"))


def read_figures(folder: Path) -> dict[int, dict[str, Any]]:
    """The rows of `runs.csv` by seed; none if there is no such file yet."""

    def number(key: str, cell: str) -> float | None:
        value = float(cell) if cell else None
        return int(value) if key in _COUNTS and value is not None and value.is_integer() else value

    def parse(lines: Iterable[str]) -> dict[int, dict[str, Any]]:
        header, *rows = [row for row in csv.reader(lines) if "".join(row).strip()] or [[]]
        if foreign := [name for name in header if name not in FIGURES]:
            raise ValueError(f"no run wrote its column {foreign[0]!r}")
        if missing := [name for name in _COUNTS if name not in header]:
            raise KeyError(missing[0])
        if any(len(row) != len(header) for row in rows):
            raise ValueError(f"not every row has {len(header)} cells")
        found = {_seed(row[header.index("seed")]): dict(zip(header, row, strict=True)) for row in rows}
        return {
            seed: {key: number(key, cell) for key, cell in row.items()} | {"seed": seed}
            for seed, row in found.items()
        }

    return read_file(folder / "runs.csv", parse) if (folder / "runs.csv").exists() else {}


def _rows_by_seed(
    lines: Iterable[str], figures: dict[int, dict[str, Any]]
) -> tuple[list[str], dict[int, list[list[str]]]]:
    """A table's header, and the rows of the seeds that have figures, without their first column."""
    reader = csv.reader(lines)
    header = next(reader, [])
    if header[:1] != ["seed"]:
        raise ValueError("its first column must be seed")
    found: dict[int, list[list[str]]] = {seed: [] for seed in figures}
    for row in reader:
        # A row that was cut off within its seed has no other cell.
        if "".join(row[1:]) and (seed := _seed(row[0])) in found:
            found[seed].append(row[1:])
    if lost := [seed for seed, rows in found.items() if not rows and figures[seed]["sites"]]:
        raise ValueError(f"it has no rows of seed {lost[0]}, which runs.csv lists")
    return header[1:], found


def _records(lines: Iterable[str], seeds: Collection[int]) -> dict[int, dict[str, Any]]:
    """These seeds' lines of `fits.jsonl`."""
    records = {
        record["seed"]: record for record in (json.loads(line) for line in lines if line.endswith("\n"))
    }
    return {seed: records[seed] for seed in seeds}


def read_seeds(folder: Path, result: dict[str, Any]) -> list[Run]:
    """A run for each seed that has finished. `result` is what they share."""
    if not (figures := read_figures(folder)):
        return []

    def tables(name: str) -> dict[int, Any]:
        def parse(lines: Iterable[str]) -> dict[int, Any]:
            header, rows = _rows_by_seed(lines, figures)
            return {seed: from_rows(name, [header, *own], result) for seed, own in rows.items()}

        return read_file(folder / f"{name}.csv", parse)

    def with_surfaces(lines: Iterable[str]) -> dict[int, tuple[dict[str, Any], Any]]:
        records = _records(lines, figures)
        surfaces = {
            seed: decode_surface(own.pop("surface")) for seed, own in records.items() if "surface" in own
        }
        return {seed: (own, surfaces.get(seed)) for seed, own in records.items()}

    design, allocations, history = map(tables, TABLES)
    records = read_file(folder / "fits.jsonl", with_surfaces)
    shared = {key: value for key, value in result.items() if key != "seeds"}
    return [
        Run(shared | records[seed][0] | own, design[seed], allocations[seed], history[seed], records[seed][1])
        for seed, own in figures.items()
    ]


class SeedsWriter:
    """Adds runs to a folder.

    Attributes:
        figures: Of each seed that it holds.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.figures = read_figures(folder)

    def add(self, shared: dict[str, Any], runs: Sequence[Run]) -> None:
        """`shared` goes to `result.json`. What a run's own result has besides its `FIGURES` is kept too."""
        folder = self._folder
        replace_file(folder / "result.json", result_text(shared))
        for name in TABLES:
            with (folder / f"{name}.csv").open("a", encoding="utf-8", newline="") as file:
                for run in runs:
                    header, columns = zip(*to_columns(name, getattr(run, name), shared), strict=True)
                    if not file.tell():
                        write_rows(file, [["seed", *header]])
                    write_rows(file, zip([run.result["seed"]] * len(columns[0]), *columns, strict=True))
        with (folder / "fits.jsonl").open("a", encoding="utf-8", newline="") as file:
            file.writelines(map(_record, runs))
        for run in runs:
            self.figures[run.result["seed"]] = strict(
                {key: run.result[key] for key in FIGURES if key in run.result}
            )
        keys = [key for key in FIGURES if any(key in own for own in self.figures.values())]
        write_csv(
            text := io.StringIO(),
            keys,
            ([*map(self.figures[seed].get, keys)] for seed in sorted(self.figures)),
        )
        replace_file(folder / "runs.csv", text.getvalue())

    def failed_calls(self, seeds: Collection[int]) -> list[int]:
        records = read_file(self._folder / "fits.jsonl", lambda lines: _records(lines, seeds))
        return [record.get("failed") or 0 for record in records.values()]

    def drop_unfinished(self) -> None:
        """What a kill left. It must go before anything is added."""
        folder, seeds = self._folder, self.figures
        if not seeds:
            for name in (*(f"{name}.csv" for name in TABLES), "fits.jsonl"):
                (folder / name).unlink(missing_ok=True)
            return
        for name in TABLES:
            header, rows = read_file(folder / f"{name}.csv", lambda lines: _rows_by_seed(lines, seeds))
            # The cells are protected already.
            writer = csv.writer(text := io.StringIO(), lineterminator="\n")
            writer.writerows(
                [["seed", *header], *([seed, *row] for seed, own in rows.items() for row in own)]
            )
            replace_file(folder / f"{name}.csv", text.getvalue())
        records = read_file(folder / "fits.jsonl", lambda lines: _records(lines, seeds))
        replace_file(folder / "fits.jsonl", "".join(map(_line, records.values())))


def _record(run: Run) -> str:
    record = strict({key: value for key, value in run.result.items() if key == "seed" or key not in FIGURES})
    return _line(record if run.surface is None else record | {"surface": encode_surface(run.surface)})


def _line(record: dict[str, Any]) -> str:
    return json.dumps(record, separators=(",", ":"), allow_nan=False) + "\n"
