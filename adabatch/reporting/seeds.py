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
_BEFORE_METRICS = (*_COUNTS, "seconds", "cpu_seconds", "error_rate", "f1")
_AFTER_METRICS = ("cost", "value", "std_error", "upper_bound", "inside", "true_volume")


def columns_of(result: dict[str, Any]) -> list[str]:
    """Those of `runs.csv`, as far as the runs have them."""
    return list(dict.fromkeys([*_BEFORE_METRICS, *result.get("metrics", ()), *_AFTER_METRICS]))


def _seed(cell: str) -> int:
    """A float could not hold a large seed."""
    return int(cell.strip().removesuffix(".0"))


def read_figures(folder: Path, result: dict[str, Any]) -> dict[int, dict[str, Any]]:
    """The rows of `runs.csv` by seed; none if there is no such file yet."""

    def number(key: str, cell: str) -> float | None:
        value = float(cell) if cell else None
        return int(value) if key in _COUNTS and value is not None and value.is_integer() else value

    def parse(lines: Iterable[str]) -> dict[int, dict[str, Any]]:
        header, *rows = [row for row in csv.reader(lines) if "".join(row).strip()] or [[]]
        if foreign := [name for name in header if name not in columns_of(result)]:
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


def read_results(folder: Path, result: dict[str, Any]) -> dict[int, dict[str, Any]]:
    """The result of each seed that has finished, with any stored `surface`. `result` is what they share."""
    if not (figures := read_figures(folder, result)):
        return {}
    records = read_file(folder / "fits.jsonl", lambda lines: _records(lines, figures))
    shared = {key: value for key, value in result.items() if key != "seeds"}
    return {seed: shared | records[seed] | own for seed, own in figures.items()}


def read_tables(
    folder: Path, name: str, results: dict[int, dict[str, Any]], seeds: Iterable[int]
) -> dict[int, Any]:
    """One of the three tables, for some of the seeds of `read_results`."""

    def parse(lines: Iterable[str]) -> dict[int, Any]:
        header, rows = _rows_by_seed(lines, results)
        return {seed: from_rows(name, [header, *rows[seed]], results[seed]) for seed in seeds}

    return read_file(folder / f"{name}.csv", parse) if results else {}


def read_seed(folder: Path, results: dict[int, dict[str, Any]], seed: int) -> Run:
    """The whole run of one of them."""
    result = dict(results[seed])
    design, allocations, history = (read_tables(folder, name, results, [seed])[seed] for name in TABLES)
    stored = result.pop("surface", None)
    surface = stored and read_file(folder / "fits.jsonl", lambda _: decode_surface(stored))
    return Run(result, design, allocations, history, surface)


class SeedsWriter:
    """Adds runs to a folder.

    Attributes:
        figures: Of each seed that it holds.
    """

    def __init__(self, folder: Path, result: dict[str, Any]) -> None:
        self._folder = folder
        self.figures = read_figures(folder, result)

    def add(self, shared: dict[str, Any], runs: Sequence[Run]) -> None:
        """`shared` goes to `result.json`. What a run's own result has besides its columns is kept too."""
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
            file.writelines(_record(run, columns_of(shared)) for run in runs)
        self._list(columns_of(shared), [run.result for run in runs])

    def amend(self, shared: dict[str, Any], figures: Sequence[dict[str, Any]]) -> None:
        """Replace the rows of some seeds in `runs.csv`."""
        replace_file(self._folder / "result.json", result_text(shared))
        self._list(columns_of(shared), figures)

    def _list(self, columns: Sequence[str], results: Sequence[dict[str, Any]]) -> None:
        for result in results:
            self.figures[result["seed"]] = strict({key: result[key] for key in columns if key in result})
        keys = [key for key in columns if any(key in own for own in self.figures.values())]
        rows = ([*map(self.figures[seed].get, keys)] for seed in sorted(self.figures))
        write_csv(text := io.StringIO(), keys, rows)
        replace_file(self._folder / "runs.csv", text.getvalue())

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


def _record(run: Run, columns: Collection[str]) -> str:
    record = strict({key: value for key, value in run.result.items() if key == "seed" or key not in columns})
    return _line(record if run.surface is None else record | {"surface": encode_surface(run.surface)})


def _line(record: dict[str, Any]) -> str:
    return json.dumps(record, separators=(",", ":"), allow_nan=False) + "\n"
