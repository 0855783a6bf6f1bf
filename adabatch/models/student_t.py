"""A GP with Student-t noise, by Laplace approximation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import StudentTLikelihood
from torch import Tensor

from adabatch._checks import Array, choice, number
from adabatch.design import Design
from adabatch.models.base import SiteGP
from adabatch.models.data import Data
from adabatch.models.inference.evidence import NOISE_FLOOR, Evidence, factorize, solve
from adabatch.models.inference.laplace import SiteTerms, find_mode, laplace_evidence
from adabatch.models.likelihoods.noise import LEAST_NOISE_SHARE, KnownNoise, Noise, NoiseVariance
from adabatch.models.priors.hyperparameters import Linearization, log_scale
from adabatch.models.replicated import LOG_NOISE_RANGE
from adabatch.models.solvers.subset import LARGE, neighbourhoods
from adabatch.models.surrogate import Solution

_LOG_EXCESS_RANGE = (math.log(0.1), math.log(200.0))
# Tails with this much ν - 2 are all but Gaussian.
_LIGHT_EXCESS = 50.0
# A weak Gaussian prior on log(ν - 2). A few dozen sites say little about the tails.
_LOG_EXCESS_PRIOR = (math.log(4.0), 1.5)


class StudentTGP(SiteGP):
    """A GP whose site means have Student-t noise of scale `τ/√r`, so that an outlier is discounted.

    The variance of a replicate is `τ²ν/(ν-2)`; looking ahead uses `τ²(ν+1)/(ν-1)`. GPyTorch's
    `StudentTLikelihood`, as `student_t`, holds `ν` and `τ²`.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        noise_variance: NoiseVariance = None,
        *,
        degrees_of_freedom: float | None = None,
        fit_to: str = "replicates",
        **options: Any,
    ) -> None:
        """Pool the rows into sites. Call `fit` next.

        Args:
            train_X: `n x d` points; equal rows are replicates.
            train_Y: `n x 1` outputs.
            noise_variance: Of one replicate (a variance, not the scale): `None` to learn it, a number,
                or a function of an `n x d` tensor.
            degrees_of_freedom: `ν`, above 2; `None` fits it.
            fit_to: `"means"` is the paper's model. With `"replicates"`, unless the noise is skewed, a
                site's scale also follows its own spread, and heavy tails give it a robust centre.
            options: `bounds`, `kernel`, `mean` and `prior`, as `SiteGP` describes them.
        """
        self.fit_to = choice(fit_to, "fit_to", ("replicates", "means"))
        nu = None if degrees_of_freedom is None else number(degrees_of_freedom, "degrees_of_freedom", above=2)
        self._may_be_heavy = nu is None or nu - 2 < _LIGHT_EXCESS
        super().__init__(train_X, train_Y, noise_variance, **options)
        if nu is not None:
            self.student_t.raw_deg_free.requires_grad_(False).fill_(math.log(nu - 2))

    def _add_parameters(self) -> None:
        above_two = GreaterThan(2, transform=torch.exp, inv_transform=torch.log)
        self.student_t = StudentTLikelihood(
            deg_free_constraint=above_two, noise_constraint=log_scale()
        ).double()
        self.student_t.raw_deg_free.data.fill_(_LOG_EXCESS_PRIOR[0])
        self.student_t.raw_noise.data.fill_(self._typical_log_scale())
        self.student_t.raw_noise.requires_grad_(self._known_noise is None)
        self.likelihood.raw_noise.requires_grad_(False)

    def _summarize(self, design: Design) -> Design:
        tails = design.profile.tails if self.fit_to == "replicates" and self._may_be_heavy else None
        self._uses_spread = tails is not None and not tails.skewed
        summaries, self._tail_factor = (design, 1.0) if tails is None else tails.robust_summaries()
        if not self._uses_spread:
            return summaries
        summaries = super()._summarize(summaries)
        least = LEAST_NOISE_SHARE * summaries.profile.loud_variance * (summaries.counts - 1)
        return replace(summaries, sum_squares=np.maximum(summaries.sum_squares, least))

    def in_words(self) -> str:
        return f"{super().in_words()}, with heavy-tailed noise"

    def _typical_log_scale(self) -> float:
        """A start for `log τ²` that one outlier cannot move."""
        sds = self.design.sds[self.design.counts > 1] / self._scaling().scale
        return math.log(max(float(np.median(sds)) ** 2, 1e-4) if len(sds) else 0.05)

    def _values(self) -> Array:
        return np.array([self.student_t.raw_noise.item(), self.student_t.raw_deg_free.item()])

    def _noise(self, values: Array) -> Noise:
        """At `values = (log τ², log(ν - 2))`. A Student-t is a Gaussian of inverse-gamma variance."""
        nu = 2 + math.exp(values[1])
        inflation = (nu + 1) / (nu - 1)
        if (known := self._known()) is None:
            return Noise(KnownNoise(math.exp(values[0])), nu, 0.0, inflation, self._tail_factor)
        return Noise(replace(known, unit=known.unit * nu / (nu - 2)), nu, 0.0, inflation)

    def _terms(self, data: Data, values: Array) -> SiteTerms:
        noise = self._noise(values)
        nu = noise.prior_dof
        spread = nu * (noise.scale(data.sites) + NOISE_FLOOR * data.counts)
        if self._uses_spread:
            return SiteTerms(data.means, data.counts, data.sum_squares, data.counts, spread, nu)
        return SiteTerms(
            data.means, data.counts, torch.zeros_like(spread), torch.ones_like(spread), spread, nu
        )

    def _evidence(self, data: Data, prior: Linearization, values: Array, mode: list[Tensor]) -> Evidence:
        terms = self._terms(data, values)
        value, gradient, curvature = laplace_evidence(prior, terms, mode)
        # From (log ντ², ν) to (log τ², log(ν - 2)). With a known variance, ντ² is proportional to ν - 2.
        excess, jacobian = terms.nu - 2, np.eye(len(gradient))
        known = self._known_noise is not None
        jacobian[-2:, -2:] = np.array([[0, 1] if known else [1, excess / terms.nu], [0, excess]])
        gradient, curvature = gradient @ jacobian, jacobian.T @ curvature @ jacobian
        center, sd = _LOG_EXCESS_PRIOR
        gradient[-1] -= (values[1] - center) / sd**2
        curvature[-1, -1] += 1 / sd**2
        return Evidence(value - 0.5 * ((values[1] - center) / sd) ** 2, gradient, curvature)

    def _fit(self, data: Data, fresh: bool) -> None:
        start, limits = self._values(), np.array([LOG_NOISE_RANGE, _LOG_EXCESS_RANGE])
        if (self.design.counts > 1).any():
            start[0] = self._typical_log_scale()
        if self.fit_to == "replicates" and self._may_be_heavy:
            least = self._summaries.profile.loud_variance * LEAST_NOISE_SHARE / self._scaling().scale ** 2
            limits[0, 0] = math.log(max(least, NOISE_FLOOR))
            if not self._uses_spread:
                # Under skewed noise the far outputs belong to the mean, so the tails must stay light.
                limits[:, 0] = math.log(max(8 * least, NOISE_FLOOR)), math.log(_LIGHT_EXCESS)
        for i, parameter in enumerate((self.student_t.raw_noise, self.student_t.raw_deg_free)):
            if not parameter.requires_grad:
                limits[i] = start[i]
        mode: list[Tensor] = []
        fitted = self._maximize(
            data, lambda prior, values: self._evidence(data, prior, values, mode), fresh, start, limits
        )
        self.student_t.raw_noise.data.fill_(fitted[0])
        self.student_t.raw_deg_free.data.fill_(fitted[1])

    def _solve(self, data: Data, mean: Tensor, covariance: Tensor) -> Solution:
        values = self._values()
        terms = self._terms(data, values)
        weights, fitted = torch.empty_like(mean), torch.empty_like(mean)
        for part in neighbourhoods(data.unit):
            weights[part], fitted[part] = find_mode(mean[part], covariance[part[:, None], part], terms[part])
        noise = terms.equivalent_noise(fitted)
        factor = factorize(covariance, noise + NOISE_FLOOR)
        if len(mean) > LARGE:
            # Each site enters as the Gaussian that it is at its own neighbourhood's mode.
            weights = solve(factor, fitted + noise * weights - mean)
        replicate = self._noise(values)
        replicate_noise = replicate.at_sites(data.sites, terms.dof, terms.squares)
        return Solution(weights, noise, factor, replicate_noise, replicate, gaussian=False)
