"""Cutting many points into compact cells, by a tree that is grown a whole level at a time."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch.core.tensors import add_rows, like

# Each level cuts this share of the cells, those that most need it.
_CUT_SHARE = 0.5
# A cut lies up to so many sds from the middle. Halves alone would say nothing of the curvature across a cell.
_OFFSET = 0.7


class _Level(NamedTuple):
    """For each cell so far: a point moves to the cell `beyond` if it lies past the `cut` in that `column`."""

    column: Tensor
    cut: Tensor
    beyond: Tensor

    def __call__(self, points: Tensor, cell: Tensor) -> Tensor:
        past = points.gather(1, self.column[cell, None])[:, 0] > self.cut[cell]
        return torch.where(past, self.beyond[cell], cell)


class Partition:
    """Up to so many `cells` of `n x d` points. They are narrower where the points' `weights` are greater."""

    def __init__(
        self, points: Tensor, weights: Tensor, cells: int, rng: np.random.Generator, strata: Tensor
    ) -> None:
        """The points start in the cells that their `strata` give, which are numbered from 0."""
        self._levels: list[_Level] = []
        moments = (
            torch.cat([torch.ones_like(weights)[:, None], points, points.square()], 1) * weights[:, None]
        )
        cell, size, d = strata, int(strata.max()) + 1, points.shape[1]
        while size < cells:
            mass, sums, squares = add_rows(moments.new_zeros(size, 1 + 2 * d), cell, moments).split(
                [1, d, d], 1
            )
            means = sums / mass.clamp_min(1e-300)
            variance, column = (squares / mass.clamp_min(1e-300) - means.square()).max(1)
            # By the root of its mass, so that sparse tails get cells too.
            need = torch.where(variance > 1e-12, variance * mass[:, 0].sqrt(), 0.0)
            cuts = min(int(np.ceil(_CUT_SHARE * size)), cells - size, int(need.count_nonzero()))
            if not cuts:
                break
            beyond = torch.arange(size, device=cell.device)
            beyond[need.topk(cuts).indices] = torch.arange(size, size + cuts, device=cell.device)
            offsets = like(rng.uniform(-_OFFSET, _OFFSET, size), points) * variance.clamp_min(0).sqrt()
            self._levels.append(_Level(column, means.gather(1, column[:, None])[:, 0] + offsets, beyond))
            cell, size = self._levels[-1](points, cell), size + cuts

    def __call__(self, points: Tensor, strata: Tensor) -> Tensor:
        """The index of each point's cell."""
        cell = strata
        for level in self._levels:
            cell = level(points, cell)
        return cell
