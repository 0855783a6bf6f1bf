"""A cost in text that adds the means of outputs to a formula of the inputs."""

import ast
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from adabatch.formulas.syntax import names_in, parse
from adabatch.formulas.values import evaluate
from adabatch.space.condition import Condition


@dataclass(frozen=True)
class InputsPart:
    """The cost's value where its `outputs` are 0."""

    whole: Condition
    outputs: tuple[str, ...]

    @classmethod
    def of(cls, text: str, inputs: Collection[str], known: Collection[str] = ()) -> "InputsPart":
        """Every name that is no input counts as an output. Those that are `known` need no backticks."""
        names: set[str] = set()
        with suppress(ValueError):
            names = names_in(parse(text, (*inputs, *known)))
        return cls(Condition(text), tuple(sorted(names - set(inputs))))

    def __call__(self, columns: Mapping[str, np.ndarray]) -> Any:
        return self.whole({**columns, **dict.fromkeys(self.outputs, np.zeros(()))})

    def weights(self, inputs: Collection[str]) -> dict[str, float]:
        """Each output's multiple.

        Raises:
            ValueError: An output is not just added, subtracted or scaled by a number.
        """
        found = dict.fromkeys(self.outputs, 0.0)
        terms = [(parse(self.whole.text, (*inputs, *self.outputs)), 1.0)]
        while terms:
            term, weight = terms.pop()
            match term:
                case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
                    terms += [(left, weight), (right, -weight if isinstance(op, ast.Sub) else weight)]
                case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
                    terms.append((operand, -weight if isinstance(sign, ast.USub) else weight))
                case _ if not names_in(term) & found.keys():
                    continue
                case ast.Name(name):
                    found[name] += weight
                case ast.BinOp(left, ast.Mult(), right) if not names_in(left):
                    terms.append((right, weight * _number(left)))
                case ast.BinOp(left, ast.Mult(), right) if not names_in(right):
                    terms.append((left, weight * _number(right)))
                case ast.BinOp(left, ast.Div(), right) if not names_in(right) and _number(right):
                    terms.append((left, weight / _number(right)))
                case _:
                    raise ValueError(
                        f"minimize: {min(names_in(term) & found.keys())!r} is no input. The inputs are "
                        f"{', '.join(inputs)}. If it is an output, it may only be added, subtracted or "
                        "scaled by a number: let the simulator return anything else as an output of its own."
                    )
        if idle := [name for name, weight in found.items() if not 0 < abs(weight) < np.inf]:
            raise ValueError(f"minimize counts the output {idle[0]!r} {found[idle[0]]:g} times.")
        return found


def _number(tree: ast.expr) -> float:
    with np.errstate(all="ignore"):
        return float(evaluate(tree, {}))
