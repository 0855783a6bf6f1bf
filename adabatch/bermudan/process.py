"""How the prices move."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import MAX_INPUTS, Array, number, real_array
from adabatch.core.tensors import Constant


class Process(ABC):
    """A time-homogeneous Markov process of `d` prices under the pricing measure.

    Attributes:
        spot: The `d` prices now.
        rate: The continuously compounded interest rate.
        dividend: `d` yields such that `exp((dividend - rate)·t)` times each price is a martingale, which
            the control variate needs. `None` switches it off.
        exchangeable: Whether swapping two assets leaves the dynamics as they are.
    """

    spot: Any
    rate: float
    dividend: Any = None
    exchangeable: bool = False

    @abstractmethod
    def step(self, prices: Tensor, years: float, generator: torch.Generator) -> Tensor:
        """Draw where `n x d` prices are `years` later."""

    def growth(self, normal: Tensor, years: float) -> Tensor | None:
        """Factors by which prices grow over `years`, from `m x d` standard normal draws.

        They sharpen the hedge. It is `None`, as here, where growth depends on the prices.
        """
        return None


class GeometricBrownian(Process):
    """Correlated log-normal prices."""

    def __init__(
        self, spot: Any, rate: float, volatility: Any, dividend: Any = 0.0, correlation: Any = 0.0
    ) -> None:
        """
        Args:
            spot: One price, or `d`.
            rate: The continuously compounded interest rate.
            volatility: One number, or one per asset.
            dividend: The continuous yield: one number, or one per asset.
            correlation: One number for every pair, or a `d x d` matrix.
        """
        self.spot = np.atleast_1d(real_array(spot, "spot"))
        if self.spot.ndim != 1 or not 0 < len(self.spot) <= MAX_INPUTS:
            raise ValueError(f"spot has shape {self.spot.shape}: give 1 to {MAX_INPUTS} prices.")
        self._per_asset(self.spot, "spot", above=0)
        self.rate = number(rate, "rate")
        self.volatility = self._per_asset(volatility, "volatility", at_least=0)
        self.dividend = self._per_asset(dividend, "dividend")
        self.correlation = _correlation(correlation, len(self.spot))
        values, vectors = np.linalg.eigh(self.correlation)
        if values[0] < -1e-10:
            raise ValueError(
                f"correlation is not positive semi-definite (its least eigenvalue is {values[0]:.3g}), "
                "so no assets can have it."
            )
        self._mixing = Constant((vectors * np.sqrt(values.clip(0))) @ vectors.T * self.volatility)
        self._drift = Constant(self.rate - self.dividend - self.volatility**2 / 2)
        pairs = self.correlation[np.triu_indices(len(self.spot), 1)]
        self.exchangeable = all(len(set(values)) <= 1 for values in (self.volatility, self.dividend, pairs))

    def _per_asset(self, values: Any, name: str, **limits: float) -> Array:
        array = real_array(values, name)
        if array.shape not in ((), self.spot.shape):
            raise ValueError(f"{name} has shape {array.shape}: give one number, or {len(self.spot)}.")
        return np.array([number(value, name, **limits) for value in np.broadcast_to(array, self.spot.shape)])

    def growth(self, normal: Tensor, years: float) -> Tensor:
        drift, mixing = self._drift.like(normal), self._mixing.like(normal)
        return torch.addmm(drift, normal, mixing, beta=years, alpha=math.sqrt(years)).exp_()

    def step(self, prices: Tensor, years: float, generator: torch.Generator) -> Tensor:
        normal = torch.randn(prices.shape, generator=generator, dtype=prices.dtype, device=prices.device)
        return self.growth(normal, years).mul_(prices)


def _correlation(correlation: Any, assets: int) -> Array:
    matrix = real_array(correlation, "correlation")
    if matrix.ndim == 0:
        matrix = np.where(np.eye(assets), 1.0, number(matrix, "correlation", at_least=-1, at_most=1))
    if matrix.shape != (assets, assets):
        raise ValueError(
            f"correlation has shape {matrix.shape}: give a number, or a {assets} x {assets} matrix."
        )
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError("correlation must be symmetric, with ones on its diagonal.")
    return matrix
