"""The cheapest setting that meets a limit, its confirmation, and safe ranges."""

import os
import warnings

import numpy as np
import torch
from scipy import stats

import adabatch
from adabatch import Above, Below, Integer
from benchmarks import common, family


def cluster_power(x):
    """Of a trial with so many clusters of a size in each arm: effect 0.35, correlation 0.05, at 5%."""
    clusters, size = x.T
    shift, cut = 0.35 / np.sqrt(2 * (0.05 + 0.95 / size) / clusters), stats.t.ppf(0.975, 2 * clusters - 2)
    return stats.nct.sf(cut, 2 * clusters - 2, shift)


def t_test_power(x):
    """mlpwr's example: a two-sided one-sample t-test of an effect of 0.3, at 1%."""
    n = x[:, 0]
    return stats.nct.sf(stats.t.ppf(0.995, n - 1), n - 1, 0.3 * np.sqrt(n))


FIRST_SEED = int(os.environ.get("FIRST_SEED", 1000))  # Develop on seeds from 0.
# The power, the ranges, the least power, the cost, the budget and the seeds.
TRIALS = {
    "clusters": (
        cluster_power,
        [(3, 60), (2, 100)],
        0.8,
        lambda x: 2 * x[:, 0] * (500 + 50 * x[:, 1]),
        2000,
        40,
    ),
    "t_test": (t_test_power, [(100, 300)], 0.95, lambda x: x[:, 0], 4000, 30),
}


def grid(ranges):
    return np.stack(np.meshgrid(*(np.arange(low, high + 1.0) for low, high in ranges)), -1).reshape(
        -1, len(ranges)
    )


def by_columns(cost):
    return lambda columns: cost(np.column_stack(list(columns.values())))


def judged(result, meets, cost, least, unit=None):
    """The excess is in the `unit` of cost, by default the true cheapest's."""
    if (pick := result.best()) is None:
        return {"picked": False, "wrong": False, "confirmed": False, "excess": np.nan, "bounded": np.nan}
    point = np.array([list(pick.setting.values())], dtype=float)
    return {
        "picked": True,
        "wrong": not meets(point)[0],
        "confirmed": bool(pick.confirmed),
        "excess": (cost(point)[0] - least) / (unit or least),
        "bounded": float(pick.bound <= least + 1e-9),
    }


def trial(name, seed):
    power, ranges, limit, cost, budget, _ = TRIALS[name]
    result = adabatch.estimate(
        lambda x, rng: rng.random(len(x)) < power(x),
        [Integer(*ends) for ends in ranges],
        Above(limit),
        budget,
        minimize=by_columns(cost),
        vectorized=True,
        seed=seed,
    )
    return judged(
        result, lambda x: power(x) >= limit, cost, cost(grid(ranges))[power(grid(ranges)) >= limit].min()
    )


def botorch_trial(name, seed, replicates=50):
    """Constrained noisy expected improvement among the whole numbers. The pick has a chance of 95%."""
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.acquisition.objective import GenericMCObjective
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    power, ranges, limit, cost, budget, _ = TRIALS[name]
    rng, points = np.random.default_rng(seed), grid(ranges)
    torch.manual_seed(seed)
    low, high = torch.tensor(ranges, dtype=torch.float64).T
    unit, costs = (torch.tensor(points) - low) / (high - low), cost(points)
    chosen, means = rng.choice(len(points), 10, replace=False).tolist(), []

    def saving(samples, X):
        prices = torch.as_tensor(cost((low + X * (high - low)).reshape(-1, len(low)).numpy())).view(
            X.shape[:-1]
        )
        return (1 - prices / costs.max()).expand(samples.shape[:-1])

    with warnings.catch_warnings(action="ignore"):
        while True:
            means += (rng.binomial(replicates, power(points[chosen[len(means) :]])) / replicates).tolist()
            Y = torch.tensor(means, dtype=torch.float64)[:, None]
            shrunk = (replicates * Y + 1) / (replicates + 2)
            model = SingleTaskGP(unit[chosen], Y, shrunk * (1 - shrunk) / replicates)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            if len(chosen) * replicates >= budget:
                break
            with torch.no_grad():
                criterion = qLogNoisyExpectedImprovement(
                    model,
                    unit[chosen],
                    objective=GenericMCObjective(saving),
                    constraints=[lambda y: limit - y[..., 0]],
                )
                candidates = rng.choice(len(points), min(512, len(points)), replace=False)
                chosen.append(int(candidates[criterion(unit[candidates, None]).argmax()]))
    with torch.no_grad():
        posterior = model.posterior(unit[:, None])
    likely = (posterior.mean - 1.645 * posterior.variance.sqrt()).ravel().numpy() >= limit
    pick, meets = np.where(likely, costs, np.inf).argmin(), power(points) >= limit
    excess = costs[pick] / costs[meets].min() - 1 if likely.any() else np.nan
    return {
        "picked": likely.any(),
        "wrong": likely.any() and not meets[pick],
        "confirmed": False,
        "excess": excess,
        "bounded": np.nan,
    }


def small(index, inputs):
    """Of the unseen problems with so many inputs, the one with this index, and its seed."""
    seed = [seed for seed in range(FIRST_SEED, FIRST_SEED + 900) if family.inputs_of(seed) in inputs][index]
    return family.generate(seed), seed


def true_cheapest(problem, cost):
    """Among many points and the corners, and then among ever closer ones about each of the best few."""
    rng, points = np.random.default_rng(0), (1.1 * problem.points(16) - 0.05).clip(0, 1)

    def costs(x):
        return np.where(problem.truth(x) >= problem.threshold, cost(x), np.inf)

    found = []
    for best in points[np.argsort(costs(points))[[0, 3, 20]]]:
        for reach in np.geomspace(0.1, 1e-5, 30):
            near = np.vstack([best, (best + reach * rng.normal(size=(1000, len(best)))).clip(0, 1)])
            best = near[costs(near).argmin()]
        found.append(cost(best[None])[0])
    return min(found)


def oracle_excess(problem, cost):
    """That of one who knows the truth, and wants a test with 40% of the budget to pass four times in five."""
    points, rng = problem.points(14), np.random.default_rng(0)
    means = problem.truth(points)
    points, means = points[means >= problem.threshold], means[means >= problem.threshold]
    sds = problem.sample(points.repeat(200, axis=0), means.repeat(200), rng).reshape(-1, 200).std(axis=1)
    passes = means - problem.threshold >= 2.5 * sds / (0.4 * problem.budget) ** 0.5
    return cost(points[passes]).min(initial=np.inf) - cost(points).min()


def generated(_, index):
    """The cost is a random linear one, with an sd of 1."""
    problem, seed = small(index, range(1, 5))
    slopes = np.random.default_rng(seed).normal(size=problem.inputs)
    spread = (problem.points(16) @ slopes).std()

    def cost(x):
        return x @ slopes / spread

    least = true_cheapest(problem, cost)
    result = adabatch.estimate(
        problem,
        problem.bounds,
        problem.threshold,
        problem.budget,
        minimize=by_columns(cost),
        vectorized=True,
        seed=seed,
    )
    found = judged(result, lambda x: problem.truth(x) >= problem.threshold, cost, least, unit=1)
    return found | {"oracle": oracle_excess(problem, cost)}


def ranges(_, index):
    problem, seed = small(index, [3])
    result = adabatch.estimate(
        problem, problem.bounds, problem.threshold, problem.budget, vectorized=True, seed=seed
    )
    if (box := result.ranges()) is None:
        return {"safe": np.nan, "share": 0.0}
    lattice = np.stack(np.meshgrid(*(np.linspace(*ends, 30) for ends in box.values())), -1).reshape(-1, 3)
    mass = np.prod([high - low for low, high in box.values()])
    return {
        "safe": float((problem.truth(lattice) >= problem.threshold).all()),
        "share": mass / largest_box(problem),
    }


def largest_box(problem, n=31):
    """The mass of the largest box of a lattice that lies in the set, by brute force."""
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * 3, indexing="ij"), -1).reshape(-1, 3)
    inside, most = (problem.truth(lattice) >= problem.threshold).reshape(n, n, n), 1
    for i in range(n):
        slabs = np.logical_and.accumulate(inside[i:], axis=0)
        for j in range(n):
            bars = np.logical_and.accumulate(slabs[:, j:], axis=1)
            runs = np.arange(n) - np.maximum.accumulate(np.where(bars, -1, np.arange(n)), axis=2)
            most = max(most, ((runs.max(axis=2) - 1) * np.outer(np.arange(n - i), np.arange(n - j))).max())
    return most / (n - 1) ** 3


def log_normal(sigma):
    return 1, lambda rng, n: rng.lognormal(-(sigma**2) / 2, sigma, n)


def two_values(low, high, chance):
    return low + chance * (high - low), lambda rng, n: np.where(rng.random(n) < chance, high, low) * 1.0


# The mean of each, and its sampler.
LAWS = {
    "normal": (1, lambda rng, n: rng.normal(1, 1, n)),
    "0 or 1": two_values(0, 1, 0.2),
    "0 or 100, 98% high": two_values(0, 100, 0.98),
    "5 or 105, 2% high": two_values(5, 105, 0.02),
    "90% zeros": (1, lambda rng, n: (rng.random(n) < 0.1) * rng.exponential(10, n)),
    "98% zeros": (1, lambda rng, n: (rng.random(n) < 0.02) * rng.lognormal(-0.5, 1, n) * 50),
    **{f"log-normal, σ = {sigma}": log_normal(sigma) for sigma in (1, 1.5, 2)},
    "log-normal, σ = 1, as a summary": log_normal(1),
    "log-normal, σ = 1.5, as a summary": log_normal(1.5),
    "0 or 1, 90% high, as a summary with a rounded sd": two_values(0, 1, 0.9),
    "normal, with a look after each of 8 such batches": (1, lambda rng, n: rng.normal(1, 1, n)),
}


def wrong_side(case, seed):
    """One setting, whose mean misses a limit by a hair."""
    (name, calls), found = case, {}
    mean, draw = LAWS[name]
    for side, limit in {"above": Above(mean * 1.0001), "below": Below(mean * 0.9999)}.items():
        if side == "above" and name.startswith("normal"):
            continue  # It is the mirror of the other.
        study, rng = adabatch.Study({"x": 0}, limit, calls), np.random.default_rng(seed)
        for batch in range(1, 9 if "look" in name else 2):
            if batch > 1:
                study.revise(budget=batch * calls)
            outputs = draw(rng, calls)
            if "summary" in name:
                sd = round(outputs.std(ddof=1), 2 if "rounded" in name else 12)
                study.tell_summaries([[0]], [outputs.mean()], [calls], [sd])
            else:
                study.tell(np.zeros((calls, 1)), outputs)
            if confirmed := study.result().best().confirmed:
                break
        found[side] = bool(confirmed)
    return found


def noise_in_a_corner(_, seed):
    """No noise, but for a penalty that strikes 30% of the calls below 2.6. The limit holds from there on."""

    def simulate(n, rng):
        return 10 / n + 6 * (n < 2.6 and rng.random() < 0.3)

    result = adabatch.estimate(simulate, {"n": (1, 20)}, Below(5), 100, minimize="n", seed=seed)
    return judged(result, lambda x: x[:, 0] >= 2.6, lambda x: x[:, 0], 2.6)


def among_idle_inputs(inputs, seed):
    """Two inputs matter. The cheapest setting costs 1.4, and the largest box has a mass of 0.16."""
    cost = " + ".join(f"{1 + (i == 3)} * x{i}" for i in range(1, inputs + 1))
    result = adabatch.estimate(
        lambda x, rng: rng.normal(x[:, 2] + x[:, 7], 0.1),
        [(0, 1)] * inputs,
        Above(1.2),
        1000,
        minimize=cost,
        vectorized=True,
        seed=seed,
    )
    box = result.ranges()
    widths = np.array([high - low for low, high in box.values()]) if box else np.zeros(inputs)
    found = judged(result, lambda x: x[:, 2] + x[:, 7] >= 1.2, lambda x: x.sum(axis=1) + x[:, 2], 1.4)
    return found | {
        "narrowed": np.count_nonzero(np.delete(widths, [2, 7]) < 1) if box else 0,
        "mass": widths.prod(),
    }


def report(name, runs):
    counts = [runs[key].sum() for key in ("picked", "wrong", "confirmed")]
    excess = [f"{value:.1%}" for value in np.nanquantile(runs["excess"], [0.5, 0.9])]
    bounded = int(np.nansum(runs["bounded"])) if np.isfinite(runs["bounded"]).any() else ""
    both, dear = (runs["wrong"] & runs["confirmed"]).sum(), (runs["excess"] > 0.3).sum()
    common.row(name, len(runs["picked"]), *counts, both, *excess, dear, bounded)


def main():
    parts = [*TRIALS, "family", "corner", "botorch", "idle", "risk", "ranges"]
    options = common.arguments(__doc__, parts={"nargs": "*", "default": parts})
    common.header(
        "Problem",
        "Runs",
        "Picks",
        "Wrong",
        "Confirmed",
        "Both",
        "Median excess",
        "90th",
        "Over 0.3",
        "Bound holds",
    )
    for name in filter(TRIALS.get, options.parts):
        report(name, common.over_seeds(options, trial, name, TRIALS[name][-1]))
    if "family" in options.parts:
        report("generated", runs := common.over_seeds(options, generated, None, 100))
        picked = np.isfinite(runs["oracle"])
        common.row(
            "the same by an oracle",
            len(picked),
            picked.sum(),
            *[""] * 5,
            (runs["oracle"][picked] > 0.3).sum(),
            "",
        )
    if "corner" in options.parts:
        report("noise in a corner", common.over_seeds(options, noise_in_a_corner, None, 40))
    if "botorch" in options.parts:
        report("clusters, by BoTorch", common.over_seeds(options, botorch_trial, "clusters", 20))
    if "idle" in options.parts:
        common.header(
            "Inputs", "Runs", "Confirmed", "Worst excess", "Bound holds", "Idle narrowed", "Box's mass"
        )
        for inputs in (20, 100):
            runs = common.over_seeds(options, among_idle_inputs, inputs, 6)
            counts = (
                len(runs["mass"]),
                runs["confirmed"].sum(),
                f"{runs['excess'].max():.1%}",
                int(runs["bounded"].sum()),
            )
            common.row(
                inputs,
                *counts,
                runs["narrowed"].sum(),
                f"{runs['mass'].min():.2f} to {runs['mass'].max():.2f}",
            )
    if "risk" in options.parts:
        common.header("Outputs", "30 calls: lower limit", "upper", "240 calls: lower limit", "upper")
        for name in LAWS:
            runs = [common.over_seeds(options, wrong_side, (name, calls), 2000) for calls in (30, 240)]
            common.row(
                name,
                *(
                    f"{own[side].mean():.1%}" if side in own else ""
                    for own in runs
                    for side in ("above", "below")
                ),
            )
    if "ranges" in options.parts:
        runs = common.over_seeds(options, ranges, None, 40)
        common.header("Runs", "With a box", "Wholly safe", "Median share of the largest", "Mean")
        shares = np.nanmean(runs["safe"]), np.median(runs["share"]), runs["share"].mean()
        common.row(len(runs["safe"]), np.isfinite(runs["safe"]).sum(), *(f"{share:.0%}" for share in shares))


if __name__ == "__main__":
    main()
