"""A design's plain arrays."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from adabatch._checks import Array, BoolArray, IntArray


@dataclass(frozen=True, eq=False)
class Summaries:
    """Distinct sites and what was seen at each.

    Attributes:
        sites: `k x d` points, in the user's units.
        counts: `k` numbers of usable outputs.
        means: `k` means of those outputs.
        sum_squares: `k` sums of squares about the means.
        raw_sites: For each of the first outputs that were told singly, the index of its site.
        raw_values: Those outputs.
    """

    sites: Array
    counts: IntArray
    means: Array
    sum_squares: Array
    raw_sites: IntArray
    raw_values: Array

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest output, or mean of a summary."""
        seen = self.means, self.raw_values
        return min(float(part.min(initial=np.inf)) for part in seen), max(
            float(part.max(initial=-np.inf)) for part in seen
        )

    @property
    def sds(self) -> Array:
        """`k` sample standard deviations of one replicate; NaN where a site has only one."""
        return np.sqrt(self.sum_squares / np.where(self.counts > 1, self.counts - 1, np.nan))


AnyDesign = TypeVar("AnyDesign", bound=Summaries)


class Crashed(NamedTuple):
    """The calls that the simulator failed, each with its NaN or its infinity.

    Attributes:
        infinite: Flags for those whose infinity is the simulator's own, and stands for no missing value.
    """

    points: Array
    values: Array
    infinite: BoolArray
