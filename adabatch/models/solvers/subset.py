"""The solver for a large design: whatever takes many factorisations is done on a part of it."""

import numpy as np
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch.models.solvers.dense import Solver

#: A design is large above this many sites.
LARGE = 1000
# A subset grows by one site for every so many more.
_THINNING = 16


def solver_for(sites: int) -> Solver:
    return SubsetSolver() if sites > LARGE else Solver()


class SubsetSolver(Solver):
    """The posterior itself still holds every site."""

    def subset(self, unit: Tensor, counts: IntArray, means: Array) -> IntArray:
        """The lowest and the highest are among them, so that a variance law is fitted over the range."""
        size = LARGE + (len(unit) - LARGE) // _THINNING
        if size >= len(unit):
            return super().subset(unit, counts, means)
        return np.union1d(self.telling(unit, counts, size), [means.argmin(), means.argmax()])

    def extra_sites(self, sites: int) -> int:
        return max(sites - LARGE, 0) // _THINNING // 2

    def _largest_part(self) -> int:
        return LARGE

    def parts(self, unit: Tensor) -> list[Tensor]:
        """Neighbourhoods: the sites are halved along their widest column until no part is large."""
        parts = super().parts(unit)
        while max(map(len, parts)) > self._largest_part():
            ordered = (part[unit[part, unit[part].var(0).argmax()].argsort(stable=True)] for part in parts)
            parts = [half for part in ordered for half in part.tensor_split(2)]
        return parts
