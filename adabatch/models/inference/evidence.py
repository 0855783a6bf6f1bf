"""The Gaussian marginal likelihood, and the search for its maximum."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch import _progress
from adabatch._checks import Array
from adabatch._device import to_numpy
from adabatch.models.priors.hyperparameters import Linearization

#: The least noise variance of a site's mean, in standardised units. It keeps `K` factorable.
NOISE_FLOOR = 1e-8
_LONGEST_STEP = 1.0
# A search seldom gains more than this many times what its slope promises for the next step.
_REACH = 2.0


class Evidence(NamedTuple):
    """A log marginal likelihood, its gradient, and a positive estimate of minus its Hessian."""

    value: float
    gradient: Array
    curvature: Array


def factorize(covariance: Tensor, noise: Tensor) -> Tensor:
    """The Cholesky factor of `covariance + diag(noise)`, with jitter if rounding calls for it."""
    _progress.step()
    matrix = covariance.clone()
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).add_(noise)
    for power in range(-12, -1):
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed.any():
            return factor
        diagonal.add_(covariance.diagonal(dim1=-2, dim2=-1).max() * 10.0**power)
    raise ValueError("The covariance of the sites is not positive definite: check the kernel and the noise.")


def factorize_posterior(covariance: Tensor, noise: Tensor) -> Tensor:
    """`factorize` for a posterior's covariance. That has the prior's rounding errors, which can swamp it."""
    factor, failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(noise))
    if not failed.any():
        return factor
    lowest = torch.linalg.eigvalsh(covariance.detach())[..., :1]
    return factorize(covariance, noise - 2 * lowest.clamp_max(0))


def solve(factor: Tensor, vector: Tensor) -> Tensor:
    """The inverse of a matrix times a vector. Unlike `torch.cholesky_solve`, it does not copy the factor."""
    half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]


def invert(factor: Tensor) -> Tensor:
    """The inverse of a matrix from its Cholesky factor, laid out by rows."""
    inverse = torch.cholesky_inverse(factor)
    return inverse if inverse.is_contiguous() else inverse.mT


def inverse_diagonal(factor: Tensor, width: int = 512) -> Tensor:
    """The diagonal of `invert(factor)`, in half the time and with no second matrix of that size."""
    parts = []
    for start in range(0, len(factor), width):
        _progress.step()
        # These columns of the factor's inverse are zero above the diagonal. Each block of rows is solved
        # for in turn, and taken out of those below.
        rest = factor[start:, start:]
        columns = torch.eye(len(rest), min(width, len(rest)), dtype=rest.dtype, device=rest.device)
        for top in range(0, len(rest), width):
            rows, below = slice(top, top + width), slice(top + width, None)
            columns[rows] = torch.linalg.solve_triangular(rest[rows, rows], columns[rows], upper=False)
            columns[below].addmm_(rest[below, rows], columns[rows], alpha=-1)
        parts.append(columns.square().sum(0))
    return torch.cat(parts)


def gaussian_evidence(
    prior: Linearization,
    targets: Tensor,
    noise: Tensor,
    learn_noise: bool,
    known: tuple[Tensor, Tensor] | None = None,
) -> Evidence:
    """The evidence of `k` targets with `k` noise variances, up to a constant.

    Args:
        learn_noise: Adds a last derivative, in the logarithm of a factor common to all the noise.
        known: The Cholesky factor and the inverse of their covariance, if at hand. The inverse is used up.
    """
    factor = known[0] if known else factorize(prior.covariance, noise + NOISE_FLOOR)
    inverse = known[1] if known else invert(factor)
    residual = targets - prior.mean
    weights = solve(factor, residual)
    value = -0.5 * (residual @ weights) - factor.diagonal().log().sum()
    directions = prior.directions(weights)
    by_noise = []
    if learn_noise:
        directions = torch.cat([directions, (noise * weights)[:, None]], 1)
        by_noise = [0.5 * (noise @ (weights.square() - inverse.diagonal()))[None]]
    # The average of the observed and the expected information needs no more than matrix-vector work.
    information = 0.5 * directions.mT @ (inverse @ directions)
    gradient = prior.pull_back(inverse.addr_(weights, weights, beta=-0.5, alpha=0.5), weights)
    return gather(prior, value, torch.cat([gradient, *by_noise]), information)


def gather(prior: Linearization, value: Tensor, gradient: Tensor, information: Tensor) -> Evidence:
    """Bring an evidence to the host in one transfer, and add the hyperprior."""
    size = len(gradient)
    flat = to_numpy(torch.cat([value[None], gradient, information.reshape(-1)])).astype(np.float64)
    slopes, curvature = flat[1 : size + 1], flat[size + 1 :].reshape(size, size)
    log_prior, prior_slopes, prior_curvature = prior.penalty
    own = np.arange(len(prior_slopes))
    slopes[own] += prior_slopes
    curvature[own, own] += prior_curvature
    return Evidence(flat[0] + log_prior, slopes, curvature)


def maximize(
    objective: Callable[[Array], Evidence],
    start: Array,
    limits: Array,
    found: Array | None = None,
    steps: int = 100,
    tolerance: float = 0.01,
    needed: float = -math.inf,
) -> tuple[Array, float]:
    """The best hyperparameters within `p x 2` limits, and their evidence.

    This is BFGS started from the objective's own curvature, which SciPy's bounded optimizers cannot
    take. A warm start then needs two or three factorisations, and one if little has changed.

    Args:
        found: A maximum that is known already. A search that heads there ends early.
        tolerance: It stops once a step promises less evidence than this.
        needed: It gives up once this much evidence is out of reach.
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
