"""The GPyTorch likelihood of site means."""

from typing import Any

import torch
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from adabatch.core.linalg import NO_CALLS
from adabatch.models.priors.hyperparameters import log_scale


class SiteLikelihood(GaussianLikelihood):
    """Gaussian noise: each site's own for the means of the design, one replicate's elsewhere."""

    def __init__(self, batch: tuple[int, ...] = ()) -> None:
        super().__init__(batch_shape=torch.Size(batch), noise_constraint=log_scale())
        self._sites: tuple[Tensor, Tensor, Tensor] | None = None

    def describe_sites(self, sites: Tensor, noise: Tensor) -> None:
        """Set the variances of the means at `k x d` sites. They scale with `self.noise` from here on."""
        self._sites = (sites, noise, self.noise.detach().clone())

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        if self._sites is not None and base_shape[-1] == self._sites[0].shape[-2]:
            points = (
                params[0][0] if params and isinstance(params[0], list | tuple) else next(iter(params), None)
            )
            if points is None or torch.equal(points, self._sites[0]):
                _, noise, level = self._sites
                # Padding must say nothing of the level.
                return DiagLinearOperator(noise * torch.where(noise < NO_CALLS / 2, self.noise / level, 1.0))
        return super()._shaped_noise_covar(base_shape, *params, **kwargs)
