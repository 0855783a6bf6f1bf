"""How likely it is that the mean is nearly flat about the threshold, and where the contour then lies.

A smooth fit runs through a staircase as a ramp. If the threshold lies on a tread, the true contour may be
anywhere on it, and is on the same side of the fit's all along. Treads of each width and height are weighed by
how well they predict the sites that are left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from adabatch._checks import Array
from adabatch.models.doubt.left_out import LeftOut

# A tread's half-width is in units of the sd near the contour. The true contour lies at one of these places on
# it, in half-widths.
_HALF_WIDTHS, _PLACES = 1.6 ** np.arange(9), np.linspace(-1.25, 1.25, 8)
# It has this share of the ramp's slope. The fit would follow one that is wider than the second number, so
# those are flatter, and are rarer by this power of the excess.
_SLOPE, _WIDE, _RARER = 0.25, 4.0, 3.0
# Before any site is seen, a width has at most these odds against no tread. They fall off as a log-normal
# density about the usual half-width, in sds of the sites' means, so they fade as the fit grows sure.
_ODDS, _USUAL, _LOG_SD = 1.35, 0.67, 0.5
# In one input or two the sites lie so close that the fit follows most treads, so the odds are less.
_BY_INPUTS = {1: 0.2, 2: 0.55}
# Sites count if they are predicted within this many of their own sds, or within the tread, and at odds of no
# less than these.
_REACH, _LEAST_ODDS, _LEAST_SITES, _MOST_SITES = 4.0, 0.01, 5, 600
# Neighbours that are left out in turn tell much the same, so their log likelihood counts by this share.
_TRUST = 0.6
_STEP = 0.25
_RAMP = np.arange(-9, 9 + _STEP, _STEP)


class Treads(NamedTuple):
    """The first of them is none.

    Attributes:
        rises: For each, the rise of the fit that would give the true contour, in units.
        unit: The usual sd near the contour.
    """

    chances: Array
    rises: Array
    unit: float


def treads(left_out: LeftOut, threshold: float, spread: float, inputs: int) -> Treads:
    """`spread` is the sd of the sites' means."""
    depths = np.abs(left_out.mean - threshold) / left_out.sd
    near = depths <= max(_REACH, np.sort(depths)[:_LEAST_SITES][-1])
    unit = float(np.median(left_out.sd[depths <= np.median(depths[near])]))
    excesses = np.maximum(_HALF_WIDTHS / _WIDE, 1)
    slopes, unusual = _SLOPE / np.sqrt(excesses), np.log(_HALF_WIDTHS * unit / spread / _USUAL) / _LOG_SD
    odds = _ODDS * _BY_INPUTS.get(inputs, 1) / len(_PLACES)
    priors = np.log(odds) - 0.5 * unusual**2 - _RARER * np.log(excesses)
    logs = [
        prior + _log_likelihoods(left_out, threshold, unit, *tread)
        for prior, *tread in zip(priors, _HALF_WIDTHS, slopes, excesses, strict=True)
    ]
    rises = _HALF_WIDTHS[:, None] * (_PLACES.clip(-1, 1) - slopes[:, None] * _PLACES)
    return Treads(softmax(np.append(0, logs)), np.append(0, rises), unit)


def _log_likelihoods(
    left_out: LeftOut, threshold: float, unit: float, half_width: float, slope: float, coarseness: float
) -> Array:
    """For each of the `_PLACES`, against no tread. A wide one is judged on a coarser grid."""
    gaps, unit, half_width = left_out.mean - threshold, unit * coarseness, half_width / coarseness
    near = np.flatnonzero(np.abs(gaps) < coarseness * _REACH * left_out.sd)
    near = near[:: 1 + len(near) // _MOST_SITES]
    gap, sd, score, noise = (part[near, None] for part in (gaps, *left_out[1:]))
    seen, error = (gap + score * np.hypot(sd, noise)) / unit, np.hypot(noise / unit, _STEP)
    masses = softmax(-0.5 * ((_RAMP - gap / unit) / np.hypot(sd / unit, _STEP / 2)) ** 2, 1)

    def log_likelihood(values: Array) -> float:
        densities = (masses * np.exp(-0.5 * ((seen - values) / error) ** 2)).sum(axis=1, keepdims=True)
        return float(np.log(densities / error + _LEAST_ODDS / np.hypot(error, 3)).sum())

    along = _RAMP - slope * half_width * _PLACES[:, None]
    shapes = _RAMP - (1 - slope) * along * (np.abs(along) < half_width)
    return _TRUST * (np.array([*map(log_likelihood, shapes)]) - log_likelihood(_RAMP))
