"""Small parts of a log whose rows all lie on the other side of a limit than the fit, which smooths them away.

Each is a cell of its own, made of the points that lie nearest to its rows. Answers take their mean there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import bdtrc
from torch import Tensor

from adabatch._checks import Array, BoolArray, IntArray
from adabatch.core.tensors import like, to_numpy
from adabatch.design import Design
from adabatch.models.doubt.terms import Common, Marginals
from adabatch.models.surrogate import Surrogate
from adabatch.question.regions import Region

# A row is astray if it is on the other side, and misses the fit by so many times the median miss, which is 4
# sds; or by more than this share of the rows do.
_ASTRAY, _USUAL = 6.0, 0.98
# So many of the worst are tried, each with this many neighbours. The farther half say how common strays are.
_MOST_TRIED, _NEIGHBOURS = 1024, 160
# Chance gives a pocket in fewer logs than this. One has at least so many rows, of which this share is astray.
_CHANCE, _LEAST_ROWS, _MOSTLY = 1e-4, 3, 0.7
# The mean is that of so many of the nearest rows, and the doubt comes from the second number.
_FOR_THE_MEAN, _FOR_THE_DOUBT = 3, 8


@dataclass(frozen=True, eq=False)
class Pockets(Common):
    """
    Attributes:
        inputs: Flags for those that matter.
        rows: Those in the pockets and about them, on the unit cube of these inputs.
        shifts: From the fit to the mean of each row's pocket, on the posterior's scale; 0 for the rows about
            it.
        reach: How far from each row the others are all there.
    """

    model: Surrogate
    inputs: BoolArray
    rows: Array
    shifts: Array
    reach: Array

    name = "pockets"

    @classmethod
    @torch.no_grad()
    def of(
        cls, model: Surrogate, region: Region, log: Design, fitted: Array, inputs: BoolArray
    ) -> "Pockets | None":
        """`fitted` is about the fit's mean at each of the log's sites. `region` is in the outputs' units."""
        misses = np.abs(log.means - fitted)
        large = min(_ASTRAY * np.median(misses), np.quantile(misses, _USUAL))
        astray = (region.contains(log.means) != region.contains(fitted)) & (misses > large)
        if astray.sum() < _LEAST_ROWS:
            return None
        unit = _unit(model, like(log.sites, model.sites), inputs)
        tried = np.flatnonzero(astray)
        tried = tried[np.argsort(-misses[tried], kind="stable")[:_MOST_TRIED]]
        distances, near = KDTree(unit, balanced_tree=False).query(
            unit[tried], min(_NEIGHBOURS, len(unit)), eps=0.2
        )
        sizes = _pocket_sizes(astray[near], int(astray.sum()))
        shifts, reach = np.zeros(len(unit)), np.zeros(len(unit))
        for rows, size, far in zip(near[sizes > 0], sizes[sizes > 0], distances[sizes > 0, -1], strict=True):
            own = rows[:size][astray[rows[:size]]]
            shifts[own] = _shift(
                model, region, log.sites[own], float(np.median(log.means[rows[:size]])), large
            )
            reach[own] = far / 2
        if not shifts.any():
            return None
        about = np.unique(near[sizes > 0])
        return cls(0.0, model, inputs, unit[about], shifts[about], reach[about])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows)

    def _nearest(self, points: Tensor, count: int) -> Array:
        """`n x count` shifts, of the rows nearest to each point."""
        unit = _unit(self.model, points, self.inputs)
        distances, near = self._tree.query(unit, count, distance_upper_bound=self.reach.max())
        shifts, reach = (np.append(part, 0)[near] for part in (self.shifts, self.reach))
        return shifts * (distances <= reach)

    def shift(self, points: Tensor) -> Tensor:
        return like(np.median(self._nearest(points, _FOR_THE_MEAN), axis=1), points)

    def sd(self, at: Marginals) -> Tensor:
        return like(self._nearest(at.points, _FOR_THE_DOUBT).std(axis=1), at.sd)


def _unit(model: Surrogate, points: Tensor, inputs: BoolArray) -> Array:
    unit = to_numpy(model.scaling.cube.unit(points))
    return unit[:, inputs] if len(inputs) == unit.shape[1] and inputs.any() else unit


def _pocket_sizes(astray: BoolArray, strays: int) -> IntArray:
    """For each row of flags, the nearest first: how many are mostly astray, and not by chance; or 0."""
    half = astray.shape[1] // 2
    rate = (astray[:, half:].sum(axis=1, keepdims=True) + 1) / (half + 2)
    seen, sizes = astray[:, :half].cumsum(axis=1), np.arange(1, half + 1)
    # The first row was chosen for being astray.
    chances = np.where((seen >= _LEAST_ROWS) & (seen >= _MOSTLY * sizes), bdtrc(seen - 2, sizes - 1, rate), 1)
    return np.where(strays * chances.min(axis=1) < _CHANCE, sizes[chances.argmin(axis=1)], 0)


def _shift(model: Surrogate, region: Region, sites: Array, mean: float, large: float) -> float:
    """Where the link cannot reach that mean, it goes as far past the limit as the fit lies short of it."""
    fitted = float(model.mean(like(sites, model.sites)).mean())
    both = np.array([model.output(fitted), mean])
    if region.contains(both).sum() != 1 or np.ptp(both) < large / 2:
        return 0.0  # It was the slope within a cell that set them apart.
    limit = min((edge.threshold for edge in region.edges), key=lambda level: abs(level - mean))
    with np.errstate(all="ignore"):
        gap, shift = float(model.latent(limit)) - fitted, float(model.latent(mean)) - fitted
    return shift if abs(gap) < abs(shift) < 30 * abs(gap) else 2 * gap
