"""The solver for a large design: whatever takes many factorisations is done on a part of it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch._device import like, to_numpy
from adabatch.models.solvers.dense import Solver
from adabatch.space.spacing import most_telling

if TYPE_CHECKING:
    from adabatch.models.surrogate import Surrogate

#: A design is large above this many sites.
LARGE = 1000
# A subset grows by one site for every so many more.
_THINNING = 16
_PROBES = 400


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

    @torch.no_grad()
    def sketch(
        self, exact: "Surrogate", subset: IntArray, draws: Array, distance: Callable[..., Any]
    ) -> "Sketch":
        """The sds are matched, rank by rank, at the draws and the sites that matter most."""
        small = exact.restricted(torch.as_tensor(subset, device=exact.sites.device))
        points = torch.cat([like(draws, small.sites), small.sites])
        sd = to_numpy(small.marginals(points)[1])
        near = np.argsort(distance(to_numpy(exact.mean(points)), sd))[:_PROBES]
        sd, wanted = np.sort(sd[near]), np.sort(to_numpy(exact.marginals(points[near])[1]))
        return Sketch(exact, small, sd, wanted / sd)


class Sketch:
    """The exact mean, with the sd given the subset alone, times the `ratios` found at rising `sds`."""

    def __init__(self, exact: "Surrogate", small: "Surrogate", sds: Array, ratios: Array) -> None:
        self.exact, self.small, self.sds, self.ratios = exact, small, sds, ratios

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        sd = to_numpy(self.small.marginals(X)[1])
        return self.exact.mean(X), like(sd * np.interp(sd, self.sds, self.ratios), X)
