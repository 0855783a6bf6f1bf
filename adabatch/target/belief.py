"""What a posterior says of the set, at points in the user's units."""

from dataclasses import dataclass

import numpy as np
import torch

from adabatch._checks import Array, BoolArray
from adabatch._device import like, to_numpy
from adabatch.models.surrogate import Surrogate
from adabatch.space.measure import Measure
from adabatch.space.rare import RARE_MASS, Sampler, focus
from adabatch.target.level import Level

_BAND = 2.0


@dataclass(frozen=True)
class Belief:
    """A posterior and a level on its scale."""

    model: Surrogate
    level: Level

    @torch.no_grad()
    def mean(self, points: Array) -> Array:
        return to_numpy(self.model.mean(like(points, self.model.sites)))

    @torch.no_grad()
    def marginals(self, points: Array) -> tuple[Array, Array]:
        mean, sd = self.model.marginals(like(points, self.model.sites))
        return to_numpy(mean), to_numpy(sd)

    def depth(self, points: Array) -> Array:
        return self.level.depth(*self.marginals(points))

    def contains(self, points: Array) -> BoolArray:
        return self.level.contains(self.mean(points))

    def sampler(
        self, measure: Measure, depths: Array, rng: np.random.Generator, effort: int
    ) -> Sampler | None:
        """Weighted draws from the contour's smaller side and its band; `None` if the `depths` of plain
        draws show that those are not rare.
        """
        turn = 1 if np.mean(depths > 0) < 0.5 else -1
        if np.mean(turn * depths > -_BAND) >= RARE_MASS:
            return None

        # Unlike the depth, this rises toward the contour, not merely toward where little is known.
        def score(points: Array) -> Array:
            mean, sd = self.marginals(points)
            return turn * self.level.margin(mean) + _BAND * sd

        return focus(measure, score, rng, effort=effort, hints=to_numpy(self.model.sites))
