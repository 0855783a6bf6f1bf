"""The one account of the doubt: the fitted mean, and a list of terms about it."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from adabatch._device import like, to_numpy
from adabatch.models.doubt.calibration import calibrate
from adabatch.models.doubt.left_out import LeftOut
from adabatch.models.doubt.plateau import plateaus
from adabatch.models.doubt.terms import Bias, Detail, Fit, Marginals, Misses, Term
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds

# The terms' sizes err together, by a normal score that takes these values with these chances.
_SCORES, CHANCES = np.polynomial.hermite_e.hermegauss(5)
CHANCES = CHANCES / CHANCES.sum()

# The rest were set on seeds 0 to 199 of `benchmarks/family.py`.
_LEAST_STRETCH = 0.9
# The detail's sd anywhere, in the model's sds, and how vague that is.
_DETAIL, _DETAIL_VAGUENESS = 0.25, 0.8
# Its length, as a share of the distance between sites.
_FINENESS = 0.3
# A site that is missed by between these many sds adds this share of its excess square to the detail there.
_MISSED, _FAR_MISSED, _EXCESS_SHARE = 2.5, 6.0, 0.25
_MISSES_VAGUENESS = 0.4
_MOST_MISSED, _NEIGHBOUR = 200, 4
# The share of the sites that are missed by over three sds adds this much to the bias's variance.
_BIAS_BY_MISSES = 2.0


@dataclass(frozen=True)
class ErrorModel:
    """A mixture of a few Gaussian processes, which differ in how large the terms are."""

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, model: Surrogate, left_out: LeftOut, thresholds: Thresholds) -> "ErrorModel":
        """For answers near these thresholds, which are on the posterior's scale."""
        found = calibrate(model, left_out, thresholds)
        stretch = max(float(np.exp(found.log_stretch)), _LEAST_STRETCH)
        missed = float(np.mean(np.abs(left_out.scores) > 3))
        bias = (found.shift**2 + found.shift_sd**2 + _BIAS_BY_MISSES * missed) ** 0.5
        fit = Fit(found.log_stretch_sd, model, stretch)
        return cls((fit, Bias(0.0, bias), *_details(model, left_out), *plateaus(model, thresholds)))

    def _factors(self, reference: Tensor) -> Tensor:
        """By term and by Gaussian of the mixture."""
        return like(np.exp(np.outer([term.vagueness for term in self.terms], _SCORES)), reference)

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


def _details(model: Surrogate, left_out: LeftOut) -> list[Detail]:
    sites = to_numpy(model.scaled(model.sites))
    excess = np.minimum(left_out.scores**2, _FAR_MISSED**2) - _MISSED**2
    worst = np.argsort(-excess, kind="stable")[: min(np.count_nonzero(excess > 0), _MOST_MISSED)]
    some = np.append(worst, np.arange(0, len(sites), 1 + len(sites) // 100))
    reach = KDTree(sites).query(sites[some], [min(_NEIGHBOUR + 1, len(sites))])[0][:, 0].clip(1e-9)
    missed, spacing = like(sites[worst], model.sites), float(np.median(reach[len(worst) :]))
    own_reach, added = like(np.array([reach[: len(worst)], excess[worst]]), missed)
    detail = Detail(_DETAIL_VAGUENESS, model, _FINENESS * spacing, _DETAIL)
    misses = Misses(_MISSES_VAGUENESS, model, detail.length, _EXCESS_SHARE**0.5, missed, own_reach, added)
    return [detail, misses] if len(worst) else [detail]
