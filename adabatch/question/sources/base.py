"""What stands in for an output."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from adabatch._checks import Array

Outputs = Mapping[str, Array]

# So many calls on a share's rarer side show how bad one can be. Before, it may have so many times the limit.
_TELLING_CALLS, _UNSEEN = 6, 100


@dataclass(frozen=True)
class Source(ABC):
    """A value for each call or, with a denominator, a ratio of means.

    A ratio is at least `level` just where the mean of `level + numerator - level * denominator` is. So that
    is the column which is fitted and tested, and only what is reported is turned back into the ratio.

    Attributes:
        level: The limit on a ratio of means. Without one, each call has its own ratio.
    """

    level: float | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def outputs(self) -> tuple[str, ...]:
        """Those that a user tells."""

    @property
    def reads(self) -> tuple[str, ...]:
        """The table's columns that it needs."""
        return self.outputs

    @abstractmethod
    def numerator(self, outputs: Outputs) -> Array: ...

    def denominator(self, outputs: Outputs) -> Array | None:
        return None

    def values(self, outputs: Outputs) -> Array:
        above, below = self.numerator(outputs), self.denominator(outputs)
        if below is None:
            return above
        return above / below if self.level is None else self.level + above - self.level * below

    def ratio(self, means: Array, denominators: Array | float) -> Array:
        """From means of the column, and of the denominator."""
        assert self.level is not None
        return self.level + (means - self.level) / np.maximum(denominators, 1e-300)

    def ends(self, outputs: Outputs) -> tuple[float, float] | None:
        """How far out one more value of the column could lie, for a share that hardly any call strays from.

        The column then varies only with the denominator, and shows nothing of a bad day.
        """
        above, below, level = self.numerator(outputs), self.denominator(outputs), self.level
        if below is None or level is None or not 0 < level < 1 or (above < 0).any() or (above > below).any():
            return None
        if min(np.count_nonzero(above < below), np.count_nonzero(above > 0)) >= _TELLING_CALLS:
            return None
        most, reach = float(np.nanmax(below, initial=0)), _UNSEEN * min(level, 1 - level)
        return level - most * min(level, reach), level + most * min(1 - level, reach)


@dataclass(frozen=True)
class Denominator(Source):
    """That of another source, as a column of its own. A call fails for both together."""

    of: Source

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.of.outputs

    @property
    def reads(self) -> tuple[str, ...]:
        return self.of.reads

    def numerator(self, outputs: Outputs) -> Array:
        below = self.of.denominator(outputs)
        assert below is not None
        return np.where(np.isfinite(self.of.values(outputs)), below, np.nan)
