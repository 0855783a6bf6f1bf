"""A test of feasibility or a cost, written as text, which a journal, a config and a command line can hold."""

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from adabatch._text import near_miss
from adabatch._warnings import warn
from adabatch.formulas.syntax import equated, names_in, parse, shadowed, unquoted
from adabatch.formulas.values import evaluate


@dataclass(frozen=True)
class Condition:
    """A formula of the inputs' names. It never runs as code.

    Attributes:
        stored: Whether it comes from a journal, which opens even if the text would now be refused.
    """

    text: str
    stored: bool = False

    def tree(self, names: Collection[str]) -> ast.expr:
        """Parsed for inputs of these names. It is shared, so it must not be changed.

        Each `ast.Name` has an input's exact name, but for the `func` of a call.

        Raises:
            ValueError: The text is no formula of these names.
        """
        tree = parse(self.text, tuple(names))
        if unknown := sorted(names_in(tree) - set(names)):
            slip = near_miss(unknown[0], names)
            raise ValueError(
                f"{unknown[0]!r} is no input" + (f", but {slip!r} is" if slip else ", nor text in quotes")
            )
        return tree

    def inputs(self, names: Collection[str]) -> set[str]:
        """Those of the names that it uses."""
        return names_in(self.tree(names))

    def __call__(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        return evaluate(parse(self.text, tuple(columns)), columns)

    def check_values(self, kinds: Mapping[str, Any], setting: str) -> None:
        """Refuse what is no formula of the inputs, or tests one for a value that it never has.

        Args:
            kinds: Those of `Input`, by name.
        """
        try:
            tree = self.tree(kinds)
            self({name: np.array(k[:1] if isinstance(k, tuple) else [1.0]) for name, k in kinds.items()})
        except ValueError as error:
            raise ValueError(f"{setting}: {error}. The inputs are {', '.join(kinds)}.") from None
        for fault in _futile_tests(tree, kinds):
            if not self.stored:
                raise ValueError(f"{setting} {fault}")
            warn(f"{setting} {fault} Mend that with revise.")
        if not self.stored and "^" in unquoted(self.text) and not any("^" in name for name in kinds):
            warn(f"{setting} has ^, which is read as a power. Write ** for that, and != for exclusive or.")

    def ambiguities(self, names: Collection[str], setting: str) -> Iterator[str]:
        """Where it spells an input's name that means something else too."""
        for name in shadowed(names):
            spelt = re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", unquoted(self.text))
            if spelt and name not in names_in(parse(self.text, tuple(names))):
                yield (
                    f"{setting} has {name}, which is an input's name but also a formula. For the input, "
                    f"write `{name}`; for the formula, spell it otherwise, as with spaces."
                )


def _futile_tests(tree: ast.expr, kinds: Mapping[str, Any]) -> Iterator[str]:
    for pair in equated(tree):
        match pair:
            case ast.Name(name), ast.Constant(value) if not _may_equal(kind := kinds[name], value):
                own = f"one of {', '.join(map(repr, kind))}" if isinstance(kind, tuple) else "a number"
                yield f"compares {name} with {value!r}, but it is always {own}."


def _may_equal(kind: Any, value: Any) -> bool:
    if not isinstance(kind, tuple):
        return not isinstance(value, str)
    # A sweep may fix a choice that a shared condition tests for another value.
    return value in kind or (len(kind) == 1 and not near_miss(str(value), [str(kind[0])]))
