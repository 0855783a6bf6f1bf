"""How much calls would teach about reference points `z`, summed over those.

The calls' standardised outputs `ξ` move the mean at `z` by `gᵀξ`, and cut its variance by `|g|²`. The
`gain` `g` is `... x q x n`, as `condition` gives it. Each criterion gives `...` values.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss
from scipy.stats import qmc
from torch import Tensor

from adabatch.core.criteria import from_log, least_log, log_phi
from adabatch.core.kernels import LOG2_E
from adabatch.core.tensors import Constant, Each

# Gauss and Legendre's nodes on the unit interval, each with its weight.
_LEGENDRE = [((node + 1) / 2, weight / 2) for node, weight in np.transpose(leggauss(6)).tolist()]
_STEP = 0.5
_OUTPUTS = Constant(_STEP * np.arange(-9, 10))
_JOINT_OUTPUTS = 128
# Beyond this `erfc` is under 1e-273, and slow to underflow.
_LAST_ERFC = 25.0
# TruVar's target falls by this factor from one epoch to the next.
_EPOCH = 0.1


class Targets(NamedTuple):
    """At `... x n` reference points: the mean less the threshold, the variance, and each one's weight."""

    m: Tensor
    variance: Tensor
    log_weights: Tensor


def _drop(gain: Tensor) -> Tensor:
    return gain.square().sum(-2).clamp_min(torch.finfo(gain.dtype).tiny ** 0.5)


def _sd_after(at: Targets, gain: Tensor) -> Tensor:
    return torch.maximum(at.variance - _drop(gain), torch.finfo(gain.dtype).eps * at.variance).sqrt()


def _within_reach(at: Targets) -> tuple[Tensor, Tensor]:
    """`m`, shrunk if every point's chance to be misclassified would underflow, and the factor's log."""
    nearest = (at.m.abs() / at.variance.sqrt()).amin(-1, keepdim=True)
    shrink = 1 / (nearest / math.sqrt(-2 * least_log(at.m))).clamp_min(1)
    return at.m * shrink, shrink[..., 0].log()


def log_timse(at: Targets, gain: Tensor) -> Tensor:
    """`Σ |g|²·φ(m/s)/s`: the fall in variance, times the posterior density of `f` at the threshold."""
    m, log_shrink = _within_reach(at)
    density = -0.5 * (m.square() / at.variance + torch.log(2 * math.pi * at.variance))
    return (_drop(gain).log() + density + at.log_weights).logsumexp(-1) + log_shrink


def log_isur(at: Targets, gain: Tensor) -> Tensor:
    """The expected fall in `Σ p(1 - p)`, where `p` is the probability of being in the set."""
    m, log_shrink = _within_reach(at)
    # The fall is the variance of the next p: a bivariate normal probability, by Plackett's integral.
    # Over u = tan(θ/2) in place of the angle θ it is ∫ exp(-z²(1 + u²)/(1 + u)²) / (π(1 + u²)) du.
    share = (_drop(gain) / at.variance).clamp_max(1 - 1e-7)
    end, exponent = share / (1 + (1 - share.square()).sqrt()), -m.square() / at.variance * LOG2_E
    highest, total = exponent / (1 + share), torch.zeros_like(end)
    for node, weight in _LEGENDRE:
        u = node * end
        stretch = torch.addcmul(u.new_ones(()), u, u)
        total = total.addcdiv(
            torch.addcdiv(-highest, exponent * stretch, stretch.add(u, alpha=2)).exp2(), stretch, value=weight
        )
    total = (total * end).clamp_min(torch.finfo(end.dtype).tiny)
    return (total.log() + highest / LOG2_E + at.log_weights).logsumexp(-1) + log_shrink - math.log(math.pi)


def _unclassified(at: Targets, beta: Each) -> Tensor:
    """Where `m ± √β·s` holds the threshold or, if that is nowhere, where it comes nearest to that."""
    z2 = at.m.square() / at.variance
    return z2 <= z2.amin(-1, keepdim=True).clamp_min(beta)


def truvar_target(at: Targets, beta: Each, eta: Tensor | None) -> Tensor:
    """`η`, which falls by epochs whenever no unclassified point has `√β·s` above it."""
    widest = (beta * at.variance * _unclassified(at, beta)).amax(-1, keepdim=True).sqrt()
    if eta is None:
        return _EPOCH * widest
    epochs = ((widest / eta).log() / math.log(_EPOCH)).floor() + 1
    return eta * _EPOCH ** epochs.clamp_min(0)


def log_truvar(at: Targets, gain: Tensor, beta: Each, eta: Each) -> Tensor:
    """The fall in `Σ max(βs², η²)` over the unclassified points."""
    excess = (beta * at.variance - eta**2) * _unclassified(at, beta)
    fall = torch.minimum(beta * _drop(gain), excess).clamp_min(torch.finfo(gain.dtype).tiny ** 0.9)
    return (fall.log() + at.log_weights).logsumexp(-1)


def mile(at: Targets, gain: Tensor, beta: Each) -> Tensor:
    """The expected number of points with `m - β·s > 0`, less the number now. It can be negative."""
    sure = at.m > beta * at.variance.sqrt()
    z = (at.m - beta * _sd_after(at, gain)) / _drop(gain).sqrt()
    # Each point's chance to change its state. The two sums keep their order where they underflow.
    changes = log_phi(torch.where(sure, -z, z)) + at.log_weights
    never = torch.finfo(z.dtype).min
    won, lost = (changes.masked_fill(others, never).logsumexp(-1) for others in (sure, ~sure))
    return from_log(won) - from_log(lost)


def log_eavc(at: Targets, gain: Tensor) -> Tensor:
    """`E|V₊ - V|`, where `V = Σ Φ(m/s)` is the set's expected volume."""
    m, log_shrink = _within_reach(at)
    side, one = torch.where(m > 0, 1.0, -1.0), gain.shape[-2] == 1
    outputs = _OUTPUTS.like(gain)[:, None] if one else _joint_outputs(gain.shape[-2]).like(gain)
    # With the chances of being on the other side, the sum loses no digits.
    scale = side / (math.sqrt(2) * _sd_after(at, gain))
    moved = (m * scale)[..., None, :] + outputs @ (gain * scale[..., None, :])
    later = torch.erfc(moved.clamp_max(_LAST_ERFC))
    now = torch.erfc(m.abs() / (2 * at.variance).sqrt())
    change = ((now[..., None, :] - later) @ (side * at.log_weights.exp() / 2)[..., None])[..., 0]
    if one:
        heights = change * _STEP * torch.exp(-outputs[:, 0].square() / 2) / math.sqrt(2 * math.pi)
        # The change has a mean of 0, so the grid's own mean is what lies beyond the grid.
        expected = _absolute_area(heights) + heights.sum(-1).abs()
    else:
        expected = change.abs().mean(-1)
    return expected.clamp_min(torch.finfo(m.dtype).tiny ** 0.9).log() + log_shrink


def _absolute_area(heights: Tensor) -> Tensor:
    """Under `|h|` at unit steps: the trapezoid rule, with Euler and Maclaurin's term at each corner."""
    left, right = heights[..., :-1], heights[..., 1:]
    crosses = (left > 0) != (right > 0)
    rise = torch.where(crosses, (right - left).abs(), 1.0).clamp_min(torch.finfo(left.dtype).tiny ** 0.9)
    place = left.abs() / rise
    return heights.abs().sum(-1) + (crosses * rise * (place * (place - 1) + 1 / 6)).sum(-1)


@cache
def _joint_outputs(q: int) -> Constant:
    half = qmc.MultivariateNormalQMC(np.zeros(q), rng=np.random.default_rng(0)).random(_JOINT_OUTPUTS // 2)
    return Constant(np.concatenate([half, -half]) / half.std(axis=0))


def log_eavc_of_a_trial(at: Targets, covariance: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """`log_eavc` for one output that is 1 with the chance `Φ(f(x))`: twice its covariance with the volume.

    Args:
        covariance: `... x n`, of `f(x)` with the targets.
        mean: `... x 1`, of `f(x)`; `variance` likewise.
    """
    m, log_shrink = _within_reach(at)
    a, b = mean / (1 + variance).sqrt(), m / at.variance.sqrt()
    angle = torch.asin((covariance / (at.variance * (1 + variance)).sqrt()).clamp(-1 + 1e-7, 1 - 1e-7))

    def plackett(sine: Tensor) -> Tensor:
        return torch.exp(-(a * a - 2 * a * b * sine + b * b) / (2 - 2 * sine.square())) / (2 * math.pi)

    covariances = angle * sum(weight * plackett(torch.sin(node * angle)) for node, weight in _LEGENDRE)
    total = (covariances * at.log_weights.exp()).sum(-1)
    return (2 * total.abs()).clamp_min(torch.finfo(m.dtype).tiny ** 0.9).log() + log_shrink
