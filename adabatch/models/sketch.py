"""Marginals of a large design that are cheap enough for a hundred thousand points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.tensors import like, to_numpy
from adabatch.models.conditioning import restricted
from adabatch.models.surrogate import Surrogate

#: A sketch keeps so many sites, and one in so many more.
LEAST_SITES, _THINNING = 480, 24
_PROBES = 400


@dataclass(frozen=True)
class Sketch:
    """The exact mean, and the sd given only some of the sites.

    Attributes:
        ratios: Of the exact sd to that one, as they were found at its rising `sds`.
    """

    exact: Surrogate
    small: Surrogate
    sds: Array
    ratios: Array

    @classmethod
    @torch.no_grad()
    def of(
        cls, exact: Surrogate, draws: Callable[[], Array], distance: Callable[[Tensor], Tensor]
    ) -> "Sketch | None":
        """`None` if it would save little.

        Args:
            draws: Gives points at which it will be used.
            distance: From means, how far they are from mattering.
        """
        size = LEAST_SITES + len(exact.sites) // _THINNING
        if len(exact.sites) < 1.5 * size:
            return None
        kept = exact.solver.telling(exact.scaled(exact.sites), to_numpy(exact.counts).astype(int), size)
        small = restricted(exact, torch.as_tensor(kept, device=exact.sites.device))
        # The sds are matched, rank by rank, at the draws and the sites that matter most.
        points = torch.cat([like(draws(), exact.sites), small.sites])
        rough = small.marginals(points)[1]
        near = (distance(exact.mean(points)) / rough).topk(_PROBES, largest=False).indices
        sds = np.sort(to_numpy(rough[near]))
        wanted = np.sort(to_numpy(exact.marginals(points[near])[1]))
        return cls(exact, small, sds, wanted / sds)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        sd = to_numpy(self.small.marginals(X)[1])
        return self.exact.mean(X), like(sd * np.interp(sd, self.sds, self.ratios), X)
