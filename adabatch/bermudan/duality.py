"""An upper bound on an option's value, by the method of Andersen and Broadie."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from adabatch.bermudan.paths import Paths, generator


def duality_gaps(
    paths: Paths, outer: int, inner: int, rng: np.random.Generator, tick: Callable[[], object]
) -> Tensor:
    """For each of `outer` paths, the most that foresight would gain over the policy's own martingale.

    Their mean, added to the policy's value, bounds the option's from above. Noise in the `inner`
    paths only raises it. Stopping for no payoff is never best, so those dates need no inner paths.
    """
    market, policy, schedule = paths.market, paths.policy, paths.policy.schedule
    states, source = market.spots(outer), generator(rng, policy.device)
    one_right = torch.ones(outer, 1, dtype=torch.long, device=policy.device)
    best = states.new_full((outer,), -math.inf)
    surplus = states.new_zeros(outer)  # what each exercise so far took beyond the continuation value
    for date in range(1, schedule.last):
        states = market.step(states, schedule.period(date - 1), source)
        payoffs = policy.view.checked_payoffs(states)
        exercise = policy.exercises(date, states, payoffs, one_right)[:, 0]
        for rows in (payoffs > 0).nonzero()[:, 0].split(max(1, paths.at_once // inner)):
            starts = states[rows, None].expand(-1, inner, -1).flatten(0, 1)
            holding = paths.continuation(date, starts, rng).view(-1, inner).mean(1)
            advantage = (payoffs[rows] - holding) * market.discount(schedule.times[date])
            best[rows] = torch.maximum(best[rows], advantage * ~exercise[rows] - surplus[rows])
            surplus[rows] += advantage * exercise[rows]
        tick()
    return torch.maximum(best, -surplus)
