"""The calls that were asked for: each one's round and site, and the row of the table that answers it."""

from typing import NamedTuple

import numpy as np

from adabatch._checks import IntArray
from adabatch.records.growing import Growing
from adabatch.records.told import NO_IDS

#: In place of a row.
NONE = -1


class Opening(NamedTuple):
    """A round's stage and first id; and how many rows, and rows without ids, were told before it."""

    stage: str
    first: int
    rows_before: int
    own_before: int


class Requests:
    """Ids count from 0, and come in runs at one site. A site is an index into the table's `sites`.

    Attributes:
        openings: One for each round, those of the initial design too.
        barred: The sites that are no longer feasible. Their calls are not waited for.
    """

    def __init__(self) -> None:
        self.openings: list[Opening] = []
        self.barred = self._round_starts = self._run_starts = self.run_sites = NO_IDS
        self._answers = Growing(np.int64)
        self._first_unanswered = 0

    def __len__(self) -> int:
        return len(self._answers)

    @property
    def answers(self) -> IntArray:
        """For each id, its row or `NONE`."""
        return self._answers.array

    def open(self, opening: Opening, sites: IntArray, counts: IntArray) -> None:
        self._first_unanswered = int(self.unanswered().min(initial=len(self)))
        self.openings.append(opening)
        self._round_starts = np.append(self._round_starts, len(self))
        self._run_starts = np.concatenate([self._run_starts, len(self) + np.cumsum(counts) - counts])
        self.run_sites = np.concatenate([self.run_sites, sites])
        self._answers.grow(int(counts.sum()))[:] = NONE

    def site_of(self, ids: IntArray) -> IntArray:
        return self.run_sites[self._run_starts.searchsorted(ids, side="right") - 1]

    def round_of(self, ids: IntArray) -> IntArray:
        """Indices into the `openings`."""
        return self._round_starts.searchsorted(ids, side="right") - 1

    def unanswered(self) -> IntArray:
        return self._first_unanswered + np.flatnonzero(self.answers[self._first_unanswered :] == NONE)

    def waiting(self) -> IntArray:
        """The ids that lack an answer and may be run."""
        ids = self.unanswered()
        return ids[~np.isin(self.site_of(ids), self.barred)] if len(self.barred) else ids

    def release(self, ids: IntArray) -> None:
        self.answers[ids] = NONE
        self._first_unanswered = int(ids.min(initial=self._first_unanswered))

    def answer_at(self, ids: IntArray, rows: IntArray, sites: IntArray, counts: IntArray) -> None:
        """Let each row in turn answer its count of the first of these ids that are at its site."""
        if not len(ids) or not len(rows):
            return
        order, ids = np.argsort(sites, kind="stable"), ids[np.argsort(self.site_of(ids), kind="stable")]
        wanted, ends = self.site_of(ids), np.append(0, np.cumsum(counts[order]))
        first, last = (ends[np.searchsorted(sites[order], wanted, side)] for side in ("left", "right"))
        turn = first + np.arange(len(ids)) - np.searchsorted(wanted, wanted)
        self.answers[ids[turn < last]] = rows[order][np.searchsorted(ends, turn[turn < last], "right") - 1]
