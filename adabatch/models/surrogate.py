"""A posterior with its hyperparameters fixed: all that a scheme sees of a model."""

import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from adabatch import _progress
from adabatch.core.kernels import Prior
from adabatch.core.linalg import NOISE_FLOOR, noise_of_means
from adabatch.core.posterior import Factor, Posterior, Prediction, Scaling
from adabatch.core.tensors import chunk_entries, row_times
from adabatch.models.interop.model import GaussianModel
from adabatch.models.likelihoods.base import Solution
from adabatch.models.solvers.dense import Solver


class Surrogate(Posterior, GaussianModel):
    """The core's posterior with a model's noise, as a BoTorch model.

    Points are in the user's units. So are values, unless the model has a link: see `latent`.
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

    solution: Solution
    solver: Solver

    @property
    def batch_shape(self) -> torch.Size:
        return self.counts.shape[:-1]

    @property
    def factor(self) -> Factor:
        return self.solution.factor

    @property
    def coefficients(self) -> Tensor:
        return self.solution.coefficients

    def _chunks(self, X: Tensor) -> tuple[Tensor, ...]:
        return X.split(max(1024, chunk_entries(X) // len(self.factor.basis)))

    def rough_marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """At `n x d` points, the mean, and a cheap upper bound on the sd: that from a fifth of the basis."""
        first = max(len(self.factor.basis) // 5, 64)
        predictions = (self.predict(part, first) for part in self._chunks(X))
        mean, variance = torch.cat([torch.stack([at.mean, at.variance]) for at in predictions], 1)
        return mean, variance.sqrt()

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation at any number of `n x d` points."""
        if len(self._chunks(X)) == 1:
            _progress.step()
            prediction = self.predict(X)
            return prediction.mean, prediction.sd
        # Writing into one array keeps small results from pinning the chunks' freed memory.
        result = self.sites.new_empty(len(X), 2)
        for part, out in zip(self._chunks(X), self._chunks(result), strict=True):
            _progress.step()
            prediction = self.predict(part)
            out[:, 0], out[:, 1] = prediction.mean, prediction.sd
        return result[:, 0], result[:, 1]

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

    def influence(self, targets: Prediction, weights: Tensor) -> Tensor:
        """Unless the likelihood is Gaussian, a site counts with the noise that further calls would have."""
        if self.solution.gaussian:
            return super().influence(targets, weights)
        noise = noise_of_means(self.solution.replicate_noise, self.counts)
        expected = self.solver.factorize(self.prior, self.scaling.cube.unit(self.sites), noise)
        return expected.solve(self.factor.unwhiten(row_times(weights, targets.whitened)))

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
