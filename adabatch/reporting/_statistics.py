"""Intervals and tests for means over seeds."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

LEVEL = 0.95
_TAIL = (1 - LEVEL) / 2
_RESAMPLES = 1999
# Differences that tie can still differ in their last digits.
_ROUNDING = 1e-10
# Fewer runs have too few distinct resamples. With more, the bootstrap and Student's t agree.
_FEWEST, _MOST = 5, 2000


class Estimate(NamedTuple):
    """A mean of `n` values, its standard error and its 95% interval; each NaN if unknown."""

    mean: float
    error: float
    low: float
    high: float
    n: int


@lru_cache(maxsize=8)
def _resamples(n: int) -> NDArray:
    """Each one's weights on the `n` values. They are the same in every report."""
    return np.random.default_rng(n).multinomial(n, np.full(n, 1 / n), _RESAMPLES) / n


def mean_interval(values: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The means of `n x m` values, their standard errors, and the ends of their intervals.

    Those are by the studentised bootstrap, but no end is nearer than Student's t puts it.
    """
    n, mean = len(values), values.mean(axis=0)
    if n < 2:
        unknown = np.full_like(mean, np.nan)
        return mean, unknown, unknown, unknown
    same = np.ptp(values, axis=0) <= _ROUNDING * np.abs(values).max(axis=0)
    mean = np.where(same, values[0], mean)
    error = np.where(same, 0, values.std(axis=0, ddof=1)) / math.sqrt(n)
    below = above = np.full_like(mean, special.stdtrit(n - 1, 1 - _TAIL))
    if _FEWEST <= n <= _MOST:
        standard = (values - mean) / np.where(same, 1, error * math.sqrt(n))
        shift = _resamples(n) @ standard
        variance = _resamples(n) @ standard**2 - shift**2
        # A resample of equal values has no spread of its own, so it takes the sample's.
        t = shift / np.sqrt(np.where(variance > 1e-9, variance / (n - 1), 1 / n))
        least, most = np.quantile(t, [_TAIL, 1 - _TAIL], axis=0)
        # Where all values but one nearly tie, `t` is without bound.
        reach = np.ptp(standard, axis=0) * math.sqrt(n)
        below, above = (
            np.maximum(below, np.minimum(most, reach)),
            np.maximum(above, np.minimum(-least, reach)),
        )
    return mean, error, mean - below * error, mean + above * error


def share_interval(share: NDArray, n: float) -> tuple[NDArray, NDArray]:
    """Wilson's, for a share of `n` runs. A bootstrap would give none to a share of 0 or 1."""
    z2 = special.ndtri(1 - _TAIL) ** 2 / n
    centre, half = share + z2 / 2, np.sqrt(z2 * (share * (1 - share) + z2 / 4))
    return np.clip((centre - half) / (1 + z2), 0, share), np.clip((centre + half) / (1 + z2), share, 1)


def estimate(values: ArrayLike, yes_or_no: bool = False) -> Estimate:
    column = np.asarray(values, dtype=float).reshape(-1, 1)
    if not len(column):
        return Estimate(math.nan, math.nan, math.nan, math.nan, 0)
    mean, error, low, high = mean_interval(column)
    if yes_or_no and len(column) > 1:
        low, high = share_interval(mean, len(column))
    return Estimate(mean.item(), error.item(), low.item(), high.item(), len(column))


def p_value(difference: Estimate) -> float:
    """Of the two-sided paired t-test. Equal differences have no t, so they get the sign test's."""
    if difference.n < 2:
        return math.nan
    if difference.error == 0:
        return 0.5 ** (difference.n - 1) if difference.mean else 1.0
    return float(2 * special.stdtr(difference.n - 1, -abs(difference.mean) / difference.error))


def holm(p_values: Sequence[float], tests: int) -> NDArray:
    """Adjusted by Holm's method, as if the others among so many `tests` had larger p-values. NaN stays."""
    p = np.asarray(p_values, dtype=float)
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * (tests - np.arange(len(p)))), 1)
    return adjusted
