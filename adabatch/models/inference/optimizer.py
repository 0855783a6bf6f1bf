"""The one fitting loop: hyperparameters to the maximum of a likelihood's evidence."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from adabatch._checks import Array
from adabatch.models.inference.evidence import Evidence
from adabatch.models.likelihoods.base import Likelihood
from adabatch.models.priors.hyperparameters import Vector

_LONGEST_STEP = 1.0
# A search seldom gains more than this many times what its slope promises for the next step.
_REACH = 2.0


class Optimum(NamedTuple):
    """The prior's hyperparameters, the likelihood's own, and their log evidence."""

    values: Array
    own: Array
    evidence: float


def fit(
    vector: Vector,
    unit: Tensor,
    likelihood: Likelihood,
    starts: Sequence[Array],
    tolerance: float,
    steps: int = 100,
    needed: float = -math.inf,
) -> Optimum:
    """The best that searches find from each of the prior's `starts`, at the sites `unit`.

    Args:
        tolerance: A search stops once a step promises less evidence than this.
        needed: It gives up once this much evidence is out of reach.
    """
    size = len(starts[0])
    limits = np.vstack([vector.limits(*likelihood.signal_range(len(unit))), likelihood.limits])

    def objective(values: Array) -> Evidence:
        return likelihood.evidence(vector.linearize(values[:size], unit), values[size:])

    search = partial(_maximize, objective, limits, steps, tolerance, needed)
    best, height = search(np.concatenate([starts[0], likelihood.start]), None)
    for start in starts[1:]:
        other, other_height = search(np.concatenate([start, likelihood.start]), best)
        if other_height > height:
            best, height = other, other_height
    return Optimum(best[:size], best[size:], height)


def _maximize(
    objective: Callable[[Array], Evidence],
    limits: Array,
    steps: int,
    tolerance: float,
    needed: float,
    start: Array,
    found: Array | None,
) -> tuple[Array, float]:
    """BFGS started from the objective's own curvature, which SciPy's bounded optimizers cannot take.

    A warm start then needs two or three factorisations, and one if little has changed. A search that heads
    for the maximum that was `found` already ends early.
    """
    low, high = limits.T
    point = np.clip(start, low, high)
    here = objective(point)
    ridge = 0.1 * np.eye(len(point))
    curvature = here.curvature + ridge
    for _ in range(steps):
        slope = here.gradient
        free = ~((point <= low) & (slope < 0) | (point >= high) & (slope > 0))
        step = _bounded_step(curvature, slope, free)
        if not slope @ step > 2 * tolerance or here.value + _REACH * (slope @ step) < needed:
            break
        if found is not None and np.abs(point + step - found).max() < 0.4:
            break
        for _ in range(6):
            trial = np.clip(point + step, low, high)
            there = objective(trial)
            if there.value > here.value:
                break
            step *= 0.3
        else:
            break
        move, change = trial - point, slope - there.gradient
        if np.abs(move).max() > 0.5 and there.curvature[0, 0] > 0:
            curvature = there.curvature + ridge
        elif move @ change > 1e-3 * (move @ curvature @ move):
            pushed = curvature @ move
            curvature += np.outer(change, change) / (move @ change) - np.outer(pushed, pushed) / (
                move @ pushed
            )
        point, gain, here = trial, there.value - here.value, there
        if gain < 0.1 * tolerance:
            break
    return point, here.value if math.isfinite(here.value) else -math.inf


def _bounded_step(curvature: Array, slope: Array, free: np.ndarray) -> Array:
    """A Newton step in the free coordinates, damped until none moves far."""
    values, vectors = np.linalg.eigh(curvature[free][:, free])
    along = slope[free] @ vectors
    step, damping = np.zeros_like(slope), 0.0
    for _ in range(60):
        step[free] = vectors @ (along / (np.maximum(values, 1e-3) + damping))
        if np.abs(step).max(initial=0) <= _LONGEST_STEP:
            break
        damping = max(2 * damping, 0.25)
    return step
