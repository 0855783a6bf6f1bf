"""A cheap look at whether any trend is worth racing."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from adabatch.core.tensors import like, to_numpy
from adabatch.models.priors.trends import Trend
from adabatch.models.selection.facets import fit_facets
from adabatch.space.warp import Warp

# A trend is raced if, at sites that are left out, it misses less than this share of the signal's variance.
# Noise blurs that figure. Without noise, a trend that misses more gains nothing on the functions of
# `benchmarks/wide.py`, and can pass off the least of two failure modes as their sum.
_MOST_UNEXPLAINED, _MOST_WITHOUT_NOISE = 0.15, 0.05
_RIDGES = np.geomspace(1e-9, 10, 21)


def promising_trends(
    warps: Sequence[Warp], exact: bool, guessing: bool, unit: Tensor, targets: Tensor, noise: Tensor
) -> list[Trend]:
    """The polynomial that alone best predicts `k` targets with these noise variances, if it does so well.

    Each is fitted by ridge regression, and judged by generalised cross-validation. Without noise, facets that
    do better still follow it. With `guessing`, those need not be settled by the sites so far.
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
    most = chance + (_MOST_WITHOUT_NOISE if exact else _MOST_UNEXPLAINED) * (total - chance)
    faceted = (
        _faceted(trends[: len(scales)], unit, targets, min(found[best], most), guessing) if exact else []
    )
    return [trends[best]] * bool(found[best] < most) + faceted


def _faceted(linear: list[Trend], unit: Tensor, targets: Tensor, most: float, guessing: bool) -> list[Trend]:
    """With the least error, and with the fewest planes, as more may only trace a bend."""
    found = [
        (facets.error, trend.with_facets(like(planes, unit)))
        for trend in linear
        for facets in fit_facets(to_numpy(trend.basis()(unit)[:, 0]), to_numpy(targets))
        if facets.error < most and len(planes := facets.planes[facets.settled | guessing]) > 1
    ]
    ranked = [trend for _, trend in sorted(found, key=lambda pair: pair[0])]
    return list(dict.fromkeys([ranked[0], min(ranked, key=lambda trend: trend.parts)])) if ranked else []


def _left_out_error(terms: Tensor, targets: Tensor) -> Tensor:
    """The mean square under the best ridge."""
    k = len(targets)
    directions, sizes, _ = torch.linalg.svd(terms, full_matrices=False)
    along = targets @ directions
    ridges = like(_RIDGES[:, None], terms)
    left = ridges / (ridges + sizes.square())
    squares = (targets - directions @ along).square().sum() + (left * along).square().sum(1)
    return (squares * k / (k - len(sizes) + left.sum(1)).square()).min()
