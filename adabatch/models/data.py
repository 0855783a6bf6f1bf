"""What a model is given: rows pooled into sites, and the inputs' box."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import MAX_SITES, Array, real_array
from adabatch._device import like
from adabatch.design import Design, locate
from adabatch.models.likelihoods.noise import NoiseVariance
from adabatch.space.domain import as_points


class Data(NamedTuple):
    """A design as tensors: sites in the user's units and on the unit cube, outputs standardised."""

    sites: Tensor
    unit: Tensor
    counts: Tensor
    means: Tensor
    sum_squares: Tensor


def pool_rows(X: Any, Y: Any, dimension: int) -> Design:
    points, values = as_points(X, dimension, "train_X"), real_array(Y, "train_Y")
    if values.shape not in ((len(points), 1), (len(points),)):
        raise ValueError(f"train_Y has shape {values.shape}: expected ({len(points)}, 1).")
    if not np.isfinite(values).all():
        raise ValueError("train_Y holds NaN or infinity: leave failed calls out.")
    design = Design.from_rows(points, values.ravel())
    if len(design) > MAX_SITES:
        raise ValueError(f"train_X has {len(design):,} distinct rows: the limit is {MAX_SITES:,} sites.")
    return design


def weigh_rows(X: Any, Y: Any, Yvar: Any, dimension: int) -> tuple[Design, NoiseVariance]:
    """The design of rows that each have their own variance, and a noise that gives it the same posterior."""
    design, variances = pool_rows(X, Y, dimension), real_array(Yvar, "train_Yvar").ravel()
    if len(variances) != design.counts.sum() or not (np.isfinite(variances) & (variances >= 0)).all():
        raise ValueError("train_Yvar must have a finite variance, not below zero, for each row of train_Y.")
    if not variances.any():
        return design, 0.0
    site = locate(design.sites, as_points(X, dimension, "train_X"))
    precisions = 1 / np.maximum(variances, 1e-12 * variances.max())
    totals = np.bincount(site, precisions)
    means = np.bincount(site, precisions * real_array(Y, "train_Y").ravel()) / totals
    return Design.from_rows(design.sites[site], means[site]), _Nearest(design.sites, design.counts / totals)


@dataclass(frozen=True, eq=False)
class _Nearest:
    """A value for each site, as a function of points: that of the nearest."""

    sites: Array
    values: Array

    def __call__(self, points: Tensor) -> Tensor:
        widths = like(np.where(np.ptp(self.sites, axis=0) > 0, np.ptp(self.sites, axis=0), 1), points)
        mode = "donot_use_mm_for_euclid_dist"
        distances = torch.cdist(
            points.detach() / widths, like(self.sites, points) / widths, compute_mode=mode
        )
        return like(self.values, points)[distances.argmin(1)]


def input_box(bounds: Any, sites: Array) -> Array:
    if bounds is None:
        low, high = sites.min(axis=0), sites.max(axis=0)
        return np.stack([low, np.where(high > low, high, low + np.maximum(abs(low), 1))])
    box = real_array(bounds, "bounds")
    if box.shape != (2, sites.shape[1]) or not (box[0] < box[1]).all() or not np.isfinite(box).all():
        raise ValueError(f"bounds must be 2 x {sites.shape[1]}: finite low ends, then higher high ends.")
    return box
