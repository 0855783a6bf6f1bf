"""What the level-set criteria share: the threshold, the measure's weight, noise, and tiny values."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from adabatch._checks import number
from adabatch._device import called
from adabatch.core.posterior import condition
from adabatch.models.base import SiteGP
from adabatch.models.interop.model import GaussianModel
from adabatch.models.likelihoods.noise import KnownNoise, NoiseVariance
from adabatch.models.linked import LinkedGP
from adabatch.models.surrogate import Surrogate

Weight = Callable[[Tensor], Any] | None


def from_log(log_value: Tensor) -> Tensor:
    """`exp`, except that far below any value that matters it falls slowly and never reaches zero.

    Points then keep their order, and a gradient, where the true value would underflow.
    """
    floor = math.log(torch.finfo(log_value.dtype).tiny) / 3
    return log_value.clamp_min(floor).exp() / (1 + (floor - log_value).clamp_min(0))


def as_surrogate(model: Model) -> Surrogate | None:
    """The quick interface of one of our models."""
    return model.surrogate() if isinstance(model, SiteGP) else model if isinstance(model, Surrogate) else None


def replicate_noise(
    model: Model, noise_variance: NoiseVariance, threshold: float
) -> Callable[[Tensor], Tensor]:
    """A function from `... x q x d` points to the `... x q` look-ahead variance of one replicate."""
    if noise_variance is not None:
        given = (
            noise_variance
            if callable(noise_variance)
            else number(noise_variance, "noise_variance", at_least=0)
        )
        if not isinstance(model, LinkedGP):
            return KnownNoise(given)
        # On the latent scale, by the link's slope at the threshold.
        latent = model.surrogate()
        below, above = latent.output(latent.latent(threshold) + np.array([-1e-4, 1e-4]))
        return KnownNoise(given, max(float((above - below) / 2e-4) ** 2, 1e-200))
    if not isinstance(model, SiteGP | GaussianModel) and any(
        isinstance(module, FixedNoiseGaussianLikelihood) for module in model.modules()
    ):
        raise ValueError(
            "noise_variance is needed: a model with fixed noise knows the variance of its training "
            "targets, but not that of one replicate."
        )
    return _ModelNoise(model)


class _ModelNoise:
    def __init__(self, model: Model) -> None:
        self.model = model

    def __call__(self, X: Tensor) -> Tensor:
        model: Any = as_surrogate(self.model) or self.model
        if isinstance(model, GaussianModel):
            return model.look_ahead_noise(X)
        noisy, latent = (model.posterior(X, observation_noise=flag).variance for flag in (True, False))
        return (noisy - latent).squeeze(-1).clamp_min(0)


class LevelSetAcquisition(AcquisitionFunction):
    """A criterion for the contour `f = threshold` of a single-output model."""

    def __init__(
        self, model: Model, threshold: float = 0.0, weight: Weight = None, X_pending: Tensor | None = None
    ) -> None:
        """
        Args:
            model: Any fitted single-output BoTorch model.
            threshold: The level, in the outputs' units.
            weight: The measure's density `μ`, from `n x d` points to `n` values.
            X_pending: `p x d` points whose outputs are still to come.
        """
        super().__init__(model)
        if model.num_outputs != 1:
            raise ValueError(f"model has {model.num_outputs} outputs: a level set needs exactly one.")
        if weight is not None and not callable(weight):
            raise TypeError(f"weight must be a function of the points, not {weight!r}.")
        self.threshold = number(threshold, "threshold")
        self.weight = weight
        self.set_X_pending(X_pending)

    @property
    def level(self) -> float:
        """The threshold on the scale of `marginals`: the latent one, if the model has a link."""
        model = self.model
        return (
            float(model.surrogate().latent(self.threshold)) if isinstance(model, LinkedGP) else self.threshold
        )

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `batch` means and standard deviations of `f` at `batch x d` points.

        `f` is taken as known at pending points, so that a candidate keeps away from them.
        """
        if self.X_pending is not None and len(self.X_pending):
            return self._marginals_after(self.X_pending[..., : X.shape[-1]].to(X), X)
        if (surrogate := as_surrogate(self.model)) is not None:
            prediction = surrogate.predict(X.to(surrogate.sites).unsqueeze(-2))
            return prediction.mean.squeeze(-1), prediction.sd.squeeze(-1)
        posterior: Any = self.model.posterior(X.unsqueeze(-2))
        variance = posterior.variance[..., 0, 0]
        return posterior.mean[..., 0, 0], variance.clamp_min(torch.finfo(variance.dtype).tiny ** 0.25).sqrt()

    def _marginals_after(self, pending: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        points = torch.cat([pending.expand(*X.shape[:-1], -1, -1), X.unsqueeze(-2)], -2)
        if (surrogate := as_surrogate(self.model)) is not None:
            mean, covariance = surrogate.moments(points.to(surrogate.sites))
        else:
            posterior: Any = self.model.posterior(points)
            if not hasattr(posterior, "distribution"):
                raise UnsupportedError("Pending points need a Gaussian posterior, so no Log transform.")
            mean, covariance = posterior.mean[..., 0], posterior.distribution.covariance_matrix
        variances = covariance.diagonal(dim1=-2, dim2=-1)
        jitter = torch.finfo(mean.dtype).eps ** 0.5 * variances
        gain = condition(covariance[..., :-1, :-1], jitter[..., :-1], covariance[..., :-1, -1:])
        left = (variances[..., -1] - gain.square().sum((-2, -1))).clamp_min(0)
        return mean[..., -1], (left + jitter[..., -1]).sqrt()

    def density(self, X: Tensor) -> Tensor:
        """`μ` at `batch x d` points, kept just above zero."""
        if self.weight is None:
            return X.new_ones(X.shape[:-1])
        values = called(self.weight, X.reshape(-1, X.shape[-1])).reshape(X.shape[:-1])
        return values.clamp_min(torch.finfo(X.dtype).tiny ** 0.5)


class PointwiseAcquisition(LevelSetAcquisition):
    """A criterion of one point, which needs only the posterior's marginal there."""

    @abstractmethod
    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        """The criterion at `batch x d` points, or its logarithm if `logarithmic`."""

    logarithmic = True

    def gap(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        """`|m|`, with its corner rounded as far as the precision of `X` needs: line searches fail on it."""
        return torch.hypot(mean - self.level, 10 * torch.finfo(X.dtype).eps ** 0.5 * sd)

    def forward(self, X: Tensor) -> Tensor:
        """The `batch` values at `batch x 1 x d` points."""
        points = single_points(X)
        utility = self.utility(points, *self.marginals(points))
        return from_log(utility) if self.logarithmic else utility


def single_points(X: Tensor) -> Tensor:
    """`batch x 1 x d` as `batch x d`. As in BoTorch, `1 x d` is a batch of one."""
    if X.ndim < 2 or X.shape[-2] != 1:
        raise ValueError(f"X has shape {tuple(X.shape)}: this criterion takes batch x 1 x d (q = 1).")
    return X if X.ndim == 2 else X.squeeze(-2)
