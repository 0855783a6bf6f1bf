"""One column of the table of calls, as a design and its failures."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch.design import MOST_RAW, Design, locate
from adabatch.outputs.summaries import Crashed
from adabatch.records.calls import Calls
from adabatch.records.plans import CONFIRMATION, PILOT
from adabatch.records.told import NO_IDS

#: From the outputs of some calls, by name, to a value for each call.
Column = Callable[[Mapping[str, Array]], Array]

# The rows that were told unasked between two rounds count as so many rounds, in the order in which they came.
_BLOCKS = 8
# A thin view takes so many calls of each round of a test.
_TESTED = 64


class Failure(NamedTuple):
    """A call that gave no usable output. `id` is `None` if it was told without one."""

    id: int | None
    point: Array
    cause: str


def first_cause(failures: Sequence[Failure]) -> str:
    first = min(failures, key=lambda failure: failure.id or 0)
    return f"The first, at {first.point.tolist()}: {first.cause}"


class Timeline(NamedTuple):
    """Usable values, each with its site in the design, a number for its round, and its place in time."""

    values: Array
    sites: IntArray
    rounds: IntArray
    times: IntArray


class Snapshot(NamedTuple):
    """A view as it stood, which later tells do not change.

    Attributes:
        allocations: Rows of (round, site, usable values).
        history: The calls and the sites at the end of each round.
        timeline: Of the first million rows or so.
        asked: The sites that the study chose itself. Any others are its *log*.
    """

    design: Design
    calls: int
    rounds: int
    failures: list[Failure]
    allocations: IntArray
    history: dict[int, tuple[int, int]]
    timeline: Timeline
    crashed: Crashed
    asked: Array


@dataclass(frozen=True)
class _Period:
    """The state after the rows that were told between two openings, which are pooled as `recent`."""

    recent: Design
    design: Design
    failed: IntArray
    rows: int
    calls: int
    rounds: int

    @cached_property
    def allocation(self) -> IntArray:
        alone = len(self.design) == len(self.recent) and np.array_equal(self.design.sites, self.recent.sites)
        places = np.arange(len(self.recent)) if alone else locate(self.design.sites, self.recent.sites)
        return np.column_stack([np.full(len(places), self.rounds), places, self.recent.counts])


class View:
    """Rows are pooled period by period, so the order of their arrival within a round changes nothing."""

    def __init__(
        self,
        calls: Calls,
        outputs: Sequence[str],
        column: Column,
        reads: Sequence[str] = (),
        thin: bool = False,
    ) -> None:
        """The column `reads` the outputs, unless it says more.

        If `thin`, it takes only some calls of a large test, each of which would be a site to fit.
        """
        self._reads = reads or outputs
        self._calls, self._outputs, self._column, self._thin = calls, outputs, column, thin
        self._reset()

    def _taken(self, rows: IntArray) -> IntArray:
        requests, ids = self._calls.requests, self._calls["id"][rows]
        if not self._thin or not requests.openings:
            return rows
        sizes = np.diff([*(opening.first for opening in requests.openings), len(requests)])
        tests = np.array([opening.stage == CONFIRMATION for opening in requests.openings])
        strides = np.where(tests, -(-sizes // _TESTED), 1)
        return rows[(ids < 0) | (ids % strides[requests.round_of(ids)] == 0)]

    def _reset(self) -> None:
        nothing = self._nothing = Design.from_rows(self._calls.sites[:0].copy(), np.empty(0), ids=NO_IDS)
        self._edits, self._settled = self._calls.edits, _Period(nothing, nothing, NO_IDS, 0, 0, 0)
        self._open: _Period | None = None
        self._allocations: list[IntArray] = []
        self._history: dict[int, tuple[int, int]] = {}

    def rows(self) -> IntArray:
        """Those that it takes."""
        return self._taken(np.arange(len(self._calls)))

    def values(self, rows: IntArray) -> Array:
        with np.errstate(all="ignore"):
            return self._column({name: self._calls.values(name, rows) for name in self._reads})

    def pooled(self, rows: IntArray) -> tuple[Design, IntArray]:
        """The design of these rows, and those of them that failed."""
        values = self.values(rows)
        usable = np.isfinite(values)
        told = self._calls.read(rows[usable], self._outputs[:1])
        squares, ids = told.sum_squares[self._outputs[0]], self._calls["id"][rows[usable]]
        return Design.from_rows(told.points, values[usable], told.counts, squares, ids), rows[~usable]

    def _latest(self) -> _Period:
        calls, openings = self._calls, self._calls.requests.openings
        if self._edits != calls.edits:
            self._reset()
        while True:
            period, before = len(self._allocations), self._settled
            rows_so_far = openings[period].rows_before if period < len(openings) else len(calls)
            if self._open is None or self._open.rows != rows_so_far:
                rows = calls.told_in(period)
                recent, failed = self.pooled(self._taken(rows)) if len(rows) else (self._nothing, rows)
                self._open = _Period(
                    recent,
                    before.design.merge(recent) if len(recent) else before.design,
                    np.concatenate([before.failed, failed]),
                    rows_so_far,
                    before.calls + int(calls["count"][rows].sum()),
                    before.rounds + bool(period and openings[period - 1].stage != PILOT),
                )
            if period == len(openings):
                return self._open
            self._allocations.append(self._open.allocation)
            self._history[self._open.rounds] = self._open.calls, len(self._open.design)
            self._settled, self._open = self._open, None

    def design(self) -> Design:
        return self._latest().design

    @property
    def failed(self) -> int:
        """The number of rows without a usable value."""
        return len(self._latest().failed)

    def failures(self) -> list[Failure]:
        """In the order in which they were told."""
        calls, rows = self._calls, self._latest().failed
        lacking = np.argmin([np.isfinite(calls.values(name, rows)) for name in self._outputs], axis=0)
        columns = rows.tolist(), calls["id"][rows].tolist(), calls.sites[calls["site"][rows]], lacking
        return [
            Failure(call if call >= 0 else None, point, calls.cause(row, self._outputs[output]))
            for row, call, point, output in zip(*columns, strict=True)
        ]

    def crashed(self) -> Crashed:
        calls, rows = self._calls, self._latest().failed
        rows = rows[~calls.withdrawn(rows, self._outputs)]
        infinite = np.logical_or.reduce([np.isinf(calls.values(name, rows)) for name in self._outputs])
        return Crashed(calls.sites[calls["site"][rows]], self.values(rows), infinite)

    def snapshot(self) -> Snapshot:
        latest = self._latest()
        return Snapshot(
            copy.deepcopy(latest.design),
            self._calls.spent,
            self._calls.rounds,
            sorted(self.failures(), key=lambda failure: failure.id or 0),
            np.concatenate([*self._allocations, latest.allocation]),
            self._history | {latest.rounds: (latest.calls, len(latest.design))},
            self._timeline(latest.design),
            self.crashed(),
            self._calls.asked_sites,
        )

    def _timeline(self, design: Design) -> Timeline:
        """A call with an id is timed by when it was asked for, and any other by when it was told."""
        calls, requests = self._calls, self._calls.requests
        values = self.values(np.arange(min(len(calls), MOST_RAW)))
        rows = self._taken(np.flatnonzero(np.isfinite(values)))
        ids, own = calls["id"][rows], calls["id"][rows] < 0
        periods = np.where(own, calls["period"][rows], requests.round_of(ids) + 1)
        asked = np.array([*(opening.first for opening in requests.openings), len(requests)])
        unasked = np.array([0, *(opening.own_before for opening in requests.openings), len(calls.own_rows)])
        block = (-1 - ids - unasked[periods]) * _BLOCKS // np.maximum(np.diff(unasked), 1)[periods]
        # Rows that answer a round's calls are of that round.
        block[~own | np.isin(rows, requests.answers) if own.any() else ~own] = -1
        return Timeline(
            values[rows],
            locate(design.sites, calls.sites)[calls["site"][rows]],
            periods * (_BLOCKS + 1) + block,
            np.where(own, asked[periods] - 1 - ids, ids + unasked[periods]),
        )
