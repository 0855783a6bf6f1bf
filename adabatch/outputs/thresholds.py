"""The values of a mean near which a fit must be right."""

from typing import Any, NamedTuple

import numpy as np

from adabatch._checks import Array


class Thresholds(NamedTuple):
    """The lowest and the highest edge of a region. For a plain level they are equal."""

    low: float
    high: float

    @classmethod
    def of(cls, region: Any) -> "Thresholds":
        values = [edge.threshold for edge in region.edges]
        return cls(min(values), max(values))

    def distance(self, values: Any) -> Any:
        """Of an array or a tensor, from the nearer one."""
        return abs(abs(values - (self.low + self.high) / 2) - (self.high - self.low) / 2)

    def reached(self, means: Array) -> "Thresholds":
        """Without an edge that hardly a site passes, if the other is passed. Links need only span these."""
        under = np.count_nonzero(means < self.low) >= 3
        over = np.count_nonzero(means > self.high) >= 3
        return self if under == over else Thresholds(*[self.low if under else self.high] * 2)
