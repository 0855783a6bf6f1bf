"""The account of one output: what was asked, what was told, and the design that they add up to."""

import copy
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from adabatch._checks import MAX_SITES, Array, BoolArray, IntArray
from adabatch.design import MOST_RAW, Design, locate, row_keys
from adabatch.records.told import WITHDRAWN, Rows, Told


class Failure(NamedTuple):
    """A call that gave no usable output. `id` is `None` if it was told without one."""

    id: int | None
    point: Array
    cause: str


def _cause(value: float) -> str:
    return (
        "no usable output"
        if np.isnan(value)
        else "the output is infinite, or past the limit of 1e150 in size"
    )


def first_cause(failures: Sequence[Failure]) -> str:
    first = min(failures, key=lambda failure: failure.id or 0)
    return f"The first, at {first.point.tolist()}: {first.cause}"


class Timeline(NamedTuple):
    """Where and when the calls were made. Ids come in runs, each at one site in one round."""

    run_starts: IntArray
    run_sites: IntArray
    round_starts: IntArray
    sites: Array
    own_rows: list[Rows]

    def places(self, design: Design, ids: IntArray) -> IntArray:
        """The index among the design's sites of each id's point."""
        places, own = np.empty(len(ids), dtype=np.int64), ids < 0
        runs = np.searchsorted(self.run_starts, ids[~own], side="right") - 1
        places[~own] = locate(design.sites, self.sites)[self.run_sites[runs]] if len(runs) else 0
        if own.any():
            places[own] = locate(design.sites, Rows.join(self.own_rows).points[-1 - ids[own]])
        return places

    def visits(self, points: Array) -> IntArray:
        """In how many rounds each point was asked for."""
        if not len(self.sites):
            return np.zeros(len(points), dtype=np.int64)
        return np.append(np.bincount(self.run_sites), 0)[locate(self.sites, points)]


class Snapshot(NamedTuple):
    """A ledger as it stood, which later tells do not change. `outputs` has the first million or so."""

    design: Design
    calls: int
    rounds: int
    failures: list[Failure]
    allocations: IntArray
    history: dict[int, tuple[int, int]]
    outputs: Told
    timeline: Timeline
    crashed: Rows


class Ledger:
    """Outputs stay apart until the next round opens, so the order of their arrival changes nothing.

    Attributes:
        rounds: Opened after the initial design.
        calls: Told so far, failed ones too.
        sites: Every distinct point that was asked for.
        asked: The number of ids given to calls, which count from 0.
        own_rows: Each `tell` of rows without ids. They get the ids -1, -2 and so on.
        replaced: The failures in whose place an output came later.
        aliases: For each call that was run at a measured point, the negative id of its row.
        own_count: The number of those rows.
        own_rows_settled: How many of those tells came before the newest round.
        barred: The indices of the `sites` that are no longer feasible. Their calls are not waited for.
    """

    def __init__(self, dimension: int) -> None:
        self.rounds = self.calls = self.asked = self.replaced = self.own_count = self.own_rows_settled = 0
        self.failures: list[Failure] = []
        self._failed_values: list[float] = []
        self.own_rows: list[Rows] = []
        self.sites: Array = np.empty((0, dimension))
        self.barred: IntArray = np.empty(0, dtype=np.int64)
        self._places: dict[bytes, int] = {}
        self._own_places: set[bytes] = set()
        self.aliases: dict[int, int] = {}
        # Ids come in runs at one site.
        self._round_starts = self._run_starts = self._run_sites = self._answered = np.empty(0, dtype=np.int64)
        # Flags for the ids from the first on: no output has come, and no row without an id stands for it.
        self._first, self._untold = 0, np.empty(0, dtype=bool)
        self._replaceable: set[int] = set()
        self._settled = Design.from_rows(self.sites, np.empty(0))
        self._earliest = Told(self._answered, np.empty(0))
        self._recent = [self._earliest]
        self._unasked: list[Rows] = []
        self._pooled: tuple[Design, Design] | None = None
        self._allocations: list[IntArray] = []
        self._history: dict[int, tuple[int, int]] = {}

    def open(self, sites: Array, counts: IntArray, initial: bool) -> None:
        """Settle all that was told, and ask for `counts` calls at distinct sites."""
        self._allocations.append(self._allocation())
        self._history, self._settled, waiting = self.history(), self.design(), self._unanswered()
        if len(self._earliest) < MOST_RAW:
            self._earliest = Told.join([self._earliest, *self._recent])
        self.rounds += not initial
        places = np.array([self._places.setdefault(key, len(self._places)) for key in row_keys(sites)])
        self.sites = np.concatenate([self.sites, sites[places >= len(self.sites)]])
        self._run_starts = np.concatenate([self._run_starts, self.asked + np.cumsum(counts) - counts])
        self._run_sites = np.concatenate([self._run_sites, places])
        self._round_starts = np.append(self._round_starts, self.asked)
        self._first = int(waiting.min(initial=self.asked))
        self._untold = np.arange(self._first, self.asked + counts.sum()) >= self.asked
        self._untold[waiting - self._first] = True
        self.asked += int(counts.sum())
        self._answered = np.zeros(len(self.sites), dtype=np.int64)
        self._recent, self._unasked, self._pooled = [Told(waiting[:0], np.empty(0))], [], None
        self.own_rows_settled = len(self.own_rows)

    def _site_of(self, ids: IntArray) -> IntArray:
        return self._run_sites[np.searchsorted(self._run_starts, ids, side="right") - 1]

    def waiting(self) -> IntArray:
        """The ids that lack an output and may be run."""
        ids = self._unanswered()
        return ids[~np.isin(self._site_of(ids), self.barred)] if len(self.barred) else ids

    def _unanswered(self) -> IntArray:
        """Rows without ids stand for the first ids at their site."""
        untold = self._first + np.flatnonzero(self._untold)
        if not self._answered.any():
            return untold
        untold = untold[np.argsort(self._site_of(untold), kind="stable")]
        site = self._site_of(untold)
        return np.sort(untold[np.arange(len(site)) - np.searchsorted(site, site) >= self._answered[site]])

    def by_site(self, ids: IntArray) -> tuple[Array, IntArray]:
        """The distinct sites of these ids, and how many are at each."""
        places, counts = np.unique(self._site_of(ids), return_counts=True)
        return self.sites[places], counts

    def is_new(self, ids: IntArray, values: Array) -> BoolArray:
        """Flags for the outputs that it lacks. One may replace a failure, however late."""
        new = ids >= self._first
        new[new] = self._untold[ids[new] - self._first]
        if self._replaceable:
            new |= np.array([call in self._replaceable for call in ids.tolist()], dtype=bool) & np.isfinite(
                values
            )
        return new

    def points_of(self, ids: IntArray) -> Array:
        points, own = np.empty((len(ids), self.sites.shape[1])), ids < 0
        points[~own] = self.sites[self._site_of(ids[~own])]
        if own.any():
            points[own] = Rows.join(self.own_rows).points[-1 - ids[own]]
        return points

    def check_room(self, points: Array) -> None:
        """Refuse points that would take the design past the limit on sites."""
        held = len(self._places) + len(self._own_places)
        if held + len(points) <= MAX_SITES:
            return
        new: set[bytes] = set()
        for part in np.array_split(points, len(points) // MAX_SITES + 1):
            new.update(
                key for key in row_keys(part) if key not in self._places and key not in self._own_places
            )
            if new and len(new) + len(self._own_places | self._places.keys()) > MAX_SITES:
                raise ValueError(f"These rows would take the study past the limit of {MAX_SITES:,} sites.")

    def find(self, points: Array) -> IntArray:
        """The index of each point among the `sites`, or -1."""
        return np.array([self._places.get(key, -1) for key in row_keys(points)], dtype=np.int64)

    def record(self, told: Told) -> None:
        """Book new outputs by id, and any rows without ids."""
        ids, failed, self._pooled = told.ids, ~np.isfinite(told.values), None
        if retried := self._replaceable and self._replaceable.intersection(ids.tolist()):
            kept = [failure.id not in retried for failure in self.failures]
            self.failures = list(compress(self.failures, kept))
            self._failed_values = list(compress(self._failed_values, kept))
            self._replaceable -= retried
            self.replaced += len(retried)
        self._close(ids)
        self.calls += len(ids) - len(retried)
        if failed.any():
            lost = zip(ids[failed].tolist(), self.points_of(ids[failed]), told.values[failed], strict=True)
            for call, point, value in lost:
                self.failures.append(Failure(call, point, told.causes.get(call, _cause(value))))
                if self.failures[-1].cause != WITHDRAWN:
                    self._replaceable.add(call)
            self._failed_values += told.values[failed].tolist()
        self._recent.append(Told(ids[~failed], told.values[~failed]) if failed.any() else told)
        if (rows := told.rows) is not None:
            self.own_rows.append(rows)
            self.own_count += len(rows)
            if told.measured:
                self.aliases.update(zip(told.closes, told.row_ids, strict=True))
            failed = ~np.isfinite(rows.values)
            for row in np.flatnonzero(failed).tolist():
                cause = told.causes.get(-1 - told.rows_before - row, _cause(rows.values[row]))
                self.failures.append(Failure(None, rows.points[row], cause))
            self._failed_values += rows.values[failed].tolist()
            self._unasked.append(rows[~failed])
            self.calls += int(rows.counts.sum())
            self._close(np.array(told.closes, dtype=np.int64))
            self._own_places.update(row_keys(rows.points[~failed]))
            site = self.find(rows.points)
            np.add.at(self._answered, site[site >= 0], rows.counts[site >= 0])

    def _close(self, ids: IntArray) -> None:
        self._untold[ids[ids >= self._first] - self._first] = False

    def _pool(self) -> tuple[Design, Design]:
        """What was told since the newest round opened, and the whole design."""
        if self._pooled is None:
            told = Told.join(self._recent)
            parts = [Rows.single(self.points_of(told.ids), told.values), *self._unasked]
            recent = Design.from_rows(**vars(Rows.join(parts)))
            self._pooled = recent, self._settled.merge(recent)
        return self._pooled

    def snapshot(self) -> "Snapshot":
        failures = sorted(self.failures, key=lambda failure: failure.id or 0)
        own = Told(
            -1 - np.arange(self.own_count), np.concatenate([[], *(rows.values for rows in self.own_rows)])
        )
        books = self.allocations(), self.history(), Told.join([self._earliest, *self._recent, own])
        return Snapshot(
            copy.deepcopy(self.design()),
            self.calls,
            self.rounds,
            failures,
            *books,
            self.timeline(),
            self.crashed(),
        )

    def crashed(self) -> Rows:
        """The calls that the simulator failed, each with its NaN or its infinity."""
        own = np.array([failure.cause != WITHDRAWN for failure in self.failures], dtype=bool)
        points = np.array([failure.point for failure in self.failures]).reshape(-1, self.sites.shape[1])
        return Rows.single(points[own], np.array(self._failed_values)[own])

    def timeline(self) -> Timeline:
        return Timeline(
            self._run_starts, self._run_sites, self._round_starts, self.sites, list(self.own_rows)
        )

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
