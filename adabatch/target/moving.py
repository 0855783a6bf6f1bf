"""Thresholds that follow the function, re-estimated each round."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from adabatch._checks import Array, number
from adabatch._device import like, to_numpy
from adabatch.acquisition.optimize import climb
from adabatch.models.surrogate import Prediction, Surrogate
from adabatch.space.measure import Measure
from adabatch.space.rare import RARE_MASS, focus
from adabatch.target.level import Level


class MovingThreshold(ABC):
    """A level defined by `f` itself. `sign` is 1 for the side above it, and -1 for the side below."""

    @abstractmethod
    def estimate(
        self, model: Surrogate, measure: Measure, sign: int, draws: int, rng: np.random.Generator
    ) -> float:
        """The level under the posterior mean, from about `draws` points."""

    @abstractmethod
    def log_interest(self, draws: Prediction, weights: Tensor, level: Level) -> Tensor:
        """Log weights of the draws, away from the contour, on which the answer also depends."""


@dataclass(frozen=True)
class NearOptimum(MovingThreshold):
    """The set within `epsilon` of the maximum of `f` over the box or, with `side="below"`, of its minimum."""

    epsilon: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", number(self.epsilon, "epsilon", above=0))

    def estimate(
        self, model: Surrogate, measure: Measure, sign: int, draws: int, rng: np.random.Generator
    ) -> float:
        domain = measure.domain
        points = torch.cat([like(Measure(domain).draw(draws, rng), model.sites), model.sites])
        starts = points[(sign * model.mean(points)).topk(4).indices]
        bounds, scaling = like(domain.box, points), model.scaling
        peaks = climb(
            lambda x: sign * (model.predict(x).mean - scaling.center) / scaling.scale, starts, bounds, 20
        )
        return sign * ((sign * model.mean(peaks)).max().item() - self.epsilon)

    def log_interest(self, draws: Prediction, weights: Tensor, level: Level) -> Tensor:
        return log_ndtr((level.margin(draws.mean) - self.epsilon) / draws.sd)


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

    def log_interest(self, draws: Prediction, weights: Tensor, level: Level) -> Tensor:
        return log_ndtr(level.depth(draws.mean, draws.sd)) + weights.log()
