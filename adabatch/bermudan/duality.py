"""An upper bound on an option's value, by the method of Andersen and Broadie."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from adabatch.bermudan.paths import Paths, paths_at_once
from adabatch.bermudan.payoffs import pay


def duality_gaps(
    paths: Paths, outer: int, inner: int, source: torch.Generator, tick: Callable[[], object]
) -> Tensor:
    """For each of `outer` paths, the most that foresight would gain over the policy's own martingale.

    Their mean, added to the policy's value, bounds the option's from above. Noise in the `inner`
    paths only raises it. Stopping for no payoff is never best, so those dates need no inner paths.
    """
    option, policy = paths.option, paths.policy
    prices = option.spots(outer, policy.device)
    best = prices.new_full((outer,), -math.inf)
    surplus = prices.new_zeros(outer)  # what each exercise so far took beyond the continuation value
    for date in range(1, option.dates):
        prices = option.process.step(prices, option.period, source)
        payoffs = pay(option.payoff, prices)
        exercise = policy.exercises(date, prices, payoffs)
        for rows in (payoffs > 0).nonzero()[:, 0].split(max(1, paths_at_once(prices) // inner)):
            starts = prices[rows].repeat_interleave(inner, 0)
            holding = paths.continuation(date, starts, source).view(-1, inner).mean(1)
            advantage = (payoffs[rows] - holding) * math.exp(-option.process.rate * option.period * date)
            best[rows] = torch.maximum(best[rows], advantage * ~exercise[rows] - surplus[rows])
            surplus[rows] += advantage * exercise[rows]
        tick()
    return torch.maximum(best, -surplus)
