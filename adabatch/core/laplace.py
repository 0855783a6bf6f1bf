"""The Laplace approximation for Student-t sites: the mode, the evidence and its gradient.

`W` is minus the second derivative of a site's log likelihood. It is negative at an outlier.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adabatch.core.evidence import Evidence, Linearization
from adabatch.core.linalg import NO_CALLS, factorize, factorize_unchecked, invert
from adabatch.core.posterior import condition
from adabatch.core.tensors import Each, download, row_times, take_rows

# W is clipped at this share of a well-fitted site's, which keeps the covariance positive definite.
_LEAST_PRECISION = 1e-6
_MOST_STEPS = 200


@dataclass(frozen=True)
class SiteTerms:
    """The log likelihood `-(nu + dof)/2 · log(1 + (squares + counts·(means - f)²) / spread)` of each site.

    `spread` is `ντ²`. With one degree of freedom and no squares it is a Student-t on the mean alone. All but
    `nu` are `... x k`. A site with no calls has no degree of freedom.
    """

    means: Tensor
    counts: Tensor
    squares: Tensor
    dof: Tensor
    spread: Tensor
    nu: Each

    def __getitem__(self, index: Tensor) -> "SiteTerms":
        return replace(self, **{name: part[..., index] for name, part in vars(self).items() if name != "nu"})

    def at(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The residuals, `Q = spread + squares + counts·residual²`, a positive bound on `W`, and `W`."""
        residual = self.means - f
        misfit = self.counts * residual.square()
        total = self.spread + self.squares + misfit
        bound = (self.nu + self.dof) * self.counts / total
        return residual, total, bound, bound * (1 - 2 * misfit / total)

    def log_likelihood(self, f: Tensor) -> Tensor:
        """Of all of a member's sites, without the normalising constant."""
        misfit = self.squares + self.counts * (self.means - f).square()
        return -0.5 * torch.linalg.vecdot(self.nu + self.dof, torch.log1p(misfit / self.spread))

    def equivalent_noise(self, f: Tensor) -> Tensor:
        """`1 / max(W, 0)`, kept finite."""
        _, _, bound, curvature = self.at(f)
        return torch.maximum(curvature, _LEAST_PRECISION * bound).reciprocal().clamp_max(NO_CALLS)


def _is_concave(covariance: Tensor, curvature: Tensor) -> Tensor:
    """Whether `K⁻¹ + W` is positive definite: the other sites must hold those of negative `W` in place."""
    if not (most := int((curvature < 0).sum(-1).max())):
        return curvature.new_ones(curvature.shape[:-1], dtype=torch.bool)
    lowest, loose = curvature.topk(most, largest=False)
    across = take_rows(covariance, loose).mT
    gain = condition(covariance, curvature.clamp_min(1 / NO_CALLS).reciprocal(), across, factorize)
    remaining = take_rows(across, loose) - gain.mT @ gain
    factor = factorize_unchecked(-remaining, (-lowest).clamp_min(1 / NO_CALLS).reciprocal())
    return ~factor[..., -1, -1].isnan()


def _solve_system(covariance: Tensor, precision: Tensor, vector: Tensor) -> Tensor:
    """`(I + WK)⁻¹ vector`, for a `W` of any sign."""
    system = precision[..., None] * covariance
    system.diagonal(dim1=-2, dim2=-1).add_(1)
    return torch.linalg.solve_ex(system, vector[..., None])[0][..., 0]


def find_mode(
    mean: Tensor, covariance: Tensor, terms: SiteTerms, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The weights `a` of the posterior mode, and the mode `mean + covariance @ a` itself.

    Where `W` is negative, a Newton step can head for a saddle or go downhill. One that would is replaced
    by a step of reweighted least squares, which maximises a lower bound and so always climbs.
    """

    def step(f: Tensor, newton: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        residual, _, bound, curvature = terms.at(f)
        precision = torch.where(newton[..., None], curvature, bound)
        weights = _solve_system(covariance, precision, precision * (f - mean) + bound * residual)
        shift = row_times(weights, covariance)
        height = terms.log_likelihood(mean + shift) - 0.5 * torch.linalg.vecdot(weights, shift)
        return weights, mean + shift, height

    moving = mean.new_ones(mean.shape[:-1], dtype=torch.bool)
    # From the prior mean an outlier starts with little weight, so the search does not settle on it.
    weights, f, height = step(mean if start is None else start, ~moving)
    for _ in range(2 if start is None else 0):
        weights, f, height = step(f, ~moving)
    for _ in range(_MOST_STEPS):
        newton = _is_concave(covariance, terms.at(f)[-1])
        new_weights, new_f, new_height = step(f, newton)
        downhill = moving & newton & ~(new_height >= height - 1e-9)
        if downhill.any():
            newton = newton & ~downhill
            new_weights, new_f, new_height = step(f, newton)
        weights = torch.where(moving[..., None], new_weights, weights)
        f = torch.where(moving[..., None], new_f, f)
        # Newton's error after a step is about the square of its error before.
        gain = new_height - height
        moving = moving & torch.where(newton, gain > 1e-5, gain > 1e-8)
        height = new_height
        if not moving.any():
            break
    return weights, f


def laplace_evidence(prior: Linearization, terms: SiteTerms, start: Tensor | None) -> tuple[Evidence, Tensor]:
    """The approximate evidence, and the mode. Its last two derivatives are in `log spread` and in `nu`."""
    covariance, dof, counts = prior.covariance, terms.dof, terms.counts
    weights, f = find_mode(prior.mean, covariance, terms, start)
    residual, total, bound, curvature = terms.at(f)
    noise = terms.equivalent_noise(f)
    factor = factorize(covariance, noise)
    inverse = invert(factor)
    half_nu = torch.zeros_like(dof) + terms.nu / 2
    shape = half_nu + dof / 2
    constant = shape.lgamma() - half_nu.lgamma() - 0.5 * dof * terms.spread.log()
    log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).log() - noise.log()
    value = terms.log_likelihood(f) + (constant - 0.5 * (weights * (f - prior.mean) + log_determinant)).sum(
        -1
    )

    # The determinant depends on W where it is not clipped, and W on the mode, which moves too.
    variance = noise * (1 - noise * inverse.diagonal(dim1=-2, dim2=-1))
    by_curvature = torch.where(curvature > _LEAST_PRECISION * bound, -0.5 * variance, 0.0)
    share = counts * residual.square() / total
    by_mode = by_curvature * 2 * bound * counts * residual * (3 - 4 * share) / total
    pull = _solve_system(covariance, curvature, by_mode)
    by_slope = row_times(pull, covariance) * bound * residual
    rest = terms.spread / total
    by_spread = half_nu - shape * rest - by_curvature * bound * (1 - 4 * share) * rest - by_slope * rest
    by_nu = 0.5 * (shape.digamma() - half_nu.digamma() + rest.log())
    by_nu += (by_curvature * curvature + by_slope) / (2 * shape)

    column = weights[..., None]
    directions = prior.directions(column)
    scores = torch.stack([by_spread, by_nu], -2)
    information = torch.nn.functional.pad(0.5 * directions.mT @ (inverse @ directions), (0, 2, 0, 2))
    information[..., -2:, -2:] = scores @ scores.mT
    half = 0.5 * column + pull[..., None]
    by_covariance = inverse.neg_().addcmul_(half, column.mT).addcmul_(column, half.mT).mul_(0.5)
    gradient = torch.cat([prior.pull_back(by_covariance, weights + pull), scores.sum(-1)], -1)
    return Evidence(*download([value, gradient, information])).plus(prior.penalty), f
