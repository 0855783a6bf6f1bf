"""A test of feasibility or a cost, written as text, which a journal, a config and a command line can hold."""

import ast
import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: np.float_power, ast.USub: operator.neg, ast.Not: np.logical_not,
    ast.And: np.logical_and, ast.Or: np.logical_or, ast.Eq: operator.eq, ast.NotEq: operator.ne,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip


@dataclass(frozen=True)
class Condition:
    """Arithmetic and comparisons of inputs' names, with `and`, `or` and `not`. It never runs as code."""

    text: str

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

        try:
            return value(ast.parse(self.text.strip(), mode="eval").body)
        except SyntaxError:
            raise ValueError(f"{self.text} is not a formula such as wall < 2 * servers") from None
