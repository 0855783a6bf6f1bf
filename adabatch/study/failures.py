"""Telling a flaky simulator from one that always fails somewhere, or has stopped working."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.special import betaln
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch._device import like
from adabatch.design import Design, locate
from adabatch.models.surrogate import Surrogate
from adabatch.records.ledger import WITHDRAWN, Failure, Ledger, first_cause
from adabatch.simulators import SimulatorError

#: A simulator is given up once this many calls have all failed.
TRIAL_CALLS = 32
# A site is written off once flakiness alone would fail all its calls less often than this.
_CHANCE = 0.06
# A point is avoided unless a working site is this many times nearer than a written-off one.
_MARGIN = 1.5
# A run of failures is judged at each multiple of this length, and is an outage if it is this unlikely.
_STREAK = 32
_OUTAGE_CHANCE = 1e-12


def usable_region(ledgers: Sequence[Ledger], model: Surrogate) -> Callable[[Tensor], Tensor] | None:
    """Flags for `n x d` points that lie among sites where every output works; `None` if all do."""
    regions = [region for ledger in ledgers if (region := _working_region(ledger, model)) is not None]
    return (lambda points: torch.stack([region(points) for region in regions]).all(0)) if regions else None


def _working_region(ledger: Ledger, model: Surrogate) -> Callable[[Tensor], Tensor] | None:
    failures = [failure for failure in ledger.failures if failure.cause != WITHDRAWN]
    design = ledger.design()
    if not failures:
        return None
    failed = Design.from_rows(np.array([failure.point for failure in failures]), np.zeros(len(failures)))
    works = locate(design.sites, failed.sites) >= 0
    flakes = failed.counts[works].sum()
    rate = (flakes + 0.5) / (flakes + design.counts.sum() + 10)
    dead = failed.sites[~works & (rate**failed.counts < _CHANCE)]
    if not len(dead):
        return None
    unit = model.scaling.cube.unit
    good, bad = unit(like(design.sites, model.sites)), unit(like(dead, model.sites))

    def usable(points: Tensor) -> Tensor:
        return torch.cdist(unit(points), bad).amin(1) > _MARGIN * torch.cdist(unit(points), good).amin(1)

    return usable


class OutageWatch:
    """Stops a run whose simulator keeps failing where it used to work, as when a licence has lapsed."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._streak: list[int] = []

    def see(self, ids: IntArray, values: Array) -> None:
        """Take note of outputs that the ledger has. A chunk counts once, as its calls fail together."""
        if not np.isnan(values).all():
            return self._streak.clear()
        self._streak.append(int(ids[0]))
        if len(self._streak) % _STREAK == 0 and self._chance() < _OUTAGE_CHANCE:
            last = self._ledger.failures[-1]
            raise SimulatorError(
                f"The simulator failed {len(self._streak)} times in a row, also where it used to work. Mend "
                f"it and run again to resume from the journal. The last failure, at {last.point.tolist()}: "
                f"{last.cause}"
            )

    def _chance(self) -> float:
        """Of the streak at the sites that have worked, each with a failure rate of its own."""
        design = self._ledger.design()

        def by_site(points: Array) -> IntArray:
            return np.bincount(locate(design.sites, points) + 1, minlength=len(design) + 1)[1:]

        failed = by_site(np.array([failure.point for failure in self._ledger.failures])) + 1
        recent, worked = by_site(self._ledger.points_of(np.array(self._streak))), design.counts + 1
        return float(np.exp(np.sum(betaln(failed, worked) - betaln(failed - recent, worked))))


def nothing_succeeded(failures: Sequence[Failure]) -> SimulatorError:
    return SimulatorError(f"All {len(failures)} calls so far failed. {first_cause(failures)}")
