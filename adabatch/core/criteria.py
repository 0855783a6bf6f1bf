"""How much a point is worth simulating, from the posterior there.

`m` is the mean less the threshold, `s` its sd, `τ²` the variance of one call and `r` the calls. Arguments
broadcast. A criterion that underflows far from the contour is given by its logarithm.
"""

import math

import numpy as np
import torch
from botorch.acquisition.analytic import _log_ei_helper
from torch import Tensor
from torch.special import log_ndtr

from adabatch.core.tensors import Constant, Each

_LEGENDRE = np.polynomial.legendre.leggauss(8)
_NODES = Constant((_LEGENDRE[0] + 1) / 2)
_LOG_WEIGHTS = Constant(np.log(_LEGENDRE[1] / (4 * math.pi)))


def look_ahead_sd(s: Tensor, noise: Tensor, replicates: Each) -> Tensor:
    """`s₊ = s·√((τ²/r) / (τ²/r + s²))`: what is left of a point's sd after `r` calls there."""
    return s * torch.rsqrt(1 + replicates * s.square() / noise)


def cucb(m: Tensor, s: Tensor, rho: Each) -> Tensor:
    """`ρs - |m|`: near the contour, and uncertain."""
    return rho * s - m.abs()


def adaptive_rho(m: Tensor, s: Tensor) -> Tensor:
    """`IQR(m) / (3·mean s)` over `... x n` draws, which keeps cUCB's two terms of like size."""
    ordered = m.sort(-1).values
    n = m.shape[-1]
    spread = ordered[..., 3 * n // 4] - ordered[..., n // 4]
    return (spread / (3 * s.mean(-1)))[..., None]


def log_misclassification(m: Tensor, s: Tensor) -> Tensor:
    """`Φ(-|m|/s)`: the chance that the point is on the other side of the contour."""
    return log_ndtr(-m.abs() / s)


def log_entropy(m: Tensor, s: Tensor) -> Tensor:
    """`-p·log p - (1 - p)·log(1 - p)`, for that chance `p`."""
    log_p = log_misclassification(m, s)
    # -(1 - p)·log(1 - p)/p tends to 1, and is 1 to rounding below the clamp.
    p = log_p.clamp_min(-40).exp()
    return log_p + torch.log(-log_p - (1 - p) * torch.log1p(-p) / p)


def log_feasibility(m: Tensor, s: Tensor, width: float = 2.0) -> Tensor:
    """Bichon's `E[max(width·s - |f|, 0)]`."""
    # The tent is a second difference of expected improvements.
    z = (-m.abs() / s).clamp_min(-1e8)
    near, middle, far = (_log_ei_helper(z + shift) for shift in (width, 0.0, -width))
    rest = torch.log1p((far - near).exp() - (middle - near + math.log(2)).exp())
    return s.log() + near + rest


def log_gsur(m: Tensor, s: Tensor, noise: Tensor, replicates: Each) -> Tensor:
    """`Φ(-|m|/s) - Φ(-|m|/s₊)`: how far `r` calls would cut the point's own chance of being misclassified."""
    eps = torch.finfo(s.dtype).eps
    gap = torch.maximum(m.abs(), eps * s)
    now = log_misclassification(gap, s)
    later = log_misclassification(gap, look_ahead_sd(s, torch.maximum(noise, eps * s.square()), replicates))
    return now + torch.log(-torch.expm1((later - now).clamp_max(-eps * eps)))


def log_absur(m: Tensor, s: Tensor, noise: Tensor, replicates: Tensor, cost: float, overhead: Each) -> Tensor:
    """gSUR over `r·cost + overhead`."""
    return log_gsur(m, s, noise, replicates) - torch.log(replicates * cost + overhead)


# These two are of a reference point whose variance `s²` falls by `drop`. The criterion is their average.


def log_timse(m: Tensor, variance: Tensor, drop: Tensor) -> Tensor:
    """`drop·φ(m/s)/s`: the fall in variance, times the posterior density of `f` at the threshold."""
    return drop.log() - 0.5 * (m.square() / variance + torch.log(2 * math.pi * variance))


def log_isur(m: Tensor, variance: Tensor, drop: Tensor) -> Tensor:
    """The expected fall in `p(1 - p)`, where `p` is the probability of being in the set."""
    # The fall is the variance of the next p: a bivariate normal probability, by Plackett's integral.
    angle = torch.asin((drop / variance).clamp_max(1 - 1e-7))
    sines = torch.sin(angle[..., None] * _NODES.like(drop))
    terms = _LOG_WEIGHTS.like(drop) - (m.square() / variance)[..., None] / (1 + sines)
    return angle.log() + torch.logsumexp(terms, -1)
