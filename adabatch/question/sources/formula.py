"""A formula of outputs: a sum of their multiples, or one such sum over another."""

import ast
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from adabatch._checks import Array
from adabatch.outputs.items import count_of, counts
from adabatch.question.sources.base import Outputs, Source

#: Each output's multiple. The constant has no name.
Sum = dict[str | None, float]

_OPERATOR = re.compile(r"\s+(\*\*|//|[-+*/^%])\s+")
_MOST_TERMS = 100
_ALLOWED = "A formula of outputs may add, subtract and scale them, and divide one such sum by another"


@dataclass(frozen=True)
class Combination(Source):
    """
    Attributes:
        above: The terms of the numerator.
        below: Those of the denominator, if any.
        items: Whether its outputs are items that pair off, so that it is a figure of all the pairs.
    """

    above: tuple[tuple[str | None, float], ...]
    below: tuple[tuple[str | None, float], ...] = ()
    items: bool = False

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for name, _ in (*self.above, *self.below) if name is not None))

    @property
    def reads(self) -> tuple[str, ...]:
        return self.outputs + tuple(map(count_of, self.outputs)) * self.items

    def _total(self, terms: tuple[tuple[str | None, float], ...], outputs: Outputs) -> Array:
        first = self.outputs[0]
        total = sum(
            (weight * (1 if name is None else outputs[name]) for name, weight in terms),
            np.zeros(len(outputs[first])),
        )
        return np.asarray(total * counts(first, outputs) if self.items else total)

    def numerator(self, outputs: Outputs) -> Array:
        return self._total(self.above, outputs)

    def denominator(self, outputs: Outputs) -> Array | None:
        return self._total(self.below or ((None, 1.0),), outputs) if self.below or self.items else None


def looks_like_a_formula(key: str) -> bool:
    return bool(_OPERATOR.search(key.strip()))


def calls_a_function_of(key: str, outputs: Collection[str]) -> bool:
    """As `min(a, b)` does, which no formula of outputs may."""
    inner = re.search(r"\w\((.*)\)", key)
    words = re.split(r"[-+*/^,()]", inner[1]) if inner else []
    return any(word.strip() in outputs for word in words if word.strip())


def spaced(key: str, outputs: Collection[str]) -> str | None:
    """The formula of these outputs that a key would be, had its operators spaces around them."""
    formula = re.sub(r"(?<=[\w)])\s*([-+*/])\s*(?=[\w(.])", r" \1 ", key)
    with suppress(ValueError):
        if formula != key and set(parse_formula(formula).outputs) <= set(outputs):
            return formula
    return None


@lru_cache(maxsize=256)
def parse_formula(key: str) -> Combination:
    """Operators have spaces around them, so all else is a name or a number. It is never run as code."""
    parts = _OPERATOR.split(key.strip())
    if len(parts) > 2 * _MOST_TERMS:
        raise ValueError(f"A formula of outputs may have {_MOST_TERMS} terms at most")
    operands: dict[str, Sum] = {}
    for index in range(0, len(parts), 2):
        opening, word = re.fullmatch(r"([-(\s]*)(.*)", parts[index], re.S).groups()  # type: ignore[union-attr]
        closing = ""
        while word.endswith(")") and word.count(")") > word.count("("):
            word, closing = word[:-1].rstrip(), closing + ")"
        is_number = re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word)
        operands[f"x{index}"] = {None: float(word)} if is_number else {word: 1.0}
        parts[index] = f"{opening[:_MOST_TERMS]} x{index} {closing}" if word else "?"
    try:
        above, below = _fraction(ast.parse(" ".join(parts).strip(), mode="eval").body, operands)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"{_ALLOWED}, with brackets that match") from None
    found = Combination(tuple(above.items()), () if below is None else tuple(below.items()))
    if not found.outputs or not np.isfinite([*above.values(), *(below or {}).values()]).all():
        raise ValueError("A formula must name an output, and its numbers must be finite")
    return found


def _constant(value: tuple[Sum, Sum | None]) -> float | None:
    return value[0][None] if value[1] is None and list(value[0]) == [None] else None


def _plus(one: Sum, other: Sum, times: float) -> Sum:
    return {name: one.get(name, 0.0) + times * other.get(name, 0.0) for name in one | other}


def _fraction(node: ast.expr, operands: dict[str, Sum]) -> tuple[Sum, Sum | None]:
    match node:
        case ast.Name(name):
            return operands[name], None
        case ast.UnaryOp(ast.USub(), operand):
            above, below = _fraction(operand, operands)
            return _plus({}, above, -1), below
        case ast.BinOp(first, op, second):
            left, right = _fraction(first, operands), _fraction(second, operands)
            a, b, sign = _constant(left), _constant(right), -1 if isinstance(op, ast.Sub) else 1
            if isinstance(op, ast.Add | ast.Sub):
                if left[1] == right[1]:
                    return _plus(left[0], right[0], sign), left[1]
                if b is not None and left[1]:
                    return _plus(left[0], left[1], sign * b), left[1]
                if a is not None and right[1]:
                    return _plus(_plus({}, right[1], a), right[0], sign), right[1]
            elif isinstance(op, ast.Mult) and a is not None:
                return _plus({}, right[0], a), right[1]
            elif isinstance(op, ast.Mult | ast.Div) and b:
                return _plus({}, left[0], b if isinstance(op, ast.Mult) else 1 / b), left[1]
            elif isinstance(op, ast.Div) and b is None and left[1] is None and right[1] is None:
                return left[0], right[0]
    raise ValueError(f"{_ALLOWED}. Let the simulator return anything else as an output of its own")
