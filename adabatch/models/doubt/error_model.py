"""The one account of the doubt: the fitted mean, and a list of terms about it."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import ndtri
from torch import Tensor

from adabatch.core.tensors import Constant, like, to_numpy
from adabatch.models.doubt.calibration import calibrate
from adabatch.models.doubt.jumps import Jumps
from adabatch.models.doubt.left_out import LeftOut
from adabatch.models.doubt.loud import loud_parts
from adabatch.models.doubt.plateau import Plateau, plateaus
from adabatch.models.doubt.residual import Residual
from adabatch.models.doubt.terms import CHANCES, SCORES, Bias, Detail, Marginals, Misses, ModelTerm, Term
from adabatch.models.doubt.treads import tread_variances
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds

# These were set on seeds 0 to 199 of `benchmarks/kinds.py`. Sizes are in the model's sds.
# The bias has so many times the sd of the shift and of the tread that the sites show.
_BY_SHIFT, _BY_TREAD = 0.75, 1.7
# The detail's sd, how vague that is, and its length as a share of the distance to the neighbour of this rank.
_DETAIL, _DETAIL_VAGUENESS, _FINENESS, _NEIGHBOUR = 0.25, 0.7, 0.3, 4
# A site that is missed by between these many sds adds this share of its excess square to the detail there.
_MISSED, _FAR_MISSED, _EXCESS_SHARE = 2.5, 6.0, 0.1
_MISSES_VAGUENESS, _MOST_MISSED = 0.4, 200

_CHANCES = Constant(CHANCES)


@dataclass(frozen=True)
class ErrorModel:
    """A mixture of a few Gaussian processes, which differ in how large the terms are."""

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, model: Surrogate, left_out: LeftOut, thresholds: Thresholds) -> "ErrorModel":
        """For answers near these thresholds, which are on the posterior's scale."""
        found, details = calibrate(model, left_out, thresholds), _details(model, left_out)
        stretch = float(np.exp(found.log_stretch))
        tread = np.max([tread_variances(left_out, level, stretch) for level in set(thresholds)], axis=0)
        bias = _BY_SHIFT**2 * found.shift_variances + _BY_TREAD**2 * tread + model.solver.bias**2
        terms = (
            ModelTerm(found.log_stretch_sd, model, stretch),
            Bias(0.0, *bias.tolist()),
            *details,
            Jumps.of(model, left_out, thresholds, details[0].length),
        )
        return cls((*terms, *assumptions(model, thresholds)))

    def _factors(self, reference: Tensor) -> Tensor:
        """By term and by Gaussian of the mixture."""
        return like(np.exp(np.outer([term.vagueness for term in self.terms], SCORES)), reference)

    def sds(self, at: Marginals) -> Tensor:
        """The `n` sds of each Gaussian, whose probabilities are `CHANCES`."""
        variances = torch.stack([term.sd(at) for term in self.terms]).square()
        return (self._factors(variances).square().mT @ variances).sqrt()

    def whole_sd(self, at: Marginals) -> Tensor:
        return (_CHANCES.like(at.sd) @ self.sds(at).square()).sqrt()

    def output_sd(self, model: Surrogate, at: Marginals) -> Tensor:
        """In the outputs' units. A plateau's error lies outside the link, and the others inside."""
        inside = ErrorModel(tuple(term for term in self.terms if not isinstance(term, Plateau)))
        outside = (term.output_sd(at) for term in self.terms if isinstance(term, Plateau))
        return reduce(torch.hypot, outside, model.output_moments(at.mean, inside.whole_sd(at))[1])

    def deviations(self, at: Marginals, count: int, rng: np.random.Generator) -> Tensor:
        """`count x n` joint draws about the mean, in mirrored pairs."""
        half, total = count // 2, at.sd.new_zeros(count // 2, len(at.sd))
        which = np.searchsorted(np.cumsum(CHANCES), (rng.permutation(half) + 0.5) / half)
        for term, factors in zip(self.terms, self._factors(total), strict=True):
            sizes = factors[which, None]
            if term.varies_by_place:
                cuts = like(ndtri(np.cumsum(CHANCES)[:-1]), total)
                sizes = factors[torch.bucketize(term.draws(at, half, rng), cuts)]
            total.addcmul_(term.draws(at, half, rng) * sizes, term.sd(at))
        return torch.cat([total, -total])


def assumptions(model: Surrogate, thresholds: Thresholds) -> list[Residual]:
    """The terms for what a fit only takes for granted, and calls could test."""
    return [*plateaus(model, thresholds), *loud_parts(model)]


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
