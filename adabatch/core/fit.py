"""The one search for hyperparameters: Newton steps from the evidence's own curvature, corrected by BFGS.

A warm start then needs two or three evaluations, and one if little has changed. All members are evaluated at
once, on their device. The search itself has only `p` numbers for each, so it runs on the host. Each member
steps, backs off and stops by its own evidence alone.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adabatch.core.evidence import Evidence

Array = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]

_LONGEST_STEP = 1.0
# A step that goes downhill is cut by this factor, so many times at most.
_BACK_OFF, _TRIES = 0.3, 6
# A search seldom gains more than this many times what its slope promises for the next step.
_REACH = 2.0
# A search that comes this near to a known maximum would end there.
_SAME_MAXIMUM = 0.4
_RIDGE = 0.1


def maximize(
    evidence: Callable[[Array], Evidence],
    start: Array,
    limits: Array,
    tolerance: float,
    steps: int = 100,
    evaluations: int = 1000,
    needed: float = -math.inf,
    found: Array | None = None,
) -> tuple[Array, Array]:
    """The best `... x p` point of each member's search, and its log evidence.

    Args:
        limits: `... x p x 2` bounds.
        tolerance: A member stops once a step promises less log evidence than this,
        steps: or after so many steps,
        evaluations: or so many evaluations of the evidence,
        needed: or once this evidence is out of its reach,
        found: or once it heads for this maximum, which another search has found.
    """
    low, high = limits[..., 0], limits[..., 1]
    point = trial = np.clip(start, low, high)
    value, slope, curvature = _usable(evidence(point))
    ridge = _RIDGE * np.eye(point.shape[-1])
    curvature = curvature + ridge
    live = np.isfinite(value)
    taken = tries = np.zeros(value.shape, dtype=np.int64)
    for _ in range(evaluations - 1):
        free = ~((point <= low) & (slope < 0) | (point >= high) & (slope > 0))
        step = _bounded_step(curvature, slope, free)
        promise = (slope * step).sum(-1)
        live &= (promise > 2 * tolerance) & (value + _REACH * promise >= needed)
        live &= (taken < steps) & (tries < _TRIES)
        if found is not None:
            live &= np.abs(point + step - found).max(-1) >= _SAME_MAXIMUM
        if not live.any():
            break
        wanted = np.clip(point + step * (_BACK_OFF**tries)[..., None], low, high)
        # A member that has stopped waits where it was last evaluated.
        trial = _where(live, wanted, trial)
        there = _usable(evidence(trial))
        better = live & (there.value > value)
        updated = _updated(curvature, trial - point, slope - there.gradient, there.curvature + ridge)
        live &= ~better | (there.value >= value + 0.1 * tolerance)
        point = _where(better, trial, point)
        value = _where(better, there.value, value)
        slope = _where(better, there.gradient, slope)
        curvature = _where(better, updated, curvature)
        taken = taken + better
        tries = (tries + 1) * ~better
    return point, value


def _where(members: Flags, yes: Array, no: Array) -> Array:
    return np.where(np.reshape(members, np.shape(members) + (1,) * (np.ndim(no) - np.ndim(members))), yes, no)


def _usable(found: Evidence) -> Evidence:
    """A member with anything that is not finite gets the evidence -∞, and no slope."""
    value, gradient, curvature = found
    finite = np.isfinite(value + gradient.sum(-1) + curvature.sum((-2, -1)))
    if finite.all():
        return Evidence(np.asarray(value), gradient, curvature)
    gradient = _where(finite, gradient, np.zeros_like(gradient))
    curvature = _where(finite, curvature, np.zeros_like(curvature))
    return Evidence(np.where(finite, value, -np.inf), gradient, curvature)


def _bounded_step(curvature: Array, slope: Array, free: Flags) -> Array:
    """A Newton step in the free coordinates, damped until none moves far."""
    values, vectors = np.linalg.eigh(curvature * (free[..., None] & free[..., None, :]))
    values = np.maximum(values, 1e-3)
    along = ((slope * free)[..., None, :] @ vectors)[..., 0, :]
    damping = np.zeros_like(slope[..., :1])
    for _ in range(60):
        step = (vectors @ (along / (values + damping))[..., None])[..., 0] * free
        too_long = np.abs(step).max(-1, initial=0, keepdims=True) > _LONGEST_STEP
        if not too_long.any():
            break
        damping = np.where(too_long, np.maximum(2 * damping, 0.25), damping)
    return step


def _updated(curvature: Array, move: Array, change: Array, own: Array) -> Array:
    """After a long move the evidence's `own` curvature there, if it gives one; otherwise BFGS's update.

    `change` is the fall in the slope over the move.
    """
    pushed = (curvature @ move[..., None])[..., 0]
    seen = (move * change).sum(-1)
    expected = (move * pushed).sum(-1)
    curved = seen > 1e-3 * expected

    def outer(vector: Array, divisor: Array) -> Array:
        scaled = vector / np.where(curved, divisor, np.inf)[..., None]
        return scaled[..., None] * vector[..., None, :]

    bfgs = curvature + outer(change, seen) - outer(pushed, expected)
    return _where((np.abs(move).max(-1) > 0.5) & (own[..., 0, 0] > _RIDGE), own, bfgs)
