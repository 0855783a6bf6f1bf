"""The default model on means that blow up, level off or jump, and on noise that follows them."""

import time
import warnings
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import expit

import adabatch
from adabatch import problems
from adabatch.problems import Problem
from benchmarks import common


def unit(d):
    return [(0, 1)] * d


def drawn(mean, draw, bounds, threshold, **options):
    """A problem whose outputs are `draw(mean, rng)`."""
    return Problem(mean, bounds, threshold, noise=lambda x, rng: draw(mean(x), rng) - mean(x), **options)


def gamma(spread):
    return lambda mean, rng: mean * rng.gamma(1 / spread**2, spread**2, len(mean))


def turned(problem, scale, shift):
    """The same set, from outputs that are scaled and shifted."""
    side = "above" if scale > 0 else "below"
    moved = {
        "truth": lambda x: scale * problem.truth(x) + shift,
        "threshold": scale * problem.threshold + shift,
    }
    return replace(problem, side=side, noise=lambda x, rng: scale * problem.noise(x, rng), **moved)


def bowl(x):
    return x[:, 0] ** 2 + x[:, 1]


# Each has its budget, and the error to reach, if there is one.
SHAPES = {
    "arrhenius": (problems.arrhenius(), 3000, 0.0025),
    "goldstein": (problems.goldstein(), 3000, 0.009),
    "cliff": (problems.cliff(), 2000, 0.003),
    "transition": (problems.transition(), 2000, 0.0009),
    "outbreak": (problems.outbreak(), 3000, 0.006),
    "queue": (problems.queue(), 3000, 0.0045),
}
OTHERS = {
    "transition, near its floor": (replace(problems.transition(), threshold=0.03), 2000, None),
    "transition, near its ceiling": (replace(problems.transition(), threshold=0.95), 2000, None),
    "outbreak, near its floor": (replace(problems.outbreak(), threshold=0.01), 3000, None),
    "arrhenius, negated and shifted": (turned(problems.arrhenius(), -50, 1000), 3000, None),
    "penalty": (
        Problem(lambda x: np.where((x > 0.7).all(axis=1), 1e6, bowl(x)), unit(2), 0.8, noise_variance=0.01),
        1000,
        0.02,
    ),
    "counts, 3 inputs": (
        drawn(
            lambda x: np.exp(5 * x[:, 0] * x[:, 1] + 2 * x[:, 2] - 3),
            lambda m, rng: rng.poisson(m),
            unit(3),
            2,
        ),
        3000,
        None,
    ),
    "power law, 5 inputs": (
        drawn(lambda x: np.prod(x ** [2, -1.5, 1, 3, -0.5], axis=1), gamma(0.5), [(0.2, 3)] * 5, 10),
        4000,
        None,
    ),
    "hinge, 4 inputs": (
        Problem(
            lambda x: 8 * np.maximum(x @ [1, 0.6, 0.3, 0] + x[:, 3] ** 2 - 1.5, 0),
            unit(4),
            0.5,
            noise_variance=0.25,
        ),
        3000,
        None,
    ),
    "both signs, 3 inputs": (
        Problem(lambda x: np.sinh(9 * (x[:, 0] - 0.3 - 0.5 * x[:, 1] * x[:, 2])), unit(3), 0.0),
        2000,
        None,
    ),
    "share of 20, 6 inputs": (
        drawn(
            lambda x: expit(x @ [6, 4, -3, 2, 1, 0] - 7),
            lambda m, rng: rng.binomial(20, m) / 20,
            unit(6),
            0.1,
        ),
        3000,
        None,
    ),
    "pole, 1 input": (drawn(lambda x: 1 / (1 - x[:, 0]), gamma(5**-0.5), [(0.1, 0.999)], 5), 1000, None),
}


@cache
def scorer_of(name):
    problem = (SHAPES | OTHERS)[name][0]
    return problem.scorer(2**16), problem.scorer(2**20).volume


def measure(result, scorer, seconds):
    """A result's error, its own estimate of that, and whether its interval holds the volume."""
    (scorer, exact), volume = scorer, result.volume()
    return {
        "error": scorer.error_rate(result.contains),
        "own": result.expected_error(),
        "covered": volume.low <= exact <= volume.high,
        "flagged": not result.check().ok,
        "sites": len(result.design),
        "seconds": seconds,
        "link": getattr(getattr(result.model, "link", None), "name", type(result.model).__name__),
    }


def solve(case, seed):
    (problem, budget, _), start = (SHAPES | OTHERS)[case[0]], time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        given = {"side": problem.side, "model": case[1], "vectorized": True, "seed": seed}
        result = adabatch.estimate(problem, problem.bounds, problem.threshold, budget, **given)
    return measure(result, seconds=time.perf_counter() - start, scorer=scorer_of(case[0]))


def main():
    options = common.arguments(__doc__, only={"nargs": "*"}, model={"default": "auto"})
    common.header(
        "Problem", "Error", "Target", "Worst", "Own", "Coverage", "Flagged", "Sites", "Seconds", "Chose"
    )
    for name, (_, _, target) in (SHAPES | OTHERS).items():
        if not options.only or name in options.only:
            ours = common.over_seeds(options, solve, (name, options.model), 20)
            errors = (
                common.mean(ours["error"], 5),
                target or "",
                f"{ours['error'].max():.4f}",
                f"{ours['own'].mean():.5f}",
            )
            shares = (f"{ours[key].mean():.0%}" for key in ("covered", "flagged"))
            chosen = ", ".join(f"{link} {n}" for link, n in Counter(ours["link"].tolist()).most_common(3))
            common.row(
                name,
                *errors,
                *shares,
                f"{ours['sites'].mean():.0f}",
                f"{np.median(ours['seconds']):.2f}",
                chosen,
            )


if __name__ == "__main__":
    main()
