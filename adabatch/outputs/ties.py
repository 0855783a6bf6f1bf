"""What equal outputs mean: two-valued outputs, ties by chance, or a simulator without noise."""

import numpy as np

from adabatch._checks import Array, BoolArray
from adabatch.design import Design

# Ties are put down to the simulator once chance would give them all less often than this.
_COINCIDENCE = 1e-6
# Outputs on a grid this coarse, as a share of their range, may be noise that was rounded away.
_COARSE = 1e-4


def varied(design: Design) -> BoolArray:
    """Flags for the sites whose outputs differ by more than rounding."""
    return design.sum_squares > design.counts * (1e-13 * design.means) ** 2


def two_values(design: Design) -> tuple[float, float] | None:
    """The two values that every output takes, such as 0 and 1, if that is so."""
    if len(set(design.raw_values[-64:].tolist())) > 2:
        return None
    values = np.unique(design.raw_values)
    low, high = (float(values[0]), float(values[1])) if len(values) == 2 else (0.0, 1.0)
    if len(values) > 2 or (design.counts.sum() < 6 and (low, high) != (0, 1)):
        return None
    # Summaries count too: between two values, the mean decides the sum of squares.
    squares = design.counts * (design.means - low) * (high - design.means)
    return (low, high) if np.allclose(design.sum_squares, squares, atol=1e-9 * (high - low) ** 2) else None


def tie_squares(design: Design) -> float:
    """The sum of squares to credit a site whose outputs tie: half of what one unequal output would give."""
    if varied(design).all():
        return 0.0
    if (ends := two_values(design)) is not None and np.ptp(design.means) + design.sum_squares.max() > 0:
        return (ends[1] - ends[0]) ** 2 / 4
    squares = design.sum_squares[varied(design)]
    # Continuous outputs never tie by chance, and they show it by never repeating where they vary.
    values = design.raw_values[varied(design)[design.raw_sites]]
    return float(squares.min()) / 2 if len(np.unique(values)) < len(values) else 0.0


def noise_free(design: Design) -> bool:
    """Whether replicates always agree, and not by chance, as 0 and 1, counts or a plateau can."""
    if not len(design) or varied(design).any():
        return False
    values, where, copies = np.unique(design.means, return_inverse=True, return_counts=True)
    if len(values) < 3:
        return False
    repeats = np.minimum(design.counts[copies[where] == 1] - 1, 3).sum()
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
