"""Marginals of a large design that are cheap enough for a hundred thousand points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch._device import like, to_numpy
from adabatch.models.conditioning import restricted
from adabatch.models.surrogate import Surrogate

_PROBES = 400


@dataclass(frozen=True)
class Sketch:
    """The exact mean, with the sd given a subset of the sites, times the `ratios` found at rising `sds`."""

    exact: Surrogate
    small: Surrogate
    sds: Array
    ratios: Array

    @classmethod
    @torch.no_grad()
    def of(
        cls, exact: Surrogate, subset: IntArray, draws: Array, distance: Callable[[Array, Array], Array]
    ) -> "Sketch":
        """The sds are matched, rank by rank, at the draws and the sites that matter most.

        Args:
            draws: Points at which it will be used.
            distance: From means and sds there, how far they are from mattering.
        """
        small = restricted(exact, torch.as_tensor(subset, device=exact.sites.device))
        points = torch.cat([like(draws, small.sites), small.sites])
        sd = to_numpy(small.marginals(points)[1])
        near = np.argsort(distance(to_numpy(exact.mean(points)), sd))[:_PROBES]
        sd, wanted = np.sort(sd[near]), np.sort(to_numpy(exact.marginals(points[near])[1]))
        return cls(exact, small, sd, wanted / sd)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        sd = to_numpy(self.small.marginals(X)[1])
        return self.exact.mean(X), like(sd * np.interp(sd, self.sds, self.ratios), X)
