"""A GP with Student-t noise, by Laplace approximation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import StudentTLikelihood

from adabatch._checks import choice, number
from adabatch.design import Design
from adabatch.models.base import SiteGP
from adabatch.models.data import Data
from adabatch.models.inference.evidence import NOISE_FLOOR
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
        self.student_t.raw_deg_free.data.fill_(LOG_EXCESS_PRIOR[0])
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

    @property
    def _own(self) -> tuple[LogParameter, LogParameter]:
        held = (
            self.student_t.to(self.bounds)
            if self.student_t.raw_noise.dtype != self.bounds.dtype
            else self.student_t
        )
        return LogParameter(held, "noise"), LogParameter(held, "deg_free", 2.0)

    def _likelihood(self, data: Data) -> StudentT:
        own = np.array([parameter.read() for parameter in self._own])
        return StudentT(data, own, self._known(), self._uses_spread, self._tail_factor)

    def _fit(self, data: Data, fresh: bool) -> None:
        likelihood = self._likelihood(data)
        start, likelihood.weak_prior = likelihood.start, not self._own[1].priors
        limits = likelihood.limits = np.array([LOG_NOISE_RANGE, _LOG_EXCESS_RANGE])
        if (self.design.counts > 1).any():
            start[0] = self._typical_log_scale()
        if self.fit_to == "replicates" and self._may_be_heavy:
            least = self._summaries.profile.loud_variance * LEAST_NOISE_SHARE / self._scaling().scale ** 2
            limits[0, 0] = math.log(max(least, NOISE_FLOOR))
            if not self._uses_spread:
                # Under skewed noise the far outputs belong to the mean, so the tails must stay light.
                limits[:, 0] = math.log(max(8 * least, NOISE_FLOOR)), math.log(_LIGHT_EXCESS)
        self._maximize(data, likelihood, fresh, self._own)
