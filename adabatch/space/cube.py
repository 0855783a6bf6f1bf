"""The map between the user's units and the unit cube on which models and gradient searches work."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch._device import like
from adabatch.space.warp import Warp


class Layout(NamedTuple):
    """What a study gives a model as its `bounds`, where some input is not on a linear scale."""

    box: Array
    warps: Sequence[Warp]


def columns_of(warps: Sequence[Warp]) -> int:
    """How many columns the cube has: none for a fixed input, and one for each value of a choice."""
    return sum({0: 1, 1: 0}.get(warp.levels, warp.levels) for warp in warps)


@dataclass(frozen=True)
class Cube:
    """Takes the box from `low` to `low + width` to the unit cube: linearly, or else by `warps`."""

    low: Tensor
    width: Tensor
    warps: Sequence[Warp] = ()

    @classmethod
    def of(cls, bounds: Tensor, warps: Sequence[Warp] = ()) -> "Cube":
        return cls(bounds[0].clone(), bounds[1] - bounds[0], warps)

    @cached_property
    def _knots(self) -> list[Tensor]:
        return [like(warp.knots, self.low) for warp in self.warps]

    def unit(self, x: Tensor) -> Tensor:
        if not self.warps:
            return (x - self.low) / self.width
        return torch.cat([self._column(i, x[..., i, None]) for i in range(len(self.warps))], -1)

    def _column(self, index: int, x: Tensor) -> Tensor:
        warp, knots = self.warps[index], self._knots[index]
        if warp.levels:
            # Every two values are equally far apart, and each has a lengthscale of its own.
            values = torch.arange(columns_of([warp]), device=x.device)
            return (1 - (x - values).abs()).clamp_min(0) / 2
        x = x.clamp_min(1e-300).log() if warp.log else x
        cell = torch.searchsorted(knots[1:-1], x.detach().contiguous())
        return (cell + (x - knots[cell]) / (knots[cell + 1] - knots[cell])) / (len(knots) - 1)

    def point(self, unit: Tensor) -> Tensor:
        """Undo a linear map."""
        return torch.addcmul(self.low, unit, self.width)
