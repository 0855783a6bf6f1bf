"""Noise that follows the mean: the variance of one replicate as a power of the distance to an end."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch._device import like

# The log likelihood, allowing for long tails, by which a law must beat one variance.
_LEAST_GAIN = 6.0
# No variance is under this share of that at the threshold, or a quiet plateau would decide the kernel.
_LEAST_SHARE = 1e-3
_MARGINS = np.array([0.003, 0.02, 0.1, 0.4, 1.5])
_CELLS = 300


class VarianceLaw(NamedTuple):
    """`V(m) = level·(u/u₀)^rise·(w/w₀)^fall`, with `u` the height of `m` above `low` and `w` its depth
    below `high`, each plus `margin`; `u₀` and `w₀` are those of the `threshold`.
    """

    level: float
    threshold: float = 0.0
    rise: float = 0.0
    fall: float = 0.0
    low: float = 0.0
    high: float = 0.0
    margin: float = 1.0

    @property
    def constant(self) -> bool:
        return not (self.rise or self.fall)

    def __call__(self, mean: Tensor) -> Tensor:
        shape = torch.ones_like(mean)
        for power, sign, end in ((self.rise, 1, self.low), (self.fall, -1, self.high)):
            if power:
                at_threshold = max(sign * (self.threshold - end), 0) + self.margin
                shape = shape * (((sign * (mean - end)).clamp_min(0) + self.margin) / at_threshold) ** power
        return self.level * shape.clamp(_LEAST_SHARE, 1e100)


def fit_law(
    means: Array, squares: Array, dof: Array, threshold: float, ends: tuple[float, float]
) -> VarianceLaw:
    """A gamma regression of sites' variances on their means, kept only if it clearly beats one variance."""
    pooled, variances, (low, high) = squares.sum() / dof.sum(), squares / dof, ends
    reach = [abs(threshold - end) or (high - low) for end in ends]
    if len(means) < 5 or not low < high:
        return VarianceLaw(pooled)
    shapes = [(1, 0, reach[0]), (0, 1, reach[1]), (1, 1, min(reach))]
    laws = np.array([(rise, fall, size * margin) for rise, fall, size in shapes for margin in _MARGINS])
    rise, fall, margin = laws.T[:, :, None]
    at = np.append(means, threshold)
    logs = rise * np.log(np.maximum(at - low, 0) + margin) + fall * np.log(np.maximum(high - at, 0) + margin)
    x = logs[:, :-1] - logs[:, -1:]
    # Given the power, the level has a closed form, and what is left is convex in the power.
    weights, power = dof / dof.sum(), np.zeros((len(laws), 1))
    log_terms, center = np.log(weights * variances), (x @ weights)[:, None]
    for _ in range(12):
        shares = np.exp((terms := log_terms - power * x) - terms.max(axis=1, keepdims=True))
        shares /= shares.sum(axis=1, keepdims=True)
        first = (shares * x).sum(axis=1, keepdims=True)
        curvature = np.maximum((shares * (x - first) ** 2).sum(axis=1), 0.5 * (x - center) ** 2 @ weights)
        power = np.clip(power + np.clip((first - center) / (curvature[:, None] + 1e-9), -1, 1), 0, 4)
    levels = np.exp(log_terms - power * x).sum(axis=1)
    gains = 0.5 * dof.sum() * (np.log(pooled / levels) - (power * center)[:, 0])
    best = int(gains.argmax())
    # Long tails scatter the variances more than a gamma law says, which makes any gain less sure.
    ratios = variances / (levels[best] * np.exp(power[best] * x[best]))
    scatter = max(1.0, float(np.mean(dof / 2 * (ratios - 1) ** 2)))
    if gains[best] < _LEAST_GAIN * scatter:
        return VarianceLaw(pooled)
    powers = (power[best, 0] * laws[best, :2]).tolist()
    return VarianceLaw(float(levels[best]), threshold, powers[0], powers[1], low, high, float(laws[best, 2]))


@dataclass(frozen=True)
class Integrated:
    """Integrals of a law from the threshold to any mean. They are exact for the law made a fine staircase."""

    law: VarianceLaw
    reference: Tensor

    @cached_property
    def _cells(self) -> tuple[Tensor, Tensor, Tensor]:
        """The inner edges; each cell's edge nearer the threshold; and the integrands and integrals there."""
        law = self.law
        steps = law.margin * np.sinh(np.linspace(0, 24, _CELLS))
        marks = np.concatenate([[0.0], law.low - law.threshold + steps, law.high - law.threshold - steps])
        edges = like(np.unique(marks), self.reference)
        zero, inverse = int((edges < 0).sum()), 1 / law(law.threshold + (edges[1:] + edges[:-1]) / 2)
        parts = torch.stack([inverse, inverse * (edges[1:] + edges[:-1]) / 2, inverse.sqrt()]) * edges.diff()
        # Summing outward from the threshold keeps its precision where it matters.
        below, above = -parts[:, :zero].flip(1).cumsum(1).flip(1), parts[:, zero:].cumsum(1)
        totals = torch.cat([below, parts.new_zeros(3, 1), above], 1)
        near = torch.arange(len(inverse), device=edges.device)
        near = near + (near < zero)
        return edges[1:-1], edges[near], torch.cat([inverse[None], totals[:, near]])

    def _locate(self, mean: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        inner, starts, table = self._cells
        gap = mean - self.law.threshold
        cell = torch.searchsorted(inner, gap.detach().contiguous())
        return gap, starts[cell], cell, table

    def quasi(self, outputs: Tensor, mean: Tensor) -> Tensor:
        """`∫(output - t)/V(t) dt` from the threshold to `mean`: a log likelihood, up to a constant."""
        law = self.law
        if law.constant:
            return (outputs - mean).square() * (-0.5 / law.level)
        (gap, start, cell, table), own = self._locate(mean), outputs - law.threshold
        within = (gap - start) * (own - (gap + start) / 2) * table[0][cell]
        return own * table[1][cell] - table[2][cell] + within

    def stabilized(self, mean: Tensor) -> Tensor:
        """`∫dt/√V(t)`: the scale on which one replicate has unit variance."""
        if self.law.constant:
            return mean / self.law.level**0.5
        gap, start, cell, table = self._locate(mean)
        return table[3][cell] + (gap - start) * table[0][cell].sqrt()
