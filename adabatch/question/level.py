"""Which side of the threshold a value is on, and how surely."""

from dataclasses import dataclass
from typing import Any

SIGNS = {"above": 1, "below": -1}


@dataclass(frozen=True)
class Level:
    """The set `sign·(f - threshold) >= 0`. Its methods take arrays or tensors on the threshold's scale."""

    threshold: float
    sign: int = 1

    def margin(self, mean: Any) -> Any:
        """How far each value lies inside the set; negative outside."""
        return self.sign * (mean - self.threshold)

    def depth(self, mean: Any, sd: Any) -> Any:
        """The margin in standard deviations. The chance of being in the set is `Φ(depth)`."""
        return self.margin(mean) / sd

    def contains(self, mean: Any) -> Any:
        return self.margin(mean) >= 0
