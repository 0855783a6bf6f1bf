"""Learning a policy backwards in time, one level set a date, and pricing it."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, flag, whole
from adabatch._device import parse_device
from adabatch._progress import progress_bar
from adabatch._warnings import default_errors
from adabatch.answers.result import Result
from adabatch.bermudan.duality import duality_gaps
from adabatch.bermudan.option import Option
from adabatch.bermudan.paths import Paths, generator
from adabatch.bermudan.payoffs import pay
from adabatch.bermudan.policy import Policy, Rule
from adabatch.core.tensors import like, to_numpy
from adabatch.models import SiteGP
from adabatch.schemes import Scheme
from adabatch.simulators.runner import Runner
from adabatch.study.driver import drive
from adabatch.study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from adabatch.plots import Surface

_DRAWS = 40_000
# With fewer of the draws in the money than this, there is nothing to learn from, and little to lose.
_LEAST_IN_THE_MONEY = 10
# A good policy's bounds lie nearer the true value than their own noise, so this margin alone decides how
# often a bracket fails. At 1.96 it would be up to one price in twenty.
_BRACKET_ERRORS = 3.0


@dataclass(frozen=True)
class Priced:
    """An option's price.

    Attributes:
        value: The policy's mean reward on fresh paths. It estimates a lower bound.
        std_error: Of `value`.
        policy: When to exercise.
        upper_bound: The estimate of an upper bound, if one was asked for.
        upper_std_error: Of `upper_bound`.
        results: Each date's level set. Its points are the prices, in falling order if they were sorted.
        seconds: Spent learning the policy.
        simulator_seconds: The part of that spent on paths.
    """

    value: float
    std_error: float
    policy: Policy = field(repr=False)
    upper_bound: float | None
    upper_std_error: float | None
    results: dict[int, Result] = field(repr=False)
    seconds: float = field(repr=False)
    simulator_seconds: float = field(repr=False)

    @property
    def bracket(self) -> tuple[float, float]:
        """An interval that holds the true value with a probability of at least 99.7%."""
        if self.upper_bound is None or self.upper_std_error is None:
            raise ValueError("A bracket needs an upper bound: call price with upper_bound=True.")
        return (
            max(0.0, self.value - _BRACKET_ERRORS * self.std_error),
            self.upper_bound + _BRACKET_ERRORS * self.upper_std_error,
        )

    def plot(self, date: int) -> "Figure":
        """The exercise boundary at a date before maturity, with its credible band and the design."""
        from adabatch import plots

        surface, design = self.surface(date), self.results[date].design
        return plots.exercise_boundary(surface, design.sites, design.counts, date)

    def surface(self, date: int) -> "Surface":
        if date not in self.results:
            raise ValueError(f"date is {date!r}: a boundary was learnt at dates {sorted(self.results)}.")
        from adabatch.answers.picture import default_anchor, shown_inputs
        from adabatch.plots import sample_surface

        result, policy = self.results[date], self.policy

        def in_the_money(points: Array) -> tuple[Array, Array]:
            prices = torch.as_tensor(points, device=policy.device)
            paying = (pay(policy.payoff, prices) > 0).cpu().numpy()
            with warnings.catch_warnings(action="ignore"):  # Sorted prices may leave the box.
                mean, sd = np.where(paying, result.predict(policy.states(prices)), np.nan)
            return mean, sd

        low, high = result.measure.domain.box
        return sample_surface(
            in_the_money, result.names, low, high, 0.0, "above", default_anchor(result), shown_inputs(result)
        )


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
        budget: Simulated paths for learning, at each date.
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
    assets = option.spots(1, place).shape[1]
    keywords: dict[str, Any] = {"scheme": scheme, "model": model, "refit_every": refit_every, "device": place}
    keywords |= {"initial_sites": initial_sites, "initial_replicates": initial_replicates}
    # Checks every argument now, also for an option that has no date to learn.
    Study([(0, 1)] * assets, 0.0, budget, seed=seed, **keywords)
    upper_bound = flag(upper_bound, "upper_bound")
    control_variate = flag(control_variate, "control_variate")
    sort = (
        flag(symmetry, "symmetry")
        and option.process.exchangeable
        and getattr(option.payoff, "symmetric", False)
    )
    policy = Policy(option.payoff, option.dates, assets, bool(sort), place)
    follower, results, simulator_seconds = Paths(option, policy, control_variate), {}, 0.0
    learning, pricing, bounding = np.random.default_rng(seed).spawn(3)

    with torch.no_grad(), progress_bar((option.dates - 1) * (1 + upper_bound), "date", progress) as bar:
        start = time.perf_counter()
        for date in range(option.dates - 1, 0, -1):
            states = _states_in_the_money(follower, date, generator(learning, place))
            if len(states) >= _LEAST_IN_THE_MONEY:
                results[date], spent = _learn(
                    follower, date, states, budget, seed=int(learning.integers(2**31)), **keywords
                )
                policy.rules[date] = Rule.of(results[date].model.surrogate())
                simulator_seconds += spent
            bar.update()
        seconds = time.perf_counter() - start
        value, error = _mean(follower.continuation(0, option.spots(paths, place), generator(pricing, place)))
        upper = upper_error = None
        if upper_bound:
            gap, gap_error = _mean(
                duality_gaps(follower, outer, inner, generator(bounding, place), bar.update)
            )
            upper, upper_error = value + gap, math.hypot(error, gap_error)
    return Priced(
        value, error, policy, upper, upper_error, dict(sorted(results.items())), seconds, simulator_seconds
    )


def _mean(values: Tensor) -> tuple[float, float]:
    """With its standard error."""
    return values.mean().item(), values.std().item() / math.sqrt(len(values))


def _states_in_the_money(follower: Paths, date: int, source: torch.Generator) -> Array:
    """Draws from the law of the prices at `date`, where the payoff is positive, as the rules see them."""
    option, policy = follower.option, follower.policy
    prices = option.process.step(option.spots(_DRAWS, policy.device), date * option.period, source)
    return to_numpy(policy.states(prices[pay(option.payoff, prices) > 0]))


def _learn(follower: Paths, date: int, states: Array, budget: int, **keywords: Any) -> tuple[Result, float]:
    """The level set of payoff less continuation value, and the seconds spent on paths."""
    option, policy = follower.option, follower.policy
    spot = option.spots(1, policy.device)

    def advantage(points: Array, rng: np.random.Generator) -> Array:
        prices = like(points, spot)
        return to_numpy(
            pay(option.payoff, prices) - follower.continuation(date, prices, generator(rng, spot.device))
        )

    low, high = states.min(axis=0), states.max(axis=0)
    # An asset without volatility has a single price.
    high = np.maximum(high, low + 1e-6 * (np.abs(low) + 1))
    names = [f"price {i + 1}" for i in range(len(low))]
    bounds = dict(zip(names, zip(low, high, strict=True), strict=True))
    study = Study(bounds, 0.0, budget, measure=_Resampler(states), **keywords)
    runner = Runner(advantage, names=names, vectorized=True, chunk_size=study.budget)
    with warnings.catch_warnings():
        # Where exercising and holding are worth just the same, either side is right.
        warnings.filterwarnings("ignore", "Every output at")
        return drive(study, runner, progress=False)


@dataclass(frozen=True)
class _Resampler:
    states: Array
    # A saved policy maps prices linearly, so its model must too.
    keeps_scale = True

    def __call__(self, n: int, rng: np.random.Generator) -> Array:
        return self.states[rng.integers(len(self.states), size=n)]
