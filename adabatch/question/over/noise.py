"""The law of one output about its fitted mean, where a limit with a probability is integrated over it."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import log_ndtr, ndtr, ndtri

from adabatch._checks import Array
from adabatch.core.tensors import like, to_numpy
from adabatch.design import Design
from adabatch.models.surrogate import Surrogate
from adabatch.space.conditions import SCORES, Conditions

# A tail is read off the residuals as far as so many lie beyond, and then goes on straight in normal scores.
_BEYOND, _LEAST_RESIDUALS = 6, 30
# Before any output is seen, the shape's error has an sd of this share of the limit's normal score.
_PRIOR = 0.3
_SHIFTS = np.linspace(-4, 4, 81)
_MOST_OUTPUTS = 20_000
# A kurtosis: 3 for a normal law, 5.4 for Gumbel's and 9 for an exponential one.
_LONG_TAILS = 5.5


class NoiseLaw(NamedTuple):
    """In sds of the model's noise. One shape serves everywhere, moved so that as many outputs pass the
    limit's level as it predicts.

    Attributes:
        knots: Its quantiles at the `SCORES`.
        error: The sd of that move.
        widening: By how much the doubt about each quantile exceeds that about the mean. Noise that varies
            is learnt from the same few outputs as the mean there, and far worse if it has long tails.
    """

    knots: Array
    error: float
    widening: Array

    @classmethod
    @torch.no_grad()
    def of(cls, model: Surrogate, design: Design, level: float, sign: int, score: float) -> "NoiseLaw":
        """`score` is the size of the normal score of the limit's probability."""
        sites, step = like(design.sites, model.sites), 1 + len(design.raw_values) // _MOST_OUTPUTS
        moments = model.output_moments(*model.marginals(sites))
        mean, doubt, noise = to_numpy(torch.stack([*moments, model.in_outputs().noise_variance(sites)]))
        place, values = design.raw_sites[::step], design.raw_values[::step]
        sd = np.sqrt(noise).clip(1e-150)[place]
        # A fit leans toward its own outputs, which shrinks their residuals.
        residuals = (values - mean[place]) / sd / np.sqrt((1 - (doubt[place] / sd) ** 2).clip(0.25))
        knots = _shape(residuals)
        shifts = _SHIFTS * _PRIOR * max(score, 1)
        gaps = (level - (values - residuals * sd)) / sd
        below = np.interp(gaps - shifts[:, None], knots, SCORES)
        is_below = values < level if sign > 0 else values <= level
        logs = np.logaddexp(log_ndtr(np.where(is_below, below, -below)), -12).sum(axis=1) - _SHIFTS**2 / 2
        weights = np.exp(logs - logs.max())
        shift = np.average(shifts, weights=weights)
        variance = np.average((shifts - shift) ** 2, weights=weights) + (shifts[1] - shifts[0]) ** 2 / 12
        scaled = (residuals - residuals.mean()) / (residuals.std() or 1.0)
        squares = 1 + np.mean(scaled**3) * knots + (max(np.mean(scaled**4), 3) - 1) / 4 * knots**2
        varies = np.ptp(sd) > 1e-6 * sd.max()
        return cls(
            knots + shift, float(variance**0.5), np.sqrt(squares.clip(1) if varies else np.ones_like(knots))
        )


def _shape(residuals: Array) -> Array:
    if len(residuals) < _LEAST_RESIDUALS:
        return SCORES
    edge = -ndtri(_BEYOND / len(residuals))
    outer, inner = (np.quantile(residuals, ndtr([-z, z])) for z in (edge, max(edge - 1, 0)))
    slopes = np.abs(outer - inner) / min(edge, 1)
    within = SCORES.clip(-edge, edge)
    knots = np.quantile(residuals, ndtr(within)) + (SCORES - within) * slopes[(SCORES > 0) * 1]
    return knots + 1e-6 * SCORES


def is_wild(design: Design, conditions: Conditions, chance: float) -> bool:
    """Whether the noise has long tails, which reach farther at this chance than the conditions' do."""
    counts = design.counts[design.raw_sites]
    if design.profile.values or len(counts) < design.counts.sum() or (counts > 2).sum() < _LEAST_RESIDUALS:
        return False
    deviations = ((design.raw_values - design.means[design.raw_sites]) / np.sqrt(1 - 1 / counts.clip(2)))[
        counts > 2
    ]
    if np.mean(deviations**4) <= _LONG_TAILS * np.mean(deviations**2) ** 2:
        return False
    # A plane through the sites' means tells the conditions' part from the designs'.
    rng, unit = np.random.default_rng(0), conditions.domain.to_unit
    roots = np.sqrt(design.counts)[:, None]
    terms = np.column_stack([unit(design.sites), np.ones(len(design))])
    slopes = np.linalg.lstsq(terms * roots, design.means[:, None] * roots)[0][:-1]
    moves = unit(conditions.draw(conditions.designs.draw(1, rng).repeat(256, axis=0), rng)) @ slopes
    risk = max(min(chance, 1 - chance), 1 / len(deviations))
    return bool(np.abs(np.quantile(deviations, [risk, 1 - risk])).max() > -ndtri(risk) * moves.std())
