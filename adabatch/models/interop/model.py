"""A BoTorch model from nothing but a posterior's joint moments."""

from abc import abstractmethod
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from adabatch.core.posterior import condition


class Normal(MultivariateNormal):
    """Without GPyTorch's floor on the variance, which takes no account of the outputs' units."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.expand_as(self.mean).clamp_min(torch.finfo(diagonal.dtype).tiny)


class GaussianModel(Model, FantasizeMixin):
    """A single-output BoTorch model given by its joint moments, in the user's units."""

    likelihood = None

    @property
    def num_outputs(self) -> int:
        return 1

    @abstractmethod
    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x q` mean and `... x q x q` covariance of `f` at `... x q x d` points."""

    @abstractmethod
    def noise_variance(self, X: Tensor) -> Tensor:
        """The `... x q` variance of one replicate."""

    @abstractmethod
    def look_ahead_noise(self, X: Tensor) -> Tensor:
        """The `... x q` variance of a Gaussian replicate that would teach the model as much as one does."""

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior at `batch x q x d` points.

        `observation_noise` adds the variance of one replicate, or a `batch x q x 1` tensor of
        variances in the outputs' units.
        """
        mean, covariance = self.moments(X)
        if isinstance(observation_noise, Tensor):
            covariance = covariance + torch.diag_embed(observation_noise.squeeze(-1).expand_as(mean))
        elif observation_noise:
            covariance = covariance + torch.diag_embed(self.noise_variance(X))
        mean, covariance = mean.to(X), covariance.to(X).expand(*mean.shape, mean.shape[-1])
        posterior = GPyTorchPosterior(Normal(mean, DenseLinearOperator(covariance)))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any) -> Any:
        """The model after `batch x n x 1` outputs at `batch x n x d` points, each one replicate.

        `noise` gives their variances instead, in the outputs' units.
        """
        return _Conditioned(self, X, Y, self.look_ahead_noise(X) if noise is None else noise.squeeze(-1))


class _Conditioned(GaussianModel):
    """A Gaussian update of another model. Its batches and gradients follow from broadcasting."""

    def __init__(self, parent: GaussianModel, X: Tensor, Y: Tensor, noise: Tensor) -> None:
        super().__init__()
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise ValueError(f"Y has shape {tuple(Y.shape)}: expected (..., {X.shape[-2]}, 1).")
        self.parent = parent
        self.register_buffer("X", X)
        self.register_buffer("Y", Y.squeeze(-1))
        self.register_buffer("noise", noise)

    X: Tensor
    Y: Tensor
    noise: Tensor

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.parent.batch_shape, self.X.shape[:-2], self.Y.shape[:-1])

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        n = self.X.shape[-2]
        batch = torch.broadcast_shapes(X.shape[:-2], self.X.shape[:-2])
        joint = torch.cat([points.expand(*batch, *points.shape[-2:]) for points in (self.X, X)], -2)
        mean, covariance = self.parent.moments(joint)
        within, noise = covariance[..., :n, :n], self.noise.expand(*self.noise.shape[:-1], n)
        within = within.expand(*torch.broadcast_shapes(within.shape[:-1], noise.shape), n)
        gain = condition(within, noise, covariance[..., :n, n:])
        surprise = condition(within, noise, (self.Y - mean[..., :n])[..., None])
        return mean[..., n:] + (surprise.mT @ gain)[..., 0, :], covariance[..., n:, n:] - gain.mT @ gain

    def noise_variance(self, X: Tensor) -> Tensor:
        return self.parent.noise_variance(X)

    def look_ahead_noise(self, X: Tensor) -> Tensor:
        return self.parent.look_ahead_noise(X)
