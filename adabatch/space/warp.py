"""The scale on which a model sees one input."""

from dataclasses import dataclass

import numpy as np

from adabatch._checks import Array


@dataclass(frozen=True, eq=False)
class Warp:
    """A rising map to 0..1, linear between evenly spaced `knots` of the input or of its logarithm.

    Attributes:
        knots: The values, or their logarithms, that go to `0, 1/(n - 1), ..., 1`.
        levels: For an input whose values have no order, how many there are; otherwise 0.
    """

    knots: Array
    log: bool = False
    levels: int = 0

    @classmethod
    def between(cls, low: float, high: float, log: bool = False) -> "Warp":
        return cls(np.log([low, high]) if log else np.array([low, high]), log)

    @classmethod
    def unordered(cls, levels: int) -> "Warp":
        return cls(np.array([0.0, max(levels - 1, 1)]), levels=levels)

    @property
    def linear(self) -> bool:
        return len(self.knots) == 2 and not self.log and not self.levels

    def unit(self, values: Array) -> Array:
        """Past either end it goes on in a straight line."""
        values = np.log(np.maximum(values, 1e-300)) if self.log else values
        cell = np.searchsorted(self.knots[1:-1], values)
        return (cell + (values - self.knots[cell]) / np.diff(self.knots)[cell]) / (len(self.knots) - 1)

    def between_values(self, ends: Array, n: int) -> Array:
        """`n` values from one end to the other, even on this scale."""
        low, high = self.unit(ends)
        return self.value(np.linspace(low, high, n))

    def value(self, unit: Array) -> Array:
        values = np.interp(unit, np.linspace(0, 1, len(self.knots)), self.knots)
        return np.exp(values) if self.log else values
