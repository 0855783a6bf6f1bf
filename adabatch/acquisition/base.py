"""What the level-set criteria share: the threshold, the measure's weight, pending points and ensembles."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from adabatch._checks import number
from adabatch._device import called
from adabatch.acquisition.reading import Reading, UnsupportedModelError
from adabatch.core.criteria import from_log
from adabatch.core.linalg import factorize_posterior

Weight = Callable[[Tensor], Any] | None


class LevelSetAcquisition(AcquisitionFunction):
    """A criterion for the contour `f = threshold`.

    Attributes:
        logarithmic: Whether its `scores` are the logarithms of its values, which are then positive.
    """

    logarithmic = True

    def __init__(
        self,
        model: Model,
        threshold: float = 0.0,
        weight: Weight = None,
        X_pending: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        """
        Args:
            model: A fitted BoTorch model. An ensemble's members are averaged over.
            threshold: The level, in the units of the posterior.
            weight: The measure's density `μ`, from `n x d` points to `n` values.
            X_pending: `p x d` points whose outputs are still to come.
            posterior_transform: Gives `f` from the model's outputs. It is needed if those are several.
        """
        super().__init__(model)
        if not isinstance(posterior_transform, PosteriorTransform | None):
            raise TypeError(f"posterior_transform must be a PosteriorTransform, not {posterior_transform!r}.")
        if model.num_outputs != 1 and posterior_transform is None:
            raise UnsupportedModelError(
                f"model has {model.num_outputs} outputs: a level set needs exactly one, or a "
                "posterior_transform."
            )
        if weight is not None and not callable(weight):
            raise TypeError(f"weight must be a function of the points, not {weight!r}.")
        self.threshold = number(threshold, "threshold")
        self.weight = weight
        self.posterior_transform = posterior_transform
        self.set_X_pending(X_pending)

    @property
    def reading(self) -> Reading:
        """Anew each time, as the model may have been refitted."""
        return Reading(self.model, self.posterior_transform)

    @property
    def level(self) -> float:
        """The threshold on the scale of the posterior: the latent one, if the model has a link."""
        return self.reading.level(self.threshold)

    def after_pending(self, X: Tensor) -> Tensor:
        """The `... x (p + q) x d` pending points and these."""
        if self.X_pending is None:
            return X
        pending = self.X_pending[..., : X.shape[-1]].to(X)
        return torch.cat([pending.expand(*X.shape[:-2], *pending.shape[-2:]), X], -2)

    def density(self, X: Tensor) -> Tensor:
        """`μ` at `batch x d` points, kept just above zero."""
        if self.weight is None:
            return X.new_ones(X.shape[:-1])
        values = called(self.weight, X.reshape(-1, X.shape[-1])).reshape(X.shape[:-1])
        return values.clamp_min(torch.finfo(X.dtype).tiny ** 0.5)

    def total(self, scores: Tensor) -> Tensor:
        """The `batch` scores of the sums over a last dimension, averaged over any ensemble."""
        scores = scores.logsumexp(-1) if self.logarithmic else scores.sum(-1)
        if not self.reading.is_ensemble:
            return scores
        return scores.logsumexp(0) - math.log(len(scores)) if self.logarithmic else scores.mean(0)

    def scores(self, X: Tensor) -> Tensor:
        """The `batch` values at `batch x q x d` points, or their logarithms."""
        raise NotImplementedError(f"{type(self).__name__} must define scores or forward.")

    def forward(self, X: Tensor) -> Tensor:
        """The `batch` values at `batch x q x d` points. As in BoTorch, `q x d` is a batch of one."""
        if X.ndim < 2:
            raise ValueError(f"X has shape {tuple(X.shape)}: expected batch x q x d.")
        scores = self.scores(X if X.ndim > 2 else X[None])
        return from_log(scores) if self.logarithmic else scores


class LookingAhead(ABC):
    """A criterion whose value depends on the replicates that a point gets."""

    @abstractmethod
    def ahead(self, X: Tensor) -> Callable[[Tensor], Tensor]:
        """From the `batch x q` replicates at `batch x q x d` points, to the score that each point adds.

        That is on top of the pending points and those before it. An ensemble's members come first.
        """


class PointwiseAcquisition(LevelSetAcquisition):
    """A criterion that needs only a point's marginal. That of `q` points is the sum of theirs."""

    @abstractmethod
    def utility(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        """The criterion at `batch x d` points, or its logarithm if `logarithmic`."""

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `batch x q` means and standard deviations of `f` at `batch x q x d` points.

        For each, `f` is taken as known at the pending points and at those before it, so that they keep apart.
        """
        points, q = self.after_pending(X), X.shape[-2]
        if points.shape[-2] == 1:
            mean, variance = self.reading.marginals(X)
            return mean, variance.sqrt()
        mean, covariance = self.reading.moments(points, "Pending points, and q above 1, need")
        jitter = torch.finfo(mean.dtype).eps ** 0.5 * covariance.diagonal(dim1=-2, dim2=-1)
        return mean[..., -q:], factorize_posterior(covariance, jitter).diagonal(dim1=-2, dim2=-1)[..., -q:]

    def gap(self, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        """`|m|`, with its corner rounded as far as the precision of `X` needs: line searches fail on it."""
        return torch.hypot(mean - self.level, 10 * torch.finfo(X.dtype).eps ** 0.5 * sd)

    def scores(self, X: Tensor) -> Tensor:
        return self.total(self.utility(X, *self.marginals(X)))
