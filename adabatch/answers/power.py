"""The chance, by the model, that a test would confirm a setting."""

import numpy as np
from scipy.special import ndtr, ndtri

from adabatch._checks import Array
from adabatch.answers.fitted import Fitted
from adabatch.outputs.intervals import Sample

_NODES = np.linspace(-3.5, 3.5, 15)
_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()
# So many tests are tried on the residuals, each of at most so many calls.
_TRIALS, _MOST_CALLS = 48, 2000
_LEAST_RESIDUALS = 30


class Power:
    """For one estimand. A long tail widens the test's bounds, so it is tried on the fit's residuals."""

    def __init__(self, part: Fitted, calls: int, risk: float, rng: np.random.Generator) -> None:
        self._part, self._calls = part, calls
        # How far a test's bound lies past the true mean, in standard errors: on average, and give or take.
        self._reach, self._spread = -float(ndtri(risk)), 1.0
        if part.goal.estimand.tested.two_values or part.told.design.profile.values:
            self._reach += 1.2 / calls**0.5  # An exact bound's continuity correction.
        elif (
            not (part.exact or part.over_conditions)
            and len(residuals := _residuals(part)) >= _LEAST_RESIDUALS
        ):
            n, estimand = min(calls, _MOST_CALLS), part.goal.estimand
            samples = rng.choice(residuals, (_TRIALS, n))
            bounds = np.array([estimand.bounds(Sample.of(sample), risk)[:2] for sample in samples])
            sides = {edge.sign for edge in part.column_region.edges}
            widths = np.max(
                [sign * (samples.mean(axis=1) - bounds[:, int(sign < 0)]) for sign in sides], axis=0
            )
            low, middle, high = np.quantile(widths * n**0.5, [0.16, 0.5, 0.84])
            self._reach, self._spread = max(middle, self._reach), float(np.hypot(1, (high - low) / 2))

    def __call__(self, points: Array) -> Array:
        if self._part.exact and not self._part.over_conditions:
            return np.ones(len(points))
        sizes = self._part.quick.effect_sizes(points, _NODES) * self._calls**0.5
        return _WEIGHTS @ ndtr((sizes - self._reach) / self._spread)


def _residuals(part: Fitted) -> Array:
    """Standardised, of the half of the single outputs whose sites lie nearest to the contour."""
    design, posterior = part.told.design, part.posterior
    if not len(design.raw_values):
        return design.raw_values
    gaps = np.abs(posterior.effect_sizes(design.sites, np.zeros(1))[0])[design.raw_sites]
    means = posterior.output(posterior.site_means)[design.raw_sites]
    residuals = ((design.raw_values - means) / part.noise_sds[design.raw_sites].clip(1e-150))[
        gaps <= np.median(gaps)
    ]
    return (residuals - residuals.mean()) / (residuals.std() or 1.0)
