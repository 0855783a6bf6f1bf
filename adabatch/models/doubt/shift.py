"""A shift of the whole contour, as a wrong link, a rounded bend or a flat tread gives.

A posterior takes its mistakes to cancel along the contour, but these all lean one way. The sites that are
left out say which way, and how far.
"""

from dataclasses import dataclass

import numpy as np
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


@dataclass(frozen=True)
class Shift(Common):
    """That of the contour at one `edge` of the `thresholds`. Its variances `up` and `down` are in sds."""

    up: float
    down: float
    most_sd: float
    edge: float
    thresholds: Thresholds

    name = "shift"

    @classmethod
    def of(
        cls, model: Surrogate, left_out: LeftOut, lean: float, edge: float, thresholds: Thresholds
    ) -> "Shift":
        """Each way it is the Gaussian that has the same tail as the mixture over the treads."""
        chances, rises, unit = treads(left_out, edge, model.scaling.scale)
        shifts = _BY_LEAN * lean + np.outer(rises, _BY_RISE + _RISE_SD * _SCORES).ravel()
        weights = chances.repeat(len(_SCORES))
        high, low = np.quantile(shifts, [1 - _TAIL, _TAIL], weights=weights, method="inverted_cdf")
        variances = (np.array([max(high, 0), min(low, 0)]) / ndtri(_TAIL)) ** 2 + model.solver.bias**2
        up, down = variances.tolist()
        return cls(0.0, up, down, _MOST_SD * unit, edge, thresholds)

    def sd(self, at: Marginals) -> Tensor:
        """Nothing where the other edge is nearer."""
        to_other = sum(self.thresholds) - 2 * self.edge
        own = (at.mean - self.edge) * to_other <= to_other**2 / 2
        shown = at.sd.clamp(max=self.most_sd) * at.effective_sd / at.sd
        return own * at.toward_threshold(self.up, self.down) * shown
