"""An output with a value for each customer, part or packet of a call, and the few columns that keep it.

Those are the items' mean, under the output's own name; their count; how many meet each limit; and a
*sketch*: the items at some ranks, which are dense in the tails and shifted at random. So the count that it
gives at any other level is right on average, and its error is only more noise in the call.
"""

import reprlib
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from adabatch._checks import Array
from adabatch.question.regions import Level

_RANKS = 32
#: Ends the name of a column that only an output of items has.
MARK = " item sketch 0"


class Items:
    """The values of one output for each item of a call, such as each customer's wait. There may be none.

    A limit on it is on all the items of all calls together: on their mean or, with a `probability`, on the
    share of them that meet it. A NaN among them makes the call fail for that output, and masked ones are left
    out.
    """

    def __init__(self, values: Any) -> None:
        given = values.detach().cpu() if hasattr(values, "detach") else values
        try:
            if isinstance(given, str | bytes | Mapping):
                raise TypeError
            array = np.asanyarray(given if hasattr(given, "__array__") else _unmasked(given))
            if array.dtype.kind not in "biufO" or array.squeeze().ndim > 1:
                raise TypeError
            self.values: Array = (
                np.ma.compressed(array).astype(float)
                if np.ma.isMaskedArray(array)
                else np.array(array, float).ravel()
            )
        except (TypeError, ValueError):
            raise TypeError(f"Items got {reprlib.repr(values)}: give a flat sequence of numbers.") from None

    def __repr__(self) -> str:
        return f"Items({len(self.values):,} values)"

    @property
    def mean(self) -> float:
        """With no items it is 0, which has no weight."""
        with np.errstate(all="ignore"):
            return float(self.values.sum() / max(len(self.values), 1))


def _unmasked(items: Iterable[Any]) -> list[Any]:
    return [item for item in items if item is not np.ma.masked]


def _items_in(entry: Any) -> list[Items | None] | None:
    """For each call, if this is one call's `Items` or a sequence with some. A plain number is one item."""
    if isinstance(entry, Items):
        return [entry]
    listed = isinstance(entry, list | tuple) or (
        getattr(entry, "dtype", None) == np.dtype(object) and np.ndim(entry) == 1
    )
    if not listed or not any(isinstance(own, Items) for own in entry):
        return None
    return [own if own is None or isinstance(own, Items) else Items([own]) for own in entry]


def without_items(outputs: Any) -> tuple[Any, dict[str, list[Items | None]]]:
    """Some outputs, alone or by name, with each call's mean in the place of its items; and those items."""
    entries = outputs if isinstance(outputs, Mapping) else {"": outputs}
    found = {str(name): calls for name, entry in entries.items() if (calls := _items_in(entry))}
    if not found:
        return outputs, found
    means = {
        name: np.array([call.mean if call else np.nan for call in calls]) for name, calls in found.items()
    }
    return {**outputs, **means} if isinstance(outputs, Mapping) else means[""], found


def count_of(output: str) -> str:
    return f"{output or 'y'} item count"


def meeting(output: str, limit: Level) -> str:
    return f"{count_of(output)} at {'least' if limit.sign > 0 else 'most'} {limit.threshold!r}"


def sketch_of(output: str) -> list[str]:
    """The shift of its ranks, and the item at each."""
    return [f"{output or 'y'} item sketch {k}" for k in range(_RANKS + 1)]


def are_items(output: str, columns: Collection[str]) -> bool:
    return (output or "y") + MARK in columns


def own_columns(columns: Collection[str]) -> list[str]:
    """Without those that only keep the items of another."""
    kept = tuple(
        start
        for name in columns
        if are_items(name, columns)
        for start in (count_of(name), sketch_of(name)[0][:-1])
    )
    return [name for name in columns if not name.startswith(kept)]


def as_columns(output: str, calls: Sequence[Items | None], limits: Iterable[Level]) -> dict[str, Array]:
    limits = list(dict.fromkeys(limits))
    names = [output, count_of(output), *(meeting(output, limit) for limit in limits), *sketch_of(output)]
    table = np.full((len(calls), len(names)), np.nan)
    for row, call in zip(table, calls, strict=True):
        if call is not None and not np.isnan(call.mean):
            values = call.values
            row[:] = (
                call.mean,
                len(values),
                *(limit.contains(values).sum() for limit in limits),
                *_sketch(values),
            )
    return dict(zip(names, table.T.copy(), strict=True))


def _sketch(items: Array) -> list[float]:
    """A few items are all kept, and so are a few distinct values, with their counts and a shift of -1.

    Any other shift comes from the items, so that the same call is told alike.
    """
    if (n := len(values := np.sort(items))) <= _RANKS:
        return [0.0, *values, *[0.0] * (_RANKS - n)]
    distinct, copies = np.unique(values, return_counts=True)
    if (spare := _RANKS // 2 - len(distinct)) >= 0:
        return [-1.0, *distinct, *[0.0] * spare, *copies, *[0.0] * spare]
    shift = (zlib.crc32(items.tobytes()) % 10_000 + 0.5) / 10_000
    shares = np.sin(np.pi / 2 * (np.arange(_RANKS) + shift) / _RANKS) ** 2
    return [shift, *values[(shares * n).astype(int).clip(max=n - 1)]]


def counts(output: str, columns: Mapping[str, Array]) -> Array:
    """A plain number is one item."""
    return np.nan_to_num(columns[count_of(output)], nan=1.0)


def count_meeting(output: str, limit: Level, columns: Mapping[str, Array], usually: bool) -> Array:
    """Exactly, if the limit stood when the call was told. `usually` says whether most items meet it."""
    mean, found = columns[output], columns[meeting(output, limit)].copy()
    plain = np.isnan(columns[count_of(output)])
    found[plain] = limit.contains(mean[plain])
    if len(rows := np.flatnonzero(np.isnan(found))):
        (shift, *kept), n = (columns[name][rows] for name in sketch_of(output)), counts(output, columns)[rows]
        places = np.arange(_RANKS)[:, None]
        weights = np.where(
            n <= _RANKS, places < n, n * np.pi / 2 / _RANKS * np.sin(np.pi * (places + shift) / _RANKS)
        )
        weights = np.where(
            shift < 0, np.where(places < _RANKS // 2, np.roll(kept, _RANKS // 2, axis=0), 0), weights
        )
        # The weights sum to the count only on average, so the rarer side is the one to add up.
        rare = (weights * (limit.contains(np.array(kept)) != usually)).sum(axis=0)
        found[rows] = n - rare if usually else rare
    return np.where(np.isnan(mean), np.nan, found)
