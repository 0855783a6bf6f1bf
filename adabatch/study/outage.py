"""Telling a flaky simulator from one that has stopped working."""

from collections.abc import Sequence

import numpy as np
from scipy.special import betaln

from adabatch._checks import Array, BoolArray, IntArray
from adabatch.design import locate
from adabatch.records.store import Records
from adabatch.records.views import Failure, first_cause
from adabatch.simulators import SimulatorError

#: A simulator is given up once this many calls have all failed.
TRIAL_CALLS = 32
# A run of failures is judged at each multiple of this length, and is an outage if it is this unlikely.
_STREAK = 32
_OUTAGE_CHANCE = 1e-12


def trial_calls(counts: IntArray) -> tuple[BoolArray, IntArray]:
    """Of a round with so many calls at each site: flags for the first few at each, and how many those are."""
    few = np.minimum(counts, -(-TRIAL_CALLS // len(counts)))
    place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return place < np.repeat(few, counts), few


class OutageWatch:
    """Stops a run whose simulator keeps failing where it used to work, as when a licence has lapsed."""

    def __init__(self, records: Records) -> None:
        self._calls, self._view = records.calls, records.overall
        self._streak: list[int] = []

    def see(self, ids: IntArray, values: Array) -> None:
        """Take note of outputs that the table has. A chunk counts once, as its calls fail together."""
        if np.isfinite(values).any():
            return self._streak.clear()
        self._streak.append(int(ids[0]))
        if len(self._streak) % _STREAK == 0 and self._chance() < _OUTAGE_CHANCE:
            last = self._view.failures()[-1]
            raise SimulatorError(
                f"The simulator failed {len(self._streak)} times in a row, also where it used to work. Mend "
                f"it and run again to resume from the journal. The last failure, at {last.point.tolist()}: "
                f"{last.cause}"
            )

    def _chance(self) -> float:
        """Of the streak at the sites that have worked, each with a failure rate of its own."""
        design = self._view.design()

        def by_site(points: Array) -> IntArray:
            return np.bincount(locate(design.sites, points) + 1, minlength=len(design) + 1)[1:]

        failed = by_site(np.array([failure.point for failure in self._view.failures()])) + 1
        recent, worked = by_site(self._calls.points_of(np.array(self._streak))), design.counts + 1
        return float(np.exp(np.sum(betaln(failed, worked) - betaln(failed - recent, worked))))


def nothing_succeeded(failures: Sequence[Failure]) -> SimulatorError:
    return SimulatorError(f"All {len(failures)} calls so far failed. {first_cause(failures)}")
