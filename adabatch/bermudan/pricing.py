"""Learning a policy backwards in time, one level set a date, and pricing it."""

import copy
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import flag, whole
from adabatch._device import expect_large_arrays, parse_device
from adabatch._progress import progress_bar
from adabatch._warnings import default_errors, warn
from adabatch.answers.result import Result
from adabatch.bermudan.averages import mean_and_error, refuse_a_gain, rests_on_few
from adabatch.bermudan.duality import duality_gaps
from adabatch.bermudan.hedge import Hedge
from adabatch.bermudan.learning import Boundaries
from adabatch.bermudan.market import Market
from adabatch.bermudan.option import Option
from adabatch.bermudan.paths import Paths, generator
from adabatch.bermudan.policy import Policy
from adabatch.bermudan.priced import Priced
from adabatch.bermudan.rule import Rule
from adabatch.bermudan.view import PAYOFF_FROM, View
from adabatch.models import SiteGP
from adabatch.schemes import Scheme
from adabatch.study.study import Study

_DRAWS = 40_000
# With fewer of the draws in the money than this, there is nothing to learn from, and little to lose.
_LEAST_IN_THE_MONEY = 10
# Fewer paths than this show too little to object to.
_LEAST_FOR_A_TEST = 1000


@default_errors
def price(
    option: Option,
    budget: int = 2000,
    *,
    scheme: str | Scheme = "MSA",
    model: str | Callable[..., SiteGP] = "gp",
    paths: int = 100_000,
    control_variate: bool = True,
    symmetry: bool = True,
    upper_bound: bool = False,
    outer_paths: int = 1000,
    inner_paths: int = 200,
    initial_sites: int | None = None,
    initial_replicates: int | None = None,
    refit_every: int = 10,
    seed: int = 0,
    device: Any = "cpu",
    progress: bool | None = None,
) -> Priced:
    """Learn when to exercise, and price that policy. The arguments not listed are those of `estimate`.

    Args:
        option: The contract.
        budget: Simulated paths for learning, at each date and for each number of rights.
        paths: Fresh paths for the price.
        control_variate: Whether to subtract a hedge's gains from each reward, in learning and in pricing.
        symmetry: Whether to learn on sorted prices, where the payoff and the process are symmetric.
        upper_bound: Whether to bound the value from above too, by nested simulation.
        outer_paths: For the upper bound; more cut its standard error.
        inner_paths: For each continuation value along them; more cut its upward bias.
    """
    if not isinstance(option, Option):
        raise TypeError(f"option must be a bermudan.Option, not {type(option).__name__}.")
    paths, outer = whole(paths, "paths", at_least=2), whole(outer_paths, "outer_paths", at_least=2)
    inner, place = whole(inner_paths, "inner_paths"), parse_device(device)
    upper_bound = flag(upper_bound, "upper_bound")
    if upper_bound and option.rights > 1:
        raise ValueError(f"upper_bound is for an option with one right, and this has {option.rights}.")
    follower = paths_of(option, flag(control_variate, "control_variate"), flag(symmetry, "symmetry"), place)
    last = option.schedule.last
    keywords: dict[str, Any] = {"scheme": scheme, "model": model, "refit_every": refit_every, "device": place}
    keywords |= {"budget": budget, "initial_sites": initial_sites, "initial_replicates": initial_replicates}
    # Checks every argument now, also for an option that has no date to learn.
    Study(dict.fromkeys(follower.names, (0, 1)), 0.0, seed=seed, **keywords)
    expect_large_arrays()
    learning, pricing, bounding, bumping = np.random.default_rng(seed).spawn(4)

    with torch.no_grad(), progress_bar(last + (last - 1) * upper_bound, "date", progress) as bar:
        start = time.perf_counter()
        boundaries, simulator_seconds = _learn(follower, keywords, learning, bar.update)
        seconds = time.perf_counter() - start
        rewards = _rewards(follower, paths, pricing)
        value, error = mean_and_error(rewards)
        upper = upper_error = None
        if upper_bound:
            gap, gap_error = mean_and_error(duality_gaps(follower, outer, inner, bounding, bar.update))
            upper, upper_error = value + gap, math.hypot(error, gap_error)
    if unsure := rests_on_few(rewards) or (paths >= _LEAST_FOR_A_TEST and not rewards.any()):
        warn(
            f"Few of the {paths:,} paths, or none, decide the price, as far out of the money or at a very "
            "high volatility. It may be off by many standard errors. Check the terms, or raise paths."
        )
    return Priced(
        value=value,
        std_error=error,
        upper_bound=upper,
        upper_std_error=upper_error,
        rests_on_few_paths=unsure,
        boundaries=boundaries,
        seconds=seconds,
        simulator_seconds=simulator_seconds,
        follower=follower,
        delta_paths=paths,
        delta_seed=int(bumping.integers(2**63)),
    )


def paths_of(option: Option, control_variate: bool, symmetry: bool, device: torch.device) -> Paths:
    """With a policy and a hedge that have learnt nothing yet."""
    market = Market(option.process, device)
    sort = bool(symmetry and option.process.exchangeable and getattr(option.payoff, "symmetric", False))
    view = View(option.payoff, len(market.spot), market.traded, sort, len(market.traded) >= PAYOFF_FROM)
    view.checked_payoffs(market.spots(view.size + 1))  # A faulty payoff is refused before any work.
    hedge = Hedge(market, option.schedule, view) if control_variate and market.can_hedge else None
    return Paths(market, Policy(view, option.schedule, device), hedge)


def _rewards(paths: Paths, count: int, rng: np.random.Generator) -> Tensor:
    """A user's process may falsely assert a martingale. Its hedge then gains on average, which is bias."""
    market, spots, again = paths.market, paths.market.spots(count), copy.deepcopy(rng)
    rewards = paths.continuation(0, spots, rng)
    if paths.hedge and not market.is_ours and count >= _LEAST_FOR_A_TEST:
        unhedged = Paths(market, paths.policy, None).continuation(0, spots, again)
        refuse_a_gain(unhedged - rewards, rewards.abs().mean())
    return rewards


def _learn(
    paths: Paths, keywords: dict[str, Any], rng: np.random.Generator, tick: Callable[[], object]
) -> tuple[dict[tuple[int, int], Result], float]:
    """Fill in the hedge and the policy. Returns the level sets, and the seconds spent on their paths."""
    market, policy, schedule = paths.market, paths.policy, paths.policy.schedule
    found, seconds = {}, 0.0
    for date in range(schedule.last - 1, -1, -1):
        source, states = generator(rng, policy.device), market.spots(_DRAWS)
        if date:
            states = market.step(states, schedule.times[date], source)
        paying = states[policy.view.checked_payoffs(states) > 0]
        if paths.hedge:
            paths.hedge.learn(date, states, source)
        if date and len(paying) >= _LEAST_IN_THE_MONEY:
            boundaries = Boundaries(paths, date, paying)
            for rights, result in boundaries.learn(rng, keywords).items():
                found[date, rights] = result
                policy.rules[date, rights] = Rule.of(result.model.surrogate()).within(boundaries.features)
            seconds += boundaries.seconds
        tick()
    return dict(sorted(found.items())), seconds
