"""Student-t noise, by Laplace approximation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.evidence import Evidence, Linearization
from adabatch.core.kernels import Prior
from adabatch.core.laplace import SiteTerms, find_mode, laplace_evidence
from adabatch.core.linalg import NOISE_FLOOR
from adabatch.core.posterior import Cholesky
from adabatch.core.tensors import choose, each_like
from adabatch.models.data import Data
from adabatch.models.likelihoods.base import Likelihood, Solution
from adabatch.models.likelihoods.noise import KnownNoise, Noise
from adabatch.models.solvers.dense import Solver

#: A weak Gaussian prior on log(ν - 2). A few dozen sites say little about the tails.
LOG_EXCESS_PRIOR = (math.log(4.0), 1.5)


class StudentT(Likelihood):
    """Its hyperparameters are `log τ²` and `log(ν - 2)`. A `known` variance takes the place of the first.

    Args:
        uses_spread: For each member, whether a site's scale also follows the spread of its own replicates.
    """

    #: Whether `LOG_EXCESS_PRIOR` counts.
    weak_prior = True

    def __init__(
        self, data: Data, start: Array, known: KnownNoise | None, uses_spread: Any, tail_factor: Any
    ) -> None:
        self.start, self._data, self._known = start, data, known
        spread, self._tail_factor = each_like([uses_spread, tail_factor], data.counts)
        self._squares = data.sum_squares * spread
        self._dof = choose(spread > 0, data.counts, data.counts.clamp_max(1))
        self._mode: Tensor | None = None

    def restart(self) -> None:
        self._mode = None

    def _noise(self, own: Array) -> Noise:
        """A Student-t is a Gaussian whose variance is inverse-gamma."""
        scale, excess = each_like(np.moveaxis(np.exp(own), -1, 0), self._data.counts)
        nu = 2 + excess
        inflation = (nu + 1) / (nu - 1)
        if self._known is None:
            return Noise(KnownNoise(scale), nu, 0.0, inflation, self._tail_factor)
        return Noise(replace(self._known, unit=self._known.unit * nu / (nu - 2)), nu, 0.0, inflation)

    def _terms(self, noise: Noise) -> SiteTerms:
        data, nu = self._data, noise.prior_dof
        spread = nu * (noise.scale(data.sites) + NOISE_FLOOR * data.counts.clamp_min(1))
        return SiteTerms(data.means, data.counts, self._squares, self._dof, spread, nu)

    def evidence(self, prior: Linearization, own: Array) -> Evidence:
        terms = self._terms(self._noise(own))
        (value, gradient, curvature), self._mode = laplace_evidence(prior, terms, self._mode)
        # From (log ντ², ν) to (log τ², log(ν - 2)). With a known variance, ντ² is proportional to ν - 2.
        log_excess = own[..., 1]
        excess = np.exp(log_excess)
        jacobian = np.zeros_like(curvature) + np.eye(gradient.shape[-1])
        jacobian[..., -2, -2] = 0 if self._known else 1
        jacobian[..., -2, -1] = 1 if self._known else excess / (2 + excess)
        jacobian[..., -1, -1] = excess
        gradient = (gradient[..., None, :] @ jacobian)[..., 0, :]
        curvature = jacobian.mT @ curvature @ jacobian
        center, sd = LOG_EXCESS_PRIOR if self.weak_prior else (0.0, math.inf)
        gradient[..., -1] -= (log_excess - center) / sd**2
        curvature[..., -1, -1] += 1 / sd**2
        return Evidence(value - 0.5 * ((log_excess - center) / sd) ** 2, gradient, curvature)

    def solve(self, prior: Prior, unit: Tensor, solver: Solver) -> Solution:
        replicate, mean = self._noise(self.start), prior.mean(unit)
        terms, parts = self._terms(replicate), solver.parts(unit)
        weights, fitted = torch.empty_like(mean), torch.empty_like(mean)
        for part in parts:
            within = unit[..., part, :]
            covariance = prior.covariance(within, within)
            weights[..., part], fitted[..., part] = find_mode(mean[..., part], covariance, terms[part])
        noise = terms.equivalent_noise(fitted)
        factor = solver.factorize(prior, unit, noise)
        if len(parts) > 1 or not isinstance(factor, Cholesky):
            # Each site enters as the Gaussian that it is at its own part's mode.
            weights = factor.solve(fitted + noise * weights - mean)
        replicate_noise = replicate.at_sites(self._data.sites, terms.dof, terms.squares)
        return Solution(weights, noise, factor, replicate_noise, replicate, gaussian=False)
