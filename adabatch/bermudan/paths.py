"""Following a policy along simulated paths."""

import math

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from adabatch._checks import real_array
from adabatch.bermudan.option import Option
from adabatch.bermudan.payoffs import mean_gradient, pay
from adabatch.bermudan.policy import Policy
from adabatch.core.tensors import chunk_entries, like
from adabatch.space.measure import sobol

_HEDGE_DRAWS = 16


def paths_at_once(prices: Tensor) -> int:
    """How many to follow together on that tensor's device."""
    return chunk_entries(prices) // (2 * _HEDGE_DRAWS)


def generator(rng: np.random.Generator, device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(int(rng.integers(2**63)))


class Paths:
    """The rewards of a policy, less the gains of a hedge if the control variate is on.

    The hedge is held in discounted, dividend-adjusted assets, so its gains have mean zero under any
    policy. It is the payoff's gradient averaged over a few prices at maturity: a rough European delta.
    """

    def __init__(self, option: Option, policy: Policy, control_variate: bool) -> None:
        self.option, self.policy = option, policy
        process, spot = option.process, option.spots(1, policy.device)
        self._carry: Tensor | None = None
        if control_variate and process.dividend is not None:
            yields = real_array(process.dividend, "dividend")
            self._carry = like(np.exp((yields - process.rate) * option.period), spot)
            normal = like(ndtri(sobol(_HEDGE_DRAWS // 2, policy.assets, np.random.default_rng(0))), spot)
            horizons = [(option.dates - date) * option.period for date in range(option.dates)]
            growths = [process.growth(torch.cat([normal, -normal]), years) for years in horizons]
            self._growths = [torch.ones_like(spot) if growth is None else growth for growth in growths]

    def continuation(self, date: int, prices: Tensor, source: torch.Generator) -> Tensor:
        """One reward for each of `n x d` prices, of holding on at `date`, discounted to that date."""
        return torch.cat([self._follow(date, part, source) for part in prices.split(paths_at_once(prices))])

    def _follow(self, start: int, prices: Tensor, source: torch.Generator) -> Tensor:
        option, rewards = self.option, prices.new_zeros(len(prices))
        alive = torch.arange(len(prices), device=prices.device)
        shrink = math.exp(-option.process.rate * option.period)
        for date in range(start + 1, option.dates + 1):
            # A process may step in place, and the hedge needs the prices before.
            later = option.process.step(prices.clone(), option.period, source)
            payoffs = pay(option.payoff, later)
            stop = self.policy.exercises(date, later, payoffs)
            flow = payoffs * stop * shrink
            if self._carry is not None:
                hedge = mean_gradient(option.payoff, prices, self._growths[date - 1])
                flow -= torch.linalg.vecdot(hedge, later * self._carry - prices)
            rewards.index_add_(0, alive, flow, alpha=shrink ** (date - 1 - start))
            going = (~stop).nonzero()[:, 0]
            if not len(going):
                break
            alive, prices = alive[going], later[going]
        return rewards
