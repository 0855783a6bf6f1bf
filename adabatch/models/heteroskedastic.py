"""A GP whose noise variance is a second, smooth function of the inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.means import ConstantMean
from torch import Tensor

from adabatch.core.kernels import Prior
from adabatch.core.linalg import NOISE_FLOOR, factorize, solve
from adabatch.core.posterior import Scaling
from adabatch.core.tensors import like, to_numpy
from adabatch.models.base import SiteGP
from adabatch.models.data import Data
from adabatch.models.inference.optimizer import fit
from adabatch.models.likelihoods.gaussian import Gaussian
from adabatch.models.likelihoods.noise import NO_DISPERSION, Noise, fit_dispersion
from adabatch.models.priors.hyperparameters import StationaryVector, stationary_kernel
from adabatch.models.priors.lengthscales import Independent
from adabatch.models.replicated import ReplicatedGP

# The log evidence by which a varying surface must beat a constant.
_LEAST_GAIN = 2.0
_ENOUGH_REPLICATES = 5
# A site's variance is taken as at least this share of the pooled one, as zero has no logarithm.
_LEAST_SHARE = 1e-5
# Under skewed noise a quiet site may only have missed the long tail, so it is trusted less.
_LEAST_SHARE_IF_SKEWED = 0.1
# Its spread is then set against that of its neighbours: between so many, with about these degrees of freedom.
# They were set on the ratios of `benchmarks/measures.py`, and on the skewed kinds of `benchmarks/kinds.py`.
_NEIGHBOURS, _POOLED_DOF = (4, 16), 120


class HeteroskedasticGP(ReplicatedGP):
    """Learns the log noise variance as a GP, from each site's spread about the fitted mean.

    A site counts by its degrees of freedom, so one with a single replicate still informs the surface.
    Where the data show no variation the noise is constant, and known noise is used as given. It takes
    the arguments of `ReplicatedGP`; `noise_variance(X)` gives the surface.
    """

    takes_batches = False
    noise_weights: Tensor
    _per_site = ("noise_weights",)

    def _add_parameters(self) -> None:
        super()._add_parameters()
        self.noise_mean = ConstantMean()
        self.noise_kernel = stationary_kernel(2.5, self.dimension, Independent)
        self._noise_vector = StationaryVector(self.noise_mean, self.noise_kernel)
        # One weight for each site at the last fit, 0 if it was left out; none while the noise is constant.
        self.register_buffer("noise_weights", torch.zeros(0, dtype=torch.float64))
        self.register_load_state_dict_post_hook(HeteroskedasticGP._refit_if_lacking)

    def _refit_if_lacking(self, _: object) -> None:
        """A surface cannot do without any of its sites."""
        lacking, self._lacks_sites = self._lacks_sites, False
        if lacking:
            self.fit()

    def in_words(self) -> str:
        varies = f"{SiteGP.in_words(self)}, with noise that varies over the inputs"
        return varies if len(self.noise_weights) else super().in_words()

    def _varying(self) -> Any:
        return bool(len(self.noise_weights)) or super()._varying()

    def _noise_scale(self) -> Callable[[Tensor], Tensor]:
        if not len(self.noise_weights):
            return super()._noise_scale()
        scaling = self._scaling()
        anchors = scaling.cube.unit(like(self.design.sites[: len(self.noise_weights)], self.bounds))
        fitted = self.noise_weights != 0
        return _Surface(self._noise_vector.prior(), scaling, anchors[fitted], self.noise_weights[fitted])

    def _fit(self, data: Data, fresh: Any) -> None:
        if not self.likelihood.raw_noise.requires_grad:
            return super()._fit(data, fresh)
        varying = bool(len(self.noise_weights))
        if not varying:
            super()._fit(data, fresh)
        # Sites with few replicates owe their spread to the mean's fit, so the two fits take turns.
        for _ in range(1 if varying or np.median(self.design.counts) >= _ENOUGH_REPLICATES else 3):
            if not self._fit_surface(data):
                self.noise_weights = self.noise_weights[:0]
                self._write("prior_dof", NO_DISPERSION)
                return super()._fit(data, fresh=False)
            self._maximize(data, self._likelihood(data), fresh and varying)

    def _spread_about_fit(self, data: Data, least_share: float) -> tuple[Tensor, Tensor]:
        """Each site's sum of squares and degrees of freedom; about the fit, if its replicates are few."""
        solution = self.surrogate().solution
        noise = solution.noise + NOISE_FLOOR
        leverage = 1 - noise * solution.factor.inverse_diagonal()
        # Where replicates measure the noise well, a residual would only pass misfit off as noise.
        few = data.counts < _ENOUGH_REPLICATES
        dof = (data.counts - torch.where(few, leverage, 1.0)).clamp_min(1e-3)
        squares = data.sum_squares + few * data.counts * (noise * solution.weights).square()
        least = (least_share * squares.sum() / dof.sum()).clamp_min(NOISE_FLOOR)
        credit = self.design.profile.tie_squares / self._scaling().scale ** 2
        return torch.maximum(squares, least * dof + credit * few * dof / (dof + 1)), dof

    def _fit_surface(self, data: Data) -> bool:
        """Fit the surface by Fisher scoring, and say whether it beats a constant."""
        skewed = self.design.profile.tails.skewed
        squares, dof = self._spread_about_fit(data, _LEAST_SHARE_IF_SKEWED if skewed else _LEAST_SHARE)
        if skewed:
            overdispersion = _overdispersion(data.unit, squares, dof)
            squares, dof = squares / overdispersion, dof / overdispersion
        vector, warm = self._noise_vector, bool(len(self.noise_weights))
        values, prior_dof = vector.read(), NO_DISPERSION if skewed else self._read("prior_dof")
        if warm:
            surface = self._noise_scale()(data.sites).log()
        else:
            # Start from each site's own log variance, less its bias, and smooth that.
            half = dof.clamp_min(1) / 2
            surface, prior_dof = (squares / dof).log() + half.log() - half.digamma(), NO_DISPERSION
            values = vector.fresh()
            values[-1] = ((surface * dof).sum() / dof.sum()).item()

        for turn in range(1 if warm else 3):
            targets, noise = _working_response(surface, squares, dof, prior_dof)
            if not warm and turn == 0:
                targets, noise = surface, torch.polygamma(1, half) + 0.1
            likelihood = _LogVariances(data, targets, noise)
            values, _, evidence = fit(vector, data.unit, likelihood, values, self.patience.tolerance)
            level = (targets / noise).sum() / noise.reciprocal().sum()
            constant = -0.5 * ((targets - level).square() / noise + noise.log()).sum().item()
            prior = vector.linearize(values, data.unit)
            factor = factorize(prior.covariance, noise)
            for _ in range(4):
                weights = solve(factor, targets - prior.mean)
                surface = torch.addmv(prior.mean, prior.covariance, weights)
                if not warm and turn == 0:
                    break
                targets = _working_response(surface, squares, dof, prior_dof)[0]
            if not skewed:
                prior_dof = fit_dispersion(to_numpy(squares / surface.exp()), to_numpy(dof))[1]

        vector.write(values)
        self.noise_weights = weights
        self._write("prior_dof", prior_dof)
        return evidence > constant + _LEAST_GAIN


def _overdispersion(unit: Tensor, squares: Tensor, dof: Tensor) -> Tensor:
    """By Pearson's statistic, how much more than normal noise allows the variances stray from those nearby.

    Unless that is allowed for, the surface follows each draw from a long tail, and the fit discounts it.
    """
    count = int((_POOLED_DOF / dof.median()).clamp(*_NEIGHBOURS))
    near = torch.cdist(unit, unit).topk(min(count, len(dof)), largest=False).indices
    pooled = dof[near].sum(1)
    ratios = squares / dof * pooled / squares[near].sum(1)
    return (dof / 2 * (ratios - 1).square() / (1 - dof / pooled).clamp_min(1e-9)).mean().clamp_min(1)


class _LogVariances(Gaussian):
    """A working response. Unlike a mean, the noise's surface may well be flat."""

    def __init__(self, data: Data, targets: Tensor, noise: Tensor) -> None:
        super().__init__(data._replace(counts=torch.ones_like(noise), means=targets), Noise(lambda _: noise))

    def signal_range(self, sites: Any) -> tuple[Any, float]:
        return 0.01, super().signal_range(sites)[1]


def _working_response(
    surface: Tensor, squares: Tensor, dof: Tensor, prior_dof: float
) -> tuple[Tensor, Tensor]:
    """Gaussian targets and variances that match the likelihood of the log scale near `surface`."""
    slope = 0.5 * ((prior_dof + dof) * squares / (prior_dof * surface.exp() + squares) - dof)
    variance = 2 * (prior_dof + dof + 2) / (prior_dof * dof)
    return surface + (slope * variance).clamp(max=8.0), variance


@dataclass(frozen=True)
class _Surface:
    """The fitted noise scale at `... x n x d` points in the user's units."""

    prior: Prior
    scaling: Scaling
    anchors: Tensor
    weights: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        unit = self.scaling.cube.unit(X)
        return (self.prior.mean(unit) + self.prior.covariance(unit, self.anchors) @ self.weights).exp()
