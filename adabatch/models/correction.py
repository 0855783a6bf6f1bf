"""Correcting a fit to pooled cells by the rows themselves.

A cell averages away the bends within it, so the fit errs one way all along the contour, and no cell can show
that. The rows can: those with the same fitted mean should have that mean on average. An isotonic regression
maps the one to the other.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from adabatch._checks import Array
from adabatch.core.tensors import like, to_numpy
from adabatch.design import Design
from adabatch.models.surrogate import Surrogate

# These were set on the logs of `benchmarks/logs.py`, seeds 1,100 to 1,109.
_MOST_ROWS = 2**17
# Rows are grouped by the normal scores of their ranks, out to this, in so many groups times the cube root.
_REACH, _GROUPS_BY_ROOT = 3.0, 0.5
# A shift counts as far as its squared z-score, averaged with its neighbours', passes this. Noise seldom does.
_BY_CHANCE = 3.0
# The curve keeps this share of the fit's own slope, so that it can be undone.
_LEAST_SLOPE = 0.05
#: A correction may itself be off by about this share of its size.
LEFT_OVER = 0.5


class Correction(NamedTuple):
    """A rising curve through these knots, which changes nothing beyond the first and the last."""

    fitted: Array
    seen: Array

    @classmethod
    @torch.no_grad()
    def of(cls, model: Surrogate, rows: Design, rng: np.random.Generator) -> "Correction":
        chosen = rng.choice(len(rows), min(_MOST_ROWS, len(rows)), replace=False)
        latent = to_numpy(model.mean(like(rows.sites[chosen], model.sites)))
        order = np.argsort(latent, kind="stable")
        chosen, fitted = chosen[order], model.output(latent[order])
        edges = ndtr(np.linspace(-_REACH, _REACH, round(_GROUPS_BY_ROOT * len(chosen) ** (1 / 3))))
        starts = np.unique((edges * len(chosen)).astype(int))
        counts, misses = rows.counts[chosen], rows.means[chosen] - fitted

        def total(values: np.ndarray) -> Array:
            return np.add.reduceat(values, starts)[:-1]

        sizes = total(counts)
        centres, shifts = total(counts * fitted) / sizes, total(counts * misses) / sizes
        variances = total((counts * misses) ** 2) / sizes**2
        squares = np.convolve(np.pad(shifts**2 / (variances + 1e-300), 1, "edge"), np.ones(3) / 3, "valid")
        shifts *= 1 - _BY_CHANCE / squares.clip(_BY_CHANCE)
        seen = isotonic_regression(centres + shifts, weights=sizes).x
        seen = _LEAST_SLOPE * centres + (1 - _LEAST_SLOPE) * seen.clip(fitted[0], fitted[-1])
        knots = np.column_stack([[fitted[0]] * 2, np.array([centres, seen]), [fitted[-1]] * 2])
        return cls(*knots)

    def forth(self, mean: Any) -> Any:
        return mean + np.interp(mean, self.fitted, self.seen - self.fitted)

    def back(self, mean: Any) -> Any:
        return mean + np.interp(mean, self.seen, self.fitted - self.seen)
