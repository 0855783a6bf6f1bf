"""The calls that a study asks for."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Batch:
    """Simulator calls to make, by site and by call.

    Attributes:
        sites: `q x d` distinct points, in the user's units.
        counts: `q` replicates to run at each.
        ids: `n` ids, one per call, in rising order.
        seeds: `n` seeds below 2³¹, one per call, distinct within a study.
    """

    sites: NDArray[np.floating]
    counts: NDArray[np.int64]
    ids: NDArray[np.int64]
    seeds: NDArray[np.int64]

    @property
    def rows(self) -> NDArray[np.floating]:
        """`n x d`: the point of each call."""
        return np.repeat(self.sites, self.counts, axis=0)

    def __len__(self) -> int:
        return len(self.ids)
