"""The variance of one replicate: a scale over the inputs, and how far the sites scatter about it.

A site's variance is taken to be inverse-gamma about the scale, as if `prior_dof` replicates had been
seen there already. Infinite `prior_dof` means that every site has the scale itself. A finite one lets a
site with a wild replicate be noisy alone, rather than spoil the fit around it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from adabatch._checks import Array
from adabatch._device import called
from adabatch.core.tensors import Each, at_each, choose, like

NoiseVariance = float | Callable[[Any], Any] | None

#: Stands for infinity, and can be stored as JSON.
NO_DISPERSION = 1e8
#: No site is weighted as if its variance were under this share of `loud_variance`. Otherwise a flat,
#: noise-free region decides the kernel alone, and the fit ignores the noisy sites beside it.
LEAST_NOISE_SHARE = 0.03
_PRIOR_DOF = np.array([3, 4, 5.5, 8, 12, 18, 28, 45, 80, 150, 400, NO_DISPERSION])[:, None]
# Half the 0.2% point of a chi-squared with one degree of freedom: Gaussian noise rarely passes it.
_LEAST_GAIN = 4.8


@dataclass(frozen=True, eq=False)
class Nearest:
    """A value for each of `... x k x d` sites, as a function of points: that of the nearest."""

    sites: Array
    values: Array

    def __call__(self, points: Tensor) -> Tensor:
        spans = np.ptp(self.sites, axis=-2, keepdims=True)
        widths = like(np.where(spans > 0, spans, 1), points)
        mode = "donot_use_mm_for_euclid_dist"
        distances = torch.cdist(
            points.detach() / widths, like(self.sites, points) / widths, compute_mode=mode
        )
        nearest = distances.argmin(-1)
        return like(self.values, points).expand(*nearest.shape[:-1], -1).gather(-1, nearest)


@dataclass(frozen=True)
class KnownNoise:
    """The variance of one replicate, a number or the user's function of `n x d` points, over `unit`."""

    variance: Each | Callable[[Any], Any]
    unit: Each = 1.0

    def __call__(self, X: Tensor) -> Tensor:
        if not callable(self.variance):
            return at_each(self.variance / self.unit, X)
        if isinstance(self.variance, Nearest):
            return self.variance(X) / self.unit
        points = X.reshape(-1, X.shape[-1])
        values = called(self.variance, points)
        if values.numel() not in (1, len(points)):
            raise ValueError(
                f"noise_variance returned shape {tuple(values.shape)}: expected ({len(points)},)."
            )
        if not bool(((values >= 0) & values.isfinite()).all()):
            raise ValueError("noise_variance returned a value that is negative or not finite.")
        return values.reshape(-1).expand(len(points)).reshape(X.shape[:-1]) / self.unit


@dataclass(frozen=True)
class Noise:
    """In standardised units or, behind a link, in those of the variance at the same mean.

    Attributes:
        scale: From `... x n x d` points in the user's units, the typical variance there.
        least: No site is weighted as if its variance were under this.
        inflation: The variance of a Gaussian replicate that would teach as much as a real one, over `scale`.
        tail_factor: How far the true variance exceeds what robust centres imply.
    """

    scale: Callable[[Tensor], Tensor]
    prior_dof: Each = NO_DISPERSION
    least: Each = 0.0
    inflation: Each = 1.0
    tail_factor: Each = 1.0

    def at_sites(self, sites: Tensor, counts: Tensor, sum_squares: Tensor) -> Tensor:
        """The look-ahead variance at each site: its own spread, shrunk toward the scale."""
        variance = self.scale(sites)
        if (varies := self.prior_dof < NO_DISPERSION) is not False:
            shrunk = (self.prior_dof * variance + sum_squares) / (self.prior_dof + counts - 1)
            variance = choose(varies, shrunk, variance)
        return (variance * self.inflation).clamp_min(self.least)

    def look_ahead(self, X: Tensor) -> Tensor:
        """The same at new points."""
        return (self.scale(X) * self.inflation).clamp_min(self.least)

    def variance(self, X: Tensor) -> Tensor:
        """The true variance at new points. An inverse-gamma's mean exceeds its scale."""
        excess = choose(self.prior_dof < NO_DISPERSION, 1 / (1 - 2 / self.prior_dof), 1.0)
        return self.scale(X) * (excess * self.tail_factor)


def fit_dispersion(squares: Array, dof: Array) -> tuple[float, float]:
    """The scale and `prior_dof` that best explain sums of squares with these degrees of freedom."""
    nu = _PRIOR_DOF
    scale = np.full_like(nu, np.median(squares / dof))
    for _ in range(12):
        # A Newton step in the log scale, in which the likelihood is concave.
        share = squares / (nu * scale + squares)
        slope = ((nu + dof) * share - dof).sum(axis=1, keepdims=True)
        curvature = ((nu + dof) * share * (1 - share)).sum(axis=1, keepdims=True)
        step = np.clip(slope / curvature, -2, 2)
        scale *= np.exp(step)
        if np.abs(step).max() < 1e-3:
            break
    terms = gammaln((nu + dof) / 2) - gammaln(nu / 2) - dof / 2 * np.log(nu * scale)
    evidence = (terms - (nu + dof) / 2 * np.log1p(squares / (nu * scale))).sum(axis=1)
    best = int(evidence.argmax()) if evidence.max() > evidence[-1] + _LEAST_GAIN else -1
    return float(scale[best, 0]), float(nu[best, 0])
