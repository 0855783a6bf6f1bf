"""A BoTorch model's posterior of one latent function, in the shapes that the criteria take.

An ensemble's members come first, so that its tensors broadcast with those of the points alone.
"""

from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import BernoulliLikelihood, FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.likelihoods.gaussian_likelihood import _GaussianLikelihoodBase
from torch import Tensor

from adabatch._checks import number, real_array
from adabatch.core.criteria import probit_noise
from adabatch.models.base import SiteGP
from adabatch.models.interop.model import GaussianModel
from adabatch.models.likelihoods.noise import KnownNoise, NoiseVariance
from adabatch.models.linked import LinkedGP
from adabatch.models.surrogate import Surrogate


class UnsupportedModelError(UnsupportedError, ValueError):
    """The model lacks something that the criterion needs."""


class Reading:
    """Of a model under a transform, for one use."""

    def __init__(self, model: Model, transform: PosteriorTransform | None) -> None:
        self._model, self._transform = model, transform
        self.is_ensemble = is_ensemble(model)
        quick = model.surrogate() if isinstance(model, SiteGP) else model
        self._surrogate = quick if isinstance(quick, Surrogate) and transform is None else None
        self._linked = self._surrogate if isinstance(model, LinkedGP) else None

    @property
    def batch_shape(self) -> torch.Size:
        """Without an ensemble's members."""
        try:
            return self._model.batch_shape[: -1 if self.is_ensemble else None]
        except NotImplementedError:
            return torch.Size()

    def level(self, threshold: float) -> float:
        """On the scale of the `marginals`: the latent one, if the model has a link."""
        return threshold if self._linked is None else float(self._linked.latent(threshold))

    def _posterior(self, X: Tensor, noisy: bool = False) -> Any:
        posterior: Any = self._model.posterior(
            X, observation_noise=noisy, posterior_transform=self._transform
        )
        if not hasattr(posterior, "variance"):
            raise UnsupportedModelError(
                f"A {type(posterior).__name__} has no variance, which a criterion needs."
            )
        return posterior

    def _members_first(self, values: Tensor, own: int) -> Tensor:
        """BoTorch has them just before a posterior's `own` last dimensions."""
        return values.movedim(-own - 1, 0) if self.is_ensemble else values

    def _one_output(self, values: Tensor) -> Tensor:
        if values.shape[-1] != 1:
            raise UnsupportedModelError(
                f"posterior_transform leaves {values.shape[-1]} outputs: it must leave one."
            )
        return self._members_first(values[..., 0], 1)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x q` means and variances at `... x q x d` points."""
        if self._surrogate is not None:
            at = self._surrogate.predict(X.to(self._surrogate.sites))
            return at.mean, at.variance
        posterior = self._posterior(X)
        variance = self._one_output(posterior.variance)
        return self._one_output(posterior.mean), variance.clamp_min(torch.finfo(variance.dtype).tiny ** 0.25)

    def moments(self, X: Tensor, purpose: str) -> tuple[Tensor, Tensor]:
        """The means, and the `... x q x q` covariances. `purpose` is what needs them, for an error."""
        if self._surrogate is not None:
            return self._surrogate.moments(X.to(self._surrogate.sites))
        posterior = self._posterior(X)
        if not isinstance(getattr(posterior, "distribution", None), MultivariateNormal):
            raise UnsupportedModelError(
                f"{purpose} a Gaussian posterior, not a {type(posterior).__name__}. In place of a Log "
                "transform, fit the outputs' logarithms."
            )
        return self._one_output(posterior.mean), self._members_first(
            posterior.distribution.covariance_matrix, 2
        )

    def with_references(self, X: Tensor, references: Tensor, purpose: str) -> tuple[Tensor, ...]:
        """For `b x batch_shape x q x d` points and `n x d` references.

        Returns:
            The references' `1 x batch_shape x n` means and variances; and the points' means, their
            `... x q x q` covariances, and their `... x q x n` covariances with the references.
        """
        (b, q), own = (len(X), X.shape[-2]), X.ndim - 3
        # One joint posterior for all batches costs far less than one with the references for each.
        flat, references = X.movedim(0, -3).flatten(-3, -2), references.expand(*X.shape[1:-2], -1, -1)
        if (surrogate := self._surrogate) is not None:
            targets, sources = (surrogate.predict(x.to(surrogate.sites)) for x in (references, flat))
            mean, at_targets, across = (
                sources.mean,
                (targets.mean, targets.variance),
                surrogate.covariance(sources, targets),
            )
            among = surrogate.covariance(sources, sources) if q > 1 else torch.diag_embed(sources.variance)
        else:
            means, joint = self.moments(torch.cat([flat, references], -2), purpose)
            variance = joint.diagonal(dim1=-2, dim2=-1)[..., b * q :]
            at_targets = means[..., b * q :], variance.clamp_min(torch.finfo(joint.dtype).tiny ** 0.25)
            mean, among, across = (
                means[..., : b * q],
                joint[..., : b * q, : b * q],
                joint[..., : b * q, b * q :],
            )
        within = among.unflatten(-1, (b, q)).unflatten(-3, (b, q)).diagonal(dim1=-4, dim2=-2)
        first = mean.ndim - 1 - own
        return (
            *(part.unsqueeze(first) for part in at_targets),
            mean.unflatten(-1, (b, q)).movedim(-2, first),
            within.movedim(-1, first),
            across.unflatten(-2, (b, q)).movedim(-3, first),
        )

    @property
    def is_probit(self) -> bool:
        """Whether an output is 1 with the chance `Φ(f)`."""
        bare = self._transform is None and getattr(self._model, "outcome_transform", None) is None
        return bare and isinstance(getattr(self._model, "likelihood", None), BernoulliLikelihood)

    def refuse_unknown_noise(self) -> None:
        if isinstance(self._model, SiteGP | GaussianModel) or self.is_probit:
            return
        for part in (module for module in self._model.modules() if isinstance(module, Likelihood)):
            if isinstance(part, FixedNoiseGaussianLikelihood):
                raise UnsupportedModelError(
                    "noise_variance is needed: a model with fixed noise knows the variance of its training "
                    "targets, but not that of one replicate."
                )
            if not isinstance(part, _GaussianLikelihoodBase) and not hasattr(part, "likelihoods"):
                raise UnsupportedModelError(
                    f"noise_variance is needed: a {type(part).__name__} has none on the scale of the "
                    "posterior."
                )

    def noise(
        self, given: NoiseVariance, threshold: float, X: Tensor, mean: Tensor, variance: Tensor
    ) -> Tensor:
        """The `... x q` variance of a Gaussian output that would teach as much as one replicate does."""
        if given is not None:
            return KnownNoise(given, self._squared_slope(threshold))(X.to(mean))
        if self._surrogate is not None:
            return self._surrogate.look_ahead_noise(X.to(mean))
        if isinstance(self._model, GaussianModel) and self._transform is None:
            return self._model.look_ahead_noise(X)
        if self.is_probit:
            return probit_noise(mean, variance)
        noisy, latent = (self._one_output(self._posterior(X, flag).variance) for flag in (True, False))
        return (noisy - latent).clamp_min(0)

    def _squared_slope(self, threshold: float) -> float:
        """Of the link at the threshold, by which a variance of the outputs comes to the latent scale."""
        if self._linked is None:
            return 1.0
        below, above = self._linked.output(self.level(threshold) + np.array([-1e-4, 1e-4]))
        return max(float((above - below) / 2e-4) ** 2, 1e-200)


def checked_noise(noise_variance: NoiseVariance, reading: Reading) -> NoiseVariance:
    """A criterion's argument. `None` asks the model."""
    if noise_variance is None:
        reading.refuse_unknown_noise()
        return None
    return (
        noise_variance if callable(noise_variance) else number(noise_variance, "noise_variance", at_least=0)
    )


def as_points(points: Any, name: str) -> Tensor:
    """An `n x d` tensor."""
    found: Tensor = points if isinstance(points, Tensor) else torch.from_numpy(real_array(points, name))
    if found.ndim != 2 or not len(found):
        raise ValueError(f"{name} has shape {tuple(found.shape)}: expected (m, d).")
    return found
