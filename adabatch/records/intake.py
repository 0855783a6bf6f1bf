"""Checking what a user tells a study, before any of it is kept."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from adabatch._checks import Array, IntArray, real_array
from adabatch.records.ledger import Ledger, Rows
from adabatch.space.domain import Domain

#: Names the place of a fault, from a row's index and a column's name.
Where = Callable[[int, str], str]

# As shares of an input's range: how far float32 can stray past a bound, and a spreadsheet from a site.
_ROUNDING = 1e-6
_SPREADSHEET_ROUNDING = 0.06
# A row without an id that is this near an outstanding site is one of its calls.
_SAME_SITE = 1e-4
# Squares of anything larger overflow.
_LARGEST_OUTPUT = 1e150


def in_arguments(index: int, column: str) -> str:
    return f"{column} of row {index}"


def column(values: Any, n: int, name: str) -> Array:
    """`n` numbers, from shape `(n,)` or `(n, 1)`."""
    array = real_array(values, name)
    if array.size != n or array.shape not in ((n,), (n, 1), ()):
        raise ValueError(f"{name} has shape {array.shape}: expected ({n},), one for each row.")
    return array.reshape(n)


def usable(values: Array) -> Array:
    """The values, with NaN for each failed call."""
    return np.where(np.abs(values) < _LARGEST_OUTPUT, values, np.nan)


def _require(good: np.ndarray, values: Array, where: Where, name: str, rule: str) -> None:
    if not good.all():
        row = int(good.argmin())
        found = "empty" if np.isnan(values[row]) else f"{values[row]:.12g}"
        raise ValueError(f"{where(row, name)} is {found}: {rule}.")


def checked_ids(ids: Array, points: Array | None, ledger: Ledger, domain: Domain, where: Where) -> IntArray:
    """Ids that were given out. Points, where not NaN, must be near their ids' sites."""
    rule = (
        f"this study has given out ids 0 to {ledger.asked - 1}" if ledger.asked else "nothing was asked yet"
    )
    _require((ids >= 0) & (ids < ledger.asked) & (ids == np.floor(ids)), ids, where, "id", rule)
    whole = ids.astype(np.int64)
    if points is not None:
        sites = ledger.points_of(whole)
        # Three significant digits are forgiven too, for a narrow range far from zero.
        far = np.abs(points - sites) > np.maximum(_SPREADSHEET_ROUNDING * domain.width, 5e-3 * np.abs(sites))
        if far.any():
            row, i = np.argwhere(far)[0]
            raise ValueError(
                f"{where(row, domain.names[i])} is {points[row, i]:.12g}, but id {whole[row]} was asked "
                f"for at {sites[row, i]:.12g}. Are the rows out of step with their ids, or of another study?"
            )
    return whole


def snapped(rows: Rows, sites: Array, domain: Domain) -> Rows:
    """The rows, with those that are only a rounding away from a site moved onto it."""
    if not len(sites):
        return rows
    slack = np.maximum(_SAME_SITE * domain.width, np.finfo(np.float32).eps * np.abs(sites).max(axis=0))
    slack = np.minimum(slack, 10 * _SAME_SITE * domain.width)
    tree = KDTree((sites - domain.low) / slack)
    distance, nearest = tree.query((rows.points - domain.low) / slack, p=np.inf, distance_upper_bound=1)
    points = rows.points.copy()
    points[distance <= 1] = sites[nearest[distance <= 1]]
    return replace(rows, points=points)


def checked_rows(
    points: Array, values: Array, counts: Array | None, sds: Array | None, domain: Domain, where: Where
) -> Rows:
    """Rows within the bounds: single outputs or, with `counts` and `sds`, summaries."""
    slack = _ROUNDING * np.maximum(domain.width, 0.1 * np.maximum(np.abs(domain.low), np.abs(domain.high)))
    for i, name in enumerate(domain.names):
        within = (points[:, i] >= domain.low[i] - slack[i]) & (points[:, i] <= domain.high[i] + slack[i])
        _require(within, points[:, i], where, name, f"the bounds are {domain.low[i]:g} to {domain.high[i]:g}")
    rows = Rows.single(np.clip(points, domain.low, domain.high), usable(values))
    if counts is None or sds is None:
        return rows
    whole = (counts >= 1) & (counts <= 2**31) & (counts == np.floor(counts))
    _require(whole, counts, where, "count", "it must be a whole number, at least 1")
    _require((counts == 1) | ~np.isnan(rows.values), values, where, "mean", "it must be finite")
    _require(
        (counts == 1) | (usable(sds) >= 0), sds, where, "sd", "several outputs need their standard deviation"
    )
    squares = np.where(counts > 1, (counts - 1) * sds**2, 0.0)
    return Rows(rows.points, rows.values, counts.astype(np.int64), squares)
