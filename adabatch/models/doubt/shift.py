"""A shift of the whole contour, as a wrong link, a rounded bend or a flat tread gives.

A posterior takes its mistakes to cancel along the contour, but these all lean one way. The sites that are
left out say which way, and how far.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from adabatch.models.doubt.left_out import LeftOut
from adabatch.models.doubt.terms import Common, Marginals
from adabatch.models.doubt.treads import treads
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds

# The shift is so many times the sites' lean. On a tread it is also a share of the rise, of this mean and sd.
_BY_LEAN, _BY_RISE, _RISE_SD = 2.5, 0.55, 0.5
# It is in each point's own sds, but in no more than so many times those near the contour.
_MOST_SD = 1.5
# A tread that is less likely than this costs nothing.
_TAIL = 0.025
_SCORES = ndtri((np.arange(64) + 0.5) / 64)


class Edge(NamedTuple):
    """The variances of the shift at one threshold, in sds, and the largest sd that counts there."""

    up: float
    down: float
    most_sd: float

    @classmethod
    def of(cls, model: Surrogate, left_out: LeftOut, lean: float, threshold: float) -> "Edge":
        """Each way it is the Gaussian that has the same tail as the mixture over the treads."""
        chances, rises, unit = treads(left_out, threshold, model.scaling.scale, model.sites.shape[1])
        shifts = _BY_LEAN * lean + np.outer(rises, _BY_RISE + _RISE_SD * _SCORES).ravel()
        weights = chances.repeat(len(_SCORES))
        high, low = np.quantile(shifts, [1 - _TAIL, _TAIL], weights=weights, method="inverted_cdf")
        up, down = (np.array([max(high, 0), min(low, 0)]) / ndtri(_TAIL)) ** 2 + model.solver.bias**2
        return cls(float(up), float(down), _MOST_SD * unit)

    def sd(self, at: Marginals) -> Tensor:
        return (
            at.toward_threshold(self.up, self.down) * at.sd.clamp(max=self.most_sd) * at.effective_sd / at.sd
        )


@dataclass(frozen=True)
class Shift(Common):
    """Its size at a point is that of the nearer edge, which changes at the `middle`."""

    low: Edge
    high: Edge
    middle: float

    name = "shift"

    @classmethod
    def of(cls, model: Surrogate, left_out: LeftOut, lean: float, thresholds: Thresholds) -> "Shift":
        edges = {level: Edge.of(model, left_out, lean, level) for level in set(thresholds)}
        return cls(0.0, edges[thresholds.low], edges[thresholds.high], sum(thresholds) / 2)

    def sd(self, at: Marginals) -> Tensor:
        if self.low is self.high:
            return self.low.sd(at)
        return torch.where(at.mean < self.middle, self.low.sd(at), self.high.sd(at))
