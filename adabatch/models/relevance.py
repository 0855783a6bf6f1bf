"""Which inputs matter to a fitted mean, and how many sites that calls for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import FEW_INPUTS, Array, BoolArray
from adabatch._device import to_numpy
from adabatch.models.priors.kernels import Prior
from adabatch.models.priors.trends import TrendPrior
from adabatch.space.cube import Cube

# The most sites at which slopes are taken.
_SLOPES = 128
# The idle inputs together have under this share of the effects.
_IDLE_SHARE = 0.01
_SITES_PER_INPUT, _SITES_PER_IDLE_INPUT, _SITES_PER_COEFFICIENT = 5, 2, 1.5


@dataclass(frozen=True)
class Relevance:
    """Of the mean that has these `weights` on the `features` of its `sites`."""

    prior: Prior
    cube: Cube
    sites: Tensor
    features: Tensor
    weights: Tensor

    @cached_property
    def effects(self) -> Array:
        """Each input's share in how the mean varies over the sites: by its squared slope and its spread."""
        with torch.inference_mode(False), torch.enable_grad():
            unit = self.cube.unit(self.sites[:: 1 + len(self.sites) // _SLOPES]).clone().requires_grad_()
            cross = self.prior.kernel(self.prior.features(unit), self.features)
            (slopes,) = torch.autograd.grad((cross @ self.weights + self.prior.mean(unit)).sum(), unit)
        effects = self.cube.by_input(to_numpy(slopes.square().mean(0) * unit.var(0, correction=0)))
        return effects / (effects.sum() or 1.0)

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
