"""The one account of the doubt: the fitted mean, and a list of terms about it."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from adabatch._device import like, to_numpy
from adabatch.models.doubt.calibration import calibrate
from adabatch.models.doubt.jumps import Jumps
from adabatch.models.doubt.left_out import LeftOut
from adabatch.models.doubt.plateau import plateaus
from adabatch.models.doubt.terms import CHANCES, SCORES, Bias, Detail, Marginals, ModelTerm, Term
from adabatch.models.doubt.treads import tread_variances
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds

# These were set on seeds 0 to 199 of `benchmarks/kinds.py`. Sizes are in the model's sds.
# The bias has so many times the sd of the shift and of the tread that the sites show.
_BY_SHIFT, _BY_TREAD = 0.75, 1.7
# The detail's sd, how vague that is, and its length as a share of the distance to a site's fourth neighbour.
_DETAIL, _DETAIL_VAGUENESS, _FINENESS = 0.25, 0.7, 0.3


@dataclass(frozen=True)
class ErrorModel:
    """A mixture of a few Gaussian processes, which differ in how large the terms are."""

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, model: Surrogate, left_out: LeftOut, thresholds: Thresholds) -> "ErrorModel":
        """For answers near these thresholds, which are on the posterior's scale."""
        found, length = calibrate(model, left_out, thresholds), _FINENESS * _spacing(model)
        stretch = float(np.exp(found.log_stretch))
        tread = np.max([tread_variances(left_out, level, stretch) for level in set(thresholds)], axis=0)
        bias = _BY_SHIFT**2 * found.shift_variances + _BY_TREAD**2 * tread
        terms = (
            ModelTerm(found.log_stretch_sd, model, stretch),
            Bias(0.0, *bias.tolist()),
            Detail(_DETAIL_VAGUENESS, model, length, _DETAIL),
            Jumps.of(model, left_out, thresholds, length),
        )
        return cls((*terms, *plateaus(model, thresholds)))

    def _factors(self, reference: Tensor) -> Tensor:
        """By term and by Gaussian of the mixture."""
        return like(np.exp(np.outer([term.vagueness for term in self.terms], SCORES)), reference)

    def sds(self, at: Marginals) -> Tensor:
        """The `n` sds of each Gaussian, whose probabilities are `CHANCES`."""
        variances = torch.stack([term.sd(at) for term in self.terms]).square()
        return (self._factors(variances).square().mT @ variances).sqrt()

    def deviations(self, at: Marginals, count: int, rng: np.random.Generator) -> Tensor:
        """`count x n` joint draws about the mean, in mirrored pairs."""
        half, total = count // 2, at.sd.new_zeros(count // 2, len(at.sd))
        which = np.searchsorted(np.cumsum(CHANCES), (rng.permutation(half) + 0.5) / half)
        for term, factors in zip(self.terms, self._factors(total), strict=True):
            total.addcmul_(term.draws(at, half, rng) * factors[which, None], term.sd(at))
        return torch.cat([total, -total])


def _spacing(model: Surrogate) -> float:
    """The usual distance from a site to its fourth neighbour, on the scaled inputs."""
    sites = to_numpy(model.scaled(model.sites))
    distances = KDTree(sites).query(sites[:: 1 + len(sites) // 100], [min(5, len(sites))])[0]
    return max(float(np.median(distances)), 1e-9)
