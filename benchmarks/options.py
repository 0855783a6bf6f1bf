"""Bermudan options: regret against exact values, brackets, Longstaff-Schwartz, and the paper's Table 4."""

import time
from functools import cache

import numpy as np

from adabatch import bermudan
from adabatch.experiments.objects import build
from benchmarks import common, peers
from benchmarks.grid import Grid

REGRET_TARGETS = {"put1d": 0.002, "put2d": 0.003, "maxcall2d": 0.015, "maxcall3d": 0.015}
SCHEMES = ("FB", "RB", "MLB", "ABSUR", "ADSA", "DDSA")
# The paper's prices, how far below them we may be, and our seeds.
TABLE_4 = {
    ("put2d", "gp"): ((1.451, 1.443, 1.440, 1.446, 1.445, 1.445), 0.01, 4),
    ("put2d", "tgp"): ((1.449, 1.445, 1.443, 1.443, 1.447, 1.446), 0.01, 4),
    ("maxcall3d", "gp"): ((11.26, 11.23, 11.24, 11.23, 11.25, 11.26), 0.03, 2),
}
_MOST_REGRESSION_PATHS = 4_000_000


def contract(name):
    return build(common.config(f"problem={name}")["problem"]["option"], "option")


@cache
def grid(name):
    return Grid(contract(name))


def priced(name, overrides, seed, **pricing):
    return bermudan.price(
        contract(name), **common.keywords(f"problem={name} {overrides}"), **pricing, seed=seed
    )


def against_regression(name, seed):
    """The regression gets as many paths as fit in the time that our policy took."""
    ours, start = priced(name, "", seed, paths=2), time.perf_counter()
    peers.longstaff_schwartz(contract(name), 100_000, 5, seed)
    paths = min(int(100_000 * ours.seconds / (time.perf_counter() - start)), _MOST_REGRESSION_PATHS)
    regression = peers.longstaff_schwartz(contract(name), paths, 5, seed)
    regrets = [grid(name).regret(policy, 100_000) for policy in (ours.policy.should_exercise, regression)]
    return {"regret": regrets[0], "seconds": ours.seconds, "theirs": regrets[1], "paths": paths}


def regrets(options):
    common.header("Problem", "Exact", "Regret", "Target", "Seconds", "", "Longstaff-Schwartz", "Its paths")
    for name, target in REGRET_TARGETS.items():
        found = common.over_seeds(options, against_regression, name, 5)
        ours = common.mean(found["regret"], 5), target, f"{found['seconds'].mean():.0f}"
        theirs = common.mean(found["theirs"], 5), f"{found['paths'].mean():,.0f}"
        common.row(
            name, f"{grid(name).value:.4f}", *ours, common.verdict(found["regret"].mean() <= target), *theirs
        )


def bracket(name):
    start = time.perf_counter()
    found = priced(name, "", 0, paths=1_000_000, upper_bound=True)
    return found.value, found.std_error, *found.bracket, time.perf_counter() - start


def brackets(options):
    common.header("Problem", "Value", "Bracket", "Width", "Seconds", "")
    names = [*REGRET_TARGETS, "maxcall5d"]
    for name, found in zip(names, common.processes(options.jobs).map(bracket, names), strict=True):
        value, error, low, high, seconds = found
        met = value >= 16.55 if name == "maxcall5d" else low < grid(name).value < high < 1.01 * low
        figures = (
            f"{value:.4f} ± {error:.4f}",
            f"{low:.4f} to {high:.4f}",
            f"{high / low - 1:.2%}",
            f"{seconds:.0f}",
        )
        common.row(name, *figures, common.verdict(met))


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
    parts = {"regret": regrets, "bracket": brackets, "paper": table_4}
    options = common.arguments(__doc__, part={"choices": list(parts), "help": "only this one"})
    for part in [options.part] if options.part else parts:
        parts[part](options)
