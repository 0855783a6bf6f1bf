"""The kinds of input. In arrays each is one column of numbers; a choice is its index."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import islice
from numbers import Integral
from numbers import Real as Number
from typing import Any

import numpy as np

from adabatch._checks import Array, flag, number, real_array
from adabatch._text import digits_of_range
from adabatch.space.laws import Law, is_law
from adabatch.space.warp import Warp

_MOST_CHOICES = 100
_FORMS = (
    "(low, high), Real(low, high, log=True), Integer(low, high), Choice([...]), "
    "a SciPy law or one fixed value"
)


class Input(ABC):
    """One input: its values, its default law, and the scale on which a model sees it.

    Attributes:
        low: The least number that stands for it in an array.
        high: The greatest.
    """

    low: float
    high: float

    @abstractmethod
    def checked(self) -> "Input":
        """This input with plain fields, or an error. It is called where the input's name is known."""

    @abstractmethod
    def describe(self) -> Any:
        """As a journal stores it."""

    @property
    def kind(self) -> Any:
        """What a simulator gets: `float`, `int`, or the tuple of values that the column indexes."""
        return float

    @property
    def size(self) -> float:
        """How many values it has."""
        return math.inf

    @property
    def edges(self) -> tuple[float, float]:
        """The range whose numbers `snap` to its values."""
        return self.low, self.high

    @property
    def warp(self) -> Warp:
        return Warp.between(self.low, self.high)

    def law(self) -> Law | None:
        """Its default law on `edges`; `None` is uniform on the scale of `warp`."""
        return None

    def snap(self, numbers: Array) -> Array:
        """The nearest of its values."""
        return np.clip(numbers, self.low, self.high) + 0.0  # Never -0.0.

    def grid(self) -> Array:
        """All its values, if it has few."""
        return self.snap(np.linspace(self.low, self.high, int(self.size)))

    def encode(self, values: Any, name: str) -> Array:
        """A user's values as a column."""
        return real_array(values, name)

    def decode(self, column: Array) -> np.ndarray:
        """A column as a simulator gets it."""
        if isinstance(self.kind, tuple):
            same = len({type(value) for value in self.kind}) == 1
            return np.array(self.kind, dtype=None if same else object)[np.rint(column).astype(int)]
        return np.rint(column).astype(np.int64) if self.kind is int else column

    def in_words(self) -> str:
        """Its values, for a message."""
        return f"the bounds are {self.shown(self.low, 6)} to {self.shown(self.high, 6)}"

    def shown(self, value: float, digits: int = 4) -> str:
        """A number of its column as text, with so many digits of its range, however far that is from zero."""
        if isinstance(self.kind, tuple):
            return str(self.kind[round(value)])
        return digits_of_range(value, self.high - self.low, digits)


@dataclass(frozen=True)
class Real(Input):
    """A number from `low` to `high`.

    Attributes:
        log: Whether it is modelled on its logarithm, and by default uniform in that.
        step: If given, only `low`, `low + step` and so on exist.
        scatter: The law of how far it comes out from what is set, or the sd of a normal one. With `log`
            it is added to the logarithm.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    scatter: Any = field(default=None, repr=False)

    def checked(self) -> "Real":
        low, high = (float(end) for end in real_array([self.low, self.high], "each end"))
        if not math.isfinite(high - low):
            raise ValueError(f"is ({low:g}, {high:g}): both ends must be finite.")
        if low >= high:
            raise ValueError(f"is ({low:g}, {high:g}): the low end must be below the high end.")
        if flag(self.log, "log") and low <= 0:
            raise ValueError(f"is ({low:g}, {high:g}) with log=True: the low end must be above zero.")
        if self.step is None:
            return Real(low, high, bool(self.log))
        step = number(self.step, "step", above=0, at_most=(high - low) * (1 + 1e-9))
        last = Decimal(repr(low)) + math.floor((high - low) / step + 1e-9) * Decimal(repr(step))
        return Real(low, float(last), bool(self.log), step)

    def describe(self) -> Any:
        extras = {"log": True} if self.log else {}
        extras |= {"step": self.step} if self.step else {}  # type: ignore[dict-item]
        return [self.low, self.high, extras] if extras else [self.low, self.high]

    @property
    def size(self) -> float:
        return round((self.high - self.low) / self.step) + 1 if self.step else math.inf

    @property
    def edges(self) -> tuple[float, float]:
        half = (self.step or 0) / 2
        return max(self.low - half, self.low / 2) if self.log else self.low - half, self.high + half

    @property
    def warp(self) -> Warp:
        return Warp.between(self.low, self.high, self.log)

    def snap(self, numbers: Array) -> Array:
        if self.step:
            # Rounding to the digits that were typed gives 0.3, not 0.30000000000000004.
            digits = max(-int(Decimal(repr(float(x))).as_tuple().exponent) for x in (self.low, self.step))
            numbers = self.low + np.rint((numbers - self.low) / self.step) * self.step
            numbers = np.round(numbers, digits) if digits < 13 else numbers
        return super().snap(numbers)

    def in_words(self) -> str:
        return super().in_words() + (f", in steps of {self.step:g}" if self.step else "")


@dataclass(frozen=True)
class Integer(Real):
    """A whole number from `low` to `high`, both included. `log` is as for `Real`."""

    step: float | None = field(default=1, init=False, repr=False)
    scatter: Any = field(default=None, init=False, repr=False)

    def checked(self) -> Any:
        if any(number(end, "each end") % 1 for end in (self.low, self.high)):
            raise ValueError(f"is {self}: both ends must be whole numbers.")
        if self.low == self.high:
            return Fixed(int(self.low))
        real = Real(self.low, self.high, self.log).checked()
        return Integer(real.low, real.high, real.log)

    def describe(self) -> Any:
        return [self.low, self.high, {"integer": True, "log": self.log}]

    @property
    def kind(self) -> Any:
        return int


@dataclass(frozen=True)
class Choice(Input):
    """One of some strings, numbers or booleans, in no order."""

    values: Sequence[Any]
    low = 0.0

    @property
    def high(self) -> float:  # type: ignore[override]
        return len(self.values) - 1.0

    def checked(self) -> Input:
        if isinstance(self.values, str | set | frozenset) or not hasattr(self.values, "__iter__"):
            raise TypeError(f'is {self}: give a list, as in Choice(["FIFO", "LIFO"]).')
        values = tuple(map(_plain, islice(self.values, _MOST_CHOICES + 1)))
        if not 0 < len(values) <= _MOST_CHOICES:
            size = len(self.values) if hasattr(self.values, "__len__") else "too many" if values else 0
            raise ValueError(f"is a Choice of {size} values: it needs 1 to {_MOST_CHOICES}.")
        if len(set(values)) < len(values) or len(set(map(str, values))) < len(values):
            raise ValueError(f"is {self}: a value stands twice.")
        return Choice(values)

    def describe(self) -> Any:
        return [self.low, self.high, {"choice": list(self.values)}]

    @property
    def kind(self) -> Any:
        return tuple(self.values)

    @property
    def size(self) -> float:
        return len(self.values)

    @property
    def edges(self) -> tuple[float, float]:
        return -0.5, self.high + 0.5

    @property
    def warp(self) -> Warp:
        return Warp.unordered(len(self.values))

    def snap(self, numbers: Array) -> Array:
        return super().snap(np.rint(numbers))

    def encode(self, values: Any, name: str) -> Array:
        given = np.asarray(values, dtype=object)
        places = {value: i for i, value in enumerate(self.values)}
        for row, value in enumerate(given.flat):
            if value not in places:
                raise ValueError(
                    f"{name} of row {row} is {value!r}: choose from {', '.join(map(repr, places))}."
                )
        return np.array([places[value] for value in given.flat], dtype=float).reshape(given.shape)

    def in_words(self) -> str:
        return f"in an array a choice is its index, 0 to {self.high:g}"


@dataclass(frozen=True)
class Fixed(Input):
    """A number that does not vary."""

    value: float

    @property
    def low(self) -> float:  # type: ignore[override]
        return float(self.value)

    high = low

    def checked(self) -> Input:
        return self

    def describe(self) -> Any:
        return [self.low, self.high, {"fixed": self.value}]

    @property
    def kind(self) -> Any:
        return type(self.value)

    @property
    def size(self) -> float:
        return 1

    @property
    def warp(self) -> Warp:
        return Warp.unordered(1)

    def in_words(self) -> str:
        return f"it is fixed at {self.value:g}"


class Distributed(Input):
    """An input that is given by its law, and ranges as far as that has any mass to speak of."""

    def __init__(self, law: Any) -> None:
        self._law = Law(law)
        self.low, self.high, self._atoms = self._law.low, self._law.high, self._law.atoms

    def checked(self) -> Input:
        return self

    def describe(self) -> Any:
        # The range is left out, as it is computed and could differ in its last digit elsewhere.
        return [None, None, {"law": self._law.describe()}]

    @property
    def kind(self) -> Any:
        return int if self._atoms is not None and (self._atoms % 1 == 0).all() else float

    @property
    def size(self) -> float:
        return math.inf if self._atoms is None else len(self._atoms)

    @property
    def warp(self) -> Warp:
        return self._law.warp

    def law(self) -> Law:
        return self._law

    def grid(self) -> Array:
        return np.asarray(self._atoms)

    def snap(self, numbers: Array) -> Array:
        if (atoms := self._atoms) is None:
            return super().snap(numbers)
        return np.where(
            np.isnan(numbers), np.nan, atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, numbers)]
        )

    def in_words(self) -> str:
        which = "values" if self._atoms is None else "only some values"
        return f"its law gives {which} from {self.low:g} to {self.high:g}"


def hides_numbers(kind: Any) -> bool:
    """Whether an input of this kind is a choice of numbers that an array's indices could be taken for."""
    numeric = isinstance(kind, tuple) and any(isinstance(v, Number) and not isinstance(v, bool) for v in kind)
    return numeric and kind != tuple(range(len(kind)))


def _plain(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if not isinstance(value, str | Number) or value != value or value in (math.inf, -math.inf, ""):
        raise TypeError(f"has the value {value!r}: give strings, finite numbers or booleans.")
    return int(value) if isinstance(value, Integral) and not isinstance(value, bool) else value


def parse_input(given: Any, label: str) -> Input:
    """Read one entry of `bounds`. Errors start with its `label`."""
    try:
        return _parse(given).checked()
    except (TypeError, ValueError) as error:
        joint = " " if str(error).startswith(("is ", "has ")) else ": "
        raise type(error)(f"{label}{joint}{error}") from None


def _parse(given: Any) -> Input:
    if isinstance(given, Input):
        return given
    if is_law(given):
        return Distributed(given)
    if isinstance(given, str) and any(mark in given for mark in ",:") and any(c.isdigit() for c in given):
        raise TypeError(
            f"is the text {given!r}: give two numbers, as [0, 1], or Choice([...]) for fixed text."
        )
    if isinstance(given, str | bool | np.bool_):
        return Choice([given])
    if isinstance(given, Number):
        return Fixed(_plain(given))
    pair = hasattr(given, "__len__") and not isinstance(given, Mapping | set) and len(given) == 2
    if not pair or any(
        isinstance(end, str | bool) or (np.size(end) != 1 and not hasattr(end, "detach")) for end in given
    ):
        raise ValueError(f"is {given!r}: write {_FORMS}.")
    return Real(*given)


def restore_input(low: float, high: float, extras: dict[str, Any] | None = None) -> Any:
    """Undo `describe`."""
    match extras or {}:
        case {"law": law}:
            return Law.restore(law)
        case {"choice": values}:
            return Choice(values)
        case {"fixed": value}:
            return value
        case {"integer": _, "log": log}:
            return Integer(low, high, log)
        case options:
            return Real(low, high, **options)
