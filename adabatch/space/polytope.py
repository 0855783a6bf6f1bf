"""The linear part of `feasible`, such as shares that total 1."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adabatch._checks import Array, BoolArray
from adabatch.formulas.syntax import names_in, operands
from adabatch.formulas.values import evaluate
from adabatch.space.inputs import Input

_SWEEPS = 60
# A rule is met to this share of the sizes of its terms.
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points of a box with `low <= rows @ point <= high`. An equality has `low == high`.

    Attributes:
        box: `2 x d`.
    """

    rows: Array
    low: Array
    high: Array
    box: Array

    @classmethod
    def of(cls, tree: ast.expr, inputs: Mapping[str, Input]) -> "Polytope | None":
        """From the comparisons of sums among those that a formula joins with `and`."""
        box = np.array([(entry.low, entry.high) for entry in inputs.values()]).T
        fixed, found = box[0] == box[1], dict[bytes, list[Any]]()
        for op, left, right in comparisons(tree):
            terms = [_linear(side, inputs) for side in (left, right)]
            if terms[0] is None or terms[1] is None or not (both := terms[0] - terms[1])[:-1][~fixed].any():
                continue
            row, value = both[:-1] * ~fixed, -both[-1] - both[:-1] @ (box[0] * fixed)
            ends = np.where(
                [isinstance(op, ast.Lt | ast.LtE), isinstance(op, ast.Gt | ast.GtE)], [-np.inf, np.inf], value
            )
            # Two comparisons of one sum become one rule.
            lead = row[np.flatnonzero(row)[0]]
            row, (low, high) = row / lead + 0.0, np.sort(ends / lead)
            if np.count_nonzero(row) == 1:  # That is only a narrower range.
                box[:, row > 0] = box[:, row > 0].clip(low, high).clip(*box[:, row > 0])
                continue
            rule = found.setdefault(row.round(12).tobytes(), [row, -np.inf, np.inf])
            rule[1:] = max(rule[1], low), min(rule[2], high)
        if not found:
            return None
        rows, low, high = map(np.array, zip(*found.values(), strict=True))
        return cls(rows, low, high, box)

    def among(self, inputs: BoolArray) -> "Polytope | None":
        """With only the rules that tie no other inputs."""
        own = ~self.rows[:, ~inputs].any(axis=1)
        return Polytope(self.rows[own], self.low[own], self.high[own], self.box) if own.any() else None

    @property
    def equalities(self) -> BoolArray:
        return self.low == self.high

    @property
    def shares(self) -> BoolArray:
        """Flags for the inputs that an equality ties together."""
        return np.count_nonzero(self.rows[self.equalities], axis=0) > 0

    def excess(self, points: Array) -> Array:
        """`n x k`: how far each sum lies past its ends, beyond rounding."""
        sums = points @ self.rows.T
        excess = sums - sums.clip(self.low, self.high)
        return excess * (np.abs(excess) > _ROUNDING * np.abs(points) @ np.abs(self.rows.T))

    def nearest(self, points: Array) -> Array:
        """The nearest points of the polytope, in widths of the box, by Dykstra's method."""
        pulls = np.zeros((len(self.rows), *points.shape))
        for _ in range(_SWEEPS if len(self.rows) > 1 else 1):
            before = points
            for index, pull in enumerate(pulls):
                points = self._onto(index, free := points + pull)
                pull[:] = free - points
            if np.abs(points - before).max(initial=0) < 1e-9 * np.ptp(self.box, axis=0).max():
                break
        return points

    def _onto(self, index: int, points: Array) -> Array:
        """The nearest within the box and one rule. Along the way there, its sum is linear between knots."""
        row, (low, high) = self.rows[index], self.box
        own = np.flatnonzero(row)
        way, found = (row * (high - low) ** 2)[own], points.clip(low, high)
        sums = found @ row
        if not len(off := np.flatnonzero((wanted := sums.clip(self.low[index], self.high[index])) != sums)):
            return found
        start, low, high = points[off][:, own], low[own], high[own]
        knots = np.sort(np.concatenate([(low - start) / way, (high - start) / way], axis=1), axis=1)
        sums = (start[:, None] + knots[..., None] * way).clip(low, high) @ row[own]
        past = np.count_nonzero(sums < wanted[off, None], axis=1).clip(1, knots.shape[1] - 1)
        (a, b), (first, last) = (
            np.take_along_axis(part, past[:, None] - [1, 0], 1).T for part in (knots, sums)
        )
        steps = a + (b - a) * (wanted[off] - first) / np.maximum(last - first, 1e-300)
        found[np.ix_(off, own)] = (start + steps[:, None] * way).clip(low, high)
        return found

    def balanced(self, points: Array, inputs: Sequence[Input]) -> Array:
        """After rounding, the input with the most room takes up each rule's excess."""
        points, (low, high) = points.copy(), self.box
        cost = 1e3 ** -np.count_nonzero(self.rows, axis=0).astype(float) * [
            1 if entry.size == np.inf else 1e-9 for entry in inputs
        ]
        for index in np.argsort(self.equalities, kind="stable"):
            row, each = self.rows[index], np.arange(len(points))
            moves = -self.excess(points)[:, [index]] / np.where(row, row, np.inf)
            room = np.minimum(points + moves - low, high - points - moves) + 1e-12 * (high - low)
            which = np.where(row != 0, np.where(room < 0, room, room * cost), -np.inf).argmax(axis=1)
            points[each, which] += moves[each, which]
        if len(self.rows) > 1 and (off := (excess := self.excess(points)).any(axis=1)).any():
            # Rules that share inputs are met together, by all inputs that are off their bounds.
            weights = np.minimum(points - low, high - points)[off].clip(0) * [
                entry.size == np.inf for entry in inputs
            ]
            points[off] -= self._least_move(excess[off], weights, (excess[off] != 0) | self.equalities)
        return np.column_stack([entry.snap(column) for entry, column in zip(inputs, points.T, strict=True)])

    def _least_move(self, excess: Array, weights: Array, binding: BoolArray) -> Array:
        """That which changes the `binding` sums by the `excess`. Inputs move in proportion to `weights`."""
        rows = self.rows * binding[..., None]
        weighted = rows * weights[:, None]
        multipliers = np.linalg.pinv(weighted @ rows.swapaxes(1, 2), hermitian=True) @ excess[..., None]
        return (multipliers * weighted).sum(axis=1)

    def in_proportion(self, points: Array, held: BoolArray) -> Array:
        """With the equalities met again, by scaling what the shares not `held` have above their lows."""
        weights = (points - self.box[0] + 1e-9 * np.ptp(self.box, axis=0)) * (self.shares & ~held)
        binding = np.broadcast_to(self.equalities, (len(points), len(self.rows)))
        for _ in range(2):
            points = points - self._least_move(self.excess(points) * binding, weights, binding)
        return points


def comparisons(tree: ast.expr) -> Iterator[tuple[ast.cmpop, ast.expr, ast.expr]]:
    if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And):
        for part in tree.values:
            yield from comparisons(part)
    elif isinstance(tree, ast.Compare):
        links = zip(tree.ops, [tree.left, *tree.comparators], tree.comparators, strict=False)
        yield from (
            link for link in links if isinstance(link[0], ast.Eq | ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        )


def _linear(tree: ast.expr, inputs: Mapping[str, Input]) -> Array | None:
    """A coefficient for each input and then a constant, if it is a sum of multiples of numbers."""
    varied = {name for name, entry in inputs.items() if entry.size > 1}
    waiting = [tree]
    while waiting:
        match node := waiting.pop():
            case ast.Name(name) if not isinstance(inputs[name].kind, tuple):
                continue
            case ast.Constant(int() | float()):
                continue
            case ast.UnaryOp(ast.USub() | ast.UAdd()) | ast.BinOp(op=ast.Add() | ast.Sub()):
                pass
            case ast.BinOp(left, ast.Mult() | ast.Div() as op, right) if not names_in(right) & varied or (
                isinstance(op, ast.Mult) and not names_in(left) & varied
            ):
                pass
            case _:
                return None
        waiting += operands(node)
    probes = np.eye(len(inputs) + 1, len(inputs))
    columns = {
        name: own if name in varied else np.full(len(own), inputs[name].low)
        for name, own in zip(inputs, probes.T, strict=True)
    }
    values = np.broadcast_to(evaluate(tree, columns), len(probes)).astype(float)
    # Rounding to the digits that were typed undoes that of the subtraction.
    terms = np.array([float(f"{value - values[-1]:.14g}") for value in values[:-1]] + [values[-1]])
    return terms if np.isfinite(terms).all() else None
