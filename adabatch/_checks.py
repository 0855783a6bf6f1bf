"""Argument checks whose errors name the argument, and the limits that they enforce."""

import inspect
import math
import reprlib
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]

#: Of a model. A study holds a log of `MAX_LOG` distinct rows besides, which it pools.
MAX_SITES, MAX_LOG = 10_000, 2_000_000
MAX_INPUTS = 100


def real_array(value: Any, name: str) -> Array:
    """A float64 copy of a list, array or tensor. `None` and other marks for missing become NaN."""
    try:
        array = np.asanyarray(_untensor(value))
        if array.dtype == object:
            array = (
                np.where(np.frompyfunc(_is_missing, 1, 1)(array) == 1, None, array) if array.size else array
            )
        if np.ma.isMaskedArray(value) and array.dtype.kind in "biufO":
            array = np.where(np.ma.getmaskarray(value), np.nan, np.asarray(array))
        if array.dtype.kind in "biufO":
            return np.array(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    found = f"text: {reprlib.repr(value)}" if array.dtype.kind in "US" else array.dtype.name
    raise TypeError(f"{name} must hold real numbers, not {found}.")


def _is_missing(value: Any) -> bool:
    return value is np.ma.masked or type(value).__name__ == "NAType"


def _untensor(value: Any) -> Any:
    if hasattr(value, "detach"):
        return value.detach().cpu().numpy() if value.is_complex() else value.detach().cpu().double().numpy()
    if isinstance(value, list | tuple) and any(hasattr(item, "detach") for item in value):
        return [_untensor(item) for item in value]
    return value


def number(
    value: Any,
    name: str,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
) -> float:
    """A finite float within the given limits."""
    if hasattr(value, "shape") and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {reprlib.repr(value)}.")
    result = float(value)
    if not (above < result < below and at_least <= result <= at_most):
        limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        wanted = [f"{word} {limit:,.12g}" for word, limit in limits.items() if math.isfinite(limit)]
        raise ValueError(f"{name} is {value}: it must be {' and '.join(wanted) or 'finite'}.")
    return result


def whole(value: Any, name: str, *, at_least: int = 1, at_most: float = math.inf) -> int:
    """An int within the given limits. A float such as `1e4` is taken when it is whole."""
    if not number(value, name, at_least=at_least, at_most=at_most).is_integer():
        raise ValueError(f"{name} is {value}: it must be a whole number.")
    return int(value)


def choice(value: Any, name: str, options: Iterable[str]) -> str:
    """The option that `value` names, in any case."""
    known = {option.lower(): option for option in options}
    if not isinstance(value, str) or value.lower() not in known:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} is {value!r}: choose from {', '.join(known.values())}.")
    return known[value.lower()]


def flag(value: Any, name: str) -> bool:
    """True or false. A word such as "no" is refused, as Python would take it for true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}: give True or False.")
    return bool(value)


def accepts(function: Any, keyword: str) -> bool:
    """Whether the function takes this keyword, by name or among its `**kwargs`."""
    taken = inspect.signature(function).parameters
    return keyword in taken or any(own.kind is own.VAR_KEYWORD for own in taken.values())
