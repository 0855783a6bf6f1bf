"""What a model sees of a state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch.bermudan.payoffs import Payoff, gain, gain_and_gradient
from adabatch.core.tensors import Constant

#: From so many assets on, a policy sees the payoff too.
PAYOFF_FROM = 4
# Past so many, a view with the payoff has only the prices of these ranks, and the mean.
_MOST_PRICES = 12
_RANKS = {"highest": 0, "2nd highest": 1, "3rd highest": 2, "5th highest": 4, "2nd lowest": -2, "lowest": -1}


@dataclass(frozen=True)
class View:
    """The `p` features of a state: its coordinates, or a summary of them, and then perhaps the payoff.

    Attributes:
        size: The state's `d`.
        traded: The indices of its prices.
        sort: Whether the prices are put in falling order.
    """

    payoff: Payoff
    size: int
    traded: tuple[int, ...]
    sort: bool
    with_payoff: bool

    @property
    def is_summary(self) -> bool:
        return self.with_payoff and len(self.traded) > _MOST_PRICES

    @property
    def pictured(self) -> slice:
        """The features that a picture is of: the state's coordinates or, of a summary, the payoff."""
        return slice(-1, None) if self.is_summary else slice(self.size)

    def names(self, coordinates: Sequence[str]) -> list[str]:
        found = list(coordinates)
        if self.is_summary:
            others = [name for i, name in enumerate(found) if i not in self.traded]
            found = [*(f"{rank} price" for rank in _RANKS), "mean price", *others]
        elif self.sort and len(self.traded) > 1:  # A sorted price is no longer one asset's.
            for rank, index in enumerate(self.traded, 1):
                found[index] = f"price {rank}"
        return found + ["payoff"] * self.with_payoff

    @cached_property
    def _selection(self) -> Constant:
        """`d x assets`: takes states to their prices."""
        return Constant(np.eye(self.size)[:, self.traded])

    @cached_property
    def summary(self) -> Constant:
        """`d x (p - 1)`: takes states with sorted prices to their summary."""
        columns = np.eye(self.size)
        prices = columns[:, self.traded]
        others = np.delete(columns, self.traded, axis=1)
        return Constant(np.column_stack([prices[:, list(_RANKS.values())], prices.mean(axis=1), others]))

    def prices(self, states: Tensor) -> Tensor:
        return states if len(self.traded) == self.size else states @ self._selection.like(states)

    def placed(self, prices: Tensor, states: Tensor) -> Tensor:
        """The states with other prices."""
        if len(self.traded) == self.size:
            return prices
        selection = self._selection.like(states)
        return states * (1 - selection.sum(1)) + prices @ selection.mT

    def payoffs(self, states: Tensor) -> Tensor:
        """The holder may walk away, so none is negative."""
        return gain(self.payoff, self.prices(states)).clamp_min(0)

    def checked_payoffs(self, states: Tensor) -> Tensor:
        """This waits for the device."""
        watch = Watch(self, states)
        payoffs = watch.payoffs(states) if len(states) else states.new_zeros(0)
        watch.refuse_faults()
        return payoffs

    def _order(self, states: Tensor) -> Tensor | None:
        if len(self.traded) > 1 and (self.sort or self.is_summary):
            return self.prices(states).argsort(dim=1, descending=True)
        return None

    def linear(self, rows: Tensor, order: Tensor | None) -> Tensor:
        """All features but the payoff, which are linear once the order is fixed."""
        if order is not None:
            rows = self.placed(self.prices(rows).gather(1, order), rows)
        return rows @ self.summary.like(rows) if self.is_summary else rows

    def features(self, states: Tensor, payoffs: Tensor) -> Tensor:
        """`n x p`, from `n x d` states."""
        linear = self.linear(states, self._order(states))
        return torch.column_stack([linear, payoffs]) if self.with_payoff else linear

    def tangent(self, states: Tensor) -> "Tangent":
        """Of a view with the payoff, which here is negative out of the money if the function says so."""
        order = self._order(states)
        gains, gradient = gain_and_gradient(self.payoff, self.prices(states))
        gradient = self.placed(gradient, torch.zeros_like(states))
        gains = gains.nan_to_num(0.0, 0.0, 0.0)
        return Tangent(self, torch.column_stack([self.linear(states, order), gains]), order, gradient)


class Tangent(NamedTuple):
    """The features at `n` states, and their Jacobian `J` there."""

    view: View
    features: Tensor
    order: Tensor | None
    gradient: Tensor

    def push(self, moves: Tensor) -> Tensor:
        """`J·moves`: from `n x d` to `n x p`."""
        by_payoff = torch.linalg.vecdot(self.gradient, moves)
        return torch.column_stack([self.view.linear(moves, self.order), by_payoff])

    def pull(self, slopes: Tensor) -> Tensor:
        """`Jᵀ·slopes`: from `n x p` to `n x d`."""
        view, rows = self.view, slopes[:, :-1]
        if view.is_summary:
            rows = rows @ view.summary.like(rows).mT
        if self.order is not None:
            prices = view.prices(rows)
            rows = view.placed(torch.empty_like(prices).scatter_(1, self.order, prices), rows)
        return rows + slopes[:, -1:] * self.gradient


class Watch:
    """Keeps a state that is not finite, or whose payoff is not, to refuse it after the last step."""

    def __init__(self, view: View, reference: Tensor) -> None:
        self._view = view
        self._state = reference.new_zeros(1, view.size)
        self._faulty = reference.new_zeros(1, dtype=torch.bool)

    def payoffs(self, states: Tensor) -> Tensor:
        payoffs = self._view.payoffs(states)
        faulty, row = (~(payoffs + states.sum(1)).isfinite()).max(0, keepdim=True)
        self._state = self._state.where(self._faulty, states.index_select(0, row))
        self._faulty = self._faulty | faulty
        return payoffs

    def refuse_faults(self) -> None:
        if not self._faulty:
            return
        if not self._state.isfinite().all():
            raise ValueError(f"The process reached the state {self._state[0].tolist()}, which is not finite.")
        raise ValueError(f"payoff is not finite at the prices {self._view.prices(self._state)[0].tolist()}.")
