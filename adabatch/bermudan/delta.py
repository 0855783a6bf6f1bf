"""The slope of a policy's value in each spot price."""

import math

import numpy as np
import torch

from adabatch._checks import Array
from adabatch._warnings import warn
from adabatch.bermudan.averages import rests_on_few
from adabatch.bermudan.paths import Paths, generator
from adabatch.core.tensors import to_numpy

# All the bumps together move the state by this many sds of a first step, which are taken from so many draws.
_BUMP, _DRAWS = 0.1, 1000
# That of a price which does not move, as a share of it.
_LEAST_BUMP = 1e-6
# In a normal law's sds.
_QUARTILES_APART = 1.349


@torch.no_grad()
def delta(paths: Paths, count: int, seed: int) -> tuple[Array, Array]:
    """Central differences on common shocks, and their standard errors.

    Each pair of paths bumps every price, up or down at random, so that many assets cost no more than one.
    Only rewards are differenced, so the payoff may jump, and the process need have no gradient.
    """
    market, schedule, rng = paths.market, paths.policy.schedule, np.random.default_rng(seed)
    # The first step's hedge was learnt at the spot alone, and beside it only adds noise.
    paths = Paths(market, paths.policy, paths.hedge, hedged_from=1)
    source, traded = generator(rng, market.spot.device), list(market.traded)
    # A spread by quartiles stays below the spot, however skewed the prices are.
    moved = market.step(market.spots(_DRAWS), schedule.period(0), source)[:, traded]
    spreads = (moved.quantile(0.75, 0) - moved.quantile(0.25, 0)) / _QUARTILES_APART
    sizes = torch.zeros_like(market.spot)
    wanted = _BUMP * spreads / math.sqrt(len(traded)) + _LEAST_BUMP * market.spot[traded].abs()
    sizes[traded] = wanted.where(wanted > 0, _LEAST_BUMP)
    total, squares, rises = torch.zeros_like(spreads), torch.zeros_like(spreads), []
    for start in range(0, count, paths.at_once):
        shape = min(paths.at_once, count - start), len(sizes)
        bumps = sizes * (2 * torch.randint(2, shape, generator=source, device=sizes.device) - 1)
        shocks = rng.integers(2**63)
        up, down = (
            paths.continuation(0, market.spot + sign * bumps, np.random.default_rng(shocks))
            for sign in (1, -1)
        )
        rises.append(up - down)
        slopes = rises[-1][:, None] / (2 * paths.policy.view.prices(bumps))
        total += slopes.sum(0)
        squares += slopes.square().sum(0)
    if rests_on_few(torch.cat(rises)):
        warn("Few of the paths decide the delta, so it may be off by many standard errors. Raise paths.")
    variance = (squares - total.square() / count).clamp_min(0) / (count - 1)
    return to_numpy(total / count), to_numpy((variance / count).sqrt())
