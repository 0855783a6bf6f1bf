"""Choosing some of many points."""

import numpy as np

from adabatch._checks import Array, IntArray

_GOLDEN = (5**0.5 - 1) / 2


def farthest_first(points: Array, n: int, gaps: Array | None = None) -> IntArray:
    """The indices of up to `n` of the points, each the farthest from those before it.

    Args:
        gaps: Each point's squared distance from others that were chosen earlier.
    """
    gaps, chosen = np.full(len(points), np.inf) if gaps is None else gaps, []
    for _ in range(min(n, len(points))):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.square(points - points[chosen[-1]]).sum(axis=1))
    return np.array(chosen, dtype=np.int64)


def even_keys(counts: IntArray) -> Array:
    """The least of these are a sample in proportion to the counts, and even over their order."""
    return (np.arange(1, len(counts) + 1) * _GOLDEN % 1) / counts


def most_telling(unit: Array, counts: IntArray, apart: int) -> IntArray:
    """The indices of all `k x d` sites, in the order in which a fit should take them.

    The first `apart` lie far apart, and show the overall shape. The rest are a sample in proportion to
    their replicates, which follows the contour. It is even over the design's order, whatever that is.
    """
    keys, spread = even_keys(counts), farthest_first(unit, apart)
    keys[spread] = np.arange(len(spread)) - len(spread)
    return np.argsort(keys)


def resample(expected: Array, offset: float) -> IntArray:
    """Systematic resampling: how often each point is drawn, given how often it should be on average."""
    return np.diff(np.floor(np.cumsum(expected) + offset), prepend=0).astype(np.int64)
