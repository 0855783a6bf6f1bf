"""The Gaussian marginal likelihood, with its derivatives."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch._device import to_numpy
from adabatch.models.priors.hyperparameters import Linearization
from adabatch.models.solvers.cholesky import NOISE_FLOOR, factorize, invert


class Evidence(NamedTuple):
    """A log marginal likelihood, its gradient, and a positive estimate of minus its Hessian; or a batch."""

    value: Any
    gradient: Array
    curvature: Array


def gaussian_evidence(
    prior: Linearization,
    targets: Tensor,
    noise: Tensor,
    learn_noise: bool,
    known: tuple[Tensor, Tensor] | None = None,
    rest: Tensor | float = 0.0,
) -> Evidence:
    """The evidence of `... x k` targets with as many noise variances, up to a constant.

    Args:
        learn_noise: Adds a last derivative, in the logarithm of a factor common to all the noise.
        known: The Cholesky factor and the inverse of their covariance, if at hand. The inverse is used up.
        rest: Is added to the value.
    """
    factor = known[0] if known else factorize(prior.covariance, noise + NOISE_FLOOR)
    inverse = known[1] if known else invert(factor)
    whitened = torch.linalg.solve_triangular(factor, (targets - prior.mean)[..., None], upper=False)
    column = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    weights, logs = column[..., 0], factor.diagonal(dim1=-2, dim2=-1).log()[..., None]
    value = rest - logs.addcmul_(whitened, whitened, value=0.5).sum((-2, -1))
    directions = prior.directions(column)
    if learn_noise:
        directions = torch.cat([directions, (noise * weights)[..., None]], -1)
    # The average of the observed and the expected information needs no more than matrix-vector work.
    information = 0.5 * directions.mT @ (inverse @ directions)
    by_covariance = inverse.addcmul_(column, column.mT, value=-1).mul_(-0.5)
    by_noise = (
        [(noise * by_covariance.diagonal(dim1=-2, dim2=-1)).sum(-1, keepdim=True)] if learn_noise else []
    )
    return gather(prior, value, [prior.pull_back(by_covariance, weights), *by_noise], information)


def gather(prior: Linearization, value: Tensor, gradient: list[Tensor], information: Tensor) -> Evidence:
    """Bring an evidence to the host in one transfer, and add the hyperprior. The gradient is in parts."""
    size = information.shape[-1]
    flat = to_numpy(torch.cat([value[..., None], *gradient, information.flatten(-2)], -1)).astype(np.float64)
    slopes, curvature = flat[..., 1 : size + 1], flat[..., size + 1 :].reshape(information.shape)
    penalty = prior.penalty.padded(size)
    return Evidence(flat[..., 0] + penalty.value, slopes + penalty.gradient, curvature + penalty.curvature)
