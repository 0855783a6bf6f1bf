"""A cheap look at whether any trend is worth racing."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from adabatch._device import like, to_numpy
from adabatch.models.priors.trends import Trend
from adabatch.space.warp import Warp

# A trend is raced if, at sites that are left out, it misses less than this share of the signal's variance.
# Noise blurs that figure. Without noise, a trend that misses more gains nothing on the functions of
# `benchmarks/wide.py`, and can pass off the least of two failure modes as their sum.
_MOST_UNEXPLAINED, _MOST_WITHOUT_NOISE = 0.15, 0.05
_RIDGES = np.geomspace(1e-9, 10, 21)


def promising_trend(
    unit: Tensor, warps: Sequence[Warp], targets: Tensor, noise: Tensor, exact: bool
) -> Trend | None:
    """The trend that alone best predicts `k` targets with these noise variances, if it does so well.

    Each is fitted by ridge regression, and judged by generalised cross-validation.
    """
    weights = (noise + noise.median() + 1e-4 * targets.var(correction=0)).rsqrt()
    weights = weights / weights.square().mean().sqrt()
    centred = weights * (targets - weights.square() @ targets / len(targets))
    scales = (False, True) if any(len(warp.knots) > 2 or warp.log for warp in warps) else (False,)
    trends = [Trend.over(unit, warps, own, degree) for degree in (1, 2) for own in scales]
    errors = [_left_out_error(trend.basis()(unit).flatten(1) * weights[:, None], centred) for trend in trends]
    total, chance, *found = to_numpy(
        torch.stack([centred.square().mean(), (weights.square() * noise).mean(), *errors])
    )
    best = int(np.argmin(found))
    most = _MOST_WITHOUT_NOISE if exact else _MOST_UNEXPLAINED
    return trends[best] if found[best] - chance < most * (total - chance) else None


def _left_out_error(terms: Tensor, targets: Tensor) -> Tensor:
    """The mean square under the best ridge."""
    k = len(targets)
    directions, sizes, _ = torch.linalg.svd(terms, full_matrices=False)
    along = targets @ directions
    ridges = like(_RIDGES[:, None], terms)
    left = ridges / (ridges + sizes.square())
    squares = (targets - directions @ along).square().sum() + (left * along).square().sum(1)
    return (squares * k / (k - len(sizes) + left.sum(1)).square()).min()
