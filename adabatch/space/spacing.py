"""Choosing points that lie far apart."""

import numpy as np

from adabatch._checks import Array, IntArray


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
