"""The Laplace approximation for Student-t sites: the mode, the evidence and its gradient."""

from dataclasses import dataclass, replace

import torch
from scipy.special import digamma, gammaln
from torch import Tensor

from adabatch.models.inference.evidence import Evidence, gather
from adabatch.models.priors.hyperparameters import Linearization
from adabatch.models.solvers.cholesky import factorize, invert

# W is clipped at this share of a well-fitted site's, which keeps the covariance positive definite.
_LEAST_PRECISION = 1e-6


@dataclass(frozen=True)
class SiteTerms:
    """The log likelihood `-(nu + dof)/2 · log(1 + (squares + counts·(means - f)²) / spread)` of `k` sites.

    `spread` is `ντ²`. With one degree of freedom and no squares it is a Student-t on the mean alone.
    """

    means: Tensor
    counts: Tensor
    squares: Tensor
    dof: Tensor
    spread: Tensor
    nu: float

    def __getitem__(self, index: Tensor) -> "SiteTerms":
        return replace(self, **{name: part[index] for name, part in vars(self).items() if name != "nu"})

    def at(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The residuals, `Q = spread + squares + counts·residual²`, a positive bound on `W`, and `W`."""
        residual = self.means - f
        misfit = self.counts * residual.square()
        total = self.spread + self.squares + misfit
        bound = (self.nu + self.dof) * self.counts / total
        return residual, total, bound, bound * (1 - 2 * misfit / total)

    def log_likelihood(self, f: Tensor) -> Tensor:
        """Without the normalising constant."""
        misfit = self.squares + self.counts * (self.means - f).square()
        return -0.5 * (self.nu + self.dof) @ torch.log1p(misfit / self.spread)

    def equivalent_noise(self, f: Tensor) -> Tensor:
        """`1 / max(W, 0)`, kept finite."""
        _, _, bound, curvature = self.at(f)
        return 1 / torch.maximum(curvature, _LEAST_PRECISION * bound)


def _is_concave(covariance: Tensor, curvature: Tensor) -> bool:
    """Whether `K⁻¹ + W` is positive definite: the other sites must hold those of negative `W` in place."""
    loose = curvature < 0
    if not loose.any():
        return True
    factor = factorize(covariance[~loose][:, ~loose], 1 / curvature[~loose].clamp_min(1e-100))
    explained = torch.linalg.solve_triangular(factor, covariance[~loose][:, loose], upper=False)
    remaining = covariance[loose][:, loose] - explained.mT @ explained
    return not torch.linalg.cholesky_ex(torch.diag(-1 / curvature[loose]) - remaining).info


def find_mode(
    mean: Tensor, covariance: Tensor, terms: SiteTerms, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The weights `a` of the posterior mode, and the mode `mean + covariance @ a` itself.

    Where `W` is negative, a Newton step can head for a saddle or go downhill. One that would is replaced
    by a step of reweighted least squares, which maximises a lower bound and so always climbs.
    """

    def step(f: Tensor, newton: bool) -> tuple[Tensor, Tensor, float]:
        residual, _, bound, curvature = terms.at(f)
        precision = curvature if newton else bound
        system = precision[:, None] * covariance
        system.diagonal().add_(1)
        weights = torch.linalg.solve_ex(system, precision * (f - mean) + bound * residual)[0]
        shift = covariance @ weights
        return weights, mean + shift, (terms.log_likelihood(mean + shift) - 0.5 * weights @ shift).item()

    # From the prior mean an outlier starts with little weight, so the search does not settle on it.
    weights, f, height = step(mean if start is None else start, newton=False)
    for _ in range(2 if start is None else 0):
        weights, f, height = step(f, newton=False)
    for _ in range(200):
        newton = _is_concave(covariance, terms.at(f)[-1])
        if newton:
            trial = step(f, newton=True)
            newton = trial[2] >= height - 1e-9
        if not newton:
            trial = step(f, newton=False)
        gain = trial[2] - height
        weights, f, height = trial
        # Newton's error after a step is about the square of its error before.
        if not gain > (1e-5 if newton else 1e-8):
            break
    return weights, f


def laplace_evidence(prior: Linearization, terms: SiteTerms, mode: list[Tensor]) -> Evidence:
    """The approximate evidence. Its last two derivatives are in `log spread` and in `nu`.

    Args:
        mode: Holds the last mode found, as the next search's start.
    """
    covariance, nu, dof, counts = prior.covariance, terms.nu, terms.dof, terms.counts
    weights, f = find_mode(prior.mean, covariance, terms, mode.pop() if mode else None)
    mode.append(f)
    residual, total, bound, curvature = terms.at(f)
    noise = terms.equivalent_noise(f)
    factor = factorize(covariance, noise)
    inverse = invert(factor)
    shape = (nu + dof) / 2
    constant = (shape.lgamma() - 0.5 * dof * terms.spread.log()).sum() - len(f) * gammaln(nu / 2)
    log_determinant = 2 * factor.diagonal().log().sum() - noise.log().sum()
    value = constant + terms.log_likelihood(f) - 0.5 * (weights @ (f - prior.mean) + log_determinant)

    # The determinant depends on W where it is not clipped, and W on the mode, which moves too.
    variance = noise * (1 - noise * inverse.diagonal())
    by_curvature = torch.where(curvature > _LEAST_PRECISION * bound, -0.5 * variance, 0.0)
    share = counts * residual.square() / total
    system = curvature[:, None] * covariance
    system.diagonal().add_(1)
    pull = torch.linalg.solve_ex(
        system, by_curvature * 2 * bound * counts * residual * (3 - 4 * share) / total
    )[0]
    by_slope = (covariance @ pull) * bound * residual
    rest = terms.spread / total
    by_spread = nu / 2 - shape * rest - by_curvature * bound * (1 - 4 * share) * rest - by_slope * rest
    by_nu = 0.5 * (shape.digamma() - digamma(nu / 2) + rest.log()) + (by_curvature * curvature + by_slope) / (
        2 * shape
    )

    directions = prior.directions(weights[:, None])
    scores = torch.stack([by_spread, by_nu])
    information = torch.block_diag(0.5 * directions.mT @ (inverse @ directions), scores @ scores.mT)
    half = 0.5 * weights + pull
    by_covariance = inverse.addr_(half, weights, beta=-0.5, alpha=0.5).addr_(weights, half, alpha=0.5)
    gradient = [prior.pull_back(by_covariance, weights + pull), scores.sum(1)]
    return gather(prior, value, gradient, information)
