"""Linear algebra by the Cholesky factor."""

import math

import torch
from torch import Tensor

from adabatch import _progress
from adabatch._device import chunk_entries

#: The least noise variance of a site's mean, in standardised units. It keeps `K` factorable.
NOISE_FLOOR = 1e-8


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


def factorize_unchecked(covariance: Tensor, noise: Tensor) -> Tensor:
    """`factorize` without a wait for the device. A factor that fails has NaN on its diagonal."""
    _progress.step()
    factor, failed = torch.linalg.cholesky_ex(torch.diag_embed(noise).add_(covariance))
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed.bool()[..., None], torch.nan)
    return factor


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
    if factor.device.type == "cpu":
        inverse = torch.cholesky_inverse(factor)
    else:  # That takes a third of the arithmetic of this, but waits for the device to check itself.
        inverse = torch.cholesky_solve(
            torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device), factor
        )
    return inverse if inverse.is_contiguous() else inverse.mT


def inverse_diagonal(factor: Tensor, width: int | None = None) -> Tensor:
    """The diagonal of `invert(factor)`, in half the time and with no second matrix of that size."""
    parts, width = [], width or math.isqrt(chunk_entries(factor) // 2)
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
