"""A process, checked, with its constants on a device."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import MAX_INPUTS, number, real_array
from adabatch.bermudan.heston import Heston
from adabatch.bermudan.process import GeometricBrownian, Process
from adabatch.core.tensors import like


class Market:
    """Also what is known of a step's moments, from which a hedge makes gains of mean zero.

    Attributes:
        spot: The `d` coordinates of the state now.
        traded: The indices of those that are prices.
    """

    def __init__(self, process: Process, device: torch.device) -> None:
        spot = np.atleast_1d(real_array(process.spot, "spot"))
        if spot.ndim != 1 or not 0 < len(spot) <= MAX_INPUTS or not np.isfinite(spot).all():
            raise ValueError(
                f"The process's spot is {process.spot!r}: give 1 to {MAX_INPUTS} finite numbers."
            )
        # A delta is worked out later, and must be that of the process as it is now.
        self.process, self.rate = copy.copy(process), number(process.rate, "rate")
        self.spot = torch.tensor(spot, device=device)
        self.traded = _traded(process.traded, len(spot))
        self.names = _names(process.names, self.traded, len(spot))
        self.can_hedge = process.dividend is not None
        carry, is_traded = np.zeros((2, len(spot)))
        is_traded[list(self.traded)] = 1
        if self.can_hedge:
            yields = real_array(process.dividend, "dividend")
            if yields.shape not in ((), (1,), (len(self.traded),)) or not np.isfinite(yields).all():
                raise ValueError(
                    f"The process's dividend is {process.dividend!r}: give one yield, or one for each of its "
                    f"{len(self.traded)} prices."
                )
            carry[list(self.traded)] = self.rate - yields
        self._carry, self._is_traded = like(np.stack([carry, is_traded]), self.spot)

    def spots(self, n: int) -> Tensor:
        return self.spot.expand(n, -1)

    def discount(self, years: float) -> float:
        return math.exp(-self.rate * years)

    def step(self, states: Tensor, years: float, source: torch.Generator) -> Tensor:
        """A process may work in place, so it gets a copy."""
        later = self.process.step(states.clone(memory_format=torch.contiguous_format), years, source)
        if not isinstance(later, Tensor) or later.shape != states.shape:
            found = (
                f"shape {tuple(later.shape)}" if isinstance(later, Tensor) else f"a {type(later).__name__}"
            )
            raise ValueError(
                f"The process's step returned {found}: expected a tensor of {tuple(states.shape)}."
            )
        return later.to(states)

    def _steps_as(self, kind: type[Process]) -> Any:
        """The process, if it has that class's own step: a subclass that adds jumps has other moments."""
        return self.process if type(self.process).step is kind.step else None

    def surprises(self, before: Tensor, after: Tensor, years: float) -> Tensor:
        """`n x d` states less their means, in the coordinates whose means are known; 0 in the others."""
        found = (after - before * (self._carry * years).exp()) * self._is_traded
        if heston := self._steps_as(Heston):
            found[:, 1] = after[:, 1] - heston.mean_variance(before[:, 1], years)
        return found

    @property
    def is_ours(self) -> bool:
        """Whether its martingales are known to be so, and not only said to be."""
        return bool(self._steps_as(GeometricBrownian) or self._steps_as(Heston))

    @property
    def knows_variances(self) -> bool:
        return self._steps_as(GeometricBrownian) is not None

    def variance(self, before: Tensor, holdings: Tensor, years: float) -> Tensor:
        """Of `holdings · surprises`, if it `knows_variances`."""
        return self._steps_as(GeometricBrownian).portfolio_variance(before, holdings, years)


def _traded(traded: Any, size: int) -> tuple[int, ...]:
    indices = np.arange(size) if traded is None else np.atleast_1d(traded)
    if indices.dtype == bool and indices.shape == (size,):
        indices = np.flatnonzero(indices)
    found = indices.tolist()
    if indices.dtype.kind not in "iu" or not found or found != [i for i in range(size) if i in found]:
        raise ValueError(
            f"The process's traded is {traded!r}: list the indices of its prices in rising order, "
            f"from 0 to {size - 1}."
        )
    return tuple(found)


def _names(names: Any, traded: tuple[int, ...], size: int) -> list[str]:
    if names is None:
        return [f"{'price' if i in traded else 'coordinate'} {i + 1}" for i in range(size)]
    found = [names] if isinstance(names, str) else list(names)
    if not all(isinstance(name, str) for name in found) or not len(set(found)) == len(found) == size:
        raise ValueError(f"The process's names are {names!r}: give {size} different texts.")
    return found
