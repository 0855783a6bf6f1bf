"""The exact GP on replicate means."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.mlls import AddedLossTerm
from torch import Tensor

from adabatch._checks import flag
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
            train_X: `n x d` points; equal rows are replicates.
            train_Y: `n x 1` outputs.
            noise_variance: Of one replicate: `None` to learn it, a number, or a function of an
                `n x d` tensor.
            site_noise: Where the replicates rule out one common variance and are not skewed, weight
                each site by its own spread. It has no effect on known noise.
            options: `bounds`, `kernel`, `mean` and `prior`, as `SiteGP` describes them.
        """
        super().__init__(train_X, train_Y, noise_variance, **options)
        self.site_noise = flag(site_noise, "site_noise")

    def _add_parameters(self) -> None:
        self.register_buffer("prior_dof", torch.tensor(NO_DISPERSION, dtype=torch.float64))
        self.register_added_loss_term("within_sites")
        if self._known_noise is None:
            self.likelihood.raw_noise.data.fill_(pooled_log_noise(*self._within_sites()))

    @property
    def _log_noise(self) -> LogParameter:
        return LogParameter(self.likelihood.noise_covar, "noise")

    def _within_sites(self) -> tuple[float, int]:
        """The standardised sum of squares about the sites' means, and its degrees of freedom."""
        design = self.design
        return design.sum_squares.sum() / self._scaling().scale ** 2, int(design.counts.sum()) - len(design)

    def _likelihood(self, data: Data) -> Gaussian:
        loud = self.design.profile.loud_variance / self._scaling().scale ** 2 if self._varying() else 0.0
        return Gaussian(data, Noise(self._noise_scale(), self._read("prior_dof"), LEAST_NOISE_SHARE * loud))

    def _fit(self, data: Data, fresh: bool) -> None:
        if not self.likelihood.raw_noise.requires_grad or (self.site_noise and self._fit_dispersion()):
            self._maximize(data, self._likelihood(data), fresh)
        else:
            common = CommonGaussian(data, Noise(self._noise_scale()), *self._within_sites())
            self._maximize(data, common, fresh, [self._log_noise])

    def _fit_dispersion(self) -> bool:
        """Whether the sites' variances differ; if so, their scale and scatter are stored."""
        # Equal outputs, common where they are discrete, would drive the scale to zero.
        chosen = self.design.profile.varied
        self._write("prior_dof", NO_DISPERSION)
        if chosen.sum() < 3:
            return False
        squares = self.design.sum_squares[chosen] / self._scaling().scale ** 2
        scale, prior_dof = fit_dispersion(squares, self.design.counts[chosen] - 1.0)
        if prior_dof >= NO_DISPERSION or self.design.profile.tails.skewed:
            return False
        self._write("prior_dof", prior_dof)
        self._log_noise.write(math.log(scale))
        return True

    def _noise_scale(self) -> Callable[[Tensor], Tensor]:
        """The typical variance of one replicate, standardised, as a function of the user's points."""
        return self._known() or KnownNoise(self.likelihood.noise.item())

    def _varying(self) -> bool:
        """Whether the learnt noise differs between sites."""
        return self._read("prior_dof") < NO_DISPERSION

    def in_words(self) -> str:
        noise = "a noise level for each site" if self._varying() else "one noise level"
        return (
            f"{super().in_words()}, with {noise if self._known_noise is None else 'the noise that was given'}"
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._known_noise is None:
            self.update_added_loss_term("within_sites", _WithinSites(self.likelihood, *self._within_sites()))
        return super().__call__(*args, **kwargs)


class _WithinSites(AddedLossTerm):
    """Makes GPyTorch's `ExactMarginalLogLikelihood` of the means that of the raw rows, up to a constant."""

    def __init__(self, likelihood: Any, squares: float, dof: int) -> None:
        self.likelihood, self.squares, self.dof = likelihood, squares, dof

    def loss(self, *_: Any) -> Tensor:
        noise = self.likelihood.noise.squeeze(-1)
        return -0.5 * (self.squares / noise + self.dof * noise.log())
