"""How far the contour could lie from the fit's, if the mean is nearly flat about the threshold.

A smooth fit runs through a staircase as a ramp. If the threshold lies on a tread, the true contour may be
anywhere on it, and is on the same side of the fit's all along. Treads of each width and height are weighed by
how well they predict the sites that are left out.
"""

import numpy as np
from scipy.special import softmax

from adabatch._checks import Array
from adabatch.models.doubt.left_out import LeftOut

# All are in the usual sd near the contour, and were set on seeds 0 to 199 of `benchmarks/kinds.py`.
# Before any site is seen: the chance of a tread, its half-widths, and its slope beside the fit's.
_CHANCE, _HALF_WIDTHS, _SLOPE = 0.4, np.array([0.75, 1.5, 2.5, 4.0])[:, None], 0.25
_HEIGHTS = np.linspace(-1, 1, 9) * np.maximum(1.5 * _SLOPE * _HALF_WIDTHS, 0.4)
# Sites count if they are predicted within this many of their own sds, and at odds of no less than these.
_REACH, _LEAST_ODDS, _MOST_SITES = 4.0, 0.01, 1000

_STEP = 0.25
_RAMP = np.arange(-9, 9 + _STEP, _STEP)
_FROM_MIDDLE = _RAMP - _HEIGHTS[..., None]
_STAIRS = _RAMP - (1 - _SLOPE) * _FROM_MIDDLE * (np.abs(_FROM_MIDDLE) < _HALF_WIDTHS[..., None])
#: The true values along the ramp, and the rise of the fit that would give the true contour: first without a
#: tread, and then for each.
_SHAPES = np.vstack([_RAMP, *_STAIRS])
_RISES = np.append(0, (_HEIGHTS / _SLOPE).clip(-_HALF_WIDTHS, _HALF_WIDTHS) - _HEIGHTS)
_LOG_PRIOR = np.log(np.append(1 - _CHANCE, np.full(_HEIGHTS.size, _CHANCE / _HEIGHTS.size)))


def tread_variances(left_out: LeftOut, threshold: float, stretch: float) -> Array:
    """The posterior mean squares of the upward part of that rise, and of the downward part."""
    gaps = left_out.mean - threshold
    near = np.flatnonzero(np.abs(gaps) < _REACH * left_out.sd)
    near, logs = near[:: 1 + len(near) // _MOST_SITES], _LOG_PRIOR
    if len(near):
        gap, sd, score, noise = (part[near, None] for part in (gaps, *left_out[1:]))
        unit = np.median(sd[np.abs(gap / sd) <= np.median(np.abs(gap / sd))])
        seen, error = (gap + score * np.hypot(sd, noise)) / unit, np.hypot(noise / unit, _STEP)
        masses = softmax(-0.5 * ((_RAMP - gap / unit) / np.hypot(stretch * sd / unit, _STEP / 2)) ** 2, 1)
        densities = np.exp(-0.5 * ((seen - _SHAPES[:, None]) / error) ** 2) / error
        likelihoods = (densities * masses).sum(axis=2) + _LEAST_ODDS / np.hypot(error[:, 0], 3)
        logs = logs + np.log(likelihoods).sum(axis=1)
    return np.square([_RISES.clip(0), _RISES.clip(max=0)]) @ softmax(logs)
