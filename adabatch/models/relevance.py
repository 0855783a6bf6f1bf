"""Which inputs matter to a fitted mean, and how many sites that calls for."""

import numpy as np

from adabatch._checks import FEW_INPUTS, BoolArray
from adabatch.models.priors.trends import TrendPrior
from adabatch.models.surrogate import Surrogate

# The idle inputs together have under this share of the effects.
_IDLE_SHARE = 0.01
_SITES_PER_INPUT, _SITES_PER_IDLE_INPUT, _SITES_PER_COEFFICIENT = 5, 2, 1.5


def active_inputs(model: Surrogate) -> BoolArray:
    """Flags for the inputs that matter. Of only a few, all do."""
    if model.sites.shape[1] <= FEW_INPUTS or not model.effects.any():
        return np.ones(model.sites.shape[1], dtype=bool)
    rising = np.sort(model.effects)
    return model.effects >= rising[np.searchsorted(np.cumsum(rising), _IDLE_SHARE)]


def trusted_sites(model: Surrogate, inputs: int) -> int:
    """For so many inputs that vary: with fewer sites, a fit's account of its own error is not trusted."""
    active = min(int(active_inputs(model).sum()), inputs)
    usual = _SITES_PER_INPUT * active + _SITES_PER_IDLE_INPUT * (inputs - active)
    if inputs <= FEW_INPUTS or not isinstance(model.prior, TrendPrior):
        return usual
    for_trend = round(_SITES_PER_COEFFICIENT * model.prior.coefficients)
    return min(usual, max(_SITES_PER_INPUT * FEW_INPUTS, for_trend))
