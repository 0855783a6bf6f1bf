"""A row of numbers as the named values that a simulator gets."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Kind = type | tuple[Any, ...]


class Inputs:
    """The inputs' names and kinds: `float`, `int`, or a tuple of choices, of which a row holds the index."""

    def __init__(self, names: Sequence[str], kinds: Sequence[Kind] | None) -> None:
        if isinstance(names, str) or not all(isinstance(name, str) for name in names):
            raise TypeError(f"names is {names!r}: give a list of strings, one per input.")
        self.names = tuple(names)
        self.kinds = (float,) * len(names) if kinds is None else tuple(kinds)
        known = all(kind in (float, int) or (isinstance(kind, tuple) and kind) for kind in self.kinds)
        if not known or len(self.kinds) != len(names):
            raise ValueError(
                f"kinds is {kinds!r}: give float, int or a tuple of choices for each of {list(names)}."
            )

    def values(self, row: NDArray[np.float64]) -> dict[str, Any]:
        """A `d` point as Python floats, ints and choices."""
        return {
            name: _value(number, kind)
            for name, kind, number in zip(self.names, self.kinds, row.tolist(), strict=True)
        }

    def columns(self, rows: NDArray[np.float64]) -> dict[str, NDArray[Any]]:
        """`n x d` points as a new `n` array for each input."""
        return {
            name: _column(column, kind)
            for name, kind, column in zip(self.names, self.kinds, rows.T, strict=True)
        }

    def examples(self) -> list[dict[str, Any]]:
        """Values of the right types, among which every choice appears."""
        sizes = np.array([len(kind) if isinstance(kind, tuple) else 1 for kind in self.kinds], dtype=float)
        return [self.values(index % sizes) for index in range(int(sizes.max(initial=1)))]


def _value(number: float, kind: Kind) -> Any:
    if kind is float:
        return number
    return kind[round(number)] if isinstance(kind, tuple) else round(number)


def _column(column: NDArray[np.float64], kind: Kind) -> NDArray[Any]:
    if kind is float:
        return column.copy()
    whole = np.rint(column).astype(np.int64)
    if not isinstance(kind, tuple):
        return whole
    # Left to itself, NumPy would turn the 1 of ("auto", 1) into "1".
    sorts = {type(v) if isinstance(v, bool) or not isinstance(v, numbers.Real) else float for v in kind}
    return np.array(kind, dtype=None if len(sorts) == 1 else object)[whole]
