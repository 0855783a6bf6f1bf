"""The one account of the doubt: the fitted mean, and a list of terms about it."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from adabatch.core.tensors import Constant, like
from adabatch.models.doubt.calibration import calibrate
from adabatch.models.doubt.left_out import LeftOut
from adabatch.models.doubt.loud import loud_parts
from adabatch.models.doubt.plateau import Plateau, plateaus
from adabatch.models.doubt.residual import Residual
from adabatch.models.doubt.rough import Rough
from adabatch.models.doubt.shift import Shift
from adabatch.models.doubt.terms import CHANCES, SCORES, Marginals, ModelTerm, Term
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds

_CHANCES = Constant(CHANCES)


@dataclass(frozen=True)
class ErrorModel:
    """A mixture of a few Gaussian processes, which differ in how large the terms are."""

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, model: Surrogate, left_out: LeftOut, thresholds: Thresholds) -> "ErrorModel":
        """For answers near these thresholds, which are on the posterior's scale."""
        found = calibrate(model, left_out, thresholds)
        fit = ModelTerm(found.log_stretch_sd, model, float(np.exp(found.log_stretch)))
        shift = Shift.of(model, left_out, found.lean, thresholds)
        return cls((fit, shift, Rough.of(model, left_out, thresholds), *assumptions(model, thresholds)))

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
        scores = SCORES[np.searchsorted(np.cumsum(CHANCES), (rng.permutation(half) + 0.5) / half)]
        for term in self.terms:
            total.addcmul_(term.draws(at, half, rng) * term.factors(at, scores, rng), term.sd(at))
        return torch.cat([total, -total])


def assumptions(model: Surrogate, thresholds: Thresholds) -> list[Residual]:
    """The terms for what a fit only takes for granted, and calls could test."""
    return [*plateaus(model, thresholds), *loud_parts(model)]
