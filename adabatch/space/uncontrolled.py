"""Inputs that nobody controls, and the scatter about those that are set."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real as Number
from typing import Any

import numpy as np

from adabatch._checks import Array, number
from adabatch._frames import columns_of_table
from adabatch.space.inputs import Choice, Fixed, Input, Real, parse_input, restore_input
from adabatch.space.laws import Law, frozen_distribution, is_law, rank_correlations
from adabatch.space.warp import Warp

#: A sampler stands for so many of its draws, or for fewer if they would pass the second number of values.
DRAWS, _MOST_VALUES = 2**19, 2**22
# The model's scale for a scattered input reaches this far into each tail of the scatter.
_TAIL = 1e-4
_TRIAL_DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class Random:
    """An input that nobody sets. The set is over the other inputs, and its limits allow for this one.

    Attributes:
        law: Anything that `bounds` takes, such as a SciPy law, or a sequence of observed values. Under a
            tuple of names: a multivariate law, a function `(n, rng)` that gives draws, or rows of data.
    """

    law: Any


@dataclass(frozen=True, eq=False)
class Normal:
    """Dependent inputs with a multivariate normal law."""

    mean: Array
    covariance: Array

    def describe(self) -> dict[str, Any]:
        return {"mean": self.mean.tolist(), "covariance": self.covariance.tolist()}


@dataclass(frozen=True, eq=False)
class Rows:
    """Inputs that take the values of one of `n x d` equally likely rows, in which a choice is its index.

    Attributes:
        drawn: Whether the rows are a sampler's draws, not data.
    """

    values: Array
    inputs: tuple[Input, ...]
    drawn: bool

    def describe(self) -> dict[str, Any]:
        """Code is not stored, so a sampler is known by the moments and the correlations of its draws."""
        if not self.drawn:
            pairs = zip(self.inputs, self.values.T, strict=True)
            return {"columns": [entry.decode(column).tolist() for entry, column in pairs]}
        some = self.values[:_TRIAL_DRAWS]
        quartiles = np.quantile(some, [0.25, 0.5, 0.75], axis=0)
        return {
            "code": "sampler",
            "moments": [quartiles[1].tolist(), (quartiles[2] - quartiles[0] + some.std(axis=0)).tolist()],
            "correlations": rank_correlations(some),
        }


@dataclass(frozen=True)
class _Observed(Input):
    """A number that is known by its values so far. Rows that are told may go well beyond those."""

    least: float
    most: float
    log: bool
    whole: bool

    @property
    def low(self) -> float:  # type: ignore[override]
        return (
            float(np.floor(self.least - 2 * (self.most - self.least))) if not self.log else self.least / 100
        )

    @property
    def high(self) -> float:  # type: ignore[override]
        return float(np.ceil(self.most + 2 * (self.most - self.least)))

    def checked(self) -> Input:
        return self

    def describe(self) -> Any:
        return [self.least, self.most]

    @property
    def kind(self) -> Any:
        return int if self.whole else float

    @property
    def warp(self) -> Warp:
        return Warp.between(self.least, self.most, self.log)

    def snap(self, numbers: Array) -> Array:
        return np.rint(super().snap(numbers)) if self.whole else super().snap(numbers)


@dataclass(frozen=True, eq=False)
class Uncontrolled(Input):
    """One column of a `Random`.

    Attributes:
        entry: Its values and its scale.
        source: What gives its values, and those of the inputs that depend on it; `entry` if none does.
    """

    entry: Input
    source: Input | Normal | Rows

    def __post_init__(self) -> None:
        vars(self).update(low=self.entry.low, high=self.entry.high)

    def checked(self) -> Input:
        return self

    def describe(self) -> Any:
        own = self.source.describe()
        return [None, None, {"random": {"input": own} if isinstance(self.source, Input) else own}]

    @property
    def kind(self) -> Any:
        return self.entry.kind

    @property
    def size(self) -> float:
        return self.entry.size

    @property
    def warp(self) -> Warp:
        return self.entry.warp

    def snap(self, numbers: Array) -> Array:
        return self.entry.snap(numbers)

    def encode(self, values: Any, name: str) -> Array:
        return self.entry.encode(values, name)

    def in_words(self) -> str:
        return self.entry.in_words()


@dataclass(frozen=True, eq=False)
class Scattered(Input):
    """An input as it is achieved: the value that is set, plus the scatter, or with `log` times its `exp`."""

    as_set: Input
    scatter: Law
    log: bool

    def __post_init__(self) -> None:
        low, high = self._reach(np.array([self.scatter.low, self.scatter.high]))
        vars(self).update(low=low, high=high)

    def _reach(self, offsets: Array) -> list[float]:
        ends = np.array([self.as_set.low, self.as_set.high])
        with np.errstate(over="ignore"):
            moved = ends * np.exp(offsets.clip(-300, 300)) if self.log else ends + offsets
        return [float(min(moved[0], ends[0])), float(max(moved[1], ends[1]))]

    def checked(self) -> Input:
        return self

    def describe(self) -> Any:
        own = self.as_set
        extras = {"log": self.log, "step": own.step if isinstance(own, Real) else None}
        return [own.low, own.high, extras | {"scatter": self.scatter.describe()}]

    @cached_property
    def warp(self) -> Warp:
        low, high = self._reach(self.scatter.quantile(np.array([_TAIL, 1 - _TAIL])))
        return Warp.between(low, high, self.log)

    def in_words(self) -> str:
        return f"with its scatter it lies between {self.low:g} and {self.high:g}"


def parse_entry(given: Any, names: tuple[str, ...], label: str) -> list[Input]:
    """An input for each name of one entry of `bounds`. Errors start with its `label`."""
    if not isinstance(given, Random) and len(names) > 1:
        raise TypeError(f"{label} has several names, so it must be a Random of their joint law.")
    if not isinstance(given, Random) and getattr(given, "scatter", None) is None:
        return [parse_input(given, label)]
    try:
        return _random(given.law, names) if isinstance(given, Random) else [_scattered(given)]
    except (TypeError, ValueError) as error:
        raise type(error)(f"{label}: {error}") from None


def _scattered(given: Any) -> Input:
    if isinstance(given, Scattered):
        return given
    scatter = given.scatter
    if isinstance(scatter, Number):
        scatter = frozen_distribution("norm", 0, number(scatter, "scatter", above=0))
    if not is_law(scatter):
        raise TypeError(f"scatter is {scatter!r}: give a SciPy law, or the sd of a normal one.")
    fixed = given.low == given.high and (not given.log or given.low > 0)
    as_set = Fixed(number(given.low, "low")) if fixed else parse_input(replace(given, scatter=None), "it")
    law = Law(scatter)
    if not law.low < law.high:
        raise ValueError("scatter has one value only: leave it out.")
    return Scattered(as_set, law, bool(given.log))


def _random(law: Any, names: tuple[str, ...]) -> list[Input]:
    if isinstance(law, Normal | Rows):
        source = law
    elif len(names) == 1 and (is_law(law) or isinstance(law, Input) or _is_pair(law, tuple)):
        if getattr(law, "scatter", None) is not None:
            raise ValueError("an input that is not set has no scatter: put that into its law.")
        entry = parse_input(law, "its law")
        return [Uncontrolled(entry, entry)]
    elif len(names) == 1 and _is_pair(law, list):
        raise ValueError(
            f"Random({law}) could be a range or two values: write Random(Real({law[0]}, {law[1]})) or "
            f"Random(Choice({law}))."
        )
    elif type(law).__name__ == "multivariate_normal_frozen":
        source = Normal(np.array(law.mean, float), np.array(law.cov, float))
    elif hasattr(law, "rvs") or callable(law) or (hasattr(law, "resample") and hasattr(law, "pdf")):
        source = _rows(_draws(law, len(names)), names, drawn=True)
    else:
        source = _rows(law, names, drawn=False)
    if isinstance(source, Rows):
        return [Uncontrolled(entry, source) for entry in source.inputs]
    if len(source.mean) != len(names):
        raise ValueError(f"its law has {len(source.mean)} variables for {len(names)} names.")
    laws = zip(source.mean.tolist(), np.sqrt(source.covariance.diagonal()).tolist(), strict=True)
    return [Uncontrolled(parse_input(frozen_distribution("norm", *own), "its law"), source) for own in laws]


def _is_pair(value: Any, kind: type[Any]) -> bool:
    numbers = isinstance(value, kind) and all(isinstance(end, Number) for end in value)
    return numbers and len(value) == 2


def _draws(law: Any, width: int) -> Any:
    n, rng = min(DRAWS, _MOST_VALUES // width), np.random.default_rng(0)
    if hasattr(law, "rvs"):
        return law.rvs(size=n, random_state=rng)
    return law.resample(n, seed=rng).T if hasattr(law, "resample") else law(n, rng)


def _rows(given: Any, names: tuple[str, ...], drawn: bool) -> Rows:
    labelled = columns_of_table(given)
    if labelled is not None and (len(labelled) > 1 or len(names) > 1):
        if missing := [name for name in names if name not in labelled]:
            raise ValueError(f"its data has no {missing[0]!r}: it has {', '.join(map(repr, labelled))}.")
        columns = [labelled[name] for name in names]
    else:
        given = given if labelled is None else next(iter(labelled.values()))
        table = _array(given)
        if table.ndim == 0 or (table.shape[1:] or (1,)) != (len(names),):
            raise ValueError(
                f"its values have the shape {table.shape}: give a law, or rows with {len(names)} "
                f"column{'s' * (len(names) > 1)}. Dependent inputs share a tuple of names."
            )
        columns = list(table.reshape(len(table), len(names)).T)
    if len({len(column) for column in columns}) > 1 or len(columns[0]) < 2:
        raise ValueError("its data needs at least two rows, with a value in each column.")
    inputs, values = zip(*map(_column, columns, names), strict=True)
    return Rows(np.column_stack(values), inputs, drawn)


def _array(given: Any) -> np.ndarray:
    """Observed values. NumPy alone would drop a mask, and count times in nanoseconds."""
    if np.ma.isMaskedArray(given) and np.ma.is_masked(given):
        raise ValueError("some of its values are masked: drop or fill those, as with compressed().")
    given = given.detach().cpu() if hasattr(given, "detach") else given
    values = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
    if values.dtype.kind in "mM":
        raise TypeError("its values are times: give plain numbers, in the unit that the simulator takes.")
    return values


def _column(given: Any, name: str) -> tuple[Input, Array]:
    """The input that some observed values belong to, and those as numbers."""
    values = _array(given)
    if values.dtype.kind not in "iuf":
        items = values.tolist()
        if all(isinstance(item, str | bool) for item in items):
            entry = parse_input(Choice(sorted(set(items), key=str)), name)
            return entry, entry.encode(items, name)
        if odd := [
            row
            for row, item in enumerate(items)
            if not isinstance(item, Number) or isinstance(item, np.timedelta64)
        ]:
            raise ValueError(f"{name} is {items[odd[0]]!r} in row {odd[0]}: give all numbers, or all text.")
        values = np.array(items)
    whole, values = values.dtype.kind in "iu", values.astype(float)
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise ValueError(f"{name} is {values[row]} in row {row}: drop or fill the rows that lack a value.")
    least, most = float(values.min()), float(values.max())
    if least == most:
        return Fixed(int(least) if whole else least), values
    # Its logarithm serves if that centres the values much better.
    middle = float(np.median(values))
    log = least > 0 and middle - least < 0.15 * (most - least) and middle / least > (most / least) ** 0.25
    return _Observed(least, most, log, whole), values


def restore_entry(low: Any, high: Any, extras: dict[str, Any] | None = None) -> Any:
    """Undo `describe`, for an input of any kind."""
    match extras:
        case {"random": {"input": entry}}:
            own = restore_input(*entry)
            return Random(Fixed(own) if isinstance(own, int | float) else own)
        case {"random": {"mean": mean, "covariance": covariance}}:
            return Random(Normal(np.array(mean), np.array(covariance)))
        case {"random": {"columns": columns}}:
            return Random(np.array(columns, dtype=object).T)
        case {"scatter": scatter, "log": log, "step": step}:
            return Real(low, high, log, step, scatter=Law.restore(scatter))
    return restore_input(low, high, extras)
