"""What a model is given: rows pooled into sites, and the inputs' box."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from adabatch._checks import MAX_SITES, Array, real_array
from adabatch.design import Design, locate
from adabatch.designs import stacked
from adabatch.models.likelihoods.noise import Nearest, NoiseVariance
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


def by_member(X: Array, column: Any, name: str) -> list[tuple[Array, Array]]:
    """Each member's points and column, from `... x n x d` points and a column of `... x n x 1`."""
    values = real_array(column, name)
    if X.ndim == 2:
        return [(X, values)]
    if values.shape not in ((*X.shape[:-1], 1), X.shape[:-1]):
        raise ValueError(f"{name} has shape {values.shape}: expected {(*X.shape[:-1], 1)}.")
    return list(zip(X.reshape(-1, *X.shape[-2:]), values.reshape(-1, X.shape[-2]), strict=True))


def training_design(X: Array, Y: Any, Yvar: Any) -> tuple[Any, NoiseVariance]:
    """The design of `... x n x d` rows. If each has a variance, also a noise that gives their posterior."""
    batch, rows = X.shape[:-2], by_member(X, Y, "train_Y")
    designs = [pool_rows(*own, X.shape[-1]) for own in rows]
    if Yvar is None:
        return stacked(designs, batch), None
    variances = [own.ravel() for _, own in by_member(X, Yvar, "train_Yvar")]
    if any(len(own) != X.shape[-2] or not (np.isfinite(own) & (own >= 0)).all() for own in variances):
        raise ValueError("train_Yvar must have a finite variance, not below zero, for each row of train_Y.")
    if not np.any(variances):
        return stacked(designs, batch), 0.0
    designs, noises = zip(*map(_weighed, designs, rows, variances), strict=True)  # type: ignore[assignment]
    design = stacked(designs, batch)
    padded = [np.append(own, np.full(len(design) - len(own), own[0])) for own in noises]
    return design, Nearest(design.sites, np.reshape(padded, design.counts.shape))


def _weighed(design: Design, rows: tuple[Array, Array], variances: Array) -> tuple[Design, Array]:
    """With precision-weighted means, and the variance that a row then has at each site."""
    site = locate(design.sites, rows[0])
    precisions = 1 / np.maximum(variances, 1e-12 * variances.max() or 1e-100)
    totals = np.bincount(site, precisions)
    means = np.bincount(site, precisions * rows[1].ravel()) / totals
    return Design.from_rows(design.sites[site], means[site]), design.counts / totals


def input_box(bounds: Any, sites: Array) -> Array:
    """`2 x d` or, where each member has its own, `... x 2 x d`."""
    if bounds is None:
        low, high = sites.min(axis=-2), sites.max(axis=-2)
        return np.stack([low, np.where(high > low, high, low + np.maximum(abs(low), 1))], -2)
    box, d = real_array(bounds, "bounds"), sites.shape[-1]
    shaped = box.shape in ((2, d), (*sites.shape[:-2], 2, d))
    if not shaped or not (box[..., 0, :] < box[..., 1, :]).all() or not np.isfinite(box).all():
        raise ValueError(f"bounds must be 2 x {d}: finite low ends, then higher high ends.")
    return box
