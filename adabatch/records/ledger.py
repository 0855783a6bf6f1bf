"""The account of one output: what was asked, what was told, and the design that they add up to."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adabatch._checks import MAX_SITES, Array, BoolArray, IntArray
from adabatch.design import Design, locate, row_keys
from adabatch.records.told import Rows, Told

_NO_OUTPUT = "no usable output"
#: The cause of a call whose output was taken back.
WITHDRAWN = "withdrawn"
# A call is closed once a row without an id stands for it, or its output is withdrawn.
_OPEN, _TOLD, _FAILED, _CLOSED = range(4)


class Failure(NamedTuple):
    """A call that gave no usable output. `id` is `None` if it was told without one."""

    id: int | None
    point: Array
    cause: str


def first_cause(failures: Sequence[Failure]) -> str:
    first = min(failures, key=lambda failure: failure.id or 0)
    return f"The first, at {first.point.tolist()}: {first.cause}"


class Snapshot(NamedTuple):
    """A ledger as it stood, which later tells do not change."""

    design: Design
    calls: int
    rounds: int
    failures: list[Failure]
    allocations: IntArray
    history: dict[int, tuple[int, int]]
    values: Array


class Ledger:
    """Outputs stay apart until the next round opens, so the order of their arrival changes nothing.

    Attributes:
        rounds: Opened after the initial design.
        calls: Told so far, failed ones too.
        sites: Every distinct point that was asked for.
        values: The output of each id; NaN if it has none.
        own_rows: Each `tell` of rows without ids.
        own_rows_settled: How many of those came before the newest round.
    """

    def __init__(self, dimension: int) -> None:
        self.rounds = self.calls = self.own_rows_settled = 0
        self.failures: list[Failure] = []
        self.own_rows: list[Rows] = []
        self.sites: Array = np.empty((0, dimension))
        self.values: Array = np.empty(0)
        self._places: dict[bytes, int] = {}
        self._site_of = self._open = self._answered = np.empty(0, dtype=np.int64)
        self._status = np.empty(0, dtype=np.int8)
        self._settled = Design.from_rows(self.sites, self.values)
        self._recent: list[IntArray] = [self._open]
        self._unasked: list[Rows] = []
        self._pooled: tuple[Design, Design] | None = None
        self._allocations: list[IntArray] = []
        self._history: dict[int, tuple[int, int]] = {}

    @property
    def asked(self) -> int:
        """The number of ids."""
        return len(self.values)

    def open(self, sites: Array, counts: IntArray, initial: bool) -> None:
        """Settle all that was told, and ask for `counts` calls at distinct sites."""
        self._allocations.append(self._allocation())
        self._history, self._settled, waiting = self.history(), self.design(), self.waiting()
        self._status[self._open[self._status[self._open] == _OPEN]] = _CLOSED
        self._status[waiting] = _OPEN
        self.rounds += not initial
        places = np.array([self._places.setdefault(key, len(self._places)) for key in row_keys(sites)])
        self.sites = np.concatenate([self.sites, sites[places >= len(self.sites)]])
        self._open = np.concatenate([waiting, self.asked + np.arange(counts.sum())])
        self._site_of = np.concatenate([self._site_of, np.repeat(places, counts)])
        self._status = np.concatenate([self._status, np.full(counts.sum(), _OPEN, dtype=np.int8)])
        self.values = np.concatenate([self.values, np.full(counts.sum(), np.nan)])
        self._answered = np.zeros(len(self.sites), dtype=np.int64)
        self._recent, self._unasked, self._pooled = [waiting[:0]], [], None
        self.own_rows_settled = len(self.own_rows)

    def waiting(self) -> IntArray:
        """The ids that lack an output. Rows without ids stand for the first at their site."""
        untold = self._open[self._status[self._open] == _OPEN]
        if not self._answered.any():
            return untold
        untold = untold[np.argsort(self._site_of[untold], kind="stable")]
        site = self._site_of[untold]
        return np.sort(untold[np.arange(len(site)) - np.searchsorted(site, site) >= self._answered[site]])

    def by_site(self, ids: IntArray) -> tuple[Array, IntArray]:
        """The distinct sites of these ids, and how many are at each."""
        places, counts = np.unique(self._site_of[ids], return_counts=True)
        return self.sites[places], counts

    def is_new(self, ids: IntArray, values: Array) -> BoolArray:
        """Flags for the outputs that it lacks. One may replace a failure, however late."""
        return (self._status[ids] == _OPEN) | ((self._status[ids] == _FAILED) & ~np.isnan(values))

    def points_of(self, ids: IntArray) -> Array:
        return self.sites[self._site_of[ids]]

    def check_room(self, points: Array) -> None:
        """Refuse points that would take the design past the limit on sites."""
        held = [self._settled.sites, self.sites, *(rows.points for rows in self._unasked)]
        if sum(map(len, held)) + len(points) <= MAX_SITES:
            return
        keys: set[bytes] = set()
        for part in (*held, *np.array_split(points, len(points) // MAX_SITES + 1)):
            keys.update(row_keys(part))
            if len(keys) > MAX_SITES:
                raise ValueError(f"These rows would take the study past the limit of {MAX_SITES:,} sites.")

    def record(self, told: Told) -> None:
        """Book new outputs by id, and any rows without ids."""
        ids, failed, self._pooled = told.ids, np.isnan(told.values), None
        if retried := set(ids[self._status[ids] != _OPEN].tolist()):
            self.failures = [failure for failure in self.failures if failure.id not in retried]
        self.values[ids], self._status[ids] = told.values, np.where(failed, _FAILED, _TOLD)
        self._recent.append(ids[~failed])
        self.calls += len(ids) - len(retried)
        for call in ids[failed].tolist():
            self.failures.append(
                Failure(call, self.sites[self._site_of[call]], told.causes.get(call, _NO_OUTPUT))
            )
            self._status[call] = _CLOSED if self.failures[-1].cause == WITHDRAWN else _FAILED
        if (rows := told.rows) is not None:
            self.own_rows.append(rows)
            failed = np.isnan(rows.values)
            self.failures += [Failure(None, point, _NO_OUTPUT) for point in rows.points[failed]]
            self._unasked.append(rows[~failed])
            self.calls += int(rows.counts.sum())
            self._status[list(told.closes)] = _CLOSED
            if len(self.sites):
                site = locate(self.sites, rows.points)
                np.add.at(self._answered, site[site >= 0], rows.counts[site >= 0])

    def _pool(self) -> tuple[Design, Design]:
        """What was told since the newest round opened, and the whole design."""
        if self._pooled is None:
            ids = np.concatenate(self._recent)
            parts = [Rows.single(self.points_of(ids), self.values[ids]), *self._unasked]
            recent = Design.from_rows(**vars(Rows.join(parts)))
            self._pooled = recent, self._settled.merge(recent)
        return self._pooled

    def snapshot(self) -> "Snapshot":
        failures = sorted(self.failures, key=lambda failure: failure.id or 0)
        books = self.allocations(), self.history(), self.values.copy()
        return Snapshot(copy.deepcopy(self.design()), self.calls, self.rounds, failures, *books)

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
