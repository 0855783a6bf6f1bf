"""What exercising pays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from adabatch._checks import number
from adabatch._device import called

Payoff = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _Struck:
    strike: float

    #: Swapping two prices changes nothing. A payoff function may set this attribute too.
    symmetric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "strike", number(self.strike, "strike", at_least=0))


@dataclass(frozen=True)
class BasketPut(_Struck):
    """The strike less the mean of the prices, if that is positive."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (self.strike - prices.mean(-1)).clamp_min(0)

    def mean_gradient(self, prices: Tensor, growth: Tensor) -> Tensor:
        assets = prices.shape[1]
        paying = (prices @ growth.mT < assets * self.strike).to(prices).mean(1, keepdim=True)
        return (paying / -assets).expand_as(prices)


@dataclass(frozen=True)
class MaxCall(_Struck):
    """The highest price less the strike, if that is positive."""

    def __call__(self, prices: Tensor) -> Tensor:
        return (prices.amax(-1) - self.strike).clamp_min(0)

    def mean_gradient(self, prices: Tensor, growth: Tensor) -> Tensor:
        later = growth.mT.contiguous()[:, :, None] * prices.mT.contiguous()[:, None]
        return later.ge_(later.amax(0).clamp_min_(self.strike)).mean(1).mT


def pay(payoff: Payoff, prices: Tensor) -> Tensor:
    """The `n` payoffs at `n x d` prices. The holder may walk away, so none is negative."""
    if type(payoff) in (BasketPut, MaxCall):
        return payoff(prices)
    values = called(payoff, prices)
    if values.shape not in ((len(prices),), (len(prices), 1)):
        raise ValueError(f"payoff returned shape {tuple(values.shape)}: expected ({len(prices)},).")
    values = values.reshape(-1).clamp_min(0)
    if not (finite := values.isfinite()).all():
        raise ValueError(f"payoff is not finite at the prices {prices[~finite][0].tolist()}.")
    return values


def mean_gradient(payoff: Payoff, prices: Tensor, growth: Tensor) -> Tensor:
    """The payoff's `n x d` gradient, averaged over the prices times each of `m x d` growth factors.

    It is zero for a payoff that torch cannot differentiate.
    """
    if isinstance(payoff, BasketPut | MaxCall):
        return payoff.mean_gradient(prices, growth)
    with torch.enable_grad():
        later = (prices[:, None] * growth).flatten(0, 1).requires_grad_()
        try:
            gradient = torch.autograd.grad(pay(payoff, later).sum(), later)[0]
        except RuntimeError:
            return torch.zeros_like(prices)
    return gradient.nan_to_num(0.0, 0.0, 0.0).view(len(prices), *growth.shape).mean(1)
