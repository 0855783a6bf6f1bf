"""A linked model's posterior: on the latent scale for planning, and in the outputs' units for users."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch.core.posterior import Prediction
from adabatch.core.tensors import Constant, like, to_numpy
from adabatch.models.interop.model import GaussianModel
from adabatch.models.likelihoods.family import Family
from adabatch.models.priors.links import Link
from adabatch.models.surrogate import Surrogate

# An even grid, unlike Gauss-Hermite, also suits a link that is nearly a step.
_GRID = np.linspace(-7, 7, 113)
_NODES = Constant(_GRID)
_WEIGHTS = Constant(np.exp(-0.5 * _GRID**2) / np.exp(-0.5 * _GRID**2).sum())
_HERMITE = np.polynomial.hermite_e.hermegauss(12)
_FEW_NODES = Constant(_HERMITE[0])
_SLOPE_WEIGHTS = Constant(_HERMITE[0] * _HERMITE[1] / _HERMITE[1].sum())


class LatentSurrogate(Surrogate):
    """The latent GP. Its noise is that of a Gaussian replicate which would teach as much as a real one."""

    link: Link
    family: Family

    def __init__(self, link: Link, family: Family, *parts: Any) -> None:
        super().__init__(*parts)
        vars(self).update(link=link, family=family)

    def latent(self, mean: Any) -> Any:
        return to_numpy(self.link.latent(like(mean, self.sites)))[()]

    def output(self, latent: Any) -> Any:
        return to_numpy(self.link(like(latent, self.sites)))[()]

    def linked(self, latent: Tensor) -> Tensor:
        return self.link(latent)

    def unlinked(self, mean: Tensor) -> Tensor:
        return self.link.latent(mean)

    def _spread(self, mean: Tensor, sd: Tensor, nodes: Constant) -> Tensor:
        return self.link(mean[..., None] + sd[..., None] * nodes.like(mean))

    def output_moments(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        values, weights = self._spread(mean, sd, _NODES), _WEIGHTS.like(mean)
        average = values @ weights
        return average, ((values - average[..., None]).square() @ weights).clamp_min(1e-300).sqrt()

    def output_noise(self, X: Tensor) -> Tensor:
        mean = self.mean(X.reshape(-1, X.shape[-1])).view(X.shape[:-1])
        return self.family.variance(self.link(mean)) * self.family.noise.variance(X)

    def noise_at(self, at: Prediction) -> Tensor:
        # By Stein's lemma this is the expected slope of the stabilised mean, however wide the posterior.
        sd = at.sd.clamp_min(1e-6 * self.scaling.scale)
        slope = self.family.stabilized(self._spread(at.mean, sd, _FEW_NODES)) @ _SLOPE_WEIGHTS.like(sd) / sd
        return (self.family.noise.variance(at.points) / slope.square().clamp_min(1e-100)).clamp_min(
            self.least_noise
        )

    def look_ahead_noise(self, X: Tensor) -> Tensor:
        return self.noise_at(self.predict(X))

    noise_variance = look_ahead_noise

    @cached_property
    def site_noise(self) -> Tensor:
        return self.noise_at_sites(slice(None), self.predict(self.sites))

    def noise_at_sites(self, index: Tensor | slice, at: Prediction) -> Tensor:
        if "site_noise" in vars(self):  # `expecting` sets it, for sites that have no outputs yet.
            return self.site_noise[index]
        own = (self.counts / self.family.weights)[index] / self.family.noise.variance(at.points).clamp_min(
            1e-300
        )
        # More calls at a site that only shows its side would teach nothing.
        return self.noise_at(at) * torch.where(self.family.sides[index] == 0, own.clamp(0.1, 1e6), 1e12)

    def side_log_likelihood(self, index: Tensor, values: Tensor, threshold: float) -> Tensor:
        family, level = self.family[index], self.link(like(threshold, values))
        errors = (family.variance(level.expand(len(index))) / family.weights).sqrt()[:, None]
        return family.log_likelihood(self.link(values).clamp(level - errors, level + errors))

    def in_outputs(self) -> GaussianModel:
        return _Outputs(self)


class _Outputs(GaussianModel):
    """The exact mean and variance of the outputs' mean at each point, with the latent correlations."""

    def __init__(self, latent: LatentSurrogate) -> None:
        super().__init__()
        self.latent = latent

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self.latent.moments(X)
        sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        mean, stretched = self.latent.output_moments(mean, sd)
        ratio = stretched / sd
        return mean, covariance * ratio[..., None] * ratio[..., None, :]

    def noise_variance(self, X: Tensor) -> Tensor:
        return self.latent.output_noise(X)

    look_ahead_noise = noise_variance
