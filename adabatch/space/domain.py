"""The box of inputs: its names and bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from adabatch._checks import MAX_INPUTS, Array, BoolArray, real_array


@dataclass(frozen=True, eq=False)
class Domain:
    """A box with a name, a low end and a high end for each input."""

    names: tuple[str, ...]
    low: Array
    high: Array

    @classmethod
    def parse(cls, bounds: Any) -> "Domain":
        """Read one `(low, high)` per input, or a mapping from names to such pairs."""
        if isinstance(bounds, Mapping):
            if not all(isinstance(name, str) and name.strip() for name in bounds):
                raise TypeError("bounds: each input's name must be a string that is not empty.")
            for name, pair in bounds.items():
                if isinstance(pair, str):
                    raise TypeError(f'bounds["{name}"] is the text {pair!r}: give two numbers, as [0, 1].')
            pairs = real_array(list(bounds.values()), "bounds")
        else:
            pairs = real_array(bounds, "bounds")
            if hasattr(bounds, "shape") and pairs.shape == (2, 2):
                by_row, by_column = ([tuple(pair) for pair in a.tolist()] for a in (pairs, pairs.T))
                raise ValueError(
                    f"bounds is a 2 x 2 array, whose layout is ambiguous. Write {by_row} if each row is "
                    f"an input, or {by_column} if each column is (BoTorch's layout)."
                )
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
            raise ValueError(
                f"bounds has shape {pairs.shape}: give one (low, high) per input, such as [(0, 1), (0, 2)]."
            )
        if len(pairs) > MAX_INPUTS:
            raise ValueError(f"bounds has {len(pairs)} inputs: the limit is {MAX_INPUTS}.")
        named = isinstance(bounds, Mapping)
        names = tuple(bounds) if named else tuple(f"x{i + 1}" for i in range(len(pairs)))
        for i, (low, high) in enumerate(pairs.tolist()):
            key = f'"{names[i]}"' if named else i
            if not np.isfinite(high - low):
                raise ValueError(f"bounds[{key}] is ({low:g}, {high:g}): both ends must be finite.")
            if low >= high:
                raise ValueError(
                    f"bounds[{key}] is ({low:g}, {high:g}): the low end must be below the high end."
                )
        return cls(names, pairs[:, 0].copy(), pairs[:, 1].copy())

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def box(self) -> Array:
        """`2 x d`, as BoTorch lays out bounds."""
        return np.stack([self.low, self.high])

    def to_unit(self, points: Array) -> Array:
        return (points - self.low) / self.width

    def from_unit(self, unit: Array) -> Array:
        """Map `n x d` points of the unit cube into the box."""
        return np.minimum(self.low + unit * self.width, self.high)

    def inside(self, points: Array) -> BoolArray:
        """`n x d` flags: which coordinates lie within their bounds."""
        return (points >= self.low) & (points <= self.high)


def as_points(value: Any, dimension: int, name: str) -> Array:
    """Finite `n x d` points. One point, or a vector of values of a single input, may be flat."""
    points = real_array(value, name)
    if points.ndim < 2 and (dimension == 1 or points.size in (0, dimension)):
        points = points.reshape(-1, dimension)
    if points.ndim != 2 or points.shape[1] != dimension:
        raise ValueError(f"{name} has shape {points.shape}: expected (n, {dimension}).")
    if not np.isfinite(points).all():
        row = int(np.argmin(np.isfinite(points).all(axis=1)))
        raise ValueError(f"{name}[{row}] is {points[row].tolist()}: points must be finite.")
    return points
