"""Stochastic volatility, stepped by Andersen's quadratic-exponential scheme."""

import math

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import number
from adabatch.bermudan.process import FixedTerms, Process

# A substep lasts at most so many years, and at most this long times `1/κ` and `1/ξ`.
_LONGEST_STEP, _LONGEST_IN_RATES = 1 / 32, 0.1
# One substep has too little skew, which is several percent of a short option's price out of the money.
_LEAST_SUBSTEPS = 8
_FASTEST = 100.0
# Past this ratio of the next variance's variance to its squared mean, its law has an atom at zero.
_SWITCH = 1.5
# The formulas divide by `κ` and by `ξ`, and have reached their limits by here.
_NEXT_TO_ZERO = 1e-12
_TINY = 1e-100


class Heston(FixedTerms, Process):
    """`dS/S = (rate - dividend)·dt + √v·dW` and `dv = κ(θ - v)·dt + ξ√v·dB`, where `dW·dB = ρ·dt`.

    Its state is the price `S` and the variance `v`.
    """

    traded = (0,)
    names = ("price", "variance")
    _terms = ("rate", "kappa", "theta", "xi", "rho", "dividend")

    def __init__(
        self,
        spot: float,
        rate: float,
        variance: float,
        kappa: float,
        theta: float,
        xi: float,
        rho: float,
        dividend: float = 0.0,
    ) -> None:
        """
        Args:
            spot: The price now.
            rate: The continuously compounded interest rate.
            variance: Now: the square of the volatility.
            kappa: How fast the variance reverts to `theta`.
            xi: The volatility of the variance.
            rho: The correlation of the two shocks.
            dividend: The continuous yield.
        """
        self.spot = np.array([number(spot, "spot", above=0), number(variance, "variance", at_least=0)])
        self.rate = number(rate, "rate")
        self.kappa = number(kappa, "kappa", at_least=0, at_most=_FASTEST)
        self.theta = number(theta, "theta", at_least=0)
        self.xi = number(xi, "xi", at_least=0, at_most=_FASTEST)
        self.rho = number(rho, "rho", at_least=-1, at_most=1)
        self.dividend = number(dividend, "dividend")
        self._carry = self.rate - self.dividend

    def mean_variance(self, variance: Tensor, years: float) -> Tensor:
        """Of the variance `years` later. The scheme keeps it exactly."""
        return self.theta + (variance - self.theta) * math.exp(-self.kappa * years)

    def step(self, prices: Tensor, years: float, generator: torch.Generator) -> Tensor:
        kappa, xi = max(self.kappa, _NEXT_TO_ZERO), max(self.xi, _NEXT_TO_ZERO)
        substeps = max(
            _LEAST_SUBSTEPS, math.ceil(years / min(_LONGEST_STEP, _LONGEST_IN_RATES / max(kappa, xi)))
        )
        dt, rho = years / substeps, self.rho
        # Over a substep, the log price moves by `coupling` times the variance's surprise, and by noise of
        # its own whose variance is `apart` times the sum of the variances at both ends.
        coupling = rho / xi + dt / 2 * (kappa * rho / xi - 0.5)
        apart = dt / 2 * (1 - rho**2)
        reverted = -math.expm1(-kappa * dt)
        price, variance = prices.unbind(1)
        drift, noise = torch.zeros_like(price), torch.zeros_like(price)
        for _ in range(substeps):
            mean = self.mean_variance(variance, dt).clamp_min(_TINY)
            spread = xi**2 * reverted / kappa * (variance * (1 - reverted) + self.theta * reverted / 2)
            normal = torch.randn(len(price), generator=generator, dtype=price.dtype, device=price.device)
            surprise, log_moment = _surprise(mean, spread, normal, coupling + apart / 2)
            later = (mean + surprise).clamp_min(0)
            # This makes the discounted price a martingale under the scheme itself.
            drift += coupling * surprise - log_moment - apart / 2 * (variance + mean)
            noise += apart * (variance + later)
            variance = later
        normal = torch.randn(len(price), generator=generator, dtype=price.dtype, device=price.device)
        growth = (drift + noise.sqrt() * normal + self._carry * years).exp()
        return torch.stack([price * growth, variance], 1)


def _surprise(mean: Tensor, spread: Tensor, normal: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """The next variance less its `mean`, with the variance `spread`; and `log E exp(power·surprise)`."""
    psi = (spread / mean.square()).clamp_min(_TINY)

    # Away from zero it is `a·(b + Z)²`.
    twice = 2 / psi.clamp_max(_SWITCH)
    b_squared = twice - 1 + (twice * (twice - 1)).sqrt()
    a = mean / (1 + b_squared)
    quadratic = a * (2 * b_squared.sqrt() * normal + normal.square() - 1)
    scaled = power * a
    quadratic_moment = 2 * scaled.square() * b_squared / (1 - 2 * scaled) - (-2 * scaled).log1p() / 2 - scaled

    # Near zero it is exponential with the chance `positive`, and otherwise zero.
    positive = 2 / (psi + 1)
    scale = mean / positive
    exponential = scale * (positive / torch.special.ndtr(-normal)).clamp_min(1).log() - mean
    exponential_moment = (power * mean / (1 - power * scale)).log1p() - power * mean

    away = psi <= _SWITCH
    return quadratic.where(away, exponential), quadratic_moment.where(away, exponential_moment)
