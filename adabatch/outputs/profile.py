"""What a design's outputs are like: their kind, their ties, their spread and their tails."""

from enum import StrEnum
from functools import cached_property
from typing import Generic

import numpy as np

from adabatch._checks import Array
from adabatch.outputs.summaries import AnyDesign
from adabatch.outputs.tails import Tails

# Ties are put down to the simulator once chance would give them all less often than this.
_COINCIDENCE = 1e-6
# Outputs on a grid this coarse, as a share of their range, may be noise that was rounded away.
_COARSE = 1e-4
# A margin near zero is a difference of large terms, and has their rounding: this share of the largest mean.
# That could be a penalty, so a site's rounding is also at most the second share of its own mean.
_ROUNDING, _MOST_ROUNDING = 1e-13, 1e-7


class Kind(StrEnum):
    """Outputs that scatter, that take two values such as 0 and 1, or that make replicates useless."""

    NOISY = "noisy"
    TWO_VALUES = "two values"
    NOISE_FREE = "exact"


class Profile(Generic[AnyDesign]):
    """Each design has one, as `design.profile`. Its figures are in the outputs' units.

    Attributes:
        varied: Flags for the sites whose outputs differ by more than rounding.
    """

    def __init__(self, design: AnyDesign) -> None:
        self._design = design
        sizes = np.abs(design.means)
        rounding = np.minimum(_ROUNDING * sizes.max(initial=0), _MOST_ROUNDING * sizes)
        self.varied = design.sum_squares > design.counts * rounding**2

    @cached_property
    def kind(self) -> Kind:
        return Kind.TWO_VALUES if self.values else Kind.NOISE_FREE if self._noise_free() else Kind.NOISY

    @cached_property
    def tails(self) -> Tails[AnyDesign]:
        return Tails(self._design, self.varied)

    @cached_property
    def values(self) -> tuple[float, float] | None:
        """The two values that every output takes, if that is so."""
        design = self._design
        if len(set(design.raw_values[-64:].tolist())) > 2:
            return None
        values = np.unique(design.raw_values)
        low, high = (float(values[0]), float(values[1])) if len(values) == 2 else (0.0, 1.0)
        if len(values) > 2 or (design.counts.sum() < 6 and (low, high) != (0, 1)):
            return None
        # Summaries count too: between two values, the mean decides the sum of squares.
        squares = design.counts * (design.means - low) * (high - design.means)
        return (
            (low, high) if np.allclose(design.sum_squares, squares, atol=1e-9 * (high - low) ** 2) else None
        )

    @cached_property
    def tie_squares(self) -> float:
        """The sum of squares to credit a site whose outputs tie: half of what one unequal output gives."""
        design = self._design
        if self.varied.all():
            return 0.0
        if self.values and np.ptp(design.means) + design.sum_squares.max() > 0:
            return (self.values[1] - self.values[0]) ** 2 / 4
        # Continuous outputs never tie by chance, and they show it by never repeating where they vary.
        values = design.raw_values[self.varied[design.raw_sites]]
        return (
            float(design.sum_squares[self.varied].min()) / 2 if len(np.unique(values)) < len(values) else 0.0
        )

    @cached_property
    def loud_variance(self) -> float:
        """The variance of a replicate at the noisier sites, but for the wildest few; 0 with no replicates."""
        variances = np.sort(self._design.sds[self._design.counts > 1] ** 2)
        return float(variances[: -max(1, len(variances) // 12)].max(initial=0))

    def _noise_free(self) -> bool:
        """Whether replicates always agree, and not by chance, as counts or a plateau can."""
        if self.varied.any():
            return False
        values, where, copies = np.unique(self._design.means, return_inverse=True, return_counts=True)
        if len(values) < 3:
            return False
        repeats = np.minimum(self._design.counts[copies[where] == 1] - 1, 3).sum()
        chance = 0.5 if _on_a_grid(values) else 1e-3
        return bool(chance**repeats <= _COINCIDENCE)


def _on_a_grid(values: Array) -> bool:
    """Whether sorted, distinct values are all multiples of one coarse step."""
    gaps, span = np.diff(values), np.ptp(values)
    step = gaps.min()
    while step > _COARSE * span:
        rests = np.abs(gaps - step * np.round(gaps / step))
        if rests.max() < 1e-9 * span:
            return True
        step = rests[rests >= 1e-9 * span].min()
    return bool((values == np.round(values)).all() and span < 1e6)
