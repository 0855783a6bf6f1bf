"""Gaussian noise, for which inference is exact."""

import math

import numpy as np
from torch import Tensor

from adabatch._checks import Array
from adabatch.models.data import Data
from adabatch.models.inference.evidence import Evidence, gaussian_evidence
from adabatch.models.likelihoods.base import Likelihood, Solution
from adabatch.models.likelihoods.noise import Noise
from adabatch.models.priors.hyperparameters import Linearization
from adabatch.models.priors.kernels import Prior
from adabatch.models.solvers.cholesky import NOISE_FLOOR
from adabatch.models.solvers.dense import Solver

LOG_NOISE_RANGE = (math.log(NOISE_FLOOR), math.log(1e8))


class Gaussian(Likelihood):
    """With the noise held as it is."""

    def __init__(self, data: Data, noise: Noise) -> None:
        self.data, self.noise = data, noise
        self._replicate = noise.at_sites(data.sites, data.counts, data.sum_squares)
        self._of_means = self._replicate / data.counts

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
    """Fits the log of one variance to all the raw rows, of which it needs the `squares` about the means."""

    limits = np.array([LOG_NOISE_RANGE])

    def __init__(self, data: Data, noise: Noise, squares: float, dof: int) -> None:
        super().__init__(data, noise)
        self._squares, self._dof = squares, dof
        self.start = np.array([pooled_log_noise(squares, dof)])

    def evidence(self, prior: Linearization, own: Array) -> Evidence:
        noise, dof, data = math.exp(own[0]), self._dof, self.data
        value, gradient, curvature = gaussian_evidence(
            prior, data.means, noise / data.counts, learn_noise=True
        )
        gradient[-1] += 0.5 * (self._squares / noise - dof)
        curvature[-1, -1] += 0.25 * (self._squares / noise + dof)
        return Evidence(value - 0.5 * (self._squares / noise + dof * own[0]), gradient, curvature)


def pooled_log_noise(squares: float, dof: int) -> float:
    return math.log(max(squares / dof, NOISE_FLOOR) if dof else 0.2)
