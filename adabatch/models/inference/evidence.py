"""The Gaussian marginal likelihood, with its derivatives."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch._device import to_numpy
from adabatch.models.priors.hyperparameters import Linearization
from adabatch.models.solvers.cholesky import NOISE_FLOOR, factorize, invert, solve


class Evidence(NamedTuple):
    """A log marginal likelihood, its gradient, and a positive estimate of minus its Hessian."""

    value: float
    gradient: Array
    curvature: Array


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
    penalty = prior.penalty.padded(size)
    return Evidence(flat[0] + penalty.value, slopes + penalty.gradient, curvature + penalty.curvature)
