"""What a model is given: rows pooled into sites, and the inputs' box."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from adabatch._checks import MAX_SITES, Array, real_array
from adabatch.design import Design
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


def input_box(bounds: Any, sites: Array) -> Array:
    if bounds is None:
        low, high = sites.min(axis=0), sites.max(axis=0)
        return np.stack([low, np.where(high > low, high, low + np.maximum(abs(low), 1))])
    box = real_array(bounds, "bounds")
    if box.shape != (2, sites.shape[1]) or not (box[0] < box[1]).all() or not np.isfinite(box).all():
        raise ValueError(f"bounds must be 2 x {sites.shape[1]}: finite low ends, then higher high ends.")
    return box
