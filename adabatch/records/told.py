"""Outputs as they are told, and as a journal stores them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch.design import row_keys
from adabatch.question.quantities import UNNAMED

#: The cause of a call whose output was taken back.
WITHDRAWN = "withdrawn"


@dataclass(frozen=True)
class Rows:
    """Outputs told without ids. A row is one output, or the mean of `counts` of them."""

    points: Array
    values: Array
    counts: IntArray
    sum_squares: Array

    @classmethod
    def single(cls, points: Array, values: Array) -> "Rows":
        return cls(points, values, np.ones(len(values), dtype=np.int64), np.zeros(len(values)))

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: np.ndarray | slice) -> "Rows":
        return Rows(*(column[index] for column in vars(self).values()))


@dataclass(frozen=True)
class Told:
    """One `tell`: outputs by id, not finite where a call failed, and rows without ids.

    Attributes:
        closes: The ids of calls that rounded or measured rows stand for.
        measured: Whether each row came with its id in `closes`, at a point that was measured.
        rows_before: How many rows without ids the study was told before these.
    """

    ids: IntArray
    values: Array
    causes: dict[int, str] = field(default_factory=dict)
    rows: Rows | None = None
    closes: tuple[int, ...] = ()
    measured: bool = False
    rows_before: int = 0

    @classmethod
    def join(cls, parts: Sequence["Told"]) -> "Told":
        """Their outputs by id."""
        return cls(
            np.concatenate([part.ids for part in parts]), np.concatenate([part.values for part in parts])
        )

    @property
    def row_ids(self) -> list[int]:
        return list(range(-1 - self.rows_before, -1 - self.rows_before - len(self.rows or ()), -1))

    @property
    def any_finite(self) -> bool:
        return bool(np.isfinite(self.values).any() or (self.rows and np.isfinite(self.rows.values).any()))

    def corrected(self, fixes: dict[int, float], summaries: dict[int, tuple[int, float]]) -> "Told":
        """With these outputs, and these counts and sums of squares, for their ids. NaN withdraws one."""

        def mended(ids: Iterable[int], values: Array) -> Array:
            return np.array([fixes.get(call, value) for call, value in zip(ids, values, strict=True)])

        ids, rows = self.ids.tolist(), self.rows
        if rows:
            rows = Rows(
                rows.points, mended(self.row_ids, rows.values), rows.counts.copy(), rows.sum_squares.copy()
            )
            for row, call in enumerate(self.row_ids if summaries else ()):
                if call in summaries:
                    rows.counts[row], rows.sum_squares[row] = summaries[call]
        causes = self.causes | {
            call: WITHDRAWN for call in ids + self.row_ids if math.isnan(fixes.get(call, 0))
        }
        return replace(self, values=mended(ids, self.values), causes=causes, rows=rows)

    @classmethod
    def without_ids(cls, rows: Rows) -> "Told":
        return cls(np.empty(0, dtype=np.int64), np.empty(0), rows=rows)

    def __len__(self) -> int:
        return len(self.ids) + len(self.rows or ())

    def mapped(self, function: Callable[[Array], Array]) -> "Told":
        """With a function of each output in its place."""
        rows = self.rows and replace(self.rows, values=function(self.rows.values))
        return replace(self, values=function(self.values), rows=rows)

    def to_json(self) -> dict[str, Any]:
        record: dict[str, Any] = {"ids": self.ids.tolist(), "y": _strict(self.values)}
        if self.causes:
            record["causes"] = self.causes
        if self.closes:
            record["closes"] = self.closes
        if self.measured:
            record["measured"] = True
        if (rows := self.rows) is not None:
            index: dict[bytes, int] = {}
            site = [index.setdefault(key, len(index)) for key in row_keys(rows.points)]
            sites = [np.frombuffer(key).tolist() for key in index]
            record["rows"] = {"sites": sites, "site": site, "y": _strict(rows.values)}
            if (rows.counts > 1).any():
                record["rows"] |= {"count": rows.counts.tolist(), "sum_squares": rows.sum_squares.tolist()}
        return record

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Told":
        rows = None
        if stored := record.get("rows"):
            rows = Rows.single(np.array(stored["sites"])[stored["site"]], np.array(stored["y"], dtype=float))
            if "count" in stored:
                rows = Rows(
                    rows.points, rows.values, np.array(stored["count"]), np.array(stored["sum_squares"])
                )
        causes = {int(call): cause for call, cause in record.get("causes", {}).items()}
        return cls(
            np.array(record["ids"], dtype=np.int64),
            np.array(record["y"], dtype=float),
            causes,
            rows,
            tuple(record.get("closes", ())),
            record.get("measured", False),
        )


def _strict(values: Array) -> list[float | str | None]:
    """As JSON can hold them: null for NaN, and `"inf"` or `"-inf"`."""
    return [v if math.isfinite(v) else None if math.isnan(v) else str(v) for v in values.tolist()]


#: One `tell`, by output. Each has the same ids and the same points.
Outputs = dict[str, Told]


def outputs_to_json(outputs: Outputs, kind: str) -> dict[str, Any]:
    if list(outputs) == [UNNAMED]:
        return {"type": kind, **outputs[UNNAMED].to_json()}
    return {"type": kind, "outputs": {name: told.to_json() for name, told in outputs.items()}}


def outputs_from_json(record: dict[str, Any]) -> Outputs:
    return {name: Told.from_json(told) for name, told in record.get("outputs", {UNNAMED: record}).items()}
