"""The one table of calls. Designs, outstanding calls, a test's sample and an export are all read from it."""

from collections.abc import Iterable

import numpy as np

from adabatch._checks import MAX_LOG, Array, BoolArray, IntArray
from adabatch.design import hashes, locate, row_keys
from adabatch.records.growing import Growing
from adabatch.records.plans import PILOT
from adabatch.records.requests import NONE, Opening, Requests
from adabatch.records.told import NO_IDS, Entry, Rows

#: The cause of a call whose output was taken back.
WITHDRAWN = "withdrawn"
# `period` is the number of rounds that had opened when it was told, and `tell` counts the tells.
_ROW = np.dtype([("id", "i8"), ("site", "i4"), ("period", "i4"), ("tell", "u4"), ("count", "u4")])


class Calls:
    """A row for each call or summary that was told. It takes what it is given: see `admission.py`.

    Rows that came without ids have the ids -1, -2 and so on. Such a row *stands in* for the calls that were
    outstanding at its site, until it is known which call it is.

    Attributes:
        spent: The calls told so far, failed ones too.
        rounds: Opened after the initial design.
        known_as: For a row with a negative id, the id of the call that it is known to be.
        first_told: For each output, what the rows that were corrected held at first.
        edits: Counts the changes to rows that were there already.
    """

    def __init__(self, dimension: int) -> None:
        self.spent = self.rounds = self.edits = 0
        self.requests = Requests()
        self.known_as: dict[int, int] = {}
        self.first_told: dict[str, dict[int, float]] = {}
        self._rows, self._own_rows = Growing(_ROW), Growing(np.int64)
        self._values: dict[str, Growing] = {}
        self._sum_squares: dict[str, Growing] = {}  # By the rows without ids, as only those are summaries.
        self._sites, self._site_index = Growing(float, dimension), dict[bytes, int]()
        self._causes: dict[int, str] = {}
        self._withdrawn: dict[int, set[str]] = {}
        self._names_by_tell: list[tuple[str, ...]] = []
        self._retried: dict[int, list[int]] = {}  # By period.

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, field: str) -> IntArray:
        """Every row's `id`, `site`, `period`, `tell` or `count`."""
        return self._rows.array[field]

    @property
    def asked(self) -> int:
        """The number of ids that were given to calls."""
        return len(self.requests)

    @property
    def outputs(self) -> list[str]:
        return list(self._values)

    @property
    def sites(self) -> Array:
        """Every distinct point that was asked for or told."""
        return self._sites.array

    @property
    def own_rows(self) -> IntArray:
        """The rows of the ids -1, -2 and so on."""
        return self._own_rows.array

    def values(self, name: str, rows: IntArray) -> Array:
        return self._values[name].array[rows] if name in self._values else np.full(len(rows), np.nan)

    def read(self, rows: IntArray, names: Iterable[str]) -> Rows:
        table, values = self._rows.array[rows], {name: self.values(name, rows) for name in names}
        squares: dict[str, Array] = {name: np.zeros(len(rows)) for name in values}
        own = table["id"] < 0
        for name in squares.keys() & self._sum_squares.keys():
            squares[name][own] = self._sum_squares[name].array[-1 - table["id"][own]]
        return Rows(self.sites[table["site"]], values, table["count"].astype(np.int64), squares)

    def answering(self, ids: IntArray) -> IntArray:
        """The row of each id, or one that stands in for it, or `NONE`."""
        rows, own = np.empty(len(ids), dtype=np.int64), ids < 0
        rows[own], rows[~own] = self.own_rows[-1 - ids[own]], self.requests.answers[ids[~own]]
        return rows

    def rows_of(self, ids: IntArray) -> IntArray:
        """The row that is known to be each id's, or `NONE`."""
        rows = self.answering(ids)
        others = np.flatnonzero(rows != NONE)
        others = others[self["id"][rows[others]] != ids[others]]
        rows[[i for i in others.tolist() if self.known_as.get(int(rows[i])) != ids[i]]] = NONE
        return rows

    def points_of(self, ids: IntArray) -> Array:
        """Where they were asked for or, for a negative id, told."""
        sites, own = np.empty(len(ids), dtype=np.int64), ids < 0
        sites[own], sites[~own] = self["site"][self.own_rows[-1 - ids[own]]], self.requests.site_of(ids[~own])
        return self.sites[sites]

    def by_site(self, ids: IntArray) -> tuple[Array, IntArray]:
        """The distinct sites at which these ids were asked for, and how many at each."""
        sites, counts = np.unique(self.requests.site_of(ids), return_counts=True)
        return self.sites[sites], counts

    @property
    def asked_sites(self) -> Array:
        return self.sites[np.unique(self.requests.run_sites)]

    def find(self, points: Array) -> IntArray:
        """The index of each point among the `sites`, or -1."""
        return np.array([self._site_index.get(key, -1) for key in row_keys(points)], dtype=np.int64)

    def visits(self, points: Array) -> IntArray:
        """In how many rounds each point was asked for."""
        return np.bincount(self.requests.run_sites, minlength=len(self.sites) + 1)[self.find(points)]

    def told_in(self, period: int) -> IntArray:
        """The rows that got their outputs when so many rounds had opened."""
        openings = self.requests.openings
        start = openings[period - 1].rows_before if period else 0
        rows = np.arange(start, openings[period].rows_before if period < len(openings) else len(self))
        if self._retried:
            rows = np.union1d(rows, np.array(self._retried.get(period, ()), dtype=np.int64))
            rows = rows[self["period"][rows] == period]
        return rows

    def withdrawn(self, rows: IntArray, names: Iterable[str]) -> BoolArray:
        """Flags for the rows of which any of these outputs was taken back."""
        wanted = set(names)
        return np.array([bool(wanted & self._withdrawn.get(row, set())) for row in rows.tolist()], dtype=bool)

    def cause(self, row: int, name: str) -> str:
        """Why a row has no finite output of this name."""
        if name in self._withdrawn.get(row, ()):
            return WITHDRAWN
        if row in self._causes:
            return self._causes[row]
        if name not in (names := self._names_by_tell[self["tell"][row]]):
            return f"no output {name!r} among {', '.join(map(repr, names))}"
        if np.isinf(self._values[name].array[row]):
            return "the output is infinite, or past the limit of 1e150 in size"
        return "no usable output"

    def has_room(self, points: Array) -> bool:
        """Whether the points that were never asked for are within the limit on a log, with these too."""
        if len(self.sites) + len(points) <= MAX_LOG:
            return True
        new = np.unique(hashes(points[locate(self.sites, points) < 0]))
        return not len(new) or len(self.sites) - len(self.asked_sites) + len(new) <= MAX_LOG

    def ask(self, points: Array, counts: IntArray, stage: str) -> None:
        """Open a round of `counts` calls at distinct points."""
        sites = self._register(points)
        self.requests.open(Opening(stage, len(self.requests), len(self), len(self.own_rows)), sites, counts)
        self.rounds += stage != PILOT

    def add(self, entry: Entry) -> None:
        """Take in a tell. An id that has a row already is a retry, whose outputs go into that row."""
        names, before = tuple(entry.values), self._names_by_tell
        before.append(before[-1] if before and before[-1] == names else names)
        self._add_columns(names)
        if entry.same:
            ids, own_ids = np.array(entry.same).T
            self.requests.release(np.flatnonzero(np.isin(self.requests.answers, self.answering(own_ids))))
            self._identify(ids, own_ids)
        if len(entry.ids):
            self._add_by_id(entry)
        if entry.rows:
            self._add_without_ids(entry.rows, np.array(entry.closes, dtype=np.int64), entry.measured)

    def correct(self, entry: Entry) -> None:
        """Replace the outputs of ids that were told. NaN withdraws one."""
        rows = self.rows_of(entry.ids)
        self._add_columns(entry.values)
        self.edits += 1
        for name, values in entry.values.items():
            first = self.first_told.setdefault(name, {})
            for row, old, new in zip(rows.tolist(), self.values(name, rows), values, strict=True):
                first.setdefault(row, old)
                self._withdrawn.setdefault(row, set()).discard(name)
                if np.isnan(new):
                    self._withdrawn[row].add(name)
            self._values[name].array[rows] = values
        if entry.rows:
            own = self["id"][rows] < 0
            self._resize(rows[own], entry.rows[own])

    def _add_columns(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._values:
                self._values[name], self._sum_squares[name] = Growing(float), Growing(float)
                self._values[name].grow(len(self))[:] = np.nan
                self._sum_squares[name].grow(len(self.own_rows))[:] = 0.0

    def _register(self, points: Array) -> IntArray:
        index = self._site_index
        sites = np.array([index.setdefault(key, len(index)) for key in row_keys(points)], dtype=np.int64)
        new = sites >= len(self.sites)
        self._sites.grow(len(index) - len(self.sites))
        self.sites[sites[new]] = points[new]
        return sites

    def _append(
        self, ids: IntArray, sites: IntArray, counts: IntArray | int, values: dict[str, Array]
    ) -> IntArray:
        start, table = len(self), self._rows.grow(len(ids))
        table[:] = 0, 0, len(self.requests.openings), len(self._names_by_tell) - 1, 0
        table["id"], table["site"], table["count"] = ids, sites, counts
        for name, column in self._values.items():
            column.grow(len(ids))[:] = values.get(name, np.nan)
        return np.arange(start, len(self))

    def _add_by_id(self, entry: Entry) -> None:
        ids, values, requests = entry.ids, entry.values, self.requests
        held = requests.answers[ids]
        if answered := held.max() != NONE:
            retry = self.rows_of(ids) != NONE
            self._replace(held[retry], {name: column[retry] for name, column in values.items()})
            ids, held, values = ids[~retry], held[~retry], {name: v[~retry] for name, v in values.items()}
        requests.answers[ids] = self._append(ids, requests.site_of(ids), 1, values)
        self.spent += len(ids)
        if answered:
            self._move_on(held, ids)
        for call in entry.causes.keys() & entry.ids.tolist() if entry.causes else ():
            self._causes[int(requests.answers[call])] = entry.causes[call]

    def _replace(self, rows: IntArray, values: dict[str, Array]) -> None:
        if not len(rows):
            return
        period = len(self.requests.openings)
        self.edits += 1
        self._retried.setdefault(period, []).extend(rows.tolist())
        self["period"][rows], self["tell"][rows] = period, len(self._names_by_tell) - 1
        for name, new in values.items():
            # What the retry lacks stays, and so does what was corrected or withdrawn.
            old, corrected = self.values(name, rows), self.first_told.get(name, {})
            stays = np.isnan(new) | np.array([row in corrected for row in rows.tolist()]) & ~np.isinf(old)
            self._values[name].array[rows] = np.where(stays, old, new)
        for row in rows.tolist():
            self._causes.pop(row, None)

    def _add_without_ids(self, told: Rows, closes: IntArray, measured: int) -> None:
        sites, requests = self._register(told.points), self.requests
        rows = self._append(-1 - len(self.own_rows) - np.arange(len(told)), sites, told.counts, told.values)
        self._own_rows.extend(rows)
        for name, column in self._sum_squares.items():
            column.grow(len(told))[:] = told.sum_squares.get(name, 0.0)
        self.spent += int(told.counts.sum())
        free, rounded = len(rows) - measured, len(closes) - measured
        if measured:
            self._identify(closes[rounded:], self["id"][rows[free:]])
        rows, sites, counts = rows[:free], sites[:free], told.counts[:free]
        if rounded:
            loose = ~np.isin(sites, requests.run_sites)
            self._close_by_nearest(closes[:rounded], rows[loose if loose.any() else slice(None)])
        if len(requests):
            requests.answer_at(requests.unanswered(), rows, sites, counts)

    def _close_by_nearest(self, ids: IntArray, rows: IntArray) -> None:
        """Let rows at rounded points answer these ids. Sites that round to one point share its rows."""
        from scipy.spatial import KDTree

        requests, sites = self.requests, np.unique(self.requests.site_of(ids))
        scale = np.ptp(self.sites, axis=0) + 1e-300
        gaps, nearest = KDTree(self.sites[sites] / scale).query(self.sites[self["site"][rows]] / scale)
        order = np.argsort(gaps, kind="stable")
        rows = rows[order]
        requests.answer_at(ids, rows, sites[nearest[order]], self["count"][rows].astype(np.int64))
        left, spare = ids[requests.answers[ids] == NONE], rows[~np.isin(rows, requests.answers[ids])]
        requests.answers[left] = np.resize(np.concatenate([spare, rows]), len(left))

    def _identify(self, ids: IntArray, own_ids: IntArray) -> None:
        """Rows without ids turn out to be these calls."""
        requests, rows = self.requests, self.own_rows[-1 - own_ids]
        held, requests.answers[ids] = requests.answers[ids], rows
        self.known_as.update(zip(rows.tolist(), ids.tolist(), strict=True))
        self._move_on(held, ids)

    def _move_on(self, held: IntArray, ids: IntArray) -> None:
        """Rows that stood in for ids which now have their own take other calls at those sites."""
        rows, sites = held[held != NONE], self.requests.site_of(ids[held != NONE])
        for period in np.unique(self["period"][rows]).tolist():
            own = self["period"][rows] == period
            self.requests.answer_at(self.open_in(period), rows[own], sites[own], np.ones_like(rows[own]))

    def open_in(self, period: int) -> IntArray:
        """The ids that had been asked for by then, and lack an answer."""
        ids = self.requests.unanswered()
        return ids[self.requests.round_of(ids) < period] if len(ids) else NO_IDS

    def _resize(self, rows: IntArray, summaries: Rows) -> None:
        """Give rows without ids new spreads and counts, and as many calls to stand in for."""
        for name, squares in summaries.sum_squares.items():
            self._sum_squares[name].array[-1 - self["id"][rows]] = squares
        for row, count in zip(rows.tolist(), summaries.counts.tolist(), strict=True):
            if more := count - int(self["count"][row]):
                self["count"][row], self.spent = count, self.spent + more
                self.requests.release(np.flatnonzero(self.requests.answers == row)[count:])
                ids, one = self.open_in(int(self["period"][row])), np.array([row])
                self.requests.answer_at(ids, one, self["site"][one], np.array([max(more, 0)]))
