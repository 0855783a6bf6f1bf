"""A large design's belief, made cheap enough to evaluate at a hundred thousand points."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from adabatch._checks import Array, IntArray
from adabatch._device import to_numpy
from adabatch.question.belief import Belief

_PROBES = 400
# Past this many sds, a point's side is settled, and how far past says nothing.
_SETTLED = 4.0


@dataclass(frozen=True)
class Sketch(Belief):
    """The exact mean, with the sd of a subset of the sites scaled to match the exact one near the contour.

    Attributes:
        small: The belief given the subset alone.
        ratios: `2 x n`: rising values of its sd, and the exact sd over each.
        variant: Another belief given the subset. This one then differs from the exact belief by as many
            sds as that does from `small`.
    """

    small: Belief
    ratios: Array
    variant: Belief | None = None

    @classmethod
    @torch.no_grad()
    def of(cls, exact: Belief, subset: IntArray, draws: Array) -> "Sketch":
        """The sds are matched, rank by rank, at the draws and the sites that are nearest the contour."""
        model = exact.model
        small = Belief(model.restricted(torch.as_tensor(subset, device=model.sites.device)), exact.level)
        points = np.concatenate([draws, to_numpy(small.model.sites)])
        sd = small.marginals(points)[1]
        near = np.argsort(np.abs(exact.level.depth(exact.mean(points), sd)))[:_PROBES]
        sd, wanted = np.sort(sd[near]), np.sort(exact.marginals(points[near])[1])
        return cls(model, exact.level, small, np.array([sd, wanted / sd]))

    def marginals(self, points: Array) -> tuple[Array, Array]:
        small_mean, small_sd = self.small.marginals(points)
        mean, sd = super().mean(points), small_sd * np.interp(small_sd, self.ratios[0], self.ratios[1])
        if self.variant is None:
            return mean, sd
        depths = np.clip(
            [self.variant.depth(points), self.level.depth(small_mean, small_sd)], -_SETTLED, _SETTLED
        )
        return mean + self.level.sign * sd * (depths[0] - depths[1]), sd

    def mean(self, points: Array) -> Array:
        return super().mean(points) if self.variant is None else self.marginals(points)[0]

    def varied(self, variant: Belief) -> "Sketch":
        return replace(self, variant=variant)

    def rougher(self) -> "Sketch":
        return self.varied((self.variant or self.small).rougher())
