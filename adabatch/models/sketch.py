"""Marginals of a large design that are cheap enough for a hundred thousand points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch.core.tensors import like, to_numpy
from adabatch.models.conditioning import restricted
from adabatch.models.surrogate import Surrogate
from adabatch.space.spacing import farthest_first

#: With fewer sites, a sketch would save little. Its careful sd is from so many, and one in so many more.
LEAST_SITES, _THINNING = 480, 24
_PROBES, _SCREEN_SITES = 400, 100
# A point is settled if it lies this many of the screen's sds from mattering, at their most.
_SETTLED = 4.0


@dataclass(frozen=True)
class _Scaled:
    """The sd given some of the sites, times the `ratios` to the exact one that were found at rising `sds`."""

    small: Surrogate
    sds: Array
    ratios: Array

    def __call__(self, X: Tensor) -> Tensor:
        sd = to_numpy(self.small.marginals(X)[1])
        return like(sd * np.interp(sd, self.sds, self.ratios), X)


@dataclass(frozen=True)
class Sketch:
    """The exact mean. The sd gets care only where the `screen`, of very few sites, leaves doubt.

    Attributes:
        usual: The exact sd over the screen's, at a typical point; `most` is the greatest that was seen.
        distance: From means, how far they are from mattering.
    """

    exact: Surrogate
    screen: Surrogate
    usual: float
    most: float
    careful: Callable[[Tensor], Tensor]
    distance: Callable[[Tensor], Tensor]

    @classmethod
    @torch.no_grad()
    def of(cls, exact: Surrogate, draws: Array, distance: Callable[[Tensor], Tensor]) -> "Sketch":
        """`draws` are points at which it will be used."""

        def given(sites: IntArray) -> Surrogate:
            return restricted(exact, torch.as_tensor(sites, device=exact.sites.device))

        def exact_sd(X: Tensor) -> Tensor:
            return exact.marginals(X)[1]

        screen = given(farthest_first(to_numpy(exact.scaled(exact.sites)), _SCREEN_SITES))
        points = like(draws, exact.sites)
        ratios = exact_sd(points[:_PROBES]) / screen.marginals(points[:_PROBES])[1]
        usual, most = float(ratios.median()), float(ratios.max())
        size = LEAST_SITES + len(exact.sites) // _THINNING
        if len(exact.sites) < 1.5 * size:
            return cls(exact, screen, usual, most, exact_sd, distance)
        # The sds are matched, rank by rank, at the draws and the sites that matter most.
        small = given(
            exact.solver.telling(exact.scaled(exact.sites), to_numpy(exact.counts).astype(int), size)
        )
        points = torch.cat([points, small.sites])
        gaps = distance(exact.mean(points)) / screen.marginals(points)[1]
        near = points[gaps.topk(_PROBES, largest=False).indices]
        sd, wanted = (np.sort(to_numpy(model.marginals(near)[1])) for model in (small, exact))
        return cls(exact, screen, usual, most, _Scaled(small, sd, wanted / sd), distance)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, rough = self.exact.mean(X), self.screen.marginals(X)[1]
        near = (self.distance(mean) < _SETTLED * self.most * rough).nonzero()[:, 0]
        sd = self.usual * rough
        return mean, sd.index_copy_(0, near, self.careful(X[near])) if len(near) else sd
