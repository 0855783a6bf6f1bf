"""Which inputs matter to a fitted mean, and how many sites that calls for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import FEW_INPUTS, Array, BoolArray
from adabatch._device import to_numpy
from adabatch.models.priors.kernels import Prior
from adabatch.models.priors.trends import TrendPrior

_PAIRS, _ROUNDING = 96, 1e-12
# The idle inputs together have under this share of the effects.
_IDLE_SHARE = 0.01
_SITES_PER_INPUT, _SITES_PER_IDLE_INPUT, _SITES_PER_COEFFICIENT = 5, 2, 1.5


@dataclass(frozen=True)
class Relevance:
    """Of a posterior's `mean`, with that `prior`, at its `k x d` sites. `scale` is that of its values."""

    mean: Callable[[Tensor], Tensor]
    prior: Prior
    sites: Tensor
    scale: float

    @cached_property
    @torch.no_grad()
    def effects(self) -> Array:
        """Each input's share in how the mean changes when a site takes that input from another site."""
        sites, d = self.sites, self.sites.shape[1]
        own, others = torch.as_tensor(
            np.random.default_rng(0).integers(len(sites), size=(2, _PAIRS)), device=sites.device
        )
        swaps = torch.eye(d + 1, d, dtype=torch.bool, device=sites.device)[:, None]
        means = self.mean(torch.where(swaps, sites[others], sites[own]).flatten(0, 1)).view(d + 1, -1)
        effects = to_numpy((means[:-1] - means[-1]).square().mean(1)) / self.scale**2
        return effects / effects.sum() if effects.sum() > _ROUNDING else 0 * effects

    @cached_property
    def active(self) -> BoolArray:
        """Flags for the inputs that matter. Of only a few, all do."""
        if self.sites.shape[1] <= FEW_INPUTS or not self.effects.any():
            return np.ones(self.sites.shape[1], dtype=bool)
        rising = np.sort(self.effects)
        return self.effects >= rising[np.searchsorted(np.cumsum(rising), _IDLE_SHARE)]

    def trusted_sites(self, inputs: int) -> int:
        """For so many inputs that vary: with fewer sites, a fit's account of its own error is not trusted."""
        active = min(int(self.active.sum()), inputs)
        usual = _SITES_PER_INPUT * active + _SITES_PER_IDLE_INPUT * (inputs - active)
        if inputs <= FEW_INPUTS or not isinstance(self.prior, TrendPrior):
            return usual
        for_trend = round(_SITES_PER_COEFFICIENT * self.prior.coefficients)
        return min(usual, max(_SITES_PER_INPUT * FEW_INPUTS, for_trend))
