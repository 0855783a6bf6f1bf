"""Independent Gaussian errors about the fitted mean, on the posterior's own scale."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from adabatch._checks import Array
from adabatch.core.linalg import factorize_posterior
from adabatch.core.tensors import like
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds

#: The terms' sizes err together, by a normal score that takes these values with these chances.
SCORES, CHANCES = np.polynomial.hermite_e.hermegauss(5)
CHANCES = CHANCES / CHANCES.sum()

_WAVES = 256
# What shows of an sd is judged on a step of so many toward the threshold.
_STEP = 3.0


class Marginals(NamedTuple):
    """The fitted model's own mean and sd at `n x d` points.

    Attributes:
        effective_sd: As much of that sd as shows in the outputs. Where a link is nearly flat the latent sd is
            large, but only because the outputs cannot tell how far *from* the threshold the latent value is.
        upward: 1 where the nearest threshold lies well above the mean, and 0 where well below. Only errors
            toward it can change an answer, so a term that leans one way is as large as it is that way.
    """

    points: Tensor
    mean: Tensor
    sd: Tensor
    effective_sd: Tensor
    upward: Tensor

    @classmethod
    def of(
        cls, model: Surrogate, thresholds: Thresholds, points: Tensor, mean: Tensor, sd: Tensor
    ) -> "Marginals":
        gap = torch.where(mean < sum(thresholds) / 2, thresholds.low - mean, thresholds.high - mean)
        way = (_STEP * sd / gap.abs()).clamp(max=1)
        start = model.linked(mean)
        share = (model.linked(mean + way * gap) - start) / (model.linked(mean + gap) - start) / way
        return cls(points, mean, sd, sd * share.nan_to_num(1.0).clamp(0, 1), ndtr(2 * gap / sd))

    def toward_threshold(self, up: Tensor | float, down: Tensor | float) -> Tensor:
        """The sd of an error whose variance is `up` one way and `down` the other."""
        return (self.upward * up + (1 - self.upward) * down).sqrt()


@dataclass(frozen=True)
class Term(ABC):
    """One source of error. Its size is itself in doubt, by a factor whose log has the sd `vagueness`."""

    vagueness: float

    name: ClassVar[str]

    @abstractmethod
    def sd(self, at: Marginals) -> Tensor: ...

    @abstractmethod
    def draws(self, at: Marginals, count: int, rng: np.random.Generator) -> Tensor:
        """`count x n` joint draws, in units of `sd`."""

    def factors(self, at: Marginals, scores: Array, rng: np.random.Generator) -> Tensor:
        """On the size of each of some draws, whose normal `scores` all the terms share."""
        return like(np.exp(self.vagueness * scores[:, None]), at.sd)


@dataclass(frozen=True)
class ModelTerm(Term):
    """The model's own posterior, with its sd times `stretch`."""

    model: Surrogate
    stretch: float = 1.0

    name = "fit"

    def sd(self, at: Marginals) -> Tensor:
        return self.stretch * at.sd

    def draws(self, at: Marginals, count: int, rng: np.random.Generator) -> Tensor:
        return correlated_draws(self.model, at.points, count, rng)


class Common(Term):
    """An error that all points share."""

    name = "offset"

    def draws(self, at: Marginals, count: int, rng: np.random.Generator) -> Tensor:
        return like(rng.standard_normal((count, 1)), at.sd)


@dataclass(frozen=True)
class Offset(Common):
    """A shift of the whole contour, whose sd is this `size` however well the model knows a place."""

    size: float

    def sd(self, at: Marginals) -> Tensor:
        return self.size * at.effective_sd / at.sd


@dataclass(frozen=True)
class Detail(Term):
    """What the kernel is too smooth to follow: `size` sds, correlated over `length` on the scaled inputs."""

    model: Surrogate
    length: float
    size: float

    name = "detail"

    def sd(self, at: Marginals) -> Tensor:
        return self.size * at.effective_sd

    def draws(self, at: Marginals, count: int, rng: np.random.Generator) -> Tensor:
        scaled = self.model.scaled(at.points) / self.length
        phases = scaled @ like(rng.standard_normal((scaled.shape[1], _WAVES // 2)), scaled)
        waves = torch.cat([phases.cos(), phases.sin()], 1) / (_WAVES // 2) ** 0.5
        return like(rng.standard_normal((count, _WAVES)), scaled) @ waves.mT


def correlated_draws(model: Surrogate, points: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """`count x n` joint deviations of a posterior from its mean, in its sds."""
    at = model.predict(points)
    correlation = model.covariance(at, at).div_(at.sd).div_(at.sd[:, None])
    factor = factorize_posterior(correlation.fill_diagonal_(1), torch.full_like(at.sd, 1e-4))
    draws = like(rng.standard_normal((count, len(points))), factor) @ factor.mT
    return draws.div_(torch.linalg.vector_norm(factor, dim=1))
