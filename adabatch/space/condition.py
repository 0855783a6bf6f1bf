"""A test of feasibility or a cost, written as text, which a journal, a config and a command line can hold."""

import ast
import operator
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from adabatch._text import near_miss
from adabatch._warnings import warn

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: np.float_power, ast.USub: operator.neg, ast.Not: np.logical_not,
    ast.And: np.logical_and, ast.Or: np.logical_or, ast.Eq: operator.eq, ast.NotEq: operator.ne,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "≠": "!=", "−": "-", "×": "*"})
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""


@dataclass(frozen=True)
class Condition:
    """Arithmetic and comparisons of inputs' names, with `and`, `or` and `not`. It never runs as code.

    Attributes:
        stored: Whether it comes from a journal, which opens even if the text would now be refused.
    """

    text: str
    stored: bool = False

    def _tree(self, names: Collection[str]) -> ast.expr:
        """An input's name stands for itself, though Python may reserve it or spell it otherwise."""
        words = [n for n in names if re.fullmatch(r"[^\W\d][\w ]*", n) and n not in ("and", "or", "not")]
        spelt = {unicodedata.normalize("NFKC", name): name for name in names}
        places = {name: f"_input_{i}" for i, name in enumerate(sorted(words, key=len, reverse=True))}

        def plain(match: re.Match[str]) -> str:
            if (word := match[0])[0] in "'\"":
                return word
            return places.get(word) or (" " if word.isspace() else word.translate(_SIGNS))

        named = "".join(rf"|(?<![\w.]){re.escape(name)}(?!\w)" for name in places)
        try:
            tree = ast.parse(re.sub(rf"{_QUOTED}{named}|\W", plain, self.text).strip(), mode="eval").body
        except SyntaxError:
            raise ValueError(f"{self.text} is not a formula such as wall < 2 * servers") from None
        spelt |= {place: name for name, place in places.items()}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = spelt.get(node.id, node.id)
        return tree

    def check_values(self, kinds: Mapping[str, Any], setting: str) -> None:
        """Refuse a test of an input for a value that it never has. `kinds` are those of `Input`."""
        try:
            comparisons = [node for node in ast.walk(self._tree(kinds)) if isinstance(node, ast.Compare)]
        except ValueError:
            return  # Its first use says so, with the inputs' names.
        for node in comparisons:
            for op, *pair in zip(node.ops, [node.left, *node.comparators], node.comparators, strict=False):
                match sorted(pair, key=lambda side: isinstance(side, ast.Constant)):
                    case [ast.Name(name), ast.Constant(value)] if isinstance(op, ast.Eq | ast.NotEq):
                        kind = kinds.get(name, (value,))
                        if value in kind if isinstance(kind, tuple) else not isinstance(value, str):
                            continue
                        # A sweep may fix a choice that a shared condition tests for another value.
                        if (
                            isinstance(kind, tuple)
                            and len(kind) == 1
                            and not near_miss(str(value), [str(kind[0])])
                        ):
                            continue
                        own = (
                            f"one of {', '.join(map(repr, kind))}" if isinstance(kind, tuple) else "a number"
                        )
                        fault = f"{setting} compares {name} with {value!r}, but it is always {own}."
                        if not self.stored:
                            raise ValueError(fault)
                        warn(f"{fault} Mend that with revise.")

    def __call__(self, columns: dict[str, np.ndarray]) -> Any:
        def value(node: ast.AST) -> Any:
            match node:
                case ast.Constant(constant):
                    return constant
                case ast.Name(name):
                    return columns[name]
                case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](value(operand))
                case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](
                        np.asarray(value(left), float), np.asarray(value(right), float)
                    )
                case ast.BoolOp(op, parts):
                    return reduce(_OPERATORS[type(op)], map(value, parts))
                case ast.Compare(first, ops, rest) if all(type(op) in _OPERATORS for op in ops):
                    sides = [value(side) for side in (first, *rest)]
                    return reduce(
                        np.logical_and, (_OPERATORS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops))
                    )
            raise ValueError(f"{ast.unparse(node)} is not arithmetic or a comparison")

        return value(self._tree(columns))
