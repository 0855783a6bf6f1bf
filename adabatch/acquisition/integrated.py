"""Criteria of what replicates at `q` points would teach about the whole domain."""

import math
from abc import abstractmethod
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
from torch import Tensor

from adabatch._checks import number, real_array
from adabatch.acquisition.base import LevelSetAcquisition, Weight, as_surrogate, from_log, replicate_noise
from adabatch.core import criteria
from adabatch.core.posterior import condition
from adabatch.models.likelihoods.noise import NoiseVariance

_POINTS_PER_POSTERIOR = 256


class IntegratedAcquisition(LevelSetAcquisition):
    """An average over reference points of a gain that depends on how far their variance falls."""

    reference_points: Tensor

    def __init__(
        self,
        model: Model,
        reference_points: Tensor,
        replicates: float = 1,
        threshold: float = 0.0,
        noise_variance: NoiseVariance = None,
        weight: Weight = None,
        X_pending: Tensor | None = None,
    ) -> None:
        """
        Args:
            model: Any fitted single-output BoTorch model without batch dimensions.
            reference_points: `m x d` points to average over.
            replicates: Outputs to be drawn at each of the `q` points, and at each pending one.
            threshold: The level, in the outputs' units.
            noise_variance: Of one replicate, in the outputs' units; `None` asks the model.
            weight: The measure's density at the reference points, if they were not drawn from it.
            X_pending: `p x d` points whose outputs are still to come.
        """
        super().__init__(model, threshold, weight, X_pending)
        if not isinstance(reference_points, Tensor):
            reference_points = torch.from_numpy(real_array(reference_points, "reference_points"))
        if reference_points.ndim != 2:
            raise ValueError(f"reference_points has shape {tuple(reference_points.shape)}: expected (m, d).")
        self.register_buffer("reference_points", reference_points)
        self.replicates = number(replicates, "replicates", above=0)
        self.noise = replicate_noise(model, noise_variance, self.threshold)

    @abstractmethod
    def log_gain(self, gap: Tensor, variance: Tensor, drop: Tensor) -> Tensor:
        """At each reference point, from its mean less the threshold, its variance, and that one's fall."""

    def _covariances(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For `b x q x d`: the references' means and variances, then `b x q x q` and `b x q x m`."""
        (b, q, _), references = X.shape, self.reference_points.to(X)
        if (surrogate := as_surrogate(self.model)) is not None and not surrogate.batch_shape:
            targets, sources = (surrogate.predict(x.to(surrogate.sites)) for x in (references, X))
            within = surrogate.covariance(sources, sources)
            return targets.mean, targets.variance, within, surrogate.covariance(sources, targets)
        # One joint posterior for all batches costs far less than one with the references for each.
        posterior: Any = self.model.posterior(torch.cat([X.flatten(0, 1), references]))
        if not hasattr(posterior, "distribution") or posterior.mean.ndim != 2:
            raise UnsupportedError(
                f"{type(self).__name__} needs a Gaussian posterior without batch dimensions. In place of a "
                "Log transform, fit the outputs' logarithms; in place of fantasies, pass X_pending."
            )
        joint, n = posterior.distribution.covariance_matrix, b * q
        within = joint[:n, :n].reshape(b, q, b, q).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
        return posterior.mean[n:, 0], posterior.variance[n:, 0], within, joint[:n, n:].reshape(b, q, -1)

    def _log_values(self, X: Tensor) -> Tensor:
        mean, variance, within, across = self._covariances(X)
        drop = condition(within, self.noise(X) / self.replicates, across).square().sum(-2)
        drop = drop.clamp_min(torch.finfo(drop.dtype).tiny ** 0.5)
        gains = self.log_gain(mean - self.level, variance, drop)
        density = self.density(self.reference_points.to(gains))
        return torch.logsumexp(gains + density.log(), -1) - math.log(len(mean))

    @concatenate_pending_points
    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The `batch` values at `batch x q x d` points."""
        parts = X.reshape(-1, *X.shape[-2:]).split(max(1, _POINTS_PER_POSTERIOR // X.shape[-2]))
        return from_log(torch.cat([self._log_values(part) for part in parts])).view(X.shape[:-2])


class TargetedIMSE(IntegratedAcquisition):
    """The fall in variance, weighted by the posterior density of `f` at the threshold (Picheny)."""

    def log_gain(self, gap: Tensor, variance: Tensor, drop: Tensor) -> Tensor:
        return criteria.log_timse(gap, variance, drop)


class IntegratedSUR(IntegratedAcquisition):
    """The expected fall in `p(1 - p)`, where `p` is the probability of being in the set."""

    def log_gain(self, gap: Tensor, variance: Tensor, drop: Tensor) -> Tensor:
        return criteria.log_isur(gap, variance, drop)
