"""The Gaussian marginal likelihood, or *evidence*, with its derivatives in the `p` hyperparameters.

    log evidence = -½ rᵀC⁻¹r - ½ log|C|,   where r = ȳ - μ and C = K + diag(τ²/r)

Its derivative in `C` is `½(aaᵀ - C⁻¹)`, where `a = C⁻¹r`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adabatch.core.kernels import StationaryPrior
from adabatch.core.linalg import NO_CALLS, NOISE_FLOOR, factorize, factorize_unchecked, invert
from adabatch.core.tensors import download


class Evidence(NamedTuple):
    """A log density on the host: `...` values, `... x p` gradients, and `... x p x p` curvatures.

    A curvature is a positive estimate of minus the Hessian.
    """

    value: Any
    gradient: NDArray[np.floating[Any]]
    curvature: NDArray[np.floating[Any]]

    def plus(self, other: "Evidence") -> "Evidence":
        """The other may be of only the first hyperparameters."""
        size = other.gradient.shape[-1]
        gradient, curvature = self.gradient.copy(), self.curvature.copy()
        gradient[..., :size] += other.gradient
        curvature[..., :size, :size] += other.curvature
        return Evidence(self.value + other.value, gradient, curvature)


#: No hyperprior.
FLAT = Evidence(0.0, np.empty(0), np.empty((0, 0)))


@dataclass(frozen=True)
class Linearization:
    """A prior at `... x k` sites, with its derivatives in the hyperparameters, which have these `values`.

    Attributes:
        pull_back: From an objective's derivatives in `covariance` (symmetric; overwritten) and in
            `mean`, to its `... x p` derivatives.
        directions: From `... x k x 1` weights `a`, to the `... x k x p` derivatives of
            `covariance @ a + mean`; zero where they have no closed form.
        penalty: The log hyperprior.
    """

    values: NDArray[np.floating[Any]]
    mean: Tensor
    covariance: Tensor
    pull_back: Callable[[Tensor, Tensor], Tensor]
    directions: Callable[[Tensor], Tensor]
    penalty: Evidence


def linearize(
    prior: StationaryPrior, x: Tensor, values: NDArray[np.floating[Any]], penalty: Evidence
) -> Linearization:
    """The `values` are the log lengthscales, the log signal variance and, if it is fitted, the constant."""
    d, size = x.shape[-1], values.shape[-1]
    features = prior.features(x)
    covariance, slope = prior.covariance_and_slope(features)
    z, ones = features[..., :d], features[..., -1:]
    squares = z.square()
    powers = torch.cat([ones, z, squares], -1)

    def by_lengthscale(moments: Tensor) -> Tensor:
        """`Σⱼ Mᵢⱼ(zᵢ - zⱼ)²` from `M @ powers`, which spares a `k x k x d` array."""
        total, first, second = moments.split_with_sizes([1, d, d], -1)
        return second.addcmul(squares, total).addcmul_(z, first, value=-2)

    def pull_back(by_covariance: Tensor, by_mean: Tensor) -> Tensor:
        signal = torch.linalg.vecdot(by_covariance.flatten(-2), covariance.flatten(-2))
        lengths = by_lengthscale(by_covariance.mul_(slope) @ powers).sum(-2)
        return torch.cat([lengths, torch.stack([signal, by_mean.sum(-1)], -1)], -1)[..., :size]

    def directions(weights: Tensor) -> Tensor:
        lengths = by_lengthscale(slope @ (weights * powers))
        return torch.cat([lengths, covariance @ weights, ones], -1)[..., :size]

    return Linearization(values, prior.mean(features), covariance, pull_back, directions, penalty)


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
    if known is None:
        # Jitter is seldom needed, and the download shows whether it was. That spares a wait.
        for attempt in (factorize_unchecked, factorize):
            factor = attempt(prior.covariance, noise + NOISE_FLOOR)
            found = gaussian_evidence(prior, targets, noise, learn_noise, (factor, invert(factor)), rest)
            if not np.isnan(found.value).any():
                break
        return found
    factor, inverse = known
    whitened = torch.linalg.solve_triangular(factor, (targets - prior.mean)[..., None], upper=False)
    column = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    weights = column[..., 0]
    logs = factor.diagonal(dim1=-2, dim2=-1).log()[..., None]
    value = rest - logs.addcmul_(whitened, whitened, value=0.5).sum((-2, -1))
    directions = prior.directions(column)
    if learn_noise:
        noise = noise * (noise < NO_CALLS)
        directions = torch.cat([directions, (noise * weights)[..., None]], -1)
    # The average of the observed and the expected information needs no more than matrix-vector work.
    information = 0.5 * directions.mT @ (inverse @ directions)
    by_covariance = inverse.addcmul_(column, column.mT, value=-1).mul_(-0.5)
    by_noise = []
    if learn_noise:
        by_noise.append((noise * by_covariance.diagonal(dim1=-2, dim2=-1)).sum(-1, keepdim=True))
    gradient = torch.cat([prior.pull_back(by_covariance, weights), *by_noise], -1)
    return Evidence(*download([value, gradient, information])).plus(prior.penalty)
