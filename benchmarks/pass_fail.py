"""Pass/fail trials: the three problems of Letham, Guan, Tymms, Bakshy and Shvartsman (arXiv:2203.09751)."""

import time

import numpy as np
from scipy.special import ndtr
from scipy.stats import qmc

import adabatch
from adabatch import problems
from benchmarks import common


def discrimination2(x):
    return ndtr((1 + x[:, 1]) / (0.05 + 0.4 * x[:, 0] ** 2 * (0.2 * x[:, 0] - 1) ** 2))


def hartmann(x):
    return ndtr(3 * problems.hartman6().truth(x) - 2)


def discrimination8(x):
    x1, x2, x3, x4, x5, x6, x7, x8 = x.T
    phase = 0.3 * np.pi * x2 * x8
    edge = (x3 / 2 * (1 - np.cos(2 * phase + x7)) + x4) * (2 - x6 * (1 + np.sin(phase + x7))) - 1
    return np.minimum(0.5 + 0.5 * ndtr((x1 - edge) / (x5 * (2 + edge))), 1 - 1e-5)


EIGHT = [(-1, 1), (-1, 1), (0.5, 1.5), (0.05, 0.15), (0.05, 0.2), (0, 0.9), (0, 1.57), (0.5, 2)]
# The chance of passing, the bounds, the threshold, the budget, and the best Brier score in that paper's
# figures.
CASES = {
    "discrimination2": (discrimination2, [(-1, 1)] * 2, 0.75, 500, 0.016),
    "hartmann_binary": (hartmann, [(0, 1)] * 6, 0.5, 750, 0.169),
    "discrimination8": (discrimination8, EIGHT, 0.75, 750, 0.134),
}


def solve(case, seed):
    (chance, bounds, threshold, budget, _), start = CASES[case[0]], time.perf_counter()
    result = adabatch.estimate(
        lambda x, rng: rng.random(len(x)) < chance(x),
        bounds,
        threshold,
        budget,
        model=case[1],
        vectorized=True,
        seed=seed,
    )
    seconds = time.perf_counter() - start
    points = qmc.scale(qmc.Sobol(len(bounds), rng=987).random(2**14), *np.transpose(bounds))
    inside, volume = chance(points) >= threshold, result.volume()
    return {
        "brier": 2 * np.mean((result.probability(points) - inside) ** 2),
        "error": np.mean(result.contains(points) != inside),
        "own": result.expected_error(),
        "covered": volume.low <= inside.mean() <= volume.high,
        "flagged": not result.check().ok,
        "seconds": seconds,
    }


def main():
    options = common.arguments(
        __doc__, only={"nargs": "*", "default": list(CASES)}, model={"default": "auto"}
    )
    common.header(
        "Problem", "Brier score", "Published best", "Worst", "Error", "Own", "Coverage", "Flagged", "Seconds"
    )
    for name in options.only:
        ours = common.over_seeds(options, solve, (name, options.model), 60)
        scores = common.mean(ours["brier"], 3), CASES[name][-1], f"{ours['brier'].max():.3f}"
        errors = (f"{ours[key].mean():.3f}" for key in ("error", "own"))
        shares = (f"{ours[key].mean():.0%}" for key in ("covered", "flagged"))
        common.row(name, *scores, *errors, *shares, f"{np.median(ours['seconds']):.1f}")


if __name__ == "__main__":
    main()
