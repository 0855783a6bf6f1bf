"""Thresholds that follow the function, re-estimated each round."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from adabatch._checks import Array, number
from adabatch.core.climb import climb
from adabatch.core.posterior import Prediction
from adabatch.core.tensors import like, to_numpy
from adabatch.models.surrogate import Surrogate
from adabatch.question.belief import Belief
from adabatch.question.regions import Stored
from adabatch.space.measure import Measure, sobol
from adabatch.space.rare import RARE_MASS, focus

# A law's support is taken to end where this much of it is left.
_TAIL = 1e-12


class MovingThreshold(Stored, ABC):
    """A level defined by `f` itself. `sign` is 1 for the side above it, and -1 for the side below."""

    @abstractmethod
    def estimate(
        self, model: Surrogate, measure: Measure, sign: int, draws: int, rng: np.random.Generator
    ) -> float:
        """The level under the posterior mean, from about `draws` points."""

    @abstractmethod
    def log_interest(self, belief: Belief, draws: Prediction, weights: Tensor) -> Tensor:
        """Log weights of the draws, away from the contour, on which the answer also depends."""


@dataclass(frozen=True)
class NearOptimum(MovingThreshold):
    """The set within `epsilon` of the maximum of `f` or, with `side="below"`, of its minimum."""

    epsilon: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", number(self.epsilon, "epsilon", above=0))

    def estimate(
        self, model: Surrogate, measure: Measure, sign: int, draws: int, rng: np.random.Generator
    ) -> float:
        points = torch.cat([like(self.places(measure, draws, rng), model.sites), model.sites])
        peaks, scaling = points[(sign * model.mean(points)).topk(min(4, len(points))).indices], model.scaling
        if measure.uniform:
            bounds = like(measure.domain.box, points)
            peaks = climb(
                lambda x: sign * (model.predict(x).mean - scaling.center) / scaling.scale, peaks, bounds, 20
            )
        return float(self.moved(model, sign * (sign * model.mean(peaks)).max().item(), -sign))

    @staticmethod
    def places(measure: Measure, n: int, rng: np.random.Generator) -> Array:
        """Where to look for the optimum: under the measure, and evenly over all where that has mass."""
        points = measure.draw(n, rng)
        if measure.uniform or not measure.has_quantiles:
            return points
        ends = measure.from_unit(np.array([[_TAIL], [1 - _TAIL]]).repeat(measure.domain.dimension, axis=1))
        low, high = measure.domain.to_unit(ends)
        even = measure.domain.from_unit(low + sobol(n, len(low), rng) * (high - low))
        return np.concatenate([points, even[measure.domain.allows(even)]])

    def log_interest(self, belief: Belief, draws: Prediction, weights: Tensor) -> Tensor:
        (level,) = belief.region.edges
        peak = replace(level, threshold=self.moved(belief, level.threshold, level.sign))
        return log_ndtr(peak.depth(draws.mean, draws.sd))

    def moved(self, scale: Surrogate | Belief, latent: Any, sign: int) -> Any:
        """Values on the posterior's scale, moved by `epsilon` in the outputs' units."""
        return scale.latent(scale.output(latent) + sign * self.epsilon)


@dataclass(frozen=True)
class Quantile(MovingThreshold):
    """The level below which `f` lies with probability `level` under the measure."""

    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", number(self.level, "level", above=0, below=1))

    def estimate(
        self, model: Surrogate, measure: Measure, sign: int, draws: int, rng: np.random.Generator
    ) -> float:
        # Work in whichever tail is the smaller, turned to be the upper one.
        turn, tail = (1, 1 - self.level) if self.level > 0.5 else (-1, self.level)

        def height(points: Array) -> Array:
            return turn * to_numpy(model.mean(like(points, model.sites)))

        def upper(points: Array, weights: Array, mass: float) -> float:
            heights = height(points)
            order = np.argsort(-heights)
            return float(np.interp(mass, np.cumsum(weights[order]) - weights[order] / 2, heights[order]))

        sample, reached = (measure.draw(draws, rng), np.full(draws, 1 / draws)), RARE_MASS
        while reached > tail:
            reached = max(tail, reached / 20)
            cut = upper(*sample, 2 * reached)
            sample = focus(measure, lambda x, cut=cut: height(x) - cut, rng, effort=16)(draws, rng)  # type: ignore[misc]
        return turn * upper(*sample, tail)

    def log_interest(self, belief: Belief, draws: Prediction, weights: Tensor) -> Tensor:
        return log_ndtr(belief.region.edges[0].depth(draws.mean, draws.sd)) + weights.log()
