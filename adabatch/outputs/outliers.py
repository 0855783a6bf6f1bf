"""Outputs that dwarf the rest, such as a penalty of 1e6 or a typo."""

import numpy as np

from adabatch._checks import Array, BoolArray
from adabatch.design import Design
from adabatch.outputs.thresholds import Thresholds

# These were set on the penalty of `benchmarks/shapes.py`, and on the typos in the tests.
# Past a gap of this ratio in distance from the threshold, outputs are of another kind than the rest.
_GAP = 30.0
# More than this many, scattered among ordinary outputs, are a long tail that belongs to the mean.
MOST_STRAYS = 2
# Outputs are out of place if there are this few, this far out, and this many times as far as any other.
_MOST_MISPLACED, _FAR, _CLEAR_GAP = 5, 20.0, 5.0


def ordinary_range(design: Design, thresholds: Thresholds) -> tuple[float, float]:
    """The least and the greatest output that does not dwarf the rest; infinite on a side where none does."""
    values = design.raw_values if len(design.raw_values) > len(design) / 2 else design.means
    # The sites far from the contour set the scale, however many calls went near it.
    typical = np.quantile(thresholds.distance(design.means), 0.5) if len(design) >= 8 else np.inf

    def reach(distances: Array) -> float:
        distances = np.concatenate([[typical], np.sort(distances[distances > typical])])
        jumps = np.flatnonzero(distances[1:] > _GAP * distances[:-1])
        return float(_GAP**0.5 * distances[jumps[0]]) if len(jumps) and typical > 0 else np.inf

    # Either side's outputs are measured against the ordinary ones of both.
    limit = reach(thresholds.distance(values))
    return thresholds.low - limit, thresholds.high + limit


def out_of_place(design: Design, thresholds: Thresholds, predicted: Array) -> BoolArray:
    """Which raw outputs lie far from the others at their site, though they may be ordinary elsewhere.

    Args:
        predicted: Each site's mean given the other sites. It decides between two outputs that disagree.
    """
    sites = np.concatenate([design.raw_sites, np.arange(len(design))])
    values = np.concatenate([design.raw_values, predicted])
    sizes = np.bincount(sites)
    medians = values[np.lexsort((values, sites))][np.cumsum(sizes) - sizes + sizes // 2]
    centres = medians[design.raw_sites]
    misses = np.abs(design.raw_values - centres) * (sizes > 2)[design.raw_sites]
    if np.count_nonzero(misses) <= 4 * _MOST_MISPLACED:
        return np.zeros(len(misses), dtype=bool)
    # Noise often grows with the mean, and far from the threshold a larger miss does no harm.
    distances = thresholds.distance(centres)
    near = (misses > 0) & (distances <= np.median(distances[misses > 0]))
    scores = misses / (np.median(misses[near]) + distances)
    top = -np.sort(-scores)[: _MOST_MISPLACED + 1]
    apart = top[:-1][top[:-1] > np.maximum(_FAR, _CLEAR_GAP * top[1:])]
    return scores >= apart.min(initial=np.inf)


def without_dwarfs(design: Design, thresholds: Thresholds) -> tuple[Design, Array]:
    """The design less a stray dwarfing output or two, and for each site 1 or -1 if all its outputs dwarf
    the rest on that side. Such a site only says which side it is on, so it is held at the threshold.
    """
    low, high = ordinary_range(design, thresholds)
    wild = (design.raw_values < low) | (design.raw_values > high)
    wild_counts = np.bincount(design.raw_sites[wild], minlength=len(design))
    singly = np.bincount(design.raw_sites, minlength=len(design))
    sides = np.sign(design.means - np.clip(design.means, low, high)) * (wild_counts == singly)
    strays = wild & (sides == 0)[design.raw_sites]
    if strays.sum() > MOST_STRAYS:
        return design, np.zeros(len(design))
    counts, means, squares = design.counts.copy(), design.means.copy(), design.sum_squares.copy()
    for site in np.unique(design.raw_sites[strays]):
        kept = design.raw_values[(design.raw_sites == site) & ~wild]
        if len(kept):
            counts[site] = len(kept)
            means[site] = kept.mean()
            squares[site] = kept.var() * len(kept)
    means[sides < 0], means[sides > 0] = thresholds
    squares[sides != 0], counts[sides != 0] = 0.0, 1
    return Design(
        design.sites, counts, means, squares, design.raw_sites[~wild], design.raw_values[~wild]
    ), sides
