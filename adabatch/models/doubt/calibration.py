"""What each site says of the model, when the model has not seen it.

Only the side of the threshold on which a site lies counts, so the verdict does not rest on the link.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from adabatch._checks import Array
from adabatch.core.tensors import like, to_numpy
from adabatch.models.doubt.left_out import LeftOut
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds

# These were set on seeds 0 to 199 of `benchmarks/family.py`.
# Before any site is seen: the sd of a shift of the contour, in the model's sds, and of the log of a stretch.
_SHIFT_PRIOR, _STRETCH_PRIOR = 0.55, 0.25
_SHIFTS, _LOG_STRETCHES = np.linspace(-3, 3, 31), np.linspace(-0.6, 1.6, 12)
# Half of a lean counts once its square is so many times its variance.
_TELLING = 2.0
# Sites count if they are predicted within this many sds of a threshold, and at odds of no less than these.
_REACH, _LEAST_ODDS = 6.0, 0.01
# In sds from the threshold: the cells of a site's true value, and the grid of what is predicted for it.
_CELLS, _PREDICTED = np.linspace(-14, 14, 113), np.linspace(-9.2, 9.2, 93)


class Calibration(NamedTuple):
    """Of the true values about what is predicted, in sds.

    Attributes:
        lean: A shift that they all share: its posterior mean, shrunk as far as chance could explain that.
    """

    lean: float
    log_stretch: float
    log_stretch_sd: float


def calibrate(model: Surrogate, left_out: LeftOut, thresholds: Thresholds) -> Calibration:
    """`thresholds` are on the posterior's scale. Each site is judged at the nearer."""
    logs = -0.5 * ((_SHIFTS / _SHIFT_PRIOR)[:, None] ** 2 + (_LOG_STRETCHES / _STRETCH_PRIOR) ** 2)
    edges = np.concatenate([[-np.inf], _CELLS[1:-1], [np.inf]])[:, None] - _PREDICTED
    masses = np.diff(ndtr(edges / np.exp(_LOG_STRETCHES)[:, None, None]), axis=1)
    for threshold in sorted(set(thresholds)):
        gaps = left_out.mean - threshold
        nearest = np.abs(left_out.mean - sum(thresholds) + threshold) >= np.abs(gaps) - 1e-9 * left_out.sd
        index = np.flatnonzero(nearest & (np.abs(gaps) < _REACH * left_out.sd))
        values = like(threshold + left_out.sd[index, None] * (_CELLS[1:] + _CELLS[:-1]) / 2, model.sites)
        likelihood = to_numpy(model.side_log_likelihood(like(index, values).long(), values, threshold))
        likelihood = np.exp(likelihood - likelihood.max(axis=1, keepdims=True)) + _LEAST_ODDS
        # By stretch, site and predicted value; then read off at each site's own, under each shift.
        table = np.log(likelihood @ masses)
        place = np.interp((gaps / left_out.sd)[index, None] + _SHIFTS, _PREDICTED, np.arange(len(_PREDICTED)))
        below, above = (np.take_along_axis(table, place.astype(int)[None] + step, 2) for step in (0, 1))
        logs = logs + (below + (above - below) * (place % 1)).sum(axis=1).T
    weights = softmax(logs)
    lean, lean_variance = _moments(weights.sum(axis=1), _SHIFTS)
    log_stretch, variance = _moments(weights.sum(axis=0), _LOG_STRETCHES)
    return Calibration(lean**3 / (lean**2 + _TELLING * lean_variance), log_stretch, variance**0.5)


def _moments(chances: Array, values: Array) -> tuple[float, float]:
    mean = float(chances @ values)
    return mean, float(chances @ (values - mean) ** 2)
