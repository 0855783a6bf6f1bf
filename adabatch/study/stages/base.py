"""What the stages share."""

from abc import ABC, abstractmethod

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch.design import Design
from adabatch.records.plans import Plan
from adabatch.records.store import Records
from adabatch.schemes.round import Timing
from adabatch.study.settings import Settings


class Stage(ABC):
    """Its plan depends only on the settings and the records, so a resumed study makes the same one."""

    def __init__(self, settings: Settings, records: Records) -> None:
        self.settings, self.records, self.calls = settings, records, records.calls

    @property
    def room(self) -> int:
        """The calls that the budget leaves besides those outstanding."""
        return self.records.remaining - len(self.calls.requests.waiting())

    @abstractmethod
    def plan(self, timing: Timing | None, wanted: int) -> Plan | str | None:
        """The next round, planned around the outstanding calls; why the study should stop; or `None`.

        Args:
            wanted: The calls that idle workers are waiting for.
        """


def pool_and_cut(points: Array, counts: np.ndarray, limit: int) -> tuple[Array, IntArray]:
    """Distinct sites with positive counts that sum to at most `limit`."""
    counts = counts.astype(np.int64)
    if counts.sum() > limit:
        counts = np.diff(np.minimum(np.cumsum(counts), limit), prepend=0)
    if len(counts) == 1 and counts[0] > 0:
        return points, counts
    pooled = Design.from_rows(points[counts > 0], np.zeros(np.count_nonzero(counts > 0)), counts[counts > 0])
    return pooled.sites, pooled.counts
