"""Linear algebra by the Cholesky factor, of `... x k x k` matrices."""

import math

import torch
from torch import Tensor

from adabatch.core.tensors import chunk_entries

#: The least noise variance of a site's mean, in standardised units. It keeps `K` factorable.
NOISE_FLOOR = 1e-8
#: The noise variance of a site with no calls. Its precision is far below rounding, so it has no effect.
NO_CALLS = 1e30


def noise_of_means(noise: Tensor | float, counts: Tensor) -> Tensor:
    """`τ²/r`, or `NO_CALLS` where `r` is 0."""
    return torch.where(counts > 0, noise / counts, NO_CALLS)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def _attempt(covariance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The factor, and `... x 1` flags for the members that have none."""
    matrix = covariance.clone()
    _diagonal(matrix).add_(noise)
    factor, info = torch.linalg.cholesky_ex(matrix)
    # CUDA may report success for a factor of NaNs. Any NaN spreads to the last entry.
    return factor, info.bool()[..., None] | factor[..., -1, -1:].isnan()


def factorize(covariance: Tensor, noise: Tensor) -> Tensor:
    """The Cholesky factor of `covariance + diag(noise)`. Each member gets the jitter that it alone needs."""
    factor, failed = _attempt(covariance, noise)
    for power in range(-12, 0):
        if not failed.any():
            return factor
        noise = noise + failed * _diagonal(covariance).amax(-1, keepdim=True) * 10.0**power
        factor, failed = _attempt(covariance, noise)
    raise ValueError("The covariance of the sites is not positive definite: check the kernel and the noise.")


def factorize_unchecked(covariance: Tensor, noise: Tensor) -> Tensor:
    """`factorize` without a wait for the device. A member that would need jitter has NaN on its diagonal."""
    factor, failed = _attempt(covariance, noise)
    _diagonal(factor).masked_fill_(failed, torch.nan)
    return factor


def factorize_posterior(covariance: Tensor, noise: Tensor) -> Tensor:
    """`factorize` for a posterior's covariance. That has the prior's rounding errors, which can swamp it."""
    factor, failed = _attempt(covariance, noise)
    if not failed.any():
        return factor
    lowest = torch.linalg.eigvalsh(covariance.detach())[..., :1]
    return factorize(covariance, noise - 2 * failed * lowest.clamp_max(0))


def solve(factor: Tensor, vector: Tensor) -> Tensor:
    """The inverse of a matrix times `... x k`. `torch.cholesky_solve` would copy the factor, and may wait."""
    half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]


def invert(factor: Tensor) -> Tensor:
    """The inverse of a matrix from its Cholesky factor, laid out by rows."""
    if factor.device.type == "cpu":
        inverse = torch.cholesky_inverse(factor)
    else:  # There that waits for the device to check itself, and on a batch takes three times as long.
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        half = torch.linalg.solve_triangular(factor, identity, upper=False)
        inverse = half.mT @ half
    return inverse if inverse.is_contiguous() else inverse.mT


def inverse_diagonal(factor: Tensor, width: int | None = None) -> Tensor:
    """The diagonal of `invert` for one factor, in half the time and with no second matrix of that size."""
    parts, width = [], width or math.isqrt(chunk_entries(factor) // 2)
    for start in range(0, len(factor), width):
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
