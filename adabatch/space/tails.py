"""A law's mass below and above a point, also where SciPy's own is missing, slow or NaN."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adabatch._checks import Array

# A density is summed at these arcsinhs of the distance from the median, in interquartile ranges.
_GRID = np.linspace(-35, 35, 2**15 + 1)


class Tails(NamedTuple):
    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]


def tails_of(source: Any, discrete: bool) -> Tails:
    from scipy import stats

    if hasattr(source, "integrate_box_1d"):
        return Tails(partial(_kernel_tail, source, 1), partial(_kernel_tail, source, -1))
    own, family = (
        Tails(source.cdf, source.sf if hasattr(source, "sf") else source.ccdf),
        getattr(source, "dist", source),
    )
    if discrete and not hasattr(family, "xk"):
        return Tails(*(partial(_at_atom, tail, float(source.median()) % 1) for tail in own))
    by_quadrature = getattr(type(family), "_cdf", None) is vars(stats.rv_continuous)["_cdf"]
    return (by_quadrature and np.isinf(source.support()).all() and _summed(source)) or own


def _kernel_tail(kde: Any, sign: int, x: Any) -> Any:
    from scipy.special import ndtr

    scale = sign / math.sqrt(kde.covariance[0, 0])
    return np.vectorize(lambda at: kde.weights @ ndtr((at - kde.dataset[0]) * scale), otypes=[float])(x)


def _at_atom(tail: Callable[[Any], Any], shift: float, x: Any) -> Any:
    """Some discrete laws have no tail between their values."""
    return tail(np.floor(np.asarray(x) - shift + 1e-12) + shift)


def _summed(source: Any) -> Tails | None:
    """From the density, once, and not by an integral for each point. `None` if the sum misses some mass."""
    from scipy.integrate import cumulative_simpson

    low, median, high = source.ppf([0.25, 0.5, 0.75])
    with np.errstate(all="ignore"):
        density = (
            np.nan_to_num(source.pdf(median + (high - low) * np.sinh(_GRID))) * (high - low) * np.cosh(_GRID)
        )
    below, above = (
        cumulative_simpson(density[::way], dx=_GRID[1] - _GRID[0], initial=0)[::way] for way in (1, -1)
    )
    if abs(below[-1] - 1) > 1e-6:
        return None
    return Tails(
        *(
            partial(_read, np.log((mass / below[-1]).clip(1e-300)), median, high - low)
            for mass in (below, above)
        )
    )


def _read(logs: Array, median: float, scale: float, x: Any) -> Any:
    return np.exp(np.interp(np.arcsinh((np.asarray(x) - median) / scale), _GRID, logs))
