"""What defends a decision: its runners-up, a worst case, and a cost that mixes outputs with inputs."""

import warnings

import numpy as np
from scipy.stats import qmc

import adabatch
from adabatch import Above, Random
from benchmarks import cheapest, common, family


def linear_cost(inputs, seed):
    """A random one with an sd of 1: as text, and as a function."""
    slopes = np.random.default_rng(seed).normal(size=inputs)
    slopes = (slopes / (slopes @ slopes / 12) ** 0.5).round(4)
    return " + ".join(f"{slope} * x{i}" for i, slope in enumerate(slopes, 1)), lambda x: x @ slopes


def solved(simulate, bounds, limits, budget, cost, seed):
    with warnings.catch_warnings(action="ignore"):
        return adabatch.estimate(simulate, bounds, limits, budget, minimize=cost, vectorized=True, seed=seed)


def point_of(setting):
    return np.array([list(setting.values())], dtype=float)


def runners(_, index):
    problem, seed = cheapest.small(index, range(1, 5))
    cost = linear_cost(problem.inputs, seed)[0]
    found = solved(problem, problem.bounds, problem.threshold, problem.budget, cost, seed).runners_up()
    truths = [problem.truth(point_of(runner.setting))[0] for runner in found]
    return {
        "listed": len(found),
        "held": sum(
            own.misses.low <= truth <= own.misses.high for own, truth in zip(found, truths, strict=True)
        ),
        "expected": sum(runner.probability for runner in found),
        "met": sum(truth >= problem.threshold for truth in truths),
    }


def worst_case(_, index):
    """The last input, or the last two of four, is random. The limit is met by 15% to 60% of the designs."""
    problem, seed = cheapest.small(index, range(2, 5))
    random = 1 + (problem.inputs == 4)
    controlled, steps = problem.inputs - random, np.linspace(0, 1, 257 if random == 1 else 33)
    places = np.stack(np.meshgrid(*[steps] * random), -1).reshape(-1, random)

    def worst(designs):
        return np.array(
            [problem.truth(np.hstack([np.tile(x, (len(places), 1)), places])).min() for x in designs]
        )

    figures = worst(qmc.Sobol(controlled, rng=0).random(2048))
    # Halfway between two values, as a floor ties many designs.
    level = np.quantile(figures, np.random.default_rng(seed).uniform(0.4, 0.85))
    level = (level + figures[figures > level].min(initial=level + np.ptp(figures) + 1e-3)) / 2
    bounds = {f"x{i + 1}": (0, 1) if i < controlled else Random((0, 1)) for i in range(problem.inputs)}
    text = linear_cost(controlled, seed)[0]
    result = solved(problem, bounds, Above(level, conditions=1), problem.budget, text, seed)
    pick, (_, low, high), truth = result.best(), result.volume(), np.mean(figures >= level)
    return {
        "picked": pick is not None,
        "missed": pick is not None and worst(point_of(pick.setting))[0] < level,
        # The truth is itself a sum over 2,048 designs.
        "held": low - 1e-3 <= truth <= high + 1e-3,
        "width": high - low,
    }


def mixed_cost(_, index):
    """A noisy smooth output of an sd of about 1 is added to the linear cost. Excess is in sds of the sum."""
    problem, seed = cheapest.small(index, range(1, 5))
    text, known = linear_cost(problem.inputs, seed)
    length = family.smooth(np.random.default_rng([1, seed]), problem.inputs)

    def total(x):
        return length(x) + known(x)

    def simulate(x, rng):
        own = length(x) + 0.5 * rng.normal(size=len(x))
        return {"margin": problem(x, rng), "length": own, "total": own + known(x)}

    least, spread = cheapest.true_cheapest(problem, total), total(problem.points(14)).std()
    found, limits = {}, {"margin": Above(problem.threshold)}
    for name, cost in {"mixed": f"length + {text}", "folded": "total"}.items():
        result = solved(simulate, problem.bounds, limits, problem.budget, cost, seed)
        own = cheapest.judged(result, lambda x: problem.truth(x) >= problem.threshold, total, least, spread)
        found |= {f"{name} {key}": value for key, value in own.items()}
    return found


def main():
    parts = ["runners", "worst", "mixed"]
    options = common.arguments(__doc__, parts={"nargs": "*", "default": parts, "choices": parts})
    if "runners" in options.parts:
        runs = common.over_seeds(options, runners, None, 60)
        listed, held, expected, met = (runs[key].sum() for key in ("listed", "held", "expected", "met"))
        common.header("Runs", "Runners-up", "Interval holds", "Meet the limit", "Expected to", "Target")
        common.row(
            len(runs["held"]),
            listed,
            f"{held / listed:.1%}",
            met,
            f"{expected:.0f}",
            common.verdict(held >= 0.92 * listed),
        )
    if "worst" in options.parts:
        runs = common.over_seeds(options, worst_case, None, 60)
        missed, held = runs["missed"].sum() / runs["picked"].sum(), runs["held"].mean()
        common.header("Runs", "Picks", "Miss their limit", "The set's interval holds", "Width", "Target")
        figures = runs["picked"].sum(), f"{missed:.1%}", f"{held:.1%}", f"{runs['width'].mean():.3f}"
        common.row(len(runs["held"]), *figures, common.verdict(missed <= 0.07 and held >= 0.9))
    if "mixed" in options.parts:
        runs = common.over_seeds(options, mixed_cost, None, 60)
        both = runs["mixed picked"] & runs["folded picked"]
        common.header("The cost", "Picks", "Wrong", "Median excess", "Mean, where both pick", "Bound holds")
        for name in ("mixed", "folded"):
            own = {key: runs[f"{name} {key}"] for key in ("picked", "wrong", "excess", "bounded")}
            excess = f"{np.nanmedian(own['excess']):.3f}", common.mean(own["excess"][both], 3)
            common.row(name, own["picked"].sum(), own["wrong"].sum(), *excess, int(np.nansum(own["bounded"])))
        print("\nPaired difference:", common.mean((runs["mixed excess"] - runs["folded excess"])[both], 3))


if __name__ == "__main__":
    main()
