"""How the prices move."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import MAX_INPUTS, Array, number, real_array
from adabatch.core.tensors import Constant


class Process(ABC):
    """A time-homogeneous Markov process under the pricing measure. Its *state* has `d` coordinates.

    Attributes:
        spot: The state now.
        rate: The continuously compounded interest rate.
        traded: The indices of the coordinates that are prices; by default all. The payoff sees only these.
        names: Of the `d` coordinates, for the pictures.
        dividend: A yield for each price, such that `exp((dividend - rate)·t)` times it is a martingale,
            which the control variate needs. `None` switches it off.
        exchangeable: Whether swapping two prices leaves the dynamics as they are.
    """

    spot: Any
    rate: float
    traded: Sequence[int] | None = None
    names: Sequence[str] | None = None
    dividend: Any = None
    exchangeable: bool = False

    @abstractmethod
    def step(self, prices: Tensor, years: float, generator: torch.Generator) -> Tensor:
        """Draw where `n x d` states are `years` later."""


class FixedTerms:
    """Terms that are checked and worked into constants once, so that a later change would be lost."""

    _terms: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass may still switch the control variate off.
        if name in self._terms and name in vars(self) and (name != "dividend" or value is not None):
            raise AttributeError(f"A {type(self).__name__}'s {name} cannot be changed: make a new one.")
        if name in self._terms and isinstance(value, np.ndarray):
            value = value.copy()
            value.setflags(write=False)
        super().__setattr__(name, value)


class GeometricBrownian(FixedTerms, Process):
    """Correlated log-normal prices."""

    _terms = ("rate", "volatility", "dividend", "correlation")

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
        self._covariance = Constant(self.correlation * np.outer(self.volatility, self.volatility))
        self._carry = Constant(self.rate - self.dividend)
        self._drift = Constant(self.rate - self.dividend - self.volatility**2 / 2)
        pairs = self.correlation[np.triu_indices(len(self.spot), 1)]
        self.exchangeable = all(len(set(values)) <= 1 for values in (self.volatility, self.dividend, pairs))

    def _per_asset(self, values: Any, name: str, **limits: float) -> Array:
        array = real_array(values, name)
        if array.shape not in ((), self.spot.shape):
            raise ValueError(f"{name} has shape {array.shape}: give one number, or {len(self.spot)}.")
        return np.array([number(value, name, **limits) for value in np.broadcast_to(array, self.spot.shape)])

    def step(self, prices: Tensor, years: float, generator: torch.Generator) -> Tensor:
        normal = torch.randn(prices.shape, generator=generator, dtype=prices.dtype, device=prices.device)
        drift, mixing = self._drift.like(prices), self._mixing.like(prices)
        return torch.addmm(drift, normal, mixing, beta=years, alpha=math.sqrt(years)).exp_().mul_(prices)

    def portfolio_variance(self, prices: Tensor, holdings: Tensor, years: float) -> Tensor:
        """Of what `n x d` holdings are worth `years` later: `aᵀ(exp(Σt) - 1)a`, for their means `a`."""
        means = holdings * prices * (self._carry.like(prices) * years).exp()
        return torch.linalg.vecdot(means @ (self._covariance.like(prices) * years).expm1(), means)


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
