"""The one fitting loop: hyperparameters to the maximum of a likelihood's evidence."""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from adabatch._checks import Array
from adabatch.models.inference.evidence import Evidence
from adabatch.models.likelihoods.base import Likelihood
from adabatch.models.priors.hyperparameters import Vector

_LONGEST_STEP, _MOST_STEPS = 1.0, 100
# A search seldom gains more than this many times what its slope promises for the next step.
_REACH = 2.0

#: Yields points, is sent the evidence at each, and returns the best with its evidence.
Search = Generator[Array, Evidence, tuple[Array, float]]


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
) -> Optimum:
    """The best that searches find from each of the prior's `starts`, at the sites `unit`.

    A search stops once a step promises less evidence than `tolerance`.
    """
    limits, size = _limits(vector, unit, likelihood), len(starts[0])
    best, height = None, -math.inf
    for start in starts:
        search = _search(
            np.concatenate([start, likelihood.start]), limits, _MOST_STEPS, tolerance, -math.inf, best
        )
        ((other, other_height),) = _run([search], vector, unit, likelihood)
        if best is None or other_height > height:
            best, height = other, other_height
    assert best is not None
    return Optimum(best[:size], best[size:], height)


def fit_each(
    vector: Vector,
    unit: Tensor,
    likelihood: Likelihood,
    starts: Sequence[Array],
    tolerance: float,
    steps: int,
    needed: float,
) -> list[Array]:
    """As `fit`, for a batch of likelihoods that have no hyperparameters: one search for each.

    They give up once the evidence `needed` is out of reach.
    """
    limits = _limits(vector, unit, likelihood)
    searches = [_search(start, limits, steps, tolerance, needed, None) for start in starts]
    return [values for values, _ in _run(searches, vector, unit, likelihood)]


def _limits(vector: Vector, unit: Tensor, likelihood: Likelihood) -> Array:
    return np.vstack([vector.limits(*likelihood.signal_range(len(unit))), likelihood.limits])


def _run(
    searches: list[Search], vector: Vector, unit: Tensor, likelihood: Likelihood
) -> list[tuple[Array, float]]:
    """Each search's end and its evidence. One that has ended waits there for the rest."""
    points, heights = [next(search) for search in searches], dict[int, float]()
    size = len(points[0]) - len(likelihood.start)
    while len(heights) < len(searches):
        values = np.array(points) if len(points) > 1 else points[0]
        found = likelihood.evidence(vector.linearize(values[..., :size], unit), values[..., size:])
        for index, own in enumerate(map(Evidence, *found) if len(points) > 1 else [found]):
            try:
                points[index] = points[index] if index in heights else searches[index].send(own)
            except StopIteration as end:
                points[index], heights[index] = end.value
    return [(point, heights[index]) for index, point in enumerate(points)]


def _search(
    start: Array, limits: Array, steps: int, tolerance: float, needed: float, found: Array | None
) -> Search:
    """BFGS started from the objective's own curvature, which SciPy's bounded optimizers cannot take.

    A warm start then needs two or three factorisations, and one if little has changed. A search that heads
    for the maximum that was `found` already ends early.
    """
    low, high = limits.T
    point = np.clip(start, low, high)
    here = yield point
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
            there = yield trial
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
