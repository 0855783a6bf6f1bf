"""The chance, by the model, that a test would confirm a setting."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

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

    def __init__(
        self, part: Fitted, calls: int, risk: float, rng: np.random.Generator, suspect: bool
    ) -> None:
        """`suspect` says that failed calls count against a test."""
        # The rate so far is itself in doubt, so two standard errors are added.
        failing = (
            min(part.failures.rate * (1 + 2 * max(part.failures.failed.sum(), 1) ** -0.5), 0.99) * suspect
        )
        self._part, self._calls = part, calls
        self._worsened: Callable[[Array], Array] = np.asarray
        # How far a test's bound lies past the true mean, in standard errors: on average, and give or take.
        self._reach, self._spread = -float(ndtri(risk)), 1.0
        if values := part.goal.estimand.tested.two_values or part.told.design.profile.values:
            self._reach += 1.2 / calls**0.5  # An exact bound's continuity correction.
            edge = part.goal.tested.column_region.edges[0]
            misses, meets = values[:: edge.sign]
            needed = (edge.threshold - misses) / (meets - misses)
            if failing and 0 < needed < 1:
                self._worsened = partial(_with_misses, needed=needed, failing=failing)
        elif (
            not (part.exact or part.over_conditions)
            and len(residuals := _residuals(part)) >= _LEAST_RESIDUALS
        ):
            n, estimand = min(calls, _MOST_CALLS), part.goal.estimand
            samples, failed = rng.choice(residuals, (_TRIALS, n)), round(failing * n)
            bounds = np.array(
                [estimand.bounds(replace(Sample.of(own), failed=failed), risk)[:2] for own in samples]
            )
            sides = {edge.sign for edge in part.column_region.edges}
            widths = np.max(
                [sign * (samples.mean(axis=1) - bounds[:, int(sign < 0)]) for sign in sides], axis=0
            )
            low, middle, high = np.quantile(widths * n**0.5, [0.16, 0.5, 0.84])
            self._reach, self._spread = max(middle, self._reach), float(np.hypot(1, (high - low) / 2))

    def __call__(self, points: Array) -> Array:
        if self._part.exact and not self._part.over_conditions:
            return np.ones(len(points))
        sizes = self._worsened(self._part.quick.effect_sizes(points, _NODES)) * self._calls**0.5
        return _WEIGHTS @ ndtr((sizes - self._reach) / self._spread)


def _with_misses(sizes: Array, needed: float, failing: float) -> Array:
    """Effect sizes `(p - needed) / √(p(1 - p))` of a chance `p` of passing, once failed calls are misses."""
    sizes = sizes.clip(-1e4, 1e4)
    root = np.sqrt(sizes**2 + 4 * needed * (1 - needed))
    passing = (1 - failing) * (2 * needed + sizes**2 + sizes * root) / (2 + 2 * sizes**2)
    return (passing - needed) / np.sqrt((passing * (1 - passing)).clip(1e-12))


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
