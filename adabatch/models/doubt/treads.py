"""How far the contour could lie from the fit's, if the mean is nearly flat about the threshold.

A smooth fit runs through a staircase as a ramp. If the threshold lies on a tread, the true contour may be
anywhere on it, and is on the same side of the fit's all along. Treads of each width and height are weighed by
how well they predict the sites that are left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from adabatch._checks import Array
from adabatch.models.doubt.left_out import LeftOut

# These, and the `_KINDS` below, were set on seeds 0 to 199 of `benchmarks/kinds.py`.
_HALF_WIDTHS, _HEIGHTS = np.array([0.75, 1.5, 2.5, 4.0])[:, None], np.linspace(-1.5, 1.5, 9)
# Sites count if they are predicted within this many of their own sds, times the scale, and at odds of no
# less than these.
_REACH, _LEAST_ODDS, _MOST_SITES = 4.0, 0.01, 600
_STEP = 0.25
_RAMP = np.arange(-9, 9 + _STEP, _STEP)


class Treads(NamedTuple):
    """One for each half-width and height, in units of `scale` times the usual sd near the contour.

    Attributes:
        slope: As a share of the fit's.
        odds: Of all these together against none, before any site is seen.
    """

    scale: float
    slope: float
    odds: float

    @property
    def _middles(self) -> Array:
        return _HEIGHTS * self.slope * np.maximum(_HALF_WIDTHS, 1)

    @property
    def rises(self) -> Array:
        """For each, the rise of the fit that would give the true contour, in sds."""
        reaches = (self._middles / self.slope).clip(-_HALF_WIDTHS, _HALF_WIDTHS)
        return self.scale * (reaches - self._middles).ravel()

    def log_odds(self, left_out: LeftOut, threshold: float, stretch: float) -> Array:
        """Of each against none."""
        gaps, prior = left_out.mean - threshold, np.log(self.odds / self._middles.size)
        near = np.flatnonzero(np.abs(gaps) < self.scale * _REACH * left_out.sd)
        if not len(near := near[:: 1 + len(near) // _MOST_SITES]):
            return np.full(self._middles.size, prior)
        gap, sd, score, noise = (part[near, None] for part in (gaps, *left_out[1:]))
        unit = self.scale * np.median(sd[np.abs(gap / sd) <= np.median(np.abs(gap / sd))])
        seen, error = (gap + score * np.hypot(sd, noise)) / unit, np.hypot(noise / unit, _STEP)
        masses = softmax(-0.5 * ((_RAMP - gap / unit) / np.hypot(stretch * sd / unit, _STEP / 2)) ** 2, 1)

        def log_likelihood(values: Array) -> float:
            densities = (masses * np.exp(-0.5 * ((seen - values) / error) ** 2)).sum(axis=1, keepdims=True)
            return float(np.log(densities / error + _LEAST_ODDS / np.hypot(error, 3)).sum())

        along = _RAMP - self._middles[..., None]
        shapes = _RAMP - (1 - self.slope) * along * (np.abs(along) < _HALF_WIDTHS[..., None])
        return prior + np.array([*map(log_likelihood, np.vstack(list(shapes)))]) - log_likelihood(_RAMP)


_KINDS = Treads(1, 0.25, 0.33), Treads(3, 0.1, 0.002), Treads(9, 0.1, 1e-5)


def tread_variances(left_out: LeftOut, threshold: float, stretch: float) -> Array:
    """The posterior mean squares of the upward part of the rise that a tread calls for, and the downward."""
    chances = softmax(np.append(0, [kind.log_odds(left_out, threshold, stretch) for kind in _KINDS]))
    rises = np.append(0, [kind.rises for kind in _KINDS])
    return np.square([rises.clip(0), rises.clip(max=0)]) @ chances
