"""The value of a formula's tree on columns.

Each number carries how far rounding may have moved it, so that `0.7 + 0.2 + 0.1 == 1` holds.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from adabatch.formulas.syntax import operands

#: A number that is not whole may be off by this share of itself. A spreadsheet keeps 15 digits.
ROUNDING = 1e-14

_ORDERS: dict[type, Any] = {
    ast.Eq: operator.eq, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_FUNCTIONS: dict[Any, Any] = {
    ast.USub: np.negative, ast.UAdd: np.positive, ast.Div: np.divide,
    ast.Pow: np.float_power, "abs": np.abs, "sqrt": np.sqrt, "log": np.log, "exp": np.exp,
    "min": np.minimum, "max": np.maximum,
}  # fmt: skip


class _Value(NamedTuple):
    """Numbers, truths or text; and for numbers, how far each may be off."""

    array: np.ndarray
    slack: Any = 0.0


def evaluate(tree: ast.expr, columns: Mapping[str, Any]) -> np.ndarray:
    """A value for each row, or one for all.

    Raises:
        ValueError: Text or a list stands where a number must.
    """
    named, stack = cache(lambda name: _given(columns[name])), list[Any]()
    with np.errstate(all="ignore"):
        for node, count in _steps(tree):
            parts = [stack.pop() for _ in range(count)][::-1]
            stack.append(named(node.id) if isinstance(node, ast.Name) else _apply(node, parts))
    return _single(stack.pop()).array


@lru_cache(maxsize=32)
def _steps(tree: ast.expr) -> list[tuple[ast.expr, int]]:
    """Each node after its operands, with their number. A long sum is too deep for recursion."""
    steps, waiting = [], [tree]
    while waiting:
        parts = operands(node := waiting.pop())
        steps.append((node, len(parts)))
        waiting += parts
    return steps[::-1]


def _apply(node: ast.expr, parts: list[Any]) -> _Value | list[Any]:
    match node:
        case ast.Constant(constant):
            return _given(constant)
        case ast.UnaryOp(ast.Not()):
            return _Value(~_truth(parts[0]))
        case ast.BoolOp(op):
            join = np.logical_and if isinstance(op, ast.And) else np.logical_or
            return _Value(reduce(join, map(_truth, parts)))
        case ast.Compare(ops=ops):
            return _Value(reduce(np.logical_and, map(_compare, ops, parts, parts[1:])))
        case ast.IfExp():
            return _choose(_truth(parts[0]), *map(_single, parts[1:]))
        case ast.BinOp(op=ast.Add() | ast.Sub() as op):
            return _sum(_number(parts[0]), _number(parts[1]), 1 if isinstance(op, ast.Add) else -1)
        case ast.BinOp(op=ast.Mult()):
            return _product(*map(_number, parts))
        case ast.BinOp(op=ast.Mod()):
            return _remainder(*map(_number, parts))
        case ast.UnaryOp(op=op) | ast.BinOp(op=op):
            return _through(_FUNCTIONS[type(op)], *map(_number, parts))
        case ast.Call(ast.Name("min" | "max" as name)):
            return reduce(lambda a, b: _through(_FUNCTIONS[name], a, b), map(_number, parts))
        case ast.Call(ast.Name(name)):
            return _through(_FUNCTIONS[name], _number(parts[0]))
    return parts


def _given(value: Any) -> _Value:
    array = np.asarray(value)
    if array.dtype.kind in "iuf" or (array.dtype == object and _text_in(array) is None):
        return _converted(array)
    return _Value(array)


def _text_in(array: np.ndarray) -> str | None:
    return next((str(item) for item in array.flat if isinstance(item, str)), None)


def _single(value: _Value | list[Any]) -> _Value:
    if isinstance(value, list):
        raise ValueError("a list stands where one value must. It belongs after in, as in x in (1, 2)")
    return value


def _truth(value: _Value | list[Any]) -> np.ndarray:
    return _single(value).array.astype(bool)


def _number(value: _Value | list[Any]) -> _Value:
    value = _single(value)
    return value if value.array.dtype == float else _converted(value.array)


def _converted(array: np.ndarray) -> _Value:
    try:
        return _rounded(array.astype(float), 0.0)
    except (ValueError, TypeError, OverflowError):
        raise ValueError(_no_number(array)) from None


def _no_number(*arrays: np.ndarray) -> str:
    text = next((text for array in arrays if (text := _text_in(array)) is not None), None)
    if text is None:
        return "a constant is no real number, or is too large"
    return f"{text!r} is text, where a number must stand. Compare it, as in 3 if name == {text!r} else 1"


def _rounded(array: Any, slack: Any) -> _Value:
    """With a rounding of its own. Whole numbers are exact."""
    slack = slack + ROUNDING * np.abs(array) * (array != np.rint(array))
    return _Value(np.asarray(array), np.where(np.isfinite(slack), slack, 0.0))


def _through(function: Callable[..., Any], *parts: _Value) -> _Value:
    """A function's value, whose slack is how far that of each argument moves it."""
    arrays = [part.array for part in parts]
    result, slack = function(*arrays), 0.0
    for i, part in enumerate(parts):
        if np.any(part.slack):
            moved = function(*arrays[:i], part.array + part.slack, *arrays[i + 1 :])
            slack += np.fmax(np.abs(moved - result), 0)
    return _rounded(result, slack)


def _sum(a: _Value, b: _Value, sign: int) -> _Value:
    """Terms that cancel give zero, so that `sqrt(1 - 0.9 - 0.1)` has a value."""
    total, slack = a.array + sign * b.array, np.asarray(a.slack + b.slack)
    return _Value(np.where(np.abs(total) < slack, 0.0, total), slack)


def _product(a: _Value, b: _Value) -> _Value:
    return _Value(np.asarray(a.array * b.array), np.abs(a.array) * b.slack + np.abs(b.array) * a.slack)


def _remainder(a: _Value, b: _Value) -> _Value:
    """`0.3 % 0.1` is zero."""
    rest, slack = _rounded(np.mod(a.array, b.array), a.slack + np.abs(a.array / b.array) * b.slack)
    return _Value(np.where(np.minimum(np.abs(rest), np.abs(b.array - rest)) <= slack, 0.0, rest), slack)


def _choose(test: np.ndarray, a: _Value, b: _Value) -> _Value:
    # NumPy would make text of the numbers beside text.
    kind = object if (a.array.dtype.kind == "U") != (b.array.dtype.kind == "U") else None
    chosen = np.where(test, np.asarray(a.array, kind), np.asarray(b.array, kind))
    return _Value(chosen, np.where(test, a.slack, b.slack))


def _compare(op: ast.cmpop, a: Any, b: Any) -> np.ndarray:
    match op:
        case ast.NotEq():
            return ~_compare(ast.Eq(), a, b)
        case ast.NotIn():
            return ~_compare(ast.In(), a, b)
        case ast.In():
            if not isinstance(b, list) and b.array.ndim:
                raise ValueError("after in comes a list, as in x in (1, 2)")
            members = b if isinstance(b, list) else [b]  # ('a') is meant as a list of one.
            return reduce(np.logical_or, (_compare(ast.Eq(), a, m) for m in members), np.asarray(False))
        case ast.Eq() if isinstance(a, list) and isinstance(b, list):
            if len(a) != len(b):
                raise ValueError(f"a list of {len(a)} is compared with one of {len(b)}")
            return reduce(np.logical_and, map(_compare, [op] * len(a), a, b), np.asarray(True))
    (left, left_slack), (right, right_slack) = _single(a), _single(b)
    if left.dtype.kind in "bf" and right.dtype.kind in "bf":
        left = np.where(np.abs(np.subtract(left, right, dtype=float)) < left_slack + right_slack, right, left)
    try:
        return np.asarray(_ORDERS[type(op)](left, right), dtype=bool)
    except TypeError:
        raise ValueError(_no_number(left, right)) from None
