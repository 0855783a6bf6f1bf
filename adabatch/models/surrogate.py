"""A posterior with its hyperparameters fixed: all that a scheme sees of a model."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from adabatch import _progress
from adabatch._checks import Array
from adabatch._device import chunk_entries, to_numpy
from adabatch.models.interop.model import GaussianModel
from adabatch.models.likelihoods.base import Solution
from adabatch.models.priors.kernels import Prior
from adabatch.models.solvers.cholesky import NOISE_FLOOR, factorize_posterior
from adabatch.models.solvers.dense import Solver
from adabatch.space.cube import Cube


@dataclass(frozen=True)
class Scaling:
    """A model's units: the `cube` of its inputs, and the centre and scale of its standardised outputs."""

    cube: Cube
    center: float
    scale: float


@dataclass(frozen=True)
class Prediction:
    """The posterior at `... x n x d` points, with the features and the solve that covariances reuse."""

    points: Tensor
    mean: Tensor
    variance: Tensor
    features: Tensor
    whitened: Tensor

    @property
    def sd(self) -> Tensor:
        return self.variance.sqrt()

    def marginals(self) -> Array:
        """The means and the sds, on the host."""
        return to_numpy(torch.stack([self.mean, self.sd]))

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, index: Tensor | slice) -> "Prediction":
        return Prediction(*(part[index] for part in vars(self).values()))

    def join(self, other: "Prediction") -> "Prediction":
        return Prediction(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))


class Surrogate(GaussianModel):
    """Marginals, covariances, noise and look-ahead, from one cached factor.

    Points are in the user's units. So are values, unless the model has a link: see `latent`.

    Attributes:
        sites: `k x d` points of the design.
        counts: `k` replicates at each.
    """

    def __init__(
        self,
        prior: Prior,
        scaling: Scaling,
        sites: Tensor,
        counts: Tensor,
        solution: Solution,
        solver: Solver,
    ) -> None:
        super().__init__()
        # Module.__setattr__ is slow, and a surrogate is built every round.
        vars(self).update(prior=prior, scaling=scaling, sites=sites, counts=counts, solution=solution)
        vars(self).update(solver=solver)

    prior: Prior
    scaling: Scaling
    sites: Tensor
    counts: Tensor
    solution: Solution
    solver: Solver

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def _cross(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """`n x d` points on the unit cube, their features, their covariance with the basis, and the mean."""
        unit = self.scaling.cube.unit(X)
        features = self.prior.features(unit)
        cross = self.prior.kernel(features, self.solution.factor.basis)
        mean = torch.addmv(self.prior.mean(unit), cross, self.solution.coefficients)
        return unit, features, cross, mean * self.scaling.scale + self.scaling.center

    def _chunks(self, X: Tensor) -> tuple[Tensor, ...]:
        return X.split(max(1024, chunk_entries(X) // len(self.solution.factor.basis)))

    def predict(self, X: Tensor) -> Prediction:
        """The posterior at `... x n x d` points."""
        if X.ndim < 2 or X.shape[-1] != self.sites.shape[1]:
            raise ValueError(f"X has shape {tuple(X.shape)}: expected (..., n, {self.sites.shape[1]}).")
        if X.ndim > 2:
            flat = vars(self.predict(X.flatten(0, -2))).values()
            return Prediction(*(part.unflatten(0, X.shape[:-1]) for part in flat))
        unit, features, cross, mean = self._cross(X)
        whitened = self.solution.factor.whiten(cross)
        explained = torch.linalg.vector_norm(whitened, dim=-1).square()
        variance = (self.prior.variance(unit) - explained).clamp_min(1e-4 * NOISE_FLOOR)
        return Prediction(X, mean, variance * self.scaling.scale**2, features, whitened)

    def rough_marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """At `n x d` points, the mean, and a cheap upper bound on the sd: that from a fifth of the basis."""
        first, parts = max(len(self.solution.factor.basis) // 5, 64), []
        for unit, _, cross, mean in map(self._cross, self._chunks(X)):
            whitened = self.solution.factor.whiten(cross, first)
            parts.append(
                (mean, self.prior.variance(unit) - torch.linalg.vector_norm(whitened, dim=1).square())
            )
        mean, variance = map(torch.cat, zip(*parts, strict=True))
        return mean, variance.clamp_min(1e-4 * NOISE_FLOOR).sqrt() * self.scaling.scale

    def mean(self, X: Tensor) -> Tensor:
        """The posterior mean at any number of `n x d` points."""
        result, start = self.sites.new_empty(len(X)), 0
        for part in X.split(max(16, chunk_entries(X) // len(self.solution.factor.basis))):
            result[start : start + len(part)] = self._cross(part)[-1]
            start += len(part)
        return result

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation at any number of `n x d` points."""
        if len(self._chunks(X)) == 1:
            prediction = self.predict(X)
            return prediction.mean, prediction.sd
        # Writing into one array keeps small results from pinning the chunks' freed memory.
        result = self.sites.new_empty(len(X), 2)
        for part, out in zip(self._chunks(X), self._chunks(result), strict=True):
            _progress.step()
            prediction = self.predict(part)
            out[:, 0], out[:, 1] = prediction.mean, prediction.sd
        return result[:, 0], result[:, 1]

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        """The `... x n x m` posterior covariance of `f` between two sets of points."""
        prior = self.prior.kernel(a.features, b.features)
        square = self.scaling.scale**2
        if a.whitened.ndim == b.whitened.ndim == 2:
            return torch.addmm(prior, a.whitened, b.whitened.mT, beta=square, alpha=-square)
        return (prior - a.whitened @ b.whitened.mT) * square

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        prediction = self.predict(X)
        covariance = self.covariance(prediction, prediction)
        # The clamped variances replace a diagonal that rounding could take below zero.
        return prediction.mean, covariance.diagonal_scatter(prediction.variance, dim1=-2, dim2=-1)

    def noise_variance(self, X: Tensor) -> Tensor:
        return self.solution.replicate.variance(X) * self.scaling.scale**2

    @property
    def least_noise(self) -> float:
        return NOISE_FLOOR * self.scaling.scale**2

    def look_ahead_noise(self, X: Tensor) -> Tensor:
        return (self.solution.replicate.look_ahead(X) + NOISE_FLOOR) * self.scaling.scale**2

    def noise_at(self, at: Prediction) -> Tensor:
        """`look_ahead_noise` where the posterior is known already."""
        return self.look_ahead_noise(at.points)

    @cached_property
    def site_noise(self) -> Tensor:
        """`k` look-ahead variances of one more replicate at each site."""
        return (self.solution.replicate_noise + NOISE_FLOOR) * self.scaling.scale**2

    def noise_at_sites(self, index: Tensor | slice, at: Prediction) -> Tensor:
        """`site_noise[index]`, where the posterior `at` those sites is known already."""
        return self.site_noise[index]

    def latent(self, mean: Any) -> Any:
        """A mean in the outputs' units, as a number or an array, on this posterior's scale."""
        return mean

    def output(self, latent: Any) -> Any:
        """Undo `latent`."""
        return latent

    def linked(self, latent: Tensor) -> Tensor:
        """`output` for tensors, with gradients."""
        return latent

    def unlinked(self, mean: Tensor) -> Tensor:
        """Undo `linked`."""
        return mean

    def output_moments(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation in the outputs' units, from those on this scale."""
        return mean, sd

    def in_outputs(self) -> GaussianModel:
        """This posterior in the outputs' units."""
        return self

    def scaled(self, X: Tensor) -> Tensor:
        """`n x d` points in units of the kernel's lengthscales, if it has any."""
        return self.scaling.cube.unit(X) / getattr(self.prior, "lengthscale", 1.0)

    def side_log_likelihood(self, index: Tensor, values: Tensor, threshold: float) -> Tensor:
        """Of the outputs at `m` sites under `m x n` values, kept within a standard error of `threshold`."""
        errors = (self.site_noise / self.counts).sqrt()[index, None]
        targets = self.site_targets()[index, None] * self.scaling.scale + self.scaling.center
        return -0.5 * ((targets - values.clamp(threshold - errors, threshold + errors)) / errors).square()

    def variance_drop(self, targets: Prediction, sources: Prediction, noise: Tensor) -> Tensor:
        """How far the variance at each target falls on seeing the sources with these noise variances."""
        factor = factorize_posterior(self.covariance(sources, sources), noise)
        gain = torch.linalg.solve_triangular(factor, self.covariance(sources, targets), upper=False)
        return gain.square().sum(0)

    def site_targets(self) -> Tensor:
        """`k` standardised outputs that, with Gaussian noise `solution.noise`, give this posterior."""
        return self.prior.mean(self.scaling.cube.unit(self.sites)) + self.solution.factor.times(
            self.solution.weights
        )

    def site_means(self) -> Tensor:
        """The posterior mean of what each site's outputs measure. For a cell, that is its rows' average."""
        solution = self.solution
        fitted = self.site_targets() - (solution.noise + NOISE_FLOOR) * solution.weights
        return fitted * self.scaling.scale + self.scaling.center

    def replaced(self, **changes: Any) -> "Surrogate":
        """A copy with other sites, or another solution."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other
