"""The books of a study: what was asked, what was told, and the design that they add up to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from adabatch._checks import MAX_SITES, Array, BoolArray, IntArray
from adabatch.design import Design, locate, row_keys

_NO_OUTPUT = "no usable output"


class Failure(NamedTuple):
    """A call that gave no usable output. `id` is `None` if it was told without one."""

    id: int | None
    point: Array
    cause: str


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
    """One `tell`: outputs by id, NaN where a call failed, and rows without ids."""

    ids: IntArray
    values: Array
    causes: dict[int, str] = field(default_factory=dict)
    rows: Rows | None = None

    @classmethod
    def without_ids(cls, rows: Rows) -> "Told":
        return cls(np.empty(0, dtype=np.int64), np.empty(0), rows=rows)

    def __len__(self) -> int:
        return len(self.ids) + len(self.rows or ())

    def to_json(self) -> dict[str, Any]:
        record: dict[str, Any] = {"type": "told", "ids": self.ids.tolist(), "y": _with_nulls(self.values)}
        if self.causes:
            record["causes"] = self.causes
        if (rows := self.rows) is not None:
            index: dict[bytes, int] = {}
            site = [index.setdefault(key, len(index)) for key in row_keys(rows.points)]
            sites = [np.frombuffer(key).tolist() for key in index]
            record["rows"] = {"sites": sites, "site": site, "y": _with_nulls(rows.values)}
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
        return cls(np.array(record["ids"], dtype=np.int64), np.array(record["y"], dtype=float), causes, rows)


def _with_nulls(values: Array) -> list[float | None]:
    return [value if value == value else None for value in values.tolist()]


class Ledger:
    """Outputs stay apart until the next round opens, so the order of their arrival changes nothing.

    Attributes:
        rounds: Opened after the initial design.
        calls: Told so far, failed ones too.
        asked: The number of ids given out.
        own_rows: Each `tell` of rows without ids.
        own_rows_settled: How many of those came before the open round.
    """

    def __init__(self, dimension: int) -> None:
        self.rounds = self.calls = self.asked = 0
        self.failures: list[Failure] = []
        self.own_rows: list[Rows] = []
        self._settled = Design.from_rows(np.empty((0, dimension)), np.empty(0))
        self._earlier: list[tuple[Array, IntArray]] = []
        self._outputs: list[Array] = []
        self._allocations: list[IntArray] = []
        self._history: dict[int, tuple[int, int]] = {}
        self._begin(self._settled.sites, self._settled.counts)

    def _begin(self, sites: Array, counts: IntArray) -> None:
        self._sites, self._site_of = sites, np.repeat(np.arange(len(sites)), counts)
        self._first_id, self.asked = self.asked, self.asked + len(self._site_of)
        self._values = np.full(len(self._site_of), np.nan)
        self._told = np.zeros(len(self._site_of), dtype=bool)
        self._answered = np.zeros(len(sites), dtype=np.int64)
        self._unasked: list[Rows] = []
        self._pooled: tuple[Design, Design] | None = None
        self._earlier.append((sites, counts))
        self._outputs.append(self._values)
        self.own_rows_settled = len(self.own_rows)

    def open(self, sites: Array, counts: IntArray, initial: bool) -> None:
        """Settle all that was told, and ask for `counts` calls at distinct sites."""
        self._allocations.append(self._allocation())
        self._history = self.history()
        self._settled = self.design()
        self.rounds += not initial
        self._begin(sites, counts)

    def _waiting(self) -> IntArray:
        """The round's calls that lack an output. Rows without ids stand for the first at their site."""
        untold = np.flatnonzero(~self._told)
        site = self._site_of[untold]
        return untold[np.arange(len(site)) - np.searchsorted(site, site) >= self._answered[site]]

    def outstanding(self, limit: int | None = None) -> tuple[Array, IntArray, IntArray]:
        """The sites, counts and ids of the calls that were asked for and not told, up to `limit`."""
        waiting = self._waiting()[: None if limit is None else max(limit, 0)]
        sites, counts = np.unique(self._site_of[waiting], return_counts=True)
        return self._sites[sites], counts, waiting + self._first_id

    @property
    def waiting(self) -> bool:
        return not self._told.all() and len(self._waiting()) > 0

    def is_new(self, ids: IntArray, values: Array) -> BoolArray:
        """Flags for the outputs that the open round lacks. A retry may replace a failure."""
        new = ids >= self._first_id
        slots = ids[new] - self._first_id
        new[new] = ~self._told[slots] | (np.isnan(self._values[slots]) & ~np.isnan(values[new]))
        return new

    def points_of(self, ids: IntArray) -> Array:
        """The site of each id."""
        if not len(ids) or ids.min() >= self._first_id:
            return self._sites[self._site_of[ids - self._first_id]]
        sites, counts = map(np.concatenate, zip(*self._earlier, strict=True))
        return sites[np.searchsorted(np.cumsum(counts), ids, side="right")]

    def outputs_of(self, ids: IntArray) -> Array:
        """The output kept for each id; NaN if it failed or was not told."""
        return np.concatenate(self._outputs)[ids]

    def asked_sites(self) -> Array:
        """The sites of every round."""
        return np.concatenate([sites for sites, _ in self._earlier])

    def check_room(self, points: Array) -> None:
        """Refuse points that would take the design past the limit on sites."""
        held = [self._settled.sites, self._sites, *(rows.points for rows in self._unasked)]
        if sum(map(len, held)) + len(points) <= MAX_SITES:
            return
        keys: set[bytes] = set()
        for part in (*held, *np.array_split(points, len(points) // MAX_SITES + 1)):
            keys.update(row_keys(part))
            if len(keys) > MAX_SITES:
                raise ValueError(f"These rows would take the study past the limit of {MAX_SITES:,} sites.")

    def record(self, told: Told) -> None:
        """Book new outputs by id, and any rows without ids."""
        self._pooled = None
        slots = told.ids - self._first_id
        if retried := set(told.ids[self._told[slots]].tolist()):
            self.failures = [failure for failure in self.failures if failure.id not in retried]
        self._values[slots], self._told[slots] = told.values, True
        self.calls += len(slots) - len(retried)
        for call in told.ids[np.isnan(told.values)].tolist():
            point = self._sites[self._site_of[call - self._first_id]]
            self.failures.append(Failure(call, point, told.causes.get(call, _NO_OUTPUT)))
        if (rows := told.rows) is not None:
            self.own_rows.append(rows)
            failed = np.isnan(rows.values)
            self.failures += [Failure(None, point, _NO_OUTPUT) for point in rows.points[failed]]
            self._unasked.append(rows[~failed])
            self.calls += int(rows.counts.sum())
            if len(self._sites):
                site = locate(self._sites, rows.points)
                np.add.at(self._answered, site[site >= 0], rows.counts[site >= 0])

    def _pool(self) -> tuple[Design, Design]:
        """What was told since this round opened, and the whole design."""
        if self._pooled is None:
            usable = ~np.isnan(self._values)
            parts = [Rows.single(self._sites[self._site_of[usable]], self._values[usable]), *self._unasked]
            recent = Design.from_rows(**vars(Rows.join(parts)))
            self._pooled = recent, self._settled.merge(recent)
        return self._pooled

    def design(self) -> Design:
        return self._pool()[1]

    def _allocation(self) -> IntArray:
        recent, design = self._pool()
        return np.column_stack(
            [np.full(len(recent), self.rounds), locate(design.sites, recent.sites), recent.counts]
        )

    def allocations(self) -> IntArray:
        """Rows of (round, site, usable outputs)."""
        return np.concatenate([*self._allocations, self._allocation()])

    def history(self) -> dict[int, tuple[int, int]]:
        """The calls and the sites at the end of each round."""
        return self._history | {self.rounds: (self.calls, len(self.design()))}
