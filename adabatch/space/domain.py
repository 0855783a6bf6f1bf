"""The inputs together: their names, which points exist, and points as users hand them over."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from adabatch._checks import MAX_INPUTS, Array, BoolArray, choice, real_array, whole
from adabatch._frames import labelled_columns
from adabatch._text import column_key, near_miss
from adabatch._warnings import Once
from adabatch.space.condition import Condition
from adabatch.space.inputs import Input, hides_numbers
from adabatch.space.polytope import Polytope
from adabatch.space.uncontrolled import Random, Scattered, Uncontrolled, parse_entry


@dataclass(frozen=True, eq=False)
class Domain:
    """Named inputs, and a test of which of their combinations are `feasible`.

    Attributes:
        designs: The `controlled` inputs, if some are random or scatter. Those then hold `feasible`.
    """

    names: tuple[str, ...]
    inputs: tuple[Input, ...]
    feasible: Callable[[dict[str, np.ndarray]], Any] | None = None
    warn_once: Once = field(default_factory=Once, repr=False)
    designs: "Domain | None" = None

    @classmethod
    def parse(cls, bounds: Any, feasible: Any = None) -> "Domain":
        """Read one entry per input, or a mapping from names to entries."""
        if isinstance(bounds, Mapping):
            entries = [
                (_names(key), entry, f"bounds[{json.dumps(key, ensure_ascii=False)}]")
                for key, entry in bounds.items()
            ]
        else:
            entries = [((f"x{i + 1}",), entry, f"bounds[{i}]") for i, entry in enumerate(_listed(bounds))]
        names = tuple(name for own, _, _ in entries for name in own)
        if len(names) > MAX_INPUTS:
            raise ValueError(f"bounds has {len(names)} inputs: the limit is {MAX_INPUTS}.")
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"bounds names {twice[0]!r} twice.")
        feasible = Condition(feasible) if isinstance(feasible, str) else feasible
        if feasible is not None and not callable(feasible):
            raise TypeError(f"feasible is {feasible!r}: give a function of the inputs' columns, by name.")
        inputs = tuple(own for names, entry, label in entries for own in parse_entry(entry, names, label))
        if not entries:
            raise ValueError("bounds has no input: give one (low, high) per input, such as [(0, 1), (0, 2)].")
        as_set = {
            name: entry.as_set if isinstance(entry, Scattered) else entry
            for name, entry in zip(names, inputs, strict=True)
            if not isinstance(entry, Uncontrolled)
        }
        if not as_set:
            raise ValueError(
                "Every input is Random, so there is no design to judge. For the chance of a failure, give "
                "each input its law without Random: the volume is then that chance."
            )
        domain = cls(tuple(as_set), tuple(as_set.values()), feasible)
        if any(isinstance(entry, Uncontrolled | Scattered) for entry in inputs):
            domain = cls(names, inputs, designs=domain)
            domain.refuse_random(feasible, "feasible")
        if isinstance(feasible, Condition):
            feasible.check_values(domain.controlled.kinds, "feasible")
        return domain

    @property
    def controlled(self) -> "Domain":
        """The inputs that are set, as they are set. The set lives on these."""
        return self.designs or self

    @property
    def conditions(self) -> list[Any]:
        """The law of each input that is random, and of each scatter, as a journal stores them."""
        extras = (row[3] for row in self.describe() if len(row) > 3)
        return [own[key] for own in extras for key in ("random", "scatter") if key in own]

    def refuse_random(self, function: Callable[[dict[str, np.ndarray]], Any] | None, setting: str) -> None:
        """Raise if a function of the inputs' columns cannot do without one that nobody sets."""
        random = [name for name in self.names if name not in self.controlled.names]
        middle = self.columns(self.from_unit(np.full((2, 1), 0.5)))

        def works(without: str | None) -> bool:
            assert function is not None
            try:
                with np.errstate(all="ignore"):
                    function({name: column for name, column in middle.items() if name != without})
            except (KeyError, ValueError, TypeError, IndexError):
                return False
            return True

        if function is not None and random and works(None):
            for name in (name for name in random if not works(name)):
                raise ValueError(
                    f"{setting} uses {name}, which is Random, so nobody sets it. Use only "
                    f"{', '.join(self.controlled.names)}; or let the simulator return that figure, and put "
                    "a limit or the cost on that output."
                )

    @property
    def bounds(self) -> dict[Any, Any]:
        """Entries that `parse` reads as these inputs."""
        return {
            key: Random(entry.source) if isinstance(entry, Uncontrolled) else entry
            for key, entry in self._entries()
        }

    def _entries(self) -> list[tuple[Any, Input]]:
        """Dependent inputs share one entry, under a tuple of their names."""
        entries: list[tuple[Any, Input]] = []
        pairs = zip(self.names, self.inputs, strict=True)
        for _, group in groupby(pairs, lambda pair: _joint_law(pair[1]) or pair[0]):
            names, inputs = zip(*group, strict=True)
            entries.append((names if len(names) > 1 else names[0], inputs[0]))
        return entries

    @cached_property
    def polytope(self) -> Polytope | None:
        """The linear rules of a `feasible` that is text."""
        if not isinstance(self.feasible, Condition):
            return None
        return Polytope.of(self.feasible.tree(self.names), dict(zip(self.names, self.inputs, strict=True)))

    @property
    def shares(self) -> BoolArray:
        """Flags for the inputs that an equality ties together."""
        return self.polytope.shares if self.polytope else np.zeros(self.dimension, dtype=bool)

    def onto_rules(self, points: Array, typed: bool = False) -> Array:
        """The nearest points that meet the linear rules; if `typed`, with few digits."""
        if self.polytope is None:
            return points
        points = self.polytope.nearest(points)
        points = self.typed(self.to_unit(points)) if typed else self.snap(points)
        points = self.polytope.balanced(points, self.inputs)
        if not typed:
            return points
        scales = 10.0 ** (12 - np.ceil(np.log10(np.abs(self.box).max(axis=0).clip(1e-12))))
        tidy = self.snap(np.round(points * scales) / scales)
        return np.where(self.polytope.excess(tidy).any(axis=1, keepdims=True), points, tidy)

    def in_proportion(self, points: Array, held: Any) -> Array:
        """Once the `held` inputs have been changed, the other shares make up for it in proportion."""
        if self.polytope is None or not self.shares.any():
            return points
        return self.snap(self.polytope.in_proportion(points, np.isin(np.arange(self.dimension), held)))

    @property
    def kinds(self) -> dict[str, Any]:
        return {name: entry.kind for name, entry in zip(self.names, self.inputs, strict=True)}

    @property
    def dimension(self) -> int:
        """The columns of an array of points."""
        return len(self.names)

    @property
    def freedom(self) -> int:
        """The inputs that vary."""
        return sum(entry.size > 1 for entry in self.inputs)

    @property
    def size(self) -> float:
        """How many combinations of values there are."""
        return math.prod(float(entry.size) for entry in self.inputs)

    @cached_property
    def box(self) -> Array:
        """`2 x d`, as BoTorch lays out bounds."""
        return np.array([(entry.low, entry.high) for entry in self.inputs]).T.copy()

    @property
    def low(self) -> Array:
        return self.box[0]

    @property
    def high(self) -> Array:
        return self.box[1]

    @property
    def width(self) -> Array:
        return self.high - self.low

    def to_unit(self, points: Array) -> Array:
        """`n x d` points with each input on its own scale, on which its range is 0 to 1."""
        return np.column_stack([entry.warp.unit(x) for entry, x in zip(self.inputs, points.T, strict=True)])

    def from_unit(self, unit: Array) -> Array:
        unit = np.broadcast_to(unit, (len(unit), self.dimension))
        return self.snap(
            np.column_stack([entry.warp.value(u) for entry, u in zip(self.inputs, unit.T, strict=True)])
        )

    def typed(self, unit: Array) -> Array:
        """`from_unit`, to about five digits of each range, so that a setting can be written down as it is."""
        points = self.from_unit(unit)
        sizes = np.minimum(self.width, np.where([entry.warp.log for entry in self.inputs], points, np.inf))
        scales = 10.0 ** (4 - np.floor(np.log10(np.where(sizes > 0, sizes, 1))))
        return self.snap(np.round(points * scales) / scales)

    def snap(self, points: Array) -> Array:
        """The nearest points whose every input has one of its values."""
        return np.column_stack([entry.snap(x) for entry, x in zip(self.inputs, points.T, strict=True)])

    def inside(self, points: Array) -> BoolArray:
        """`n x d` flags: which coordinates lie within their bounds."""
        return (points >= self.low) & (points <= self.high)

    def beyond(self, points: Array) -> BoolArray:
        """`n` flags for the points that lie outside the bounds by more than rounding."""
        if (inside := self.inside(points)).all():
            return np.zeros(len(points), dtype=bool)
        far = np.abs(self.to_unit(points) - 0.5) > 0.5 + 1e-6
        return (~inside & (far | (self.width == 0))).any(axis=1)

    def columns(self, points: Array) -> dict[str, np.ndarray]:
        """Each input's values by name, as a vectorised simulator gets them."""
        return {
            name: entry.decode(x.copy())
            for name, entry, x in zip(self.names, self.inputs, points.T, strict=True)
        }

    def allows(self, points: Array) -> BoolArray:
        """Whether each of `n x d` points is feasible."""
        if self.feasible is None or not len(points):
            return np.ones(len(points), dtype=bool)
        try:
            flags = np.asarray(self.feasible(self.columns(points)))
        except (KeyError, ValueError, TypeError, IndexError) as error:
            raise ValueError(
                f"feasible raised {error!r}. The inputs are {', '.join(self.names)}. A function gets a dict "
                "with an array for each, so it joins conditions with & and |."
            ) from error
        if flags.dtype != bool or flags.shape not in ((), (len(points),)):
            raise TypeError(
                f"feasible returned {flags.dtype} of shape {flags.shape}: expected a boolean for each point."
            )
        return np.broadcast_to(flags, len(points))

    def _by_name(self, given: Any, name: str) -> dict[Any, Any] | None:
        """Labelled columns, each input's under its own name; `None` if they are to be read by position."""
        if (columns := labelled_columns(given)) is None:
            return None
        spare = [label for label in columns if isinstance(label, str) and label not in self.names]
        absent, found = [own for own in self.names if own not in columns], dict(columns)
        for own in absent:
            alike = [label for label in spare if column_key(label.removeprefix("params_")) == column_key(own)]
            if len(alike) == 1 == sum(column_key(other) == column_key(own) for other in absent):
                found[own] = found.pop(alike[0])
        missing = [
            own
            for own, entry in zip(self.names, self.inputs, strict=True)
            if own not in found and entry.size > 1
        ]
        if missing and len(absent) == self.dimension and not isinstance(given, Mapping | list | tuple):
            raise ValueError(
                f"{name} has the labels {', '.join(map(repr, columns))}, but the inputs are "
                f"{', '.join(self.names)}. Label it with those names or, to have it read by position, pass a "
                "plain array."
            )
        for own in self.names:
            if own not in found and not missing and (slip := near_miss(own, found.keys() & spare)):
                self.warn_once(
                    slip, f"{name} has {slip!r}, which is no input and goes unused. Is it {own!r}?"
                )
        return found

    def refuse_indices(self, given: Any, name: str) -> None:
        """If these points are an array, in which a choice's index could pass for its value."""
        hidden = [(own, kind) for own, kind in self.kinds.items() if hides_numbers(kind)]
        if hidden and labelled_columns(given) is None and not _holds_text(given):
            own, kind = hidden[0]
            raise ValueError(
                f"In an array, {own} is the index of its choice: 0 stands for {kind[0]!r}, and so on. "
                f"For the values themselves have {name} by name, as batch.records() gives them."
            )

    def points(self, given: Any, name: str) -> Array:
        """`n x d` points from an array, or by name from a dict (broadcast), records or a data frame."""
        if (columns := self._by_name(given, name)) is None:
            rows = np.array(given, dtype=object, ndmin=2) if _holds_text(given) else None
            if rows is None or rows.shape[1:] != (self.dimension,):
                return as_points(given, self.dimension, name)
            columns = dict(zip(self.names, rows.T, strict=True))
        parts = []
        for label, entry in zip(self.names, self.inputs, strict=True):
            if label not in columns and entry.size > 1:
                raise ValueError(f"{name} has no {label!r}: it has {', '.join(map(repr, columns))}.")
            parts.append(entry.encode(columns[label], label) if label in columns else entry.low)
        try:
            return as_points(
                np.stack(np.broadcast_arrays(*parts), -1).reshape(-1, self.dimension), self.dimension, name
            )
        except ValueError as error:
            if "broadcast" not in str(error):
                raise
            raise ValueError(
                f"{name} has columns of unlike shapes: {[np.shape(part) for part in parts]}."
            ) from None

    def in_words(self, point: Array, digits: int = 4) -> str:
        """A point's inputs by name, but for fixed ones beside others that vary."""
        named = zip(self.names, self.inputs, point, strict=True)
        return ", ".join(
            f"{name} = {entry.shown(x, digits)}"
            for name, entry, x in named
            if entry.size > 1 or not self.freedom
        )

    def describe(self) -> list[list[Any]]:
        """As a journal stores it."""
        return [
            [list(key) if isinstance(key, tuple) else key, *entry.describe()]
            for key, entry in self._entries()
        ]

    def index(self, which: Any, name: str) -> int:
        """The place of an input that is given by name, in any case, or by index."""
        if isinstance(which, str):
            return self.names.index(which if which in self.names else choice(which, name, self.names))
        return whole(which, name, at_least=0, at_most=self.dimension - 1)


def _names(key: Any) -> tuple[str, ...]:
    names = key if isinstance(key, tuple) and key else (key,)
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise TypeError("bounds: each input's name must be a string that is not empty.")
    return names


def _joint_law(entry: Input) -> Any:
    return entry.source if isinstance(entry, Uncontrolled) and entry.source is not entry.entry else None


def _holds_text(value: Any) -> bool:
    return isinstance(value, str) or (
        isinstance(value, list | tuple) and any(map(_holds_text, value[:MAX_INPUTS]))
    )


def _listed(bounds: Any) -> Any:
    """The entries of bounds that have no names."""
    if isinstance(bounds, list | tuple) and not all(np.isscalar(entry) for entry in bounds):
        return bounds
    pairs = real_array(bounds, "bounds")
    if pairs.shape == (2, 2):
        by_row, by_column = ([tuple(pair) for pair in a.tolist()] for a in (pairs, pairs.T))
        raise ValueError(
            f"bounds is a 2 x 2 array, whose layout is ambiguous. Write {by_row} if each row is "
            f"an input, or {by_column} if each column is (BoTorch's layout)."
        )
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"bounds has shape {pairs.shape}: give one (low, high) per input, such as [(0, 1), (0, 2)]."
        )
    return pairs.tolist()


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
