"""What is to be minimised: a formula of the inputs, an estimand, or the sum of both."""

import ast
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from adabatch._checks import Array
from adabatch._text import near_miss
from adabatch.question.estimands.base import UNNAMED, Estimand
from adabatch.question.estimands.mean import Mean
from adabatch.question.mixed_cost import InputsPart
from adabatch.question.sources.formula import looks_like_a_formula
from adabatch.space.condition import Condition
from adabatch.space.domain import Domain

_TRIAL_POINTS, _MOVED_POINTS = 2048, 128
# Such as `mean wait`, `total-cost`, `eval/loss` or `cost (EUR)`.
_OUTPUT_NAME = re.compile(
    r"[^\W\d](?:[\w ]|(?<=\w)[-/.:@](?=\w))*(?:(?<= )(?:\([^()]*\)|\[[^\[\]]*\]))?[?%]?"
)


@dataclass(frozen=True)
class OutputCost:
    """An estimand times a `weight`, plus any `known` formula of the inputs.

    Attributes:
        text: As it was written, if it has such a formula.
    """

    estimand: Estimand
    weight: float = 1
    known: "Formula | None" = None
    text: str = ""

    @property
    def sign(self) -> int:
        return 1 if self.weight > 0 else -1

    def at(self, points: Array, values: Any) -> Any:
        """At `n` points where the estimand has these `... x n` values."""
        return self.weight * values + (self.known(points) if self.known else 0)

    def values_for(self, points: Array, cost: float) -> Array:
        """Undo `at`."""
        return (cost - self.at(points, np.zeros(len(points)))) / self.weight

    def equals(self, other: "OutputCost") -> bool:
        """However they are written."""
        if self.known and other.known:
            return (self.estimand, self.weight) == (other.estimand, other.weight) and self.known.equals(
                other.known
            )
        return self == other

    def describe(self) -> Any:
        if self.text:
            return self.text
        if type(self.estimand) is not Mean:
            return self.estimand.describe()
        return f"{'' if self.sign > 0 else '-'}{self.estimand.output or 'y'}"


@dataclass(frozen=True)
class _Column:
    """One input, whose name need not be fit for a formula, times a sign."""

    name: str
    sign: int

    @property
    def text(self) -> str:
        return f"{'' if self.sign > 0 else '-'}{self.name}"

    def __call__(self, columns: dict[str, np.ndarray]) -> Any:
        return self.sign * columns[self.name]


@dataclass(frozen=True)
class Formula:
    """A function of the inputs' columns, by name."""

    function: Callable[[dict[str, np.ndarray]], Any]
    domain: Domain

    def __call__(self, points: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                costs = np.asarray(self.function(self.domain.columns(points)))
        except (KeyError, ValueError, TypeError, IndexError, ArithmeticError) as error:
            raise ValueError(
                f"minimize raised {error!r}. The inputs are {', '.join(self.domain.names)}. Give a formula "
                "of those, a function of a dict with an array for each, or the name of an output alone."
            ) from error
        if costs.dtype.kind not in "iuf" or costs.shape not in ((), (len(points),)):
            raise TypeError(
                f"minimize gave {costs.dtype} of shape {costs.shape}: expected a number for each point."
            )
        return np.broadcast_to(costs.astype(float), len(points))

    def checked(self) -> "Formula":
        self._trial()
        return self

    def _seeded(self) -> Array:
        """Points of the box, many on the faces and in the corners."""
        unit = np.random.default_rng(0).uniform(-0.5, 1.5, (_TRIAL_POINTS, self.domain.dimension))
        return self.domain.from_unit(unit.clip(0, 1))

    def _trial(self, points: Array | None = None) -> Array:
        """Its values at those of some points that are feasible. All must be finite."""
        if points is None:
            points = np.concatenate(
                [seeded := self._seeded(), self.domain.onto_rules(seeded[:_MOVED_POINTS])]
            )
        points = points[self.domain.allows(points)]
        costs = self(points)
        if (bad := ~np.isfinite(costs)).any():
            raise ValueError(
                f"minimize is {costs[bad][0]} at {self.domain.in_words(points[bad][0])}: it must be finite "
                "at every feasible setting."
            )
        return costs

    def equals(self, other: "Formula") -> bool:
        """By their values, however they are written."""
        ours, theirs = self._trial(), other._trial()  # noqa: SLF001
        return bool(np.allclose(ours, theirs, rtol=1e-12, atol=1e-12 * np.abs(ours).max(initial=0)))

    def describe(self) -> Any:
        """Code is not stored, so it is known by its mean at seeded points."""
        if isinstance(self.function, Condition | _Column):
            return self.function.text
        return {"code": "function", "mean": float(f"{self._trial(self._seeded()).sum() / _TRIAL_POINTS:.9g}")}

    def may_be(self, stored: Any) -> bool:
        """Whether that is its `describe`. Older releases took some points on a rule's edge to be past it."""
        own, polytope = self.describe(), self.domain.polytope
        if not (isinstance(stored, dict) and isinstance(own, dict) and "mean" in stored and polytope):
            return bool(stored == own)
        sums = (points := self._seeded()) @ polytope.rows.T
        edge = (np.isclose(sums, polytope.low) | np.isclose(sums, polytope.high)).any(axis=1)
        return bool(
            abs(stored["mean"] - own["mean"]) <= np.nansum(np.abs(self(points[edge]))) / _TRIAL_POINTS
        )


Cost = Formula | OutputCost


def parse_cost(given: Any, domain: Domain, outputs: Sequence[str]) -> Cost | None:
    """Read the `minimize` keyword. `outputs` are the names of those with a limit."""
    if given is None:
        return None
    if isinstance(given, Estimand):
        given.check()
        return OutputCost(given)
    if isinstance(given, type):
        raise TypeError(f"minimize is the class {given.__name__}: give one that is made for an output.")
    if isinstance(given, str):
        name = given.strip().removeprefix("-").strip()
        sign = -1 if given.strip().startswith("-") else 1
        if name in domain.names:
            if isinstance(kind := domain.kinds[name], tuple) and any(isinstance(v, str) for v in kind):
                raise ValueError(
                    f"minimize is {name}, whose values are text. Give each a cost, as in "
                    f"3 if {name} == {kind[0]!r} else 1."
                )
            return Formula(_Column(name, sign), domain).checked()
        elif set(outputs) <= {UNNAMED} and name == "y":
            return OutputCost(Mean(UNNAMED), sign)
        elif UNNAMED not in outputs and (name in outputs or _could_be_an_output(name, domain)):
            return OutputCost(Mean(name), sign)
        plain = [name for name in outputs if name and not looks_like_a_formula(name)]
        if (part := InputsPart.of(given, domain.names, plain)).outputs:
            return _mixed(part, domain, outputs)
    function = Condition(given) if isinstance(given, str) else given
    if isinstance(function, Condition):
        function.check_values(domain.kinds, "minimize")
    if not callable(function):
        raise TypeError(f"minimize is {given!r}: give a formula as text, a function, or an output's name.")
    return Formula(function, domain).checked()


def _mixed(part: InputsPart, domain: Domain, limited: Sequence[str]) -> OutputCost:
    text, inputs = part.whole.text, f"The inputs are {', '.join(domain.names)}"
    for name in part.outputs:
        if name not in limited and f"`{name}`" not in text and (slip := near_miss(name, domain.names)):
            raise ValueError(
                f"minimize: {name!r} is no input, but {slip!r} is. {inputs}. For an output, write `{name}`."
            )
        if UNNAMED in limited and name != "y":
            raise ValueError(
                f"minimize: {name!r} is no input, nor text in quotes. {inputs}, and the one output is y. For "
                "several outputs, return a dict, and give the limits by name."
            )
    weights = part.weights(domain.names)
    part.whole.check_values(domain.kinds | dict.fromkeys(weights, float), "minimize")
    known = Formula(part, domain).checked()
    if len(weights) == 1:
        ((name, weight),) = weights.items()
        plain_number = name == "y" and set(limited) <= {UNNAMED}
        return OutputCost(Mean(UNNAMED if plain_number else name), weight, known, text)
    terms = (name if weight == 1 else f"{weight:.15g} * {name}" for name, weight in weights.items())
    return OutputCost(
        Mean(" + ".join(terms).replace(" + -1 * ", " - ").replace(" + -", " - ")), 1, known, text
    )


def _could_be_an_output(text: str, domain: Domain) -> bool:
    """Outputs without a limit are not known before the first call. `a-b` is none, for inputs a and b."""
    if not _OUTPUT_NAME.fullmatch(text):
        return False
    try:
        return isinstance(Condition(text).tree(domain.names), ast.Name)  # Such as T, beside an input t.
    except ValueError:
        return True


def is_same_cost(one: Any, other: Cost | None) -> bool:
    """`one` is a cost, or what a journal stores of one."""
    if isinstance(one, str) and isinstance(other, Formula):
        with suppress(ValueError, TypeError):
            one = parse_cost(one, other.domain, [UNNAMED])
    if isinstance(one, str) and isinstance(other, OutputCost) and other.known:
        with suppress(ValueError, TypeError):
            one = parse_cost(one, other.known.domain, [other.estimand.output])
    if isinstance(one, Formula) and isinstance(other, Formula):
        return one.equals(other)
    if isinstance(one, OutputCost) and isinstance(other, OutputCost):
        return one.equals(other)
    if isinstance(other, Formula):
        return other.may_be(one)
    return bool(other is not None and (one == other or one == other.describe()))
