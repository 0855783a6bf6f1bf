"""The solver for a large design: whatever takes many factorisations is done on a part of it."""

import numpy as np
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch._device import to_numpy
from adabatch.models.solvers.dense import Solver
from adabatch.space.spacing import most_telling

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
        return np.union1d(
            most_telling(to_numpy(unit), counts, size // 8)[:size], [means.argmin(), means.argmax()]
        )

    def extra_sites(self, sites: int) -> int:
        return (sites - LARGE) // _THINNING // 2

    def parts(self, unit: Tensor) -> list[Tensor]:
        """Neighbourhoods: the sites are halved along their widest column until no part is large."""
        parts = super().parts(unit)
        while len(parts[-1]) > LARGE or len(parts[0]) > LARGE:
            ordered = (part[unit[part, unit[part].var(0).argmax()].argsort(stable=True)] for part in parts)
            parts = [half for part in ordered for half in part.tensor_split(2)]
        return parts
