"""The solver for a log that was pooled into cells: averages over the cells, through inducing points.

A cell's outputs measure the mean's average over its rows, which in many inputs is far from its value at the
centre. So a cell's covariances are averaged over a sample of its rows. The prior variance that the inducing
points leave unexplained stays in every prediction, and is added to each cell's noise, as in FITC.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adabatch import _progress
from adabatch._checks import IntArray
from adabatch.core.kernels import Prior
from adabatch.core.linalg import NOISE_FLOOR, factorize, invert, solve
from adabatch.core.posterior import Factor
from adabatch.core.tensors import chunk_entries
from adabatch.models.solvers.subset import SubsetSolver

# So many cells have an inducing point, or one in so many if that is more. So do the latest other sites.
_INDUCING, _CELLS_EACH, _OTHER_SITES = 800, 4, 2000
# A share of the prior's variance, which keeps the solves accurate where there is next to no noise.
_JITTER = 1e-8
# A cell says much by itself, so propagation needs few of its neighbours.
_LARGEST_PART = 400


class InducingSolver(SubsetSolver):
    """The first `c` sites are cells, with `c x s x d` `rows` on the unit cube. Any others are points."""

    # A bend within a cell is averaged away, so no left-out cell shows it. Set on `benchmarks/logs.py`.
    bias = 0.3

    def __init__(self, rows: Tensor) -> None:
        self._rows = rows

    def telling(self, unit: Tensor, counts: IntArray, size: int) -> IntArray:
        """Cells with few rows are those near the contour, so all count alike."""
        return super().telling(unit, np.ones_like(counts), size)

    def _largest_part(self) -> int:
        return _LARGEST_PART

    def factorize(self, prior: Prior, unit: Tensor, noise: Tensor) -> Factor:
        cells, others = self._rows, unit[len(self._rows) :]
        count = min(max(_INDUCING, len(cells) // _CELLS_EACH), len(cells))
        chosen = torch.arange(count, device=unit.device) * len(cells) // count
        basis = prior.features(torch.cat([cells[chosen, cells.shape[1] // 2], others[-_OTHER_SITES:]]))
        covariance = prior.between(basis, basis)
        jitter = _JITTER * covariance.diagonal()
        lower = factorize(covariance, jitter)
        crosses, variances = zip(
            *(_averaged(prior, rows, basis) for rows in (cells, others[:, None])), strict=True
        )
        loadings = torch.linalg.solve_triangular(lower.mT, torch.cat(crosses), upper=True, left=False)
        unexplained = torch.cat(variances) - torch.linalg.vector_norm(loadings, dim=1).square()
        return Woodbury.of(basis, lower, loadings, noise + NOISE_FLOOR + unexplained.clamp_min(jitter.mean()))


def _averaged(prior: Prior, rows: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Of the average over each of `c` sets of `s` rows: its covariances with the basis, and its variance."""
    cross, variance = rows.new_empty(len(rows), len(basis)), rows.new_empty(len(rows))
    height = max(1, chunk_entries(rows) // (len(basis) * rows.shape[1]))
    for start in range(0, len(rows), height):
        _progress.step()
        part = slice(start, start + height)
        features = prior.features(rows[part])
        cross[part] = prior.kernel(features.flatten(0, 1), basis).unflatten(0, features.shape[:2]).mean(1)
        variance[part] = prior.kernel(features, features).mean((1, 2))
    return cross, variance


@dataclass(frozen=True)
class Woodbury(Factor):
    """`C = AAᵀ + diag(noise)`, for the `k x m` `loadings` `A` on the basis's whitened values.

    Attributes:
        lower: The Cholesky factor of the basis's covariance.
        precision: That of the whitened values' posterior precision, `B = I + Aᵀ diag(noise)⁻¹ A`.
        explained: That of `I - B⁻¹`, the part of their variance that the sites explain.
        whitening: `lower⁻ᵀ explained`.
    """

    basis: Tensor
    lower: Tensor
    loadings: Tensor
    noise: Tensor
    precision: Tensor
    explained: Tensor
    whitening: Tensor

    @classmethod
    def of(cls, basis: Tensor, lower: Tensor, loadings: Tensor, noise: Tensor) -> "Woodbury":
        scaled, ones = loadings * noise.rsqrt()[:, None], lower.new_ones(len(lower))
        precision = factorize(scaled.mT @ scaled, ones)
        explained = factorize(torch.diag(ones) - invert(precision), 1e-11 * ones)
        whitening = torch.linalg.solve_triangular(lower.mT, explained, upper=True)
        return cls(basis, lower, loadings, noise, precision, explained, whitening)

    def solve(self, vector: Tensor) -> Tensor:
        # The identity subtracts large terms, so a second pass solves for what rounding left over.
        weights = torch.zeros_like(vector)
        for _ in range(2):
            left = vector - self.times(weights)
            fitted = self.loadings @ solve(self.precision, (left / self.noise) @ self.loadings)
            weights = weights + (left - fitted) / self.noise
        return weights

    def times(self, vector: Tensor) -> Tensor:
        return self.loadings @ (vector @ self.loadings) + self.noise * vector

    def inverse_diagonal(self) -> Tensor:
        half = torch.linalg.solve_triangular(self.precision.mT, self.loadings, upper=True, left=False)
        leverage = torch.linalg.vector_norm(half, dim=1).square() / self.noise
        return (1 - leverage).clamp_min(1e-12) / self.noise

    def coefficients(self, weights: Tensor) -> Tensor:
        whitened = (weights @ self.loadings)[:, None]
        return torch.linalg.solve_triangular(self.lower.mT, whitened, upper=True)[:, 0]

    def whiten(self, cross: Tensor, first: int | None = None) -> Tensor:
        return cross @ self.whitening[:, :first]

    def unwhiten(self, whitened: Tensor) -> Tensor:
        return (
            self.loadings
            @ torch.linalg.solve_triangular(self.explained.mT, whitened[:, None], upper=True)[:, 0]
        )
