"""A second GP, on a fit's residuals where it only assumes the mean. It is as rough as they allow."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from adabatch.core.kernels import StationaryPrior
from adabatch.core.posterior import Scaling
from adabatch.core.tensors import like
from adabatch.models.data import Data
from adabatch.models.doubt.terms import Marginals, Term, correlated_draws
from adabatch.models.likelihoods.gaussian import Gaussian
from adabatch.models.likelihoods.noise import KnownNoise, Noise
from adabatch.models.solvers.dense import Solver
from adabatch.models.surrogate import Surrogate

MOST_SITES = 300
_NUGGET = 1e-3


@dataclass(frozen=True)
class Residual(Term):
    """The second GP times its `reach`. The size of its mean counts as an error too."""

    residual: Surrogate

    @abstractmethod
    def reach(self, at: Marginals) -> Tensor:
        """What one of its units is worth on the posterior's scale; 0 where it has no say."""

    def sd(self, at: Marginals) -> Tensor:
        return self.scaled_sd(at, self.reach(at))

    def scaled_sd(self, at: Marginals, factors: Tensor) -> Tensor:
        sd, on = torch.zeros_like(factors), factors.nonzero()[:, 0]
        if len(on):
            sd[on] = torch.hypot(*self.residual.marginals(at.points[on])) * factors[on]
        return sd

    def draws(self, at: Marginals, count: int, rng: np.random.Generator) -> Tensor:
        draws, on = at.sd.new_zeros(count, len(at.sd)), self.reach(at).nonzero()[:, 0]
        if len(on):
            mean, sd = self.residual.marginals(points := at.points[on])
            lean = like(rng.standard_normal((count, 1)), mean) * mean
            rough = sd * correlated_draws(self.residual, points, count, rng)
            draws[:, on] = (lean + rough) / torch.hypot(mean, sd)
        return draws


def residual_gp(
    sites: Tensor, residuals: Tensor, noise: Tensor, scaling: Scaling, heights: Sequence[float]
) -> Surrogate:
    """Its variance is the posterior mean over the squared `heights`, so the largest that fit count most."""
    unit, ones = scaling.cube.unit(sites), torch.ones_like(noise)
    lengthscale = torch.full_like(unit[0], 0.5 * math.sqrt(unit.shape[1]))
    smooth = StationaryPrior(1.5, lengthscale, 1.0, 0.0).covariance(unit, unit)
    correlation, variances = smooth + _NUGGET * torch.diag(ones), like(heights, noise).square()
    factors = torch.linalg.cholesky_ex(variances[:, None, None] * correlation + torch.diag(noise))[0]
    whitened = torch.linalg.solve_triangular(factors, residuals[:, None], upper=False)
    evidence = -0.5 * whitened.square().sum((1, 2)) - factors.diagonal(dim1=1, dim2=2).log().sum(1)
    prior = StationaryPrior(1.5, lengthscale, (evidence.softmax(0) @ variances).item(), 0.0)
    data, with_nugget = Data(sites, unit, ones, residuals, 0 * ones), noise + _NUGGET * prior.signal
    solution = Gaussian(data, Noise(lambda _: with_nugget)).solve(prior, unit, Solver())
    return Surrogate(
        prior, scaling, sites, ones, replace(solution, replicate=Noise(KnownNoise(0.0))), Solver()
    )
