"""Whether the calls themselves support a setting that none was aimed at."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import stdtrit

from adabatch._checks import Array
from adabatch.answers.analysis import Analysis
from adabatch.answers.evidence import LEAST_CALLS
from adabatch.answers.fitted import Fitted

# The calls about a point lie within this share of the inputs' diagonal, or so many times as far as the
# nearest. Set with `FIRST_SEED=0 python -m benchmarks.claims`.
_REACH, _PAST_THE_NEAREST = 0.1, 1.5


class Support:
    """For one limit. A point is supported where its slack is not negative."""

    def __init__(self, part: Fitted, result: Analysis, level: float) -> None:
        self._part, self._domain, self._level = part, result.measure.domain, level
        design, posterior = part.told.design, part.posterior
        margins = part.quick.margin(part.quick.mean(result.designs_of(design.sites)))
        # The worst that the sites show, by enough calls.
        share = min((1 if part.exact else LEAST_CALLS) / design.counts.sum(), 1)
        self._worst = float(np.quantile(margins, share, weights=design.counts, method="inverted_cdf"))
        self._misses = design.counts * (design.means - posterior.model.output(posterior.site_means))
        self._variances = np.maximum(
            design.sum_squares + self._misses**2 / design.counts, design.counts * part.noise_sds**2
        )

    def __call__(self, points: Array) -> Array:
        slack = np.full(len(points), np.inf)
        if self._worst > 0:  # The model only guesses how a mean goes on past the worst that the sites show.
            slack = self._part.quick.margin(self._part.quick.mean(points)) / self._worst - 1 + 1e-9
        if self._part.over_conditions or self._part.exact:
            return slack
        return np.minimum(slack, self._by_the_nearest_calls(points))

    @cached_property
    def _weights(self) -> Array:
        """Of each input in a distance, by its effect on the mean."""
        effects = self._part.posterior.relevance.effects
        if not effects.any():
            return np.full(len(effects), len(effects) ** -0.5)
        return np.sqrt(effects / effects.sum())

    @cached_property
    def _weighted_sites(self) -> Array:
        return self._domain.to_unit(self._part.told.design.sites) * self._weights

    def _by_the_nearest_calls(self, points: Array) -> Array:
        """Far from the aim the fit may be too stiff, so the calls about a point move it by their miss."""
        part, design = self._part, self._part.told.design
        distances = cdist(self._domain.to_unit(points) * self._weights, self._weighted_sites)
        near = distances <= np.maximum(_REACH, _PAST_THE_NEAREST * distances.min(axis=1, keepdims=True))
        calls = near @ design.counts
        mean = part.posterior.model.output(part.posterior.mean(points)) + near @ self._misses / calls
        score = part.column_region.margin(mean) * calls / np.sqrt(near @ self._variances + 1e-300)
        return score - stdtrit(np.maximum(calls - 1, 1), self._level)
