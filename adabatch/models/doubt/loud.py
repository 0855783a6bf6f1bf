"""What the mean may do where the noise is far louder than elsewhere.

The quiet sites set the kernel's variance. But where the noise is larger the mean often swings further too, as
in a queue near its capacity, and the sites there weigh too little to say so. So a second GP, whose sd follows
that of the noise, takes their residuals. Answers add its mean to the fit's.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from adabatch.core.posterior import Scaling
from adabatch.models.doubt.residual import MOST_SITES, Residual, residual_gp
from adabatch.models.doubt.terms import Marginals
from adabatch.models.likelihoods.noise import KnownNoise
from adabatch.models.surrogate import Surrogate

# These were set on the loud corners of `benchmarks/kinds.py`, seeds 0 to 53.
# The second GP's sd is any of these shares of the noise's, until the outputs say otherwise.
_HEIGHTS = (0.01, 0.03, 0.1, 0.3, 1.0)
# Noise is loud past this many times its sd where the fit has its weight, or the fitted mean's sd if greater.
_LOUD = 2.0


@dataclass(frozen=True)
class Loud(Residual):
    """Its variance follows that of the noise, as far as that exceeds the variance `quiet`."""

    model: Surrogate
    quiet: float

    name = "loud"

    def reach(self, at: Marginals) -> Tensor:
        return self._excess(at.points)

    def _excess(self, points: Tensor) -> Tensor:
        return (self.model.noise_variance(points) - self.quiet).clamp_min(0).sqrt()

    def shift(self, points: Tensor) -> Tensor:
        """What the second GP adds to the fit's mean."""
        return self._excess(points) * self.residual.mean(points)


def loud_parts(model: Surrogate) -> list[Loud]:
    """Only of a learnt surface: a user's function may have no value at a point that is asked about."""
    if isinstance(model.solution.replicate.scale, KnownNoise):
        return []
    variances, means = model.noise_variance(model.sites), model.site_means()
    usual = model.counts.sum() / (model.counts / variances.clamp_min(model.least_noise)).sum()
    quiet = _LOUD**2 * torch.maximum(usual, means.var(correction=0))
    excess = variances - quiet
    on = (excess * model.counts).topk(min(MOST_SITES, int((excess > 0).sum()))).indices
    if not len(on):
        return []
    residuals = model.site_targets()[on] * model.scaling.scale + model.scaling.center - means[on]
    # A site's own spread does not count, or those that missed a long tail would outweigh the rest.
    noise = (variances / excess / model.counts)[on]
    scaling = Scaling(model.scaling.cube, 0.0, 1.0)
    residual = residual_gp(model.sites[on], residuals / excess[on].sqrt(), noise, scaling, _HEIGHTS)
    return [Loud(0.0, residual, model, float(quiet))]
