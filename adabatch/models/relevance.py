"""Which inputs matter to a fitted mean, and how many sites that calls for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from adabatch._checks import Array, BoolArray
from adabatch.core.tensors import to_numpy
from adabatch.models.priors.trends import TrendPrior
from adabatch.models.surrogate import Surrogate
from adabatch.space.dimension import are_many, sites_to_trust

_PAIRS, _ROUNDING = 96, 1e-12
# The idle inputs together have under this share of the effects. Set on `benchmarks/many.py`.
_IDLE_SHARE = 0.01


@dataclass(frozen=True)
class Relevance:
    model: Surrogate

    @cached_property
    @torch.no_grad()
    def effects(self) -> Array:
        """Each input's share in how the mean changes when a site takes that input from another site."""
        model, sites, d = self.model, self.model.sites, self.model.sites.shape[1]
        own, others = torch.as_tensor(
            np.random.default_rng(0).integers(len(sites), size=(2, _PAIRS)), device=sites.device
        )
        swaps = torch.eye(d + 1, d, dtype=torch.bool, device=sites.device)[:, None]
        means = model.mean(torch.where(swaps, sites[others], sites[own]).flatten(0, 1)).view(d + 1, -1)
        effects = to_numpy((means[:-1] - means[-1]).square().mean(1)) / model.scaling.scale**2
        return effects / effects.sum() if effects.sum() > _ROUNDING else 0 * effects

    @property
    def active(self) -> BoolArray:
        """Flags for the inputs that matter. Of only a few, all do."""
        if not are_many(inputs := self.model.sites.shape[1]) or not self.effects.any():
            return np.ones(inputs, dtype=bool)
        rising = np.sort(self.effects)
        return self.effects >= rising[np.searchsorted(np.cumsum(rising), _IDLE_SHARE)]

    def trusted_sites(self, inputs: int) -> int:
        """For so many inputs that vary: with fewer sites, a fit's account of its own error is not trusted."""
        prior = self.model.prior
        coefficients = prior.coefficients if isinstance(prior, TrendPrior) else None
        return sites_to_trust(inputs, min(int(self.active.sum()), inputs), coefficients)
