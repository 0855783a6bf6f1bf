"""Following a policy along simulated paths. On a GPU, nothing within a step waits for it."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from adabatch.bermudan.hedge import BUMPS, Hedge
from adabatch.bermudan.market import Market
from adabatch.bermudan.policy import Policy
from adabatch.bermudan.view import Watch
from adabatch.core.tensors import chunk_entries, largest, only_where


def generator(rng: np.random.Generator, device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(int(rng.integers(2**63)))


class Paths:
    """The rewards of a policy, less the gains of any hedge.

    Every path takes every step, so two calls with like generators see the same shocks.
    """

    def __init__(self, market: Market, policy: Policy, hedge: Hedge | None, hedged_from: int = 0) -> None:
        self.market, self.policy, self.hedge = market, policy, hedge
        self._hedged_from = hedged_from
        #: Of the features that the policy sees.
        self.names = policy.view.names(market.names)
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"The process's names clash with those that are added to them: {self.names}.")
        # A path's widest array has the hedge's bumps, the state, or a gain for each kind of holder.
        widest = max(BUMPS, len(market.spot), policy.schedule.holders)
        self.at_once = max(1, 2 * chunk_entries(market.spot) // widest)

    def continuation(self, date: int, states: Tensor, rng: np.random.Generator) -> Tensor:
        """One reward for each of `n x d` states, of holding every right past `date`, discounted to it."""
        rights = torch.full((len(states), 1), self.policy.schedule.rights, device=states.device)
        return self._rewards(date, states, rights, torch.full_like(rights, date + 1), rng)[:, 0]

    def advantage(self, date: int, states: Tensor, rights: Tensor, rng: np.random.Generator) -> Tensor:
        """With these rights left: what exercising at `date` gains over holding on, along the same path."""
        schedule = self.policy.schedule
        left = torch.stack([rights, rights - 1], 1)
        free = torch.full_like(left, date + 1)
        free[:, 1] = schedule.free_after[date]
        holding, rest = self._rewards(date, states, left, free, rng).unbind(1)
        return self.policy.view.payoffs(states) + rest - holding

    def _rewards(
        self, date: int, states: Tensor, rights: Tensor, free: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """`n x h`: each path has `h` holders, who have so many `rights`, and are `free` from such a date."""
        watch, rewards = Watch(self.policy.view, states), states.new_empty(rights.shape)
        for start in range(0, len(states), self.at_once):
            part, source = slice(start, start + self.at_once), generator(rng, states.device)
            rewards[part] = self._follow(date, states[part], rights[part], free[part], source, watch)
        watch.refuse_faults()
        return rewards

    def _follow(
        self, start: int, states: Tensor, rights: Tensor, free: Tensor, source: torch.Generator, watch: Watch
    ) -> Tensor:
        market, schedule = self.market, self.policy.schedule
        rewards = states.new_zeros(rights.shape)
        rows = torch.arange(len(states), device=states.device)[:, None]
        for date in range(start + 1, schedule.last + 1):
            years = schedule.period(date - 1)
            later = market.step(states, years, source)
            payoffs = watch.payoffs(later)
            stop = self.policy.exercises(date, later, payoffs, rights * (free <= date))
            flows = payoffs[:, None] * stop * market.discount(years)
            if self.hedge and date > self._hedged_from:
                gains = only_where(rights.any(1), partial(self.hedge.gains, date - 1), states, later)
                flows -= gains[rows, rights, (free - date).clamp_min(0)]
            rewards += flows * market.discount(schedule.times[date - 1] - schedule.times[start])
            states, rights = later, rights - stop.long()
            free = free.masked_fill(stop, schedule.free_after[date])
            if not largest(rights, 1):
                break
        return rewards
