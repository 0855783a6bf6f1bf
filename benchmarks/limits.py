"""Several limits at once beside a study for each, a chance limit, crossings and importances."""

import time
from functools import cache

import numpy as np
from scipy import stats
from scipy.stats import qmc

import adabatch
from adabatch import Above, Below, Integer
from benchmarks import common


def inventory(x, rng):
    """Sixty days of an (s, S) policy under exponential demand, with orders that take two days."""
    reorder, top = x[:, 0], x[:, 0] + x[:, 1]
    stock, due, cost, met, asked = top.copy(), np.zeros((2, len(x))), 0.0, 0.0, 0.0
    for day in range(60):
        stock, demand = stock + due[day % 2], rng.exponential(10, len(x))
        met, asked, stock = met + np.clip(stock, 0, demand), asked + demand, stock - demand
        position = stock + due[(day + 1) % 2]
        due[day % 2] = np.where(position < reorder, top - position, 0)
        cost = cost + stock.clip(0) + 60 * (due[day % 2] > 0) + 2 * due[day % 2]
    return {"cost": cost / 60, "fill": met / asked}


def two(x):
    return {
        "stress": np.sin(4 * x[:, 0]) + 2 * x[:, 1] ** 2,
        "weight": np.cos(5 * x[:, 1]) * x[:, 0] + x[:, 0],
    }


def three(x):
    a, b, c = x.T
    return {"heat": np.exp(a + b * c), "yield": 2 * np.sin(2 * a) * b + c, "wear": 3 * (b - 0.3) ** 2 + a * c}


def noisy(means):
    return lambda x, rng: {name: y + 0.4 * rng.normal(size=len(x)) for name, y in means(x).items()}


CASES = {
    "inventory": (inventory, [Integer(0, 60), Integer(5, 80)], {"cost": Below(72), "fill": Above(0.9)}, 2000),
    "two limits": (noisy(two), [(0, 1)] * 2, {"stress": Below(1.2), "weight": Above(0.6)}, 2000),
    "three limits": (
        noisy(three),
        [(0, 1)] * 3,
        {"heat": Below(2.6), "yield": Above(1), "wear": Below(0.7)},
        3000,
    ),
}


@cache
def truth(name):
    """Points, and whether all limits hold at each. The inventory's means are from 4,000 runs a point."""
    if name == "inventory":
        points = np.stack(np.meshgrid(np.arange(61.0), np.arange(5.0, 81)), -1).reshape(-1, 2)
        rng = np.random.default_rng(0)
        runs = [inventory(np.tile(points, (10, 1)), rng) for _ in range(400)]
        means = {key: np.mean([run[key].reshape(10, -1) for run in runs], axis=(0, 1)) for key in runs[0]}
    else:
        points = qmc.Sobol(len(CASES[name][1]), rng=0).random(2**16)
        means = (two if name == "two limits" else three)(points)
    return points, np.all(
        [limit.sign * (means[key] - limit.value) >= 0 for key, limit in CASES[name][2].items()], axis=0
    )


def joint(case, seed):
    (points, inside), (simulate, bounds, limits, budget) = case[1], CASES[case[0]]

    def study(limits, budget, seed):
        start = time.perf_counter()
        return adabatch.estimate(
            simulate, bounds, limits, budget, vectorized=True, seed=seed
        ), time.perf_counter() - start

    (result, seconds), first = study(limits, budget, seed), next(iter(limits))
    apart = [
        study({key: limits[key]}, budget // len(limits), 3 * seed + i)[0] for i, key in enumerate(limits)
    ]
    volume = result.volume()
    return {
        "joint": np.mean(result.contains(points) != inside),
        "apart": np.mean(np.all([part.contains(points) for part in apart], axis=0) != inside),
        "covered": volume.low <= inside.mean() <= volume.high,
        "time": seconds / study({first: limits[first]}, budget, seed)[1] if seed < 3 else np.nan,
    }


def chance(_, seed):
    """Log-normal waits, of which 95% must be under 10."""

    def center(x):
        return 2 * x[:, 0] + x[:, 1] ** 2

    def simulate(x, rng):
        return rng.lognormal(center(x), 0.6)

    result = adabatch.estimate(
        simulate, [(0, 1)] * 2, Below(10, probability=0.95), 3000, vectorized=True, seed=seed
    )
    points = qmc.Sobol(2, rng=0).random(2**16)
    inside, volume = center(points) + 0.6 * stats.norm.ppf(0.95) <= np.log(10), result.volume()
    return {
        "error": np.mean(result.contains(points) != inside),
        "covered": volume.low <= inside.mean() <= volume.high,
    }


def crossing(_, seed):
    def simulate(x, rng):
        return rng.gamma(5, 0.2 / (1 - x[:, 0]))

    found = adabatch.estimate(
        simulate, {"load": (0.1, 0.999)}, 5, 1000, vectorized=True, seed=seed
    ).crossings()
    return {"one": len(found) == 1, "covered": len(found) == 1 and found[0].low <= 0.8 <= found[0].high}


def inert(_, seed):
    def simulate(x, rng):
        return x[:, 0] ** 2 + x[:, 1] + 0.5 * rng.normal(size=len(x))

    return {
        "share": adabatch.estimate(
            simulate, [(0, 1)] * 3, 0.8, 2000, vectorized=True, seed=seed
        ).importance()["x3"]
    }


def main():
    options = common.arguments(
        __doc__, only={"nargs": "*", "default": [*CASES, "chance", "crossing", "inert"]}
    )
    common.header(
        "Problem", "Volume", "Joint error", "Separate studies", "Ratio", "Coverage", "Time over one limit's"
    )
    for name in [name for name in CASES if name in options.only]:
        ours = common.over_seeds(options, joint, (name, truth(name)), 20)
        errors = (
            common.mean(ours["joint"]),
            common.mean(ours["apart"]),
            f"{ours['joint'].mean() / ours['apart'].mean():.2f}",
        )
        common.row(
            name,
            f"{truth(name)[1].mean():.3f}",
            *errors,
            f"{ours['covered'].mean():.0%}",
            f"{np.nanmedian(ours['time']):.1f}",
        )
    if "chance" in options.only:
        ours = common.over_seeds(options, chance, None, 20)
        print(f"\nChance limit: error {common.mean(ours['error'])}, coverage {ours['covered'].mean():.0%}.")
    if "crossing" in options.only:
        ours = common.over_seeds(options, crossing, None, 40)
        print(
            f"Queue: one crossing in {ours['one'].sum()} of {len(ours['one'])} runs, "
            f"covered in {ours['covered'].sum()}."
        )
    if "inert" in options.only:
        shares = common.over_seeds(options, inert, None, 20)["share"]
        print(f"An inert input's importance: {shares.mean():.4f} on average, {shares.max():.4f} at most.")


if __name__ == "__main__":
    main()
