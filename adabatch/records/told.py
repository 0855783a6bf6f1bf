"""Outputs as they are told, and as a journal stores them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch.design import row_keys
from adabatch.question.estimands.base import UNNAMED

NO_IDS: IntArray = np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Rows:
    """Calls at `n x d` points. A row is one call, or the means and the sums of squares of `counts` calls."""

    points: Array
    values: dict[str, Array]
    counts: IntArray
    sum_squares: dict[str, Array]

    @classmethod
    def single(cls, points: Array, values: dict[str, Array]) -> "Rows":
        n = len(points)
        return cls(points, values, np.ones(n, dtype=np.int64), {name: np.zeros(n) for name in values})

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        names = parts[0].values
        return cls(
            np.concatenate([part.points for part in parts]),
            {name: np.concatenate([part.values[name] for part in parts]) for name in names},
            np.concatenate([part.counts for part in parts]),
            {name: np.concatenate([part.sum_squares[name] for part in parts]) for name in names},
        )

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, index: np.ndarray | slice) -> "Rows":
        return Rows(
            self.points[index], take(self.values, index), self.counts[index], take(self.sum_squares, index)
        )


def take(columns: dict[str, Array], index: np.ndarray | slice) -> dict[str, Array]:
    return {name: column[index] for name, column in columns.items()}


def first_usable(columns: Sequence[Array]) -> Array:
    """For each call, the first finite one of its outputs; or else the last infinity, or NaN."""
    found = columns[0]
    for other in columns[1:]:
        found = np.where(np.isfinite(found) | np.isnan(other), found, other)
    return found


@dataclass(frozen=True)
class Told:
    """One `tell`, checked. An output that is not finite has failed.

    Attributes:
        values: For the `ids`, each output by name.
        causes: Why calls failed, by id.
        rows: Those that came without ids. They have the same outputs.
        points: Where the calls with ids were run, if that was said.
        booleans: The outputs that came as booleans.
    """

    ids: IntArray
    values: dict[str, Array]
    causes: dict[int, str] = field(default_factory=dict)
    rows: Rows | None = None
    points: Array | None = None
    booleans: frozenset[str] = frozenset()

    @classmethod
    def without_ids(cls, rows: Rows) -> "Told":
        return cls(NO_IDS, take(rows.values, NO_IDS), rows=rows)

    @property
    def any_finite(self) -> bool:
        columns = [*self.values.values(), *(self.rows.values.values() if self.rows else ())]
        return any(np.isfinite(column).any() for column in columns)


@dataclass(frozen=True)
class Entry:
    """What is new of a `tell`; or a correction, whose `rows` give its `ids` new counts and spreads.

    Attributes:
        closes: The ids of the calls that rounded or measured rows answer.
        measured: So many of the last `rows` came with the last ids of `closes`, at points that were measured.
        same: Pairs of an id, and the negative id under which that call was told before.
    """

    ids: IntArray
    values: dict[str, Array]
    causes: dict[int, str] = field(default_factory=dict)
    rows: Rows | None = None
    closes: tuple[int, ...] = ()
    measured: int = 0
    same: tuple[tuple[int, int], ...] = ()

    def __bool__(self) -> bool:
        return bool(len(self.ids) or self.rows or self.same)

    def to_json(self) -> dict[str, Any]:
        outputs = {name: self._output_to_json(name) for name in self.values}
        return outputs[UNNAMED] if list(outputs) == [UNNAMED] else {"outputs": outputs}

    def _output_to_json(self, name: str) -> dict[str, Any]:
        record: dict[str, Any] = {"ids": self.ids.tolist(), "y": _strict(self.values[name])}
        for key in ("causes", "closes", "measured", "same"):
            if value := getattr(self, key):
                record[key] = value
        if rows := self.rows:
            index: dict[bytes, int] = {}
            site = [index.setdefault(key, len(index)) for key in row_keys(rows.points)]
            sites = [np.frombuffer(key).tolist() for key in index]
            record["rows"] = {"sites": sites, "site": site, "y": _strict(rows.values[name])}
            if (rows.counts > 1).any():
                record["rows"]["count"] = rows.counts.tolist()
                record["rows"]["sum_squares"] = rows.sum_squares[name].tolist()
        return record

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Entry":
        outputs = record.get("outputs", {UNNAMED: record})
        first = next(iter(outputs.values()))
        closes, measured = tuple(first.get("closes", ())), first.get("measured", 0)
        return cls(
            np.array(first["ids"], dtype=np.int64),
            {name: np.array(output["y"], dtype=float) for name, output in outputs.items()},
            {int(call): cause for call, cause in first.get("causes", {}).items()},
            _rows_from_json({name: output["rows"] for name, output in outputs.items()})
            if first.get("rows")
            else None,
            closes,
            len(closes) if measured is True else measured,  # Up to version 3 they had a line of their own.
            tuple((call, own) for call, own in first.get("same", ())),
        )


def _rows_from_json(outputs: dict[str, Any]) -> Rows:
    first = next(iter(outputs.values()))
    points = np.array(first["sites"], dtype=float)[first["site"]]
    values = {name: np.array(rows["y"], dtype=float) for name, rows in outputs.items()}
    if "count" not in first:
        return Rows.single(points, values)
    squares = {name: np.array(rows["sum_squares"], dtype=float) for name, rows in outputs.items()}
    return Rows(points, values, np.array(first["count"]), squares)


def _strict(values: Array) -> list[float | str | None]:
    """As JSON can hold them: null for NaN, and `"inf"` or `"-inf"`."""
    return [v if math.isfinite(v) else None if math.isnan(v) else str(v) for v in values.tolist()]
