"""Listing the settings of inputs with steps that meet some sums, without trying the whole box."""

import ast
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from adabatch._checks import Array
from adabatch.formulas.syntax import names_in
from adabatch.formulas.values import evaluate
from adabatch.space.condition import Condition
from adabatch.space.domain import Domain
from adabatch.space.polytope import Polytope, comparisons

# No array has more numbers than this, and no input more values.
_MOST_NUMBERS, _MOST_STEPS = 2**25, 1001


class _Sum(NamedTuple):
    """`low <= Σ parts[i][value of input i] <= high`."""

    parts: Sequence[Array]
    low: float
    high: float


def lattice(domain: Domain, polytope: Polytope) -> Array | None:
    """Every feasible point; `None` if there are too many to try.

    It adds one input at a time, and keeps the beginnings that the later inputs could still complete.
    """
    if max(entry.size for entry in domain.inputs) > _MOST_STEPS:
        return None
    grids = [entry.grid() for entry in domain.inputs]
    rules = zip(polytope.rows, polytope.low, polytope.high, strict=True)
    sums = [_Sum(list(map(np.multiply, row, grids)), low, high) for row, low, high in rules]
    sums += _counts(domain, grids)
    tables = [np.column_stack(parts) for parts in zip(*(own.parts for own in sums), strict=True)]
    least, most = (np.array([end(table, axis=0) for table in tables]) for end in (np.min, np.max))
    slack = 1e-9 * (np.abs(least) + np.abs(most)).sum(axis=0)
    low, high = [own.low for own in sums] - slack, [own.high for own in sums] + slack
    points, totals = np.empty((1, 0)), np.zeros((1, len(sums)))
    for index, (grid, table) in enumerate(zip(grids, tables, strict=True)):
        at_least, at_most = low - most[index + 1 :].sum(axis=0), high - least[index + 1 :].sum(axis=0)
        kept = []
        for part in table:
            kept.append(
                np.flatnonzero(((totals + part >= at_least) & (totals + part <= at_most)).all(axis=1))
            )
            if sum(map(len, kept)) * (index + 1) > _MOST_NUMBERS:
                return None
        before, own = np.concatenate(kept), np.repeat(np.arange(len(grid)), [len(rows) for rows in kept])
        points, totals = np.column_stack([points[before], grid[own]]), totals[before] + table[own]
    return points[domain.allows(points)]


def _counts(domain: Domain, grids: list[Array]) -> Iterator[_Sum]:
    """The rules, such as `(a > 0) + (b > 0) <= 1`, whose terms are each of one input."""
    assert isinstance(domain.feasible, Condition)
    for op, left, right in comparisons(domain.feasible.tree(domain.names)):
        terms = [*_terms(left, 1), *_terms(right, -1)]
        if len(terms) < 3 or any(len(names_in(term)) > 1 for _, term in terms):
            continue
        parts = [np.zeros(len(grid)) for grid in grids]
        for sign, term in terms:
            name = next(iter(names_in(term)), domain.names[0])
            index = domain.names.index(name)
            parts[index] += sign * evaluate(term, {name: domain.inputs[index].decode(grids[index])}).astype(
                float
            )
        if all(np.isfinite(part).all() for part in parts):
            low = -np.inf if isinstance(op, ast.Lt | ast.LtE) else 0.0
            yield _Sum(parts, low, np.inf if isinstance(op, ast.Gt | ast.GtE) else 0.0)


def _terms(tree: ast.expr, sign: int) -> Iterator[tuple[int, ast.expr]]:
    while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
        yield sign if isinstance(tree.op, ast.Add) else -sign, tree.right
        tree = tree.left
    yield sign, tree
