"""A GP with Student-t noise, by Laplace approximation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import StudentTLikelihood

from adabatch._checks import Array, choice, number
from adabatch.core.linalg import NOISE_FLOOR
from adabatch.design import Design
from adabatch.designs import for_each, members_of, stacked
from adabatch.models.base import SiteGP
from adabatch.models.data import Data
from adabatch.models.interop.parameters import LogParameter
from adabatch.models.likelihoods.gaussian import LOG_NOISE_RANGE
from adabatch.models.likelihoods.noise import LEAST_NOISE_SHARE, NoiseVariance
from adabatch.models.likelihoods.student_t import LOG_EXCESS_PRIOR, StudentT
from adabatch.models.priors.hyperparameters import log_scale

_LOG_EXCESS_RANGE = (math.log(0.1), math.log(200.0))
# Tails with this much ν - 2 are all but Gaussian.
_LIGHT_EXCESS = 50.0


class StudentTGP(SiteGP):
    """A GP whose site means have Student-t noise of scale `τ/√r`, so that an outlier is discounted.

    The variance of a replicate is `τ²ν/(ν-2)`; looking ahead uses `τ²(ν+1)/(ν-1)`. GPyTorch's
    `StudentTLikelihood`, as `student_t`, holds `ν` and the standardised `τ²`; a fit honours any prior
    or constraint on it.
    """

    takes_batches = True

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
            train_X: `batch x n x d` points; equal rows are replicates.
            train_Y: `batch x n x 1` outputs.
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
            torch.Size(self._batch), deg_free_constraint=above_two, noise_constraint=log_scale()
        ).double()
        self.student_t.raw_deg_free.data.fill_(LOG_EXCESS_PRIOR[0])
        self.student_t.raw_noise.data.copy_(torch.as_tensor(self._typical_log_scale())[..., None])
        self.student_t.raw_noise.requires_grad_(self._known_noise is None)
        self.likelihood.raw_noise.requires_grad_(False)

    def _summarize_all(self, design: Any) -> Any:
        summaries, spreads, factors = zip(*map(self._robust, members_of(design)), strict=True)
        self._uses_spread = np.reshape(spreads, self._batch)
        self._tail_factor = np.reshape(factors, self._batch)
        return stacked(summaries, self._batch)

    def _robust(self, design: Design) -> tuple[Design, bool, float]:
        """A member's summaries, whether its sites' scales follow their spreads, and its tail factor."""
        if self.fit_to == "means" or not self._may_be_heavy:
            return design, False, 1.0
        tails = design.profile.tails
        summaries, factor = tails.robust_summaries()
        if tails.skewed:
            return summaries, False, factor
        summaries = self._summarize(summaries)
        least = LEAST_NOISE_SHARE * summaries.profile.loud_variance * (summaries.counts - 1)
        return replace(summaries, sum_squares=np.maximum(summaries.sum_squares, least)), True, factor

    def in_words(self) -> str:
        return f"{super().in_words()}, with heavy-tailed noise"

    def _typical_log_scale(self) -> Array:
        """A start for `log τ²` that one outlier cannot move."""

        def typical_sd(design: Design) -> float:
            sds = design.sds[design.counts > 1]
            return float(np.median(sds)) if len(sds) else math.nan

        variances = for_each(self.design, typical_sd) ** 2 / self._variance_unit
        return np.log(np.where(np.isnan(variances), 0.05, np.maximum(variances, 1e-4)))

    @property
    def _own(self) -> tuple[LogParameter, LogParameter]:
        held = (
            self.student_t.to(self.bounds)
            if self.student_t.raw_noise.dtype != self.bounds.dtype
            else self.student_t
        )
        return LogParameter(held, "noise"), LogParameter(held, "deg_free", 2.0)

    def _likelihood(self, data: Data) -> StudentT:
        own = np.stack([parameter.read() for parameter in self._own], -1)
        return StudentT(data, own, self._known(), self._uses_spread, self._tail_factor)

    def _fit(self, data: Data, fresh: Any) -> None:
        likelihood = self._likelihood(data)
        likelihood.weak_prior = not self._own[1].priors
        start = likelihood.start
        start[..., 0] = np.where((self.design.counts > 1).any(-1), self._typical_log_scale(), start[..., 0])
        limits = likelihood.limits = np.tile([LOG_NOISE_RANGE, _LOG_EXCESS_RANGE], (*self._batch, 1, 1))
        if self.fit_to == "replicates" and self._may_be_heavy:
            loud = for_each(self._summaries, lambda own: own.profile.loud_variance)
            least = loud * LEAST_NOISE_SHARE / self._variance_unit
            # Under skewed noise the far outputs belong to the mean, so the tails must stay light.
            skewed = ~self._uses_spread
            limits[..., 0, 0] = np.log(np.maximum(np.where(skewed, 8 * least, least), NOISE_FLOOR))
            limits[..., 1, 0] = np.where(skewed, math.log(_LIGHT_EXCESS), _LOG_EXCESS_RANGE[0])
        self._maximize(data, likelihood, fresh, self._own)
