"""The map between the user's units and the unit cube on which models and gradient searches work."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.tensors import like
from adabatch.space.warp import Warp


class Layout(NamedTuple):
    """What a study gives a model as its `bounds`, where some input is not on a linear scale."""

    box: Array
    warps: Sequence[Warp]


def columns_of(warps: Sequence[Warp]) -> int:
    """How many columns the cube has: none for a fixed input, and one for each value of a choice."""
    return sum({0: 1, 1: 0}.get(warp.levels, warp.levels) for warp in warps)


class Warps:
    """The inputs' warps on the device of `reference`. Those of one form are applied together."""

    def __init__(self, warps: Sequence[Warp], reference: Tensor) -> None:
        def index(values: Any) -> Tensor:
            return torch.as_tensor(values, dtype=torch.int64, device=reference.device)

        widths = [columns_of([warp]) for warp in warps]
        first_columns = np.cumsum(widths) - widths
        forms: dict[tuple[int, bool], list[int]] = {}
        for place, warp in enumerate(warps):
            if not warp.levels:
                forms.setdefault((len(warp.knots), warp.log), []).append(place)
        self._groups = [
            _Group(
                index(places),
                index(first_columns[places]),
                like(np.array([warps[i].knots for i in places]), reference),
                log,
            )
            for (_, log), places in forms.items()
        ]
        # For each column, its input, and the value that it stands for if that is a choice.
        self._inputs = index(np.repeat(np.arange(len(warps)), widths))
        self._values = like(np.concatenate([np.arange(width) for width in widths]), reference)
        self._choices = any(warp.levels > 1 for warp in warps)

    def unit(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1]).mT
        unit = rows[self._inputs]
        if self._choices:
            # Every two values are equally far apart, and each has a lengthscale of its own.
            unit = (1 - (unit - self._values[:, None]).abs()).clamp_min(0) / 2
        for inputs, columns, knots, log in self._groups:
            part = rows[inputs].clamp_min(1e-300).log() if log else rows[inputs]
            unit = unit.index_copy(0, columns, _along(knots, part))
        return unit.mT.reshape(*x.shape[:-1], len(unit)).contiguous()

    def values(self, unit: Tensor) -> Tensor:
        """Columns back in the user's units. A choice's stay as they are."""
        rows = unit.reshape(-1, unit.shape[-1]).mT
        for _, columns, knots, log in self._groups:
            part = _at(knots, rows[columns])
            rows = rows.index_copy(0, columns, part.exp() if log else part)
        return rows.mT.reshape(unit.shape)


def _along(knots: Tensor, values: Tensor) -> Tensor:
    """How far each row's values lie along its knots, from 0 to 1."""
    if knots.shape[1] == 2:
        return (values - knots[:, :1]) / knots.diff()
    cell = torch.searchsorted(knots[:, 1:-1].contiguous(), values.detach().contiguous())
    start, end = knots.gather(1, cell), knots.gather(1, cell + 1)
    return (cell + (values - start) / (end - start)) / (knots.shape[1] - 1)


def _at(knots: Tensor, shares: Tensor) -> Tensor:
    """Undo `_along`."""
    if knots.shape[1] == 2:
        return torch.lerp(knots[:, :1], knots[:, 1:], shares)
    place = shares * (knots.shape[1] - 1)
    cell = place.detach().long().clamp(0, knots.shape[1] - 2)
    return torch.lerp(knots.gather(1, cell), knots.gather(1, cell + 1), place - cell)


class _Group(NamedTuple):
    inputs: Tensor
    columns: Tensor
    knots: Tensor
    log: bool


@dataclass(frozen=True)
class Cube:
    """Takes the box from `low` to `low + width` to the unit cube: linearly, or else by `warps`."""

    low: Tensor
    width: Tensor
    warps: Sequence[Warp] = ()

    @classmethod
    def of(cls, bounds: Tensor, warps: Sequence[Warp] = ()) -> "Cube":
        """From `2 x d` bounds, or `... x 2 x d` for a batch."""
        low, high = bounds if bounds.ndim == 2 else bounds.split(1, -2)
        return cls(low.clone(), high - low, warps)

    @cached_property
    def _on_device(self) -> Warps:
        return Warps(self.warps, self.low)

    def unit(self, x: Tensor) -> Tensor:
        return self._on_device.unit(x) if self.warps else (x - self.low) / self.width
