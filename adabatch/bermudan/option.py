"""The contract."""

from dataclasses import dataclass

import numpy as np
import torch

from adabatch._checks import number, real_array, whole
from adabatch.bermudan.payoffs import Payoff, pay
from adabatch.bermudan.process import Process


@dataclass(frozen=True)
class Option:
    """The right to take `payoff` of the prices once, at one of `dates` equally spaced times.

    Attributes:
        payoff: From an `n x d` tensor of prices to `n` undiscounted payoffs.
        process: How the prices move.
        maturity: In years; it is the last date. The option cannot be exercised now.
        dates: How many there are.
    """

    payoff: Payoff
    process: Process
    maturity: float
    dates: int

    def __post_init__(self) -> None:
        if not callable(self.payoff):
            raise TypeError(
                f"payoff is {self.payoff!r}: give BasketPut, MaxCall or a function of the prices."
            )
        if not isinstance(self.process, Process):
            raise TypeError(f"process is {self.process!r}: give a GeometricBrownian, or another Process.")
        object.__setattr__(self, "maturity", number(self.maturity, "maturity", above=0))
        object.__setattr__(self, "dates", whole(self.dates, "dates"))

    @property
    def period(self) -> float:
        """The years between dates."""
        return self.maturity / self.dates

    def spots(self, n: int, device: torch.device) -> torch.Tensor:
        """`n x d` copies of the prices now."""
        spot = np.atleast_1d(real_array(self.process.spot, "spot"))
        prices = torch.as_tensor(spot, device=device).repeat(n, 1)
        pay(self.payoff, prices[: len(spot) + 1])  # A faulty payoff is refused before any work.
        return prices
