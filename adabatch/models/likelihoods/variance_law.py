"""Noise that follows the mean: the variance of one replicate as a power of the distance to an end."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, BoolArray

# The log likelihood, allowing for long tails, by which a law must beat one variance.
_LEAST_GAIN = 6.0
# And that by which one that falls again must beat one that does not: it takes the far sites to be quiet.
_HUMP_PRICE = 3.0
# No variance is under this share of that at the threshold, or a quiet plateau would decide the kernel.
_LEAST_SHARE = 1e-3
# The laws that are tried: each power, margin and base, for a variance that rises, falls or does both.
_POWERS = (0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 3, 3.5)
_MARGINS = (0.003, 0.05, 0.25, 1.0)
_BASES = (0, 0.03, 0.2, 1.0)


class VarianceLaw(NamedTuple):
    """`V(m) = level·(base + (u/u₀)^rise·(w/w₀)^fall)`.

    `u` is the height of `m` above `low` and `w` its depth below `high`, each plus `margin`. `u₀` and `w₀` are
    those of the `threshold`.
    """

    level: float
    threshold: float = 0.0
    rise: float = 0.0
    fall: float = 0.0
    low: float = 0.0
    high: float = 0.0
    margin: float = 1.0
    base: float = 0.0

    @property
    def constant(self) -> bool:
        return not (self.rise or self.fall)

    def __call__(self, mean: Tensor) -> Tensor:
        shape = torch.ones_like(mean)
        for power, sign, end in ((self.rise, 1, self.low), (self.fall, -1, self.high)):
            if power:
                at_threshold = max(sign * (self.threshold - end), 0) + self.margin
                shape = shape * (((sign * (mean - end)).clamp_min(0) + self.margin) / at_threshold) ** power
        return self.level * (shape + self.base).clamp(_LEAST_SHARE, 1e30)


def variance_near(means: Array, variances: Array, threshold: float) -> float:
    """That of the sites nearest the threshold, on the noisier side."""
    sides = (np.flatnonzero(side & (variances > 0)) for side in (means < threshold, means >= threshold))
    nearest = [side[np.argsort(np.abs(means[side] - threshold))[:5]] for side in sides if len(side)]
    return max((float(np.median(variances[sites])) for sites in nearest), default=0.0)


def loud(means: Array, variances: Array, threshold: float) -> BoolArray:
    """Flags for the sites that are not all but silent beside those nearest the threshold."""
    return variances > _LEAST_SHARE * variance_near(means, variances, threshold)


def fit_law(
    means: Array, squares: Array, dof: Array, threshold: float, ends: tuple[float, float]
) -> VarianceLaw:
    """A gamma regression of sites' variances on their means, kept only if it clearly beats one variance."""
    pooled, variances, (low, high) = squares.sum() / dof.sum(), squares / dof, ends
    if len(means) < 4 or not low < high:
        return VarianceLaw(pooled)
    reach = [abs(threshold - end) or (high - low) for end in ends]
    shapes = [(1, 0, reach[0]), (0, 1, reach[1]), (1, 1, min(reach))]
    forms = np.array([(rise, fall, size * margin) for rise, fall, size in shapes for margin in _MARGINS])
    rise, fall, margin = forms.T[:, :, None]
    at = np.append(means, threshold)
    logs = rise * np.log(np.maximum(at - low, 0) + margin) + fall * np.log(np.maximum(high - at, 0) + margin)
    powers = np.array(_POWERS)[:, None]
    # Indexed by form, power, base and site. Given those, the level has a closed form.
    shape = (
        np.exp(powers[..., None] * (logs[:, :-1] - logs[:, -1:])[:, None, None]) + np.array(_BASES)[:, None]
    )
    levels = (1 / shape) @ squares / dof.sum()
    gains = 0.5 * (dof.sum() * np.log(pooled / levels) - np.log(shape) @ dof) - 0.5 * (powers - 1.5) ** 2
    gains -= _HUMP_PRICE * (rise * fall)[..., None]
    form, power, base = best = np.unravel_index(gains.argmax(), gains.shape)
    # Long tails scatter the variances more than a gamma law says, which makes any gain less sure.
    scatter = max(1.0, float(np.mean(dof / 2 * (variances / (levels[best] * shape[best]) - 1) ** 2)))
    if gains[best] < _LEAST_GAIN * scatter:
        return VarianceLaw(pooled)
    rises, falls, size = (forms[form] * [_POWERS[power], _POWERS[power], 1]).tolist()
    # A convex law is higher at a site's noisy mean than at its true one, which the level must make up for.
    bend = sum(
        max(order * (order - 1), 0) / 2 / (np.maximum(gap, 0) + size) ** 2
        for order, gap in ((rises, means - low), (falls, high - means))
    )
    share = np.average(
        np.minimum(bend * variances / (dof + 1), 1) * (1 - _BASES[base] / shape[best]), weights=dof
    )
    return VarianceLaw(
        float(levels[best] / max(1 - share, 0.1)), threshold, rises, falls, low, high, size, _BASES[base]
    )
