"""Whether the stated doubt holds, on problems of the generated family that no constant was set on."""

import json
import warnings
from pathlib import Path

import numpy as np

import adabatch
from benchmarks import common, family, kinds

# The first seed, the problems, and the factor on the budget. Constants were set on seeds 0 to 509, and
# 4,000 to 4,039.
PARTS = {
    "unseen": (1000, 200, 1),
    "held_out": (2000, 60, 1),
    "wide": (5000, 60, 1),
    "tenfold": (1000, 40, 10),
}
# Kinds of problem on which the doubt is hardest to get right, and how many of each.
HARD = {
    "steps": 60,
    "counts": 40,
    "saws": 30,
    "spikes": 40,
    "loud corners": 40,
    "systems": 40,
    "hartman6": 10,
}


def solve(case, index):
    seed, factor = case[0] + index, case[1]
    problem = family.generate(seed)
    budget, points = factor * problem.budget, problem.points(14)
    result = adabatch.estimate(problem, problem.bounds, problem.threshold, budget, vectorized=True, seed=seed)
    inside, truth, volume = problem.truth(points) >= problem.threshold, problem.volume(), result.volume()
    return problem.kinds | {
        "seed": seed,
        # The truth is itself a sum over 2^18 points.
        "covered": bool(volume.low - 2**-18 <= truth <= volume.high + 2**-18),
        "width": volume.high - volume.low,
        "error": float(np.mean(result.contains(points) != inside)),
        "own": result.expected_error(),
        "unsafe": bool((result.in_conservative_set(points) & ~inside).any()),
        "flagged": not result.check().ok,
    }


def of_kind(kind, index):
    case = kinds.KINDS[kind](seed := 1000 + index)
    return case.score(result := case.solve(seed)) | {"flagged": not result.check().ok, "rare": case.rare}


def crash(_, index):
    """The simulator always fails beyond a plane, on a tenth to a third of the inputs."""
    problem, rng = family.generate(3000 + index), np.random.default_rng(index)
    normal, points = rng.normal(size=problem.inputs), problem.points(14)
    edge = np.quantile(points @ normal, rng.uniform(2 / 3, 0.9))
    with warnings.catch_warnings(action="ignore"):
        result = adabatch.estimate(
            lambda x, rng: np.where(x @ normal > edge, np.nan, problem(x, rng)),
            problem.bounds,
            problem.threshold,
            problem.budget,
            vectorized=True,
            seed=index,
        )
    dead = points[points @ normal > edge]
    named = any("crashes=" in message for message in result.check().messages)
    return {
        "unsafe": result.in_conservative_set(dead).any(),
        "chance": result.probability(dead).mean(),
        "named": named,
    }


def report(name, runs):
    # A rare volume is integrated to about 1%, which its interval counts but `expected_error` does not.
    slack = np.where(runs.get("rare", False), 0.01, 2**-13)
    quiet = (runs["error"] > 3 * runs["own"] + slack) & ~runs["flagged"]
    shares = (f"{runs[key].mean():.1%}" for key in ("covered", "unsafe", "flagged"))
    means = (f"{runs[key].mean():.4f}" for key in ("error", "own", "width"))
    common.row(name, len(quiet), *shares, quiet.sum(), *means)


def main():
    options = common.arguments(
        __doc__,
        parts={"nargs": "*", "default": [*PARTS, *HARD, "crashes"]},
        save={"help": "a folder for every run's figures"},
    )
    common.header(
        "Problems", "Runs", "Coverage", "Unsafe", "Flagged", "Quietly wrong", "Error", "Own", "Width"
    )
    for part in filter(PARTS.get, options.parts):
        first, count, factor = PARTS[part]
        report(part, runs := common.over_seeds(options, solve, (first, factor), count))
        for key in ("surface", "link", "noise") if part == "unseen" else ("surface",) if factor == 1 else ():
            for kind in np.unique(runs[key]):
                report(f"{key}: {kind}", {name: values[runs[key] == kind] for name, values in runs.items()})
        if options.save:
            Path(options.save, f"{part}.json").write_text(
                json.dumps({k: v.tolist() for k, v in runs.items()})
            )
    for kind in filter(HARD.get, options.parts):
        report(kind, common.over_seeds(options, of_kind, kind, HARD[kind]))
    if "crashes" in options.parts:
        runs = common.over_seeds(options, crash, None, 20)
        common.header("Runs with a crash region", "Some of it called safe", "Its mean probability", "Named")
        common.row(
            len(runs["named"]), runs["unsafe"].sum(), f"{runs['chance'].mean():.3f}", runs["named"].sum()
        )


if __name__ == "__main__":
    main()
