"""Families: laws of an output given its mean, any of which can stand behind a link."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch.core.tensors import to_numpy
from adabatch.models.likelihoods.noise import Noise
from adabatch.models.priors.links import LINKS, Link
from adabatch.outputs.thresholds import Thresholds

# These were set on `benchmarks/shapes.py`.
# A site within this many standard errors of a plateau counts toward its first estimate.
_ON_PLATEAU = 2.0
# A plateau is flat only to this share of its distance from the threshold. Its outputs are often so quiet
# that the least slope would otherwise bend the latent GP.
_ROUGHNESS = 0.15
# A hinge bends within this share of that distance, and a softplus within all of it.
_SHARPNESS = 0.2
_JUMPINESS = 0.1


@dataclass(frozen=True)
class Family(ABC):
    """`k` site means, and the law of one replicate given its mean, in the outputs' units.

    Attributes:
        weights: The `counts` of replicates, over any factor by which a site's noise exceeds the law.
        sides: 1 or -1 where a site only says that its mean is on that side of the threshold; else 0.
        noise: That factor anywhere.
        exact: Whether the simulator has no noise.
    """

    counts: Tensor
    means: Tensor
    weights: Tensor
    sides: Tensor
    thresholds: Thresholds
    noise: Noise
    exact: bool

    #: Whether the link's own scale is the natural one for the latent GP, whose spread the sites hardly show.
    natural_scale: ClassVar[bool] = False

    @abstractmethod
    def variance(self, mean: Tensor) -> Tensor:
        """Of one replicate."""

    @abstractmethod
    def stabilized(self, mean: Tensor) -> Tensor:
        """`∫dm/√variance(m)`: the mean on the scale where one replicate has unit variance."""

    @abstractmethod
    def log_likelihood(self, mean: Tensor) -> Tensor:
        """Of each site's outputs at its row of `k x n` means, up to a constant that no link changes."""

    @property
    @abstractmethod
    def words(self) -> str:
        """What it assumes, to follow "with"."""

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest mean that there can be."""
        return -math.inf, math.inf

    @cached_property
    def errors(self) -> Tensor:
        """The standard error of each site's mean."""
        return (self.variance(self.means) / self.weights).sqrt()

    def __getitem__(self, index: Tensor) -> Self:
        return replace(
            self, **{name: getattr(self, name)[index] for name in ("counts", "means", "weights", "sides")}
        )

    def loosened(self, link: Link) -> Self:
        """With less weight where the link does not expect an exact fit.

        No real plateau is perfectly flat. And a smooth GP can pass near both sides of a jump only if it
        may miss each by a share of its distance from the threshold.
        """
        extra = torch.zeros_like(self.means)
        if link.name == "rough":
            extra = (_JUMPINESS * self.thresholds.distance(self.means)).square()
        elif self.natural_scale or link.name in ("log", "log_floor", "log_ceiling"):
            return self
        for end, threshold in zip(link.ends, self.thresholds, strict=True):
            if math.isfinite(room := end - threshold):
                extra += ((self.means - threshold) / room > 0.5) * (_ROUGHNESS * room) ** 2
        return replace(self, weights=1 / (1 / self.weights + extra / self.variance(self.means)))

    def span(self, name: str) -> Link:
        """A link whose ends lie just past all the means and the threshold."""
        low = min(self.means.min().item(), self.thresholds.low)
        width = max(self.means.max().item(), self.thresholds.high) - low or 1.0
        return Link(name, low + width * (1.05 if LINKS[name].shape.high == 0 else -0.05), 1.1 * width)

    def links(self, overview: IntArray) -> dict[str, Link]:
        """A first placing of each link that suits these sites. `overview` are some that are spread evenly."""
        (low, high), measured = self.thresholds, to_numpy(self.sides) == 0
        means, errors = to_numpy(self.means)[measured], to_numpy(self.errors)[measured]
        gaps = self.thresholds.distance(to_numpy(self.means)[overview])
        gaps = gaps[gaps > 0] if gaps.any() else np.ones(1)
        links = [Link("identity", low, gaps.mean()), Link("sinh", low, np.quantile(gaps, 0.3))]
        below, floored = _plateau(low - means, errors)
        above, capped = _plateau(means - high, errors)
        if self.exact:
            links.append(Link("rough", low, gaps.mean()))
        positive = 0 < low < 10 * np.ptp(np.append(means, low)) and (means > -3 * errors).all()
        at_floor, at_ceiling = (self.exact and _tie(means, end) for end in (means.min(), means.max()))
        if positive and not (at_floor and means.min() <= 0):
            links.append(Link("log", 0.0, low))
        if below and not at_floor and not (positive and below > 0.98 * low):
            links.append(Link("log_floor", low - below, below))
        if above and not at_ceiling:
            links.append(Link("log_ceiling", high + above, above))
        if floored:
            links += [Link("softplus", low - below, below), Link("hinge", low - below, _SHARPNESS * below)]
        if capped:
            links.append(Link("softplus_ceiling", high + above, above))
            links.append(Link("hinge_ceiling", high + above, _SHARPNESS * above))
        if floored and capped:
            links.append(Link("logistic", low - below, below + above + (high - low)))
        return {link.name: link for link in links}


def _tie(means: Array, end: float) -> bool:
    """A logarithm never reaches its end, so outputs without noise that tie there refute it."""
    return bool(np.count_nonzero(means == end) >= 3)


def _plateau(distances: Array, errors: Array) -> tuple[float, bool]:
    """How far out the farthest sites on one side lie, or 0 if it has too few; and whether several agree."""
    if np.count_nonzero(distances > 0) < 3:
        return 0.0, False
    level = (distances - errors).max()
    for _ in range(4):
        weights = (distances + _ON_PLATEAU * errors >= level) / errors**2
        level = weights @ distances / weights.sum()
    flat = distances + _ON_PLATEAU * errors >= level
    return float(max(level, weights.sum() ** -0.5)), bool(np.count_nonzero(flat) >= max(3, 0.05 * len(flat)))
