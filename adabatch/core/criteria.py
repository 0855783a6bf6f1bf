"""How much a point is worth simulating, from the posterior there.

`m` is the mean less the threshold, `s` its sd, `τ²` the variance of one call and `r` the calls. Arguments
broadcast. A criterion that underflows far from the contour is given by its logarithm. `integrals` has those
that sum over reference points.
"""

import math

import torch
from botorch.acquisition.analytic import _log_ei_helper
from torch import Tensor
from torch.special import log_ndtr

from adabatch.core.tensors import Each

#: LSE and TruVar take intervals of `√β` sds to each side, and MILE of `β`.
LSE_BETA, MILE_BETA = 9.0, 1.96
_FAR = 30.0


def look_ahead_sd(s: Tensor, noise: Tensor, replicates: Each) -> Tensor:
    """`s₊ = s·√((τ²/r) / (τ²/r + s²))`: what is left of a point's sd after `r` calls there."""
    return s * torch.rsqrt(1 + replicates * s.square() / noise)


def probit_noise(mean: Tensor, variance: Tensor) -> Tensor:
    """The `τ²` of a Gaussian output that teaches a linear fit as much as a trial with the chance `Φ(f)`.

    That is `Var(y) / slope² - s²`, where `Cov(y, f) = slope·s²`.
    """
    a = (mean / (1 + variance).sqrt()).clamp(-8, 8)
    log_ratio = log_ndtr(a) + log_ndtr(-a) + a.square() + math.log(2 * math.pi)
    return (1 + variance) * log_ratio.exp() - variance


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
    z = -m.abs() / s
    return log_phi(z) if z.requires_grad else log_ndtr(z)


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


def random_rho(uniform: Tensor) -> Tensor:
    """`√β`, where `β` is `χ²₂`, from a uniform draw: the randomized straddle's weight."""
    return (-2 * torch.log1p(-uniform)).sqrt()


def intersected(m: Tensor, s: Tensor, rho: Each, earlier: Tensor | None) -> Tensor:
    """The `2 x ...` ends of `m ± ρs`, within the earlier ones. A refit that has left those starts afresh."""
    lower, upper = m - rho * s, m + rho * s
    now = torch.stack([lower, upper])
    if earlier is None:
        return now
    lower, upper = torch.maximum(lower, earlier[0]), torch.minimum(upper, earlier[1])
    return torch.where(lower <= upper, torch.stack([lower, upper]), now)


def ambiguity(intervals: Tensor) -> Tensor:
    """LSE's `min(upper, -lower)`: how far an interval reaches to its lesser side of the threshold."""
    return torch.minimum(intervals[1], -intervals[0])


def favoured(value: Tensor, factor: Tensor) -> Tensor:
    """A gain times the factor, and a loss over it, so that a larger factor is always better."""
    return value * torch.where(value > 0, factor, 1 / factor)


def per_cost(score: Tensor, cost: Tensor, logarithmic: bool) -> Tensor:
    """Of a criterion, or of its logarithm. A loss must not look smaller for costing more."""
    return score - cost.log() if logarithmic else favoured(score, 1 / cost)


def least_log(like: Tensor) -> float:
    """No value below the `exp` of this matters, and its cube still has this dtype."""
    return math.log(torch.finfo(like.dtype).tiny) / 3


def from_log(log_value: Tensor) -> Tensor:
    """`exp`, except that far below any value that matters it falls slowly and never reaches zero.

    Points then keep their order, and a gradient, where the true value would underflow.
    """
    floor = least_log(log_value)
    return log_value.clamp_min(floor).exp() / (1 + (floor - log_value).clamp_min(0))


def log_phi(z: Tensor) -> Tensor:
    """`log Φ(z)`. Far out it is continued by its asymptote, as torch's own gradient overflows there."""
    far = z.clamp_max(-_FAR)
    return log_ndtr(z.clamp_min(-_FAR)) - (far.square() - _FAR**2) / 2 - torch.log(far / -_FAR)
