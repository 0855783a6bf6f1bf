"""Gaussian noise, for which inference is exact."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.evidence import Evidence, Linearization, gaussian_evidence
from adabatch.core.kernels import Prior
from adabatch.core.linalg import NOISE_FLOOR, noise_of_means
from adabatch.core.tensors import like
from adabatch.models.data import Data
from adabatch.models.likelihoods.base import Likelihood, Solution
from adabatch.models.likelihoods.noise import Noise
from adabatch.models.solvers.dense import Solver

LOG_NOISE_RANGE = (math.log(NOISE_FLOOR), math.log(1e8))


class Gaussian(Likelihood):
    """With the noise held as it is."""

    def __init__(self, data: Data, noise: Noise) -> None:
        self.data, self.noise = data, noise
        self._replicate = noise.at_sites(data.sites, data.counts, data.sum_squares)
        self._of_means = noise_of_means(self._replicate, data.counts)

    def evidence(self, prior: Linearization, own: Array) -> Evidence:
        return gaussian_evidence(prior, self.data.means, self._of_means, learn_noise=False)

    def solve(self, prior: Prior, unit: Tensor, solver: Solver) -> Solution:
        factor = solver.factorize(prior, unit, self._of_means)
        return Solution(
            factor.solve(self.data.means - prior.mean(unit)),
            self._of_means,
            factor,
            self._replicate,
            self.noise,
        )


class CommonGaussian(Gaussian):
    """Fits the log of one variance to all the raw rows, of which it needs the `squares` about the means.

    Args:
        held: For each member of a batch, the log of a scale that is to stay, with the sites' own noise about
            it; or NaN.
    """

    def __init__(self, data: Data, noise: Noise, squares: Any, dof: Any, held: Any = np.nan) -> None:
        super().__init__(data, noise)
        self._fitted = np.isnan(held)
        self._squares = squares * self._fitted
        self._dof = dof * self._fitted
        self.start = np.where(self._fitted, pooled_log_noise(squares, dof), held)[..., None]
        self.limits = np.where(self._fitted[..., None, None], LOG_NOISE_RANGE, self.start[..., None])
        self._relative = 1.0 if self._fitted.all() else self._replicate / noise.scale(data.sites)

    def evidence(self, prior: Linearization, own: Array) -> Evidence:
        data, log_noise = self.data, own[..., 0]
        noise = noise_of_means(like(np.exp(own), data.counts) * self._relative, data.counts)
        value, gradient, curvature = gaussian_evidence(prior, data.means, noise, learn_noise=True)
        ratio = self._squares / np.exp(log_noise)
        gradient[..., -1] += 0.5 * (ratio - self._dof)
        curvature[..., -1, -1] += 0.25 * (ratio + self._dof)
        return Evidence(value - 0.5 * (ratio + self._dof * log_noise), gradient, curvature)


def pooled_log_noise(squares: Any, dof: Any) -> Array:
    return np.log(np.where(dof > 0, np.maximum(squares / np.maximum(dof, 1), NOISE_FLOOR), 0.2))
