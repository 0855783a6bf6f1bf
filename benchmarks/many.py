"""Many inputs: what idle ones cost, functions that are no polynomials, and the time of `importance()`."""

import time

import numpy as np

import adabatch
from adabatch import problems
from benchmarks import common, family, wide

# Smooth surfaces of four inputs.
SURFACES = ("smooth", "ridges", "bumps")


def run(truth, inputs, share, noise, budget, seed):
    """The threshold is this quantile of the truth, and the noise's sd this share of the truth's."""
    values = truth(np.random.default_rng(0).random((2**14, inputs)))
    problem = problems.Problem(
        truth, [(0, 1)] * inputs, np.quantile(values, share), noise_variance=(noise * values.std()) ** 2
    )
    start = time.perf_counter()
    result = adabatch.estimate(problem, problem.bounds, problem.threshold, budget, vectorized=True, seed=seed)
    seconds, scorer, volume = time.perf_counter() - start, problem.scorer(), result.volume()
    start = time.perf_counter()
    result.importance()
    return {
        "importance": (time.perf_counter() - start) / seconds,
        "error": scorer.error_rate(result.contains),
        "own": result.expected_error(),
        "covered": volume.low <= problem.scorer(2**19).volume <= volume.high,
        "active": result.joint.active.sum(),
        "seconds": seconds,
    }


def idle(inputs, seed):
    surface = family.SURFACES[SURFACES[seed % 3]](np.random.default_rng(seed), 4)
    return run(lambda x: surface(x[:, :4]), inputs, 0.65, 0.5, 3000, seed)


def named(case, seed):
    name, inputs, noise, budget = case
    return run(wide.FUNCTIONS[name], inputs, 0.8, noise, budget, seed)


def report(name, found):
    figures = (f"{found[key].mean():.3g}" for key in ("own", "active", "seconds", "importance"))
    common.row(name, common.mean(found["error"]), f"{found['covered'].mean():.0%}", *figures)


def main():
    options = common.arguments(__doc__, parts={"nargs": "*", "default": ["idle", "named"]})
    common.header(
        "Problem", "Error", "Coverage", "Own", "Inputs that matter", "Seconds", "importance() over that"
    )
    if "idle" in options.parts:
        runs = {
            inputs: common.over_seeds(options, idle, inputs, 4 if inputs > 30 else 12)
            for inputs in (4, 30, 100)
        }
        for inputs, found in runs.items():
            report(f"4 of {inputs} inputs, noisy, 3,000 calls", found)
        mean = runs[30]["error"].mean() / runs[4]["error"].mean()
        ratios = runs[30]["error"] / runs[4]["error"]
        print(f"30 inputs over 4: {mean:.2f}; at worst {ratios.max():.2f}")
    for name in wide.FUNCTIONS if "named" in options.parts else ():
        for noise, budget in ((0.0, 200), (0.3, 3000)):
            found = common.over_seeds(options, named, (name, 20, noise, budget), 4)
            report(f"{name}, {'noisy' if noise else 'no noise'}, {budget:,} calls", found)


if __name__ == "__main__":
    main()
