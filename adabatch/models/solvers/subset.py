"""Parts of a large design: the sites that stand for it in a fit, and neighbourhoods of a workable size."""

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch.space.spacing import farthest_first

#: Above this many sites, whatever takes many factorisations is done on a part of the design at a time.
LARGE = 1000
# A subset grows by one site for every so many more.
_THINNING = 16
_GOLDEN = (5**0.5 - 1) / 2


def subset_size(sites: int) -> int:
    return min(sites, LARGE + max(sites - LARGE, 0) // _THINNING)


def most_telling(unit: Array, counts: IntArray, apart: int) -> IntArray:
    """The indices of all `k x d` sites, in the order in which a fit should take them.

    The first `apart` lie far apart, and show the overall shape. The rest are a sample in proportion to
    their replicates, which follows the contour. It is even over the design's order, whatever that is.
    """
    keys = (np.arange(1, len(unit) + 1) * _GOLDEN % 1) / counts
    spread = farthest_first(unit, apart)
    keys[spread] = np.arange(len(spread)) - len(spread)
    return np.argsort(keys)


def subset(unit: Array, counts: IntArray, means: Array) -> IntArray:
    """The rising indices of the sites that stand for a design: all of them, unless it is large.

    The lowest and the highest are among them, so that a variance law is fitted over the whole range.
    """
    size = subset_size(len(unit))
    if size == len(unit):
        return np.arange(size)
    return np.union1d(most_telling(unit, counts, size // 8)[:size], [means.argmin(), means.argmax()])


def neighbourhoods(unit: Tensor) -> list[Tensor]:
    """The indices of `k x d` points, halved along their widest column until no part is large."""
    parts = [torch.arange(len(unit), device=unit.device)]
    while len(parts[-1]) > LARGE or len(parts[0]) > LARGE:
        ordered = (part[unit[part, unit[part].var(0).argmax()].argsort(stable=True)] for part in parts)
        parts = [half for part in ordered for half in part.tensor_split(2)]
    return parts
