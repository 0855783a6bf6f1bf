"""Bermudan options: regret against exact values, brackets, Longstaff-Schwartz, and the paper's Table 4."""

import time
from functools import cache

import numpy as np

from adabatch import bermudan
from adabatch.bermudan.averages import mean_and_error
from adabatch.bermudan.paths import Paths
from adabatch.experiments.objects import build
from benchmarks import common
from benchmarks.grid import Grid, on_the_geometric_mean
from benchmarks.regression import longstaff_schwartz

ON_A_GRID = (
    *(
        "put1d",
        "put2d",
        "put1d_uneven",
        "maxcall2d",
        "maxcall3d",
        "geometric5d",
        "geometric20d",
        "geometric100d",
    ),
    *(f"swing problem.option.rights={rights}" for rights in (1, 2)),
    "swing",
)
WITHOUT_A_GRID = ("heston", "maxcall5d_unlike")
BRACKETED = (*ON_A_GRID[:8], *WITHOUT_A_GRID, "maxcall5d")
#: The most regret, and the most that a price may miss by, as a share of the value.
TARGET = 0.001
SCHEMES = ("FB", "RB", "MLB", "ABSUR", "ADSA", "DDSA")
# The paper's prices, how far below them we may be, and our seeds.
TABLE_4 = {
    ("put2d", "gp"): ((1.451, 1.443, 1.440, 1.446, 1.445, 1.445), 0.01, 4),
    ("put2d", "tgp"): ((1.449, 1.445, 1.443, 1.443, 1.447, 1.446), 0.01, 4),
    ("maxcall3d", "gp"): ((11.26, 11.23, 11.24, 11.23, 11.25, 11.26), 0.03, 2),
}
# The regression holds all its paths, so it gets no more than have so many numbers.
_MOST_NUMBERS = 200_000_000
_TRIAL_PATHS = 20_000, 60_000


def contract(name):
    return build(common.config(f"problem={name}")["problem"]["option"], "option")


def is_geometric(name):
    return isinstance(contract(name).payoff, bermudan.GeometricPut)


@cache
def grid(name):
    return Grid(on_the_geometric_mean(contract(name)) if is_geometric(name) else contract(name))


def priced(name, overrides, seed, **pricing):
    return bermudan.price(
        contract(name), **common.keywords(f"problem={name} {overrides}"), **pricing, seed=seed
    )


def regression_in(seconds, option, seed):
    """Its policy from as many paths as fit in that time, going by two trials; and how many."""
    times = []
    for count in _TRIAL_PATHS:
        start = time.perf_counter()
        longstaff_schwartz(option, count, seed)
        times.append(time.perf_counter() - start)
    each, fixed = np.polyfit(_TRIAL_PATHS, times, 1)
    most = _MOST_NUMBERS // (option.schedule.last * len(option.process.spot))
    count = int(np.clip((seconds - fixed) / max(each, 1e-9), _TRIAL_PATHS[0], most))
    return longstaff_schwartz(option, count, seed), count


def against_regression(name, seed):
    option, ours = contract(name), priced(name, "", seed, paths=2)
    regression, count = regression_in(ours.seconds, option, seed)
    basket = option.process if is_geometric(name) else None
    regrets = [grid(name).regret(own.should_exercise, 50_000, basket) for own in (ours.policy, regression)]
    return {"regret": regrets[0], "seconds": ours.seconds, "theirs": regrets[1], "paths": count}


def regrets(options):
    common.header("Problem", "Exact", "Regret", "Seconds", "", "Longstaff-Schwartz", "Its paths")
    for name in chosen(options, ON_A_GRID):
        found, exact = common.over_seeds(options, against_regression, name, 3), grid(name).value
        ours = common.mean(found["regret"], 5), f"{found['seconds'].mean():.0f}"
        theirs = common.mean(found["theirs"], 5), f"{found['paths'].mean():,.0f}"
        common.row(
            name, f"{exact:.4f}", *ours, common.verdict(found["regret"].mean() <= TARGET * exact), *theirs
        )


def on_common_paths(name, seed):
    """Both policies follow the same paths under the same hedge, so their difference is precise."""
    ours = priced(name, "", seed, paths=2)
    regression, count = regression_in(ours.seconds, contract(name), seed)
    market, hedge = ours.follower.market, ours.follower.hedge
    own, theirs = (
        Paths(market, policy, hedge).continuation(0, market.spots(500_000), np.random.default_rng(seed))
        for policy in (ours.policy, regression)
    )
    values = mean_and_error(own)[0], mean_and_error(own - theirs)[0]
    return {"value": values[0], "ahead": values[1], "seconds": ours.seconds, "paths": count}


def differences(options):
    common.header("Problem", "Value", "Less Longstaff-Schwartz's", "Seconds", "Its paths")
    for name in chosen(options, WITHOUT_A_GRID):
        found = common.over_seeds(options, on_common_paths, name, 3)
        values = common.mean(found["value"]), common.mean(found["ahead"])
        common.row(name, *values, f"{found['seconds'].mean():.0f}", f"{found['paths'].mean():,.0f}")


def exact_value_and_delta(name):
    """The delta is that of all the spots together, which start alike."""
    if name == "heston":
        from benchmarks.heston import heston_put  # Only this needs QuantLib.

        return heston_put(contract(name))
    if name not in ON_A_GRID:
        return np.nan, np.nan
    return grid(name).value, grid(name).delta


def bracket(name):
    start = time.perf_counter()
    found = priced(name, "", 0, paths=1_000_000, upper_bound=True)
    return found.value, found.std_error, *found.bracket, time.perf_counter() - start


def brackets(options):
    common.header("Problem", "Value", "Bracket", "Exact", "Seconds")
    for name in chosen(options, BRACKETED):
        value, error, low, high, seconds = common.alone(bracket, name)
        exact = exact_value_and_delta(name)[0]
        common.row(
            name, f"{value:.4f} ± {error:.4f}", f"{low:.4f} to {high:.4f}", f"{exact:.4f}", f"{seconds:.0f}"
        )


def by_default(name):
    start = time.perf_counter()
    found = priced(name, "", 0)
    seconds, (slopes, errors) = time.perf_counter() - start, found.delta
    return (
        found.value,
        found.std_error,
        slopes.sum(),
        np.linalg.norm(errors),
        seconds,
        common.peak_megabytes(),
    )


def deltas(options):
    common.header("Problem", "Value", "Exact", "Delta", "Exact", "Seconds", "Peak MB")
    for name in chosen(options, ("put1d_uneven", "maxcall2d", "geometric100d", "swing", "heston")):
        value, error, slope, slope_error, seconds, memory = common.alone(by_default, name)
        exact, exact_slope = exact_value_and_delta(name)
        slopes = f"{slope:.4f} ± {slope_error:.4f}", f"{exact_slope:.4f}"
        common.row(
            name, f"{value:.4f} ± {error:.4f}", f"{exact:.4f}", *slopes, f"{seconds:.0f}", f"{memory:.0f}"
        )


def heston_step(_):
    """European puts at the money over a year, with a variance that starts at its mean of 0.04."""
    from benchmarks.heston import heston_put

    common.header("kappa, xi, rho", "Closed form", "Ours less that")
    for kappa, xi, rho in [(2.5, 0.66, -0.8), (0.5, 1.0, -0.9), (2.0, 0.3, 0.5)]:
        option = bermudan.Option(
            bermudan.BasketPut(100), bermudan.Heston(100, 0.05, 0.04, kappa, 0.04, xi, rho), 1, 1
        )
        found, exact = bermudan.price(option, paths=8_000_000, progress=False), heston_put(option)[0]
        common.row(
            f"{kappa}, {xi}, {rho}", f"{exact:.4f}", f"{found.value - exact:.4f} ± {found.std_error:.4f}"
        )


def chosen(options, names):
    return [name for name in names if options.only in name]


def papers_method(case, seed):
    """The policy's value, as the exact value less its regret: far less noisy than a price."""
    name, overrides = case
    policy = priced(name, overrides, seed, control_variate=False, symmetry=False, paths=2).policy
    return {"value": grid(name).value - grid(name).regret(policy.should_exercise, 50_000)}


def table_4(options):
    common.header("Problem", "Model", "Scheme", "Seeds", "Value", "Paper", "")
    for (name, model), (prices, slack, seeds) in TABLE_4.items():
        for scheme, paper in zip(SCHEMES, prices, strict=True):
            values = common.over_seeds(
                options, papers_method, (name, f"scheme={scheme} model={model}"), seeds
            )["value"]
            met = common.verdict(np.mean(values) >= paper - slack)
            common.row(name, model, scheme, len(values), common.mean(values, 3), paper, met)


if __name__ == "__main__":
    parts = {
        "regret": regrets,
        "difference": differences,
        "bracket": brackets,
        "delta": deltas,
        "step": heston_step,
        "paper": table_4,
    }
    options = common.arguments(
        __doc__,
        part={"choices": list(parts), "help": "only this one"},
        only={"default": "", "help": "the problems with this in their names"},
    )
    for part in [options.part] if options.part else parts:
        parts[part](options)
