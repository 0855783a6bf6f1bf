"""Checking what a user tells a study, before any of it is kept."""

from collections.abc import Callable
from typing import Any

import numpy as np

from adabatch._checks import Array, IntArray, real_array
from adabatch._frames import aligned, columns_of_table
from adabatch.question.estimands.base import UNNAMED
from adabatch.records.calls import Calls
from adabatch.records.rounding import is_near, is_rounding
from adabatch.records.told import Rows
from adabatch.space.domain import Domain

#: Names the place of a fault, from a row's index and a column's name.
Where = Callable[[int, str], str]

# How far float32 can stray past a bound, as a share of an input's range.
_ROUNDING = 1e-6
# Squares of anything larger overflow.
_LARGEST_OUTPUT = 1e150


def in_arguments(index: int, column: str) -> str:
    return f"{column} of row {index}"


def column(values: Any, n: int, name: str) -> Array:
    """`n` numbers, from shape `(n,)` or `(n, 1)`."""
    array = real_array(values, name)
    if array.size != n or array.shape not in ((n,), (n, 1), ()):
        items = ". For a value for each customer, give each call's as adabatch.Items" * (
            name.startswith("outputs") and array.ndim > 1
        )
        raise ValueError(f"{name} has shape {array.shape}: expected ({n},), one for each row{items}.")
    return array.reshape(n)


def output_columns(
    given: Any, rows: Any, n: int, limited: list[str], inputs: tuple[str, ...]
) -> dict[str, Array]:
    """Each numeric output by name, from `n` numbers, a dict of columns, records or a data frame."""
    if given is None or (isinstance(given, list | tuple) and all(y is None for y in given)):
        return dict.fromkeys(limited, column([None] * n if given is None else given, n, "outputs"))
    columns = columns_of_table(given)
    if columns is None or (limited == [UNNAMED] and len(columns) == 1):
        if len(limited) > 1:
            raise TypeError(f"outputs must be a dict or a data frame with {', '.join(map(repr, limited))}.")
        given = given if columns is None else next(iter(columns.values()))
        return {limited[0]: column(aligned(given, rows), n, "outputs")}
    check_names(list(columns), limited)
    numeric = {}
    for name, values in columns.items():
        try:
            numeric[str(name)] = column(aligned(values, rows), n, f"outputs[{name!r}]")
        except (TypeError, ValueError):
            if name in limited:
                raise
    return {
        name: values for name, values in numeric.items() if name in limited or name not in (*inputs, "id")
    }


def check_names(found: list[str], limited: list[str]) -> None:
    if limited == [UNNAMED]:
        raise TypeError(
            f"The outputs are named {', '.join(map(repr, found))}, so say which has the limit, as in "
            f"threshold={{{found[0]!r}: Above(...)}}."
        )


def usable(values: Array) -> Array:
    """The values, with those too large to fit made infinite. A call whose output is not finite failed."""
    return np.where(np.abs(values) >= _LARGEST_OUTPUT, np.copysign(np.inf, values), values)


def _require(good: np.ndarray, values: Array, where: Where, name: str, rule: str) -> None:
    if not good.all():
        row = int(good.argmin())
        found = "empty" if np.isnan(values[row]) else f"{values[row]:.12g}"
        raise ValueError(f"{where(row, name)} is {found}: {rule}.")


def checked_ids(ids: Array, points: Array | None, calls: Calls, domain: Domain, where: Where) -> IntArray:
    """Ids that were given out. Points, where not NaN, must be near their ids' sites."""
    asked, own = len(calls.requests), len(calls.own_rows)
    rule = f"this study has given out ids 0 to {asked - 1}" if asked else "nothing was asked yet"
    rule += f", and the rows told without ids have -1 to {-own}" if own else ""
    _require((ids >= -own) & (ids < asked) & (ids == np.floor(ids)), ids, where, "id", rule)
    whole = ids.astype(np.int64)
    if points is not None:
        sites = calls.points_of(whole)
        if (far := ~is_near(points, sites, domain)).any():
            row, i = np.argwhere(far)[0]
            raise ValueError(
                f"{where(row, domain.names[i])} is {points[row, i]:.12g}, but id {whole[row]} was asked "
                f"for at {sites[row, i]:.12g}. Are the rows out of step with their ids, or of another study?"
            )
    return whole


def run_at(ids: IntArray, points: Array | None, calls: Calls, domain: Domain, where: Where) -> Array | None:
    """Where the calls with `checked_ids` were run; `None` if all were at their sites.

    A point that is no rounding of its site was measured, and is used as told.
    """
    if points is None:
        return None
    sites, stepped = calls.points_of(ids), np.array([entry.size < np.inf for entry in domain.inputs])
    moved = np.flatnonzero(~(is_rounding(points, sites, domain) | stepped).all(axis=1))
    if not len(moved):
        return None
    measured = domain.snap(np.where(np.isnan(points) | stepped, sites, points)[moved])
    sites[moved] = checked_points(measured, domain, lambda i, name: where(moved[i], name))
    return sites


def checked_points(points: Array, domain: Domain, where: Where) -> Array:
    """Points within the bounds, but for rounding."""
    nearest = domain.snap(points)
    slack = _ROUNDING * np.maximum(
        0.1 * np.abs(nearest),
        [entry.warp.linear and entry.size == np.inf for entry in domain.inputs] * domain.width,
    )
    within = np.abs(points - nearest) <= slack
    way_out = (
        f". {np.count_nonzero(~within.all(axis=1)):,} of these {len(points):,} rows are off the inputs' "
        "values"
    )
    for i, (name, entry) in enumerate(zip(domain.names, domain.inputs, strict=True)):
        rule = f"{entry.in_words()}{way_out}: leave those out, or widen the bounds with revise"
        _require(within[:, i], points[:, i], where, name, rule)
    return nearest


def checked_summaries(
    points: Array, means: dict[str, Array], counts: Array, sds: dict[str, Array], where: Where
) -> Rows:
    """Rows at `checked_points`. One with a count of 1 is a single call, and needs no sd."""
    whole = (counts >= 1) & (counts <= 2**31) & (counts == np.floor(counts))
    _require(whole, counts, where, "count", "it must be a whole number, at least 1")
    squares = {}
    for name, sd in sds.items():
        _require(
            (counts == 1) | np.isfinite(usable(means[name])), means[name], where, "mean", "it must be finite"
        )
        known = (counts == 1) | ((sd >= 0) & (sd < _LARGEST_OUTPUT))
        _require(known, sd, where, "sd", "several outputs need their standard deviation")
        squares[name] = np.where(counts > 1, (counts - 1) * sd**2, 0.0)
    return Rows(
        points, {name: usable(mean) for name, mean in means.items()}, counts.astype(np.int64), squares
    )
