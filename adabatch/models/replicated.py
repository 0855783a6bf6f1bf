"""The exact GP on replicate means."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.mlls import AddedLossTerm
from torch import Tensor

from adabatch._checks import Array, flag
from adabatch.core.tensors import each_like, like
from adabatch.design import Design
from adabatch.designs import for_each, members_of
from adabatch.models.base import SiteGP
from adabatch.models.data import Data
from adabatch.models.interop.parameters import LogParameter
from adabatch.models.likelihoods.gaussian import CommonGaussian, Gaussian, pooled_log_noise
from adabatch.models.likelihoods.noise import (
    LEAST_NOISE_SHARE,
    NO_DISPERSION,
    KnownNoise,
    Noise,
    NoiseVariance,
    fit_dispersion,
)


class ReplicatedGP(SiteGP):
    """An exact GP with Gaussian noise, at the cost of its sites rather than of its rows.

    Its posterior and its marginal likelihood equal those of the GP on all the raw rows.

    Example:
        >>> model = ReplicatedGP(train_X, train_Y, noise_variance=1.0).fit()
    """

    takes_batches = True
    prior_dof: Tensor
    register_added_loss_term: Callable[[str], None]
    update_added_loss_term: Callable[[str, AddedLossTerm], None]

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        noise_variance: NoiseVariance = None,
        *,
        site_noise: bool = False,
        **options: Any,
    ) -> None:
        """Pool the rows into sites. Call `fit` next.

        Args:
            train_X: `batch x n x d` points; equal rows are replicates.
            train_Y: `batch x n x 1` outputs.
            noise_variance: Of one replicate: `None` to learn it, a number, or a function of an
                `n x d` tensor.
            site_noise: Where the replicates rule out one common variance and are not skewed, weight
                each site by its own spread. It has no effect on known noise.
            options: `bounds`, `kernel`, `mean` and `prior`, as `SiteGP` describes them.
        """
        super().__init__(train_X, train_Y, noise_variance, **options)
        self.site_noise = flag(site_noise, "site_noise")

    def _add_parameters(self) -> None:
        self.register_buffer("prior_dof", torch.full(self._batch, NO_DISPERSION, dtype=torch.float64))
        self.register_added_loss_term("within_sites")
        if self._known_noise is None:
            raw = self.likelihood.raw_noise.data
            raw.copy_(torch.as_tensor(pooled_log_noise(*self._within_sites()))[..., None])

    def _summarize_all(self, design: Any) -> Any:
        """Known noise needs nothing of the spreads."""
        return super()._summarize_all(design) if self.learns_noise else design

    @property
    def _log_noise(self) -> LogParameter:
        return LogParameter(self.likelihood.noise_covar, "noise")

    def _within_sites(self) -> tuple[Any, Any]:
        """The standardised sum of squares about the sites' means, and its degrees of freedom."""
        design = self.design
        return design.sum_squares.sum(-1) / self._variance_unit, design.counts.sum(-1) - self._sizes

    def _likelihood(self, data: Data) -> Gaussian:
        if not np.any(varying := self._varying()):
            return Gaussian(data, Noise(self._noise_scale()))
        loud = for_each(self.design, lambda own: own.profile.loud_variance) * varying / self._variance_unit
        prior_dof, least = each_like([self._read("prior_dof"), LEAST_NOISE_SHARE * loud], self.bounds)
        return Gaussian(data, Noise(self._noise_scale(), prior_dof, least))

    def _fit(self, data: Data, fresh: Any) -> None:
        if not self.likelihood.raw_noise.requires_grad:
            return self._maximize(data, self._likelihood(data), fresh)
        held = self._fit_dispersion() if self.site_noise else np.nan
        if not np.isnan(held).any():
            return self._maximize(data, self._likelihood(data), fresh)
        noise = Noise(self._noise_scale()) if np.isnan(held).all() else self._likelihood(data).noise
        self._maximize(
            data, CommonGaussian(data, noise, *self._within_sites(), held), fresh, [self._log_noise]
        )

    def _fit_dispersion(self) -> Array:
        """Where the sites' variances differ, store their scale and scatter. Returns the log scale, or NaN."""
        units = np.ravel(self._variance_unit)
        found = np.array([_dispersion(*pair) for pair in zip(members_of(self.design), units, strict=True)])
        log_scale, prior_dof = found.T.reshape(2, *self._batch)
        self._write("prior_dof", prior_dof)
        if not np.isnan(log_scale).all():
            self._log_noise.write(np.where(np.isnan(log_scale), self._log_noise.read(), log_scale))
        return log_scale

    def _noise_scale(self) -> Callable[[Tensor], Tensor]:
        """The typical variance of one replicate, standardised, as a function of the user's points."""
        return self._known() or KnownNoise(self.likelihood.noise.detach().clone())

    def _varying(self) -> Any:
        """For each member, whether the learnt noise differs between sites."""
        return self.learns_noise and np.less(self._read("prior_dof"), NO_DISPERSION)

    def in_words(self) -> str:
        noise = "a noise level for each site" if np.any(self._varying()) else "one noise level"
        return (
            f"{super().in_words()}, with {noise if self._known_noise is None else 'the noise that was given'}"
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._known_noise is None:
            self.update_added_loss_term("within_sites", _WithinSites(self.likelihood, *self._within_sites()))
        return super().__call__(*args, **kwargs)


def _dispersion(design: Design, unit: float) -> tuple[float, float]:
    """The log scale of the sites' variances in that unit, and their `prior_dof`; NaN unless they differ."""
    # Equal outputs, common where they are discrete, would drive the scale to zero.
    chosen = design.profile.varied
    if chosen.sum() >= 3:
        scale, prior_dof = fit_dispersion(design.sum_squares[chosen] / unit, design.counts[chosen] - 1.0)
        if prior_dof < NO_DISPERSION and not design.profile.tails.skewed:
            return math.log(scale), prior_dof
    return math.nan, NO_DISPERSION


class _WithinSites(AddedLossTerm):
    """Makes GPyTorch's `ExactMarginalLogLikelihood` of the means that of the raw rows, up to a constant."""

    def __init__(self, likelihood: Any, squares: Any, dof: Any) -> None:
        self.likelihood, self.squares, self.dof = likelihood, squares, dof

    def loss(self, *_: Any) -> Tensor:
        noise = self.likelihood.noise.squeeze(-1)
        return -0.5 * (like(self.squares, noise) / noise + like(self.dof, noise) * noise.log())
