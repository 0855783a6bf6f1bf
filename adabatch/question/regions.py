"""What is asked of one estimand: that it lie past a level, or within a band."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from adabatch._checks import Array, BoolArray

SIGNS = {"above": 1, "below": -1}


@dataclass(frozen=True)
class Stored:
    """A part of a question. A journal holds its class's name and its fields."""

    def describe(self) -> dict[str, Any]:
        return {"name": type(self).__name__, "options": asdict(self)}

    @classmethod
    def kinds(cls) -> dict[str, type["Stored"]]:
        """Every subclass that has been imported, by name."""
        below = (kind.kinds() for kind in cls.__subclasses__())
        return {name: kind for kinds in below for name, kind in kinds.items()} | {cls.__name__: cls}


class Region(Stored, ABC):
    """A set of values of a mean. Its methods take arrays on the scale of its edges."""

    @property
    @abstractmethod
    def edges(self) -> tuple["Level", ...]:
        """Where it begins and ends, each with the side on which it lies."""

    @abstractmethod
    def mapped(self, function: Callable[[float], float]) -> "Region":
        """On another scale, to which a rising function leads."""

    @abstractmethod
    def margin(self, mean: Array) -> Array:
        """How far each value lies inside, from the nearest edge; negative outside."""

    @abstractmethod
    def depth(self, mean: Array, sd: Array) -> Array:
        """The z-score: the normal score of the chance that a Gaussian value lies inside."""

    def contains(self, mean: Array) -> BoolArray:
        """Of estimates, or of joint draws."""
        return self.margin(mean) >= 0

    def in_words(self, quantity: str) -> str:
        return " and ".join(edge.in_words(quantity) for edge in self.edges)


@dataclass(frozen=True)
class Level(Region):
    """The values with `sign·(value - threshold) >= 0`. It takes tensors too."""

    threshold: float
    sign: int = 1

    @property
    def edges(self) -> tuple["Level", ...]:
        return (self,)

    def mapped(self, function: Callable[[float], float]) -> "Level":
        return Level(float(function(self.threshold)), self.sign)

    def margin(self, mean: Any) -> Any:
        return self.sign * (mean - self.threshold)

    def depth(self, mean: Any, sd: Any) -> Any:
        return self.margin(mean) / sd

    def in_words(self, quantity: str) -> str:
        # A number that was typed keeps its digits; one that was estimated has too many.
        digits = 12 if float(f"{self.threshold:.12g}") == self.threshold else 6
        return f"{quantity} {'>=' if self.sign > 0 else '<='} {self.threshold:.{digits}g}"


@dataclass(frozen=True)
class Band(Region):
    low: float
    high: float

    @property
    def edges(self) -> tuple[Level, ...]:
        return Level(self.low), Level(self.high, -1)

    def mapped(self, function: Callable[[float], float]) -> "Band":
        return Band(float(function(self.low)), float(function(self.high)))

    def margin(self, mean: Array) -> Array:
        return np.minimum(mean - self.low, self.high - mean)

    def depth(self, mean: Array, sd: Array) -> Array:
        from scipy.special import log_ndtr, ndtri_exp  # The command line starts without SciPy.

        # The chance of being inside the nearer edge, less that of being beyond the farther one.
        near = self.margin(mean) / sd
        within, beyond = log_ndtr(near), log_ndtr(near - (self.high - self.low) / sd)
        log_chance = within + np.log1p(-np.exp(np.minimum(beyond - within, -1e-15)))
        return np.minimum(ndtri_exp(np.minimum(log_chance, -1e-300)), near)


def intersection(regions: Sequence[Region]) -> Region:
    if len(regions) == 1:
        return regions[0]
    if not all(isinstance(region, Level | Band) for region in regions):
        raise TypeError(f"These limits on one output cannot be combined: {list(regions)}.")
    edges = [edge for region in regions for edge in region.edges]
    low = max((edge.threshold for edge in edges if edge.sign > 0), default=-np.inf)
    high = min((edge.threshold for edge in edges if edge.sign < 0), default=np.inf)
    return Level(low) if high == np.inf else Level(high, -1) if low == -np.inf else Band(low, high)


@dataclass(frozen=True)
class Anywhere(Region):
    """Every value. It still has a level, near which the error of a fit is judged."""

    level: Level

    @property
    def edges(self) -> tuple[Level, ...]:
        return (self.level,)

    def mapped(self, function: Callable[[float], float]) -> "Anywhere":
        return Anywhere(self.level.mapped(function))

    def margin(self, mean: Array) -> Array:
        return np.full(np.shape(mean), 1e100)

    def depth(self, mean: Array, sd: Array) -> Array:
        return np.full(np.broadcast(mean, sd).shape, np.inf)
