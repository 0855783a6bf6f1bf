"""MSA's accuracy, and how honest its interval and its own error estimate are."""

from functools import cache

import numpy as np

from adabatch import problems
from benchmarks import common

# Problem, budget, seeds, and the most error, rounds and sites.
ACCURACY = [
    ("hartman6", 6000, 20, (0.028, 20, 500)),
    ("hartman6", 30_000, 10, (0.015, 35, np.inf)),
    ("branin", 2000, 50, (0.021, np.inf, np.inf)),
]
CALIBRATED = (
    "branin",
    "branin_hetero",
    "four_branch",
    "friedman12",
    "hartman6",
    "himmelblau",
    "kink3",
    "rare_parabola",
)
# How near a probability must be, on nine seeds in ten.
NEAR = {"four_branch": 0.1, "rare_parabola": 0.25}


@cache
def true_volume(name):
    return getattr(problems, name)().scorer(2**20).volume


def calibration(case, seed):
    name, model = case
    result, problem, seconds = common.solve(f"problem={name} model={model}", seed)
    volume, truth = result.volume(), true_volume(name)
    return {
        "covered": volume.low <= truth <= volume.high,
        "width": volume.high - volume.low,
        "miss": abs(volume.estimate / truth - 1),
        "error": problem.scorer().error_rate(result.contains),
        "own": result.expected_error(),
        "flagged": not result.check().ok,
        "seconds": seconds,
    }


def main():
    options = common.arguments(
        __doc__,
        models={"nargs": "*", "default": ["gp", "auto"]},
        only={"nargs": "*", "default": ["accuracy", *CALIBRATED]},
    )
    common.header("Problem", "Calls", "Seeds", "Error", "Target", "Rounds", "Sites", "")
    for name, budget, seeds, limits in ACCURACY * ("accuracy" in options.only):
        ours = common.over_seeds(options, common.score, f"problem={name} budget={budget}", seeds)
        error, rounds, sites = (ours[key].mean() for key in ("error", "rounds", "sites"))
        met = common.verdict(np.all(np.array([error, rounds, sites]) <= limits))
        figures = common.mean(ours["error"]), limits[0], f"{rounds:.0f}", f"{sites:.0f}"
        common.row(name, f"{budget:,}", len(ours["error"]), *figures, met)

    common.header(
        "Problem",
        "Model",
        "Volume",
        "Coverage",
        "Width",
        "Worst miss",
        "Error",
        "Own",
        "Flagged",
        "Seconds",
        "",
    )
    for name, model in [
        (name, model) for name in CALIBRATED if name in options.only for model in options.models
    ]:
        ours = common.over_seeds(options, calibration, (name, model), 20)
        covered, width, error, own = (ours[key].mean() for key in ("covered", "width", "error", "own"))
        near = np.mean(ours["miss"] <= NEAR.get(name, np.inf))
        met = common.verdict(covered >= 0.85 and 0.5 <= own / error <= 2 and near >= 0.9)
        interval = f"{covered:.0%}", f"{width:.2g}", f"{ours['miss'].max():.0%}"
        rest = (
            f"{error:.3g} ± {common.standard_error(ours['error']):.1g}",
            f"{own:.2g}",
            f"{ours['flagged'].mean():.0%}",
        )
        common.row(
            name,
            model,
            f"{true_volume(name):.3g}",
            *interval,
            *rest,
            f"{np.median(ours['seconds']):.1f}",
            met,
        )


if __name__ == "__main__":
    main()
