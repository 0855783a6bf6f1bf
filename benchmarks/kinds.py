"""Generated problems by kind, each with one problem for every seed, and how a result on one is scored."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import stats

import adabatch
from benchmarks import family


@dataclass(frozen=True)
class Case:
    """`inside` says which of the test `points` are in the set. A `rare` set is scored by its volume alone."""

    simulate: Callable
    bounds: list
    threshold: object
    budget: int
    points: np.ndarray
    inside: np.ndarray
    volume: float
    rare: bool = False
    keywords: dict = field(default_factory=dict)

    def solve(self, seed):
        with warnings.catch_warnings(action="ignore"):
            return adabatch.estimate(
                self.simulate,
                self.bounds,
                self.threshold,
                self.budget,
                vectorized=True,
                seed=seed,
                **self.keywords,
            )

    def score(self, result):
        estimate, low, high = result.volume()
        scale = self.volume if self.rare else 1.0
        wrong = result.contains(self.points) != self.inside
        slack = 0 if self.rare else 2**-17  # The truth is itself a sum over points.
        return {
            "error": abs(estimate / self.volume - 1) if self.rare else float(wrong.mean()),
            "own": result.expected_error() / scale,
            "covered": bool(low - slack <= self.volume <= high + slack),
            "width": (high - low) / scale,
            "unsafe": bool(result.in_conservative_set(self.points[~self.inside]).any()),
        }


def of_family(seed, inputs=None, **chosen):
    problem = family.generate(seed, inputs, **chosen)
    points = problem.points(14)
    inside = problem.truth(points) >= problem.threshold
    return Case(problem, problem.bounds, problem.threshold, problem.budget, points, inside, problem.volume())


def few(seed, **chosen):
    """In one to three inputs."""
    return of_family(seed, 1 + seed % 3, **chosen)


def hartman6(_):
    problem = adabatch.problems.hartman6()
    scorer = problem.scorer(2**14)
    volume, known = problem.scorer(2**18).volume, {"noise_variance": 1.0}
    return Case(
        problem, problem.bounds, problem.threshold, 6000, scorer.points, scorer.inside, volume, keywords=known
    )


def systems(seed, noise=0.0, sizes=(8, 10, 12, 16, 20)):
    """Two or three linear failure modes of unequal slopes in normal inputs. Any one fails the system.

    The noise's sd is this share of the margin at the medians.
    """
    rng = np.random.default_rng(seed)
    d, modes, budget = (int(rng.choice(among)) for among in (sizes, [2, 2, 3], [100, 150, 250]))
    normals = rng.normal(size=(modes, d)) * (rng.random((modes, d)) < rng.choice([0.25, 0.5, 1], (modes, 1)))
    normals[range(modes), rng.choice(d, modes, replace=False)] += 1
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    distances, slopes = rng.uniform(2.7, 3.3, modes), rng.lognormal(0, 0.8, modes)
    law = stats.multivariate_normal(cov=normals @ normals.T, seed=0, abseps=1e-7, allow_singular=True)
    sd = noise * (slopes * distances).min()

    def margin(x):
        return (slopes * (distances - x @ normals.T)).min(axis=1)

    def simulate(x, rng):
        return margin(x) + sd * rng.standard_normal(len(x))

    points = rng.normal(size=(4096, d)) + (distances[:, None] * normals)[rng.integers(modes, size=4096)]
    bounds, budget = [stats.norm()] * d, 3000 if noise else budget
    return Case(
        simulate, bounds, adabatch.Below(0), budget, points, margin(points) <= 0, 1 - law.cdf(distances), True
    )


def _spoilt(case, spoil):
    return replace(case, simulate=lambda x, rng: spoil(x, case.simulate(x, rng), rng))


def penalties(seed):
    """Far inside the set, the simulator returns a million; and one call in 1,500 anywhere does."""
    case = few(seed, noise="even", link="none")
    truth = case.simulate.truth
    far = np.quantile(truth(case.points[case.inside]), 0.6)
    return _spoilt(
        case, lambda x, y, rng: np.where((truth(x) > far) | (rng.random(len(y)) < 1 / 1500), 1e6, y)
    )


def crashes(seed):
    """The simulator always fails beyond a plane, and that counts as outside the set."""
    case, rng = few(seed), np.random.default_rng(seed)
    normal = rng.normal(size=len(case.bounds))
    edge = np.quantile(case.points @ normal, rng.uniform(2 / 3, 0.9))
    points = case.simulate.points(17)
    volume = np.mean((case.simulate.truth(points) >= case.threshold) & (points @ normal <= edge))
    case = replace(case, inside=case.inside & (case.points @ normal <= edge), volume=volume)
    return _spoilt(
        replace(case, keywords={"crashes": "outside"}), lambda x, y, _: np.where(x @ normal > edge, np.nan, y)
    )


#: The seeds of the first count from 0 as the family's do; tuning used those below 1,000.
KINDS = {
    "family": of_family,
    "few inputs": few,
    "hartman6": hartman6,
    "many inputs": lambda seed: of_family(seed, 8 + seed % 9),
    "sums": lambda seed: of_family(seed, 8 + seed % 9, surface=("loads", "squares")[seed % 2], link="none"),
    "systems": systems,
    "small systems": partial(systems, sizes=(2, 3, 4, 6)),
    "penalties": penalties,
    "crashes": crashes,
    "saws": lambda seed: of_family(
        seed, 1 + seed % 2, surface="saws", link="none", noise=("even", "skewed")[seed // 2 % 2]
    ),
    "steps": partial(of_family, surface="steps"),
    "counts": partial(of_family, noise="counts"),
    **{name: partial(few, surface=name) for name in ("bumps", "switches", "kinks")},
    **{name: partial(few, link=name) for name in family.LINKS[1:]},
    **{name: partial(few, noise=name) for name in ("binary", "heavy", "varying", "mostly zero")},
    "no noise": partial(few, noise="none"),
}


def run(kind, seed):
    case, start = KINDS[kind](seed), time.process_time()
    result = case.solve(seed)
    return {"seconds": time.process_time() - start} | case.score(result)
