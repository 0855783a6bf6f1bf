"""What exercising pays."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from adabatch._checks import number
from adabatch._device import called

Payoff = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _Struck(ABC):
    strike: float

    #: Swapping two prices changes nothing. A payoff function may set this attribute too.
    symmetric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "strike", number(self.strike, "strike", at_least=0))

    def __call__(self, prices: Tensor) -> Tensor:
        return self.gain(prices).clamp_min(0)

    @abstractmethod
    def gain(self, prices: Tensor) -> Tensor:
        """What exercising would bring, also where that is a loss."""


@dataclass(frozen=True)
class BasketPut(_Struck):
    """The strike less the mean of the prices, if that is positive."""

    def gain(self, prices: Tensor) -> Tensor:
        return self.strike - prices.mean(-1)


@dataclass(frozen=True)
class GeometricPut(_Struck):
    """The strike less the geometric mean of the prices, if that is positive."""

    def gain(self, prices: Tensor) -> Tensor:
        return self.strike - prices.log().mean(-1).exp()


@dataclass(frozen=True)
class MaxCall(_Struck):
    """The highest price less the strike, if that is positive."""

    def gain(self, prices: Tensor) -> Tensor:
        return prices.amax(-1) - self.strike


BUILT_IN: dict[str, Any] = {kind.__name__: kind for kind in (BasketPut, GeometricPut, MaxCall)}


def gain(payoff: Payoff, prices: Tensor) -> Tensor:
    """The `n` payoffs at `n x assets` prices, before the holder walks away from those that are negative."""
    if type(payoff) in BUILT_IN.values():
        return cast(_Struck, payoff).gain(prices)
    values = called(payoff, prices)
    if values.shape not in ((len(prices),), (len(prices), 1)):
        raise ValueError(f"payoff returned shape {tuple(values.shape)}: expected ({len(prices)},).")
    return values.reshape(-1)


def gain_and_gradient(payoff: Payoff, prices: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient is zero for a payoff that torch cannot differentiate."""
    with torch.inference_mode(False), torch.enable_grad():
        at = prices.clone().requires_grad_()
        gains = gain(payoff, at)
        try:
            gradient = torch.autograd.grad(gains.sum(), at)[0]
        except RuntimeError:
            gradient = torch.zeros_like(prices)
    return gains.detach(), gradient.nan_to_num(0.0, 0.0, 0.0)
