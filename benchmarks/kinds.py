"""Generated problems by kind, each with one problem for every seed, and how a result on one is scored."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import stats
from scipy.special import expit

import adabatch
from benchmarks import cheapest, family, measures, shapes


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
                seed=seed,
                **{"vectorized": True} | self.keywords,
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
    return of_generated(family.generate(seed, inputs, **chosen))


def of_generated(problem):
    points = problem.points(14)
    inside = problem.truth(points) >= problem.threshold
    return Case(problem, problem.bounds, problem.threshold, problem.budget, points, inside, problem.volume())


def few(seed, **chosen):
    """In one to three inputs."""
    return of_family(seed, 1 + seed % 3, **chosen)


def of_problem(problem, budget, **keywords):
    scorer, limit = problem.scorer(2**14), {"above": adabatch.Above, "below": adabatch.Below}[problem.side]
    known = scorer.points, scorer.inside, problem.scorer(2**18).volume
    return Case(problem, problem.bounds, limit(problem.threshold), budget, *known, keywords=keywords)


def shape(*names):
    """These problems of `shapes.py` in turn."""
    return lambda seed: of_problem(*(shapes.SHAPES | shapes.OTHERS)[names[seed % len(names)]][:2])


def named(case, model):
    return replace(case, keywords={"model": model})


def rare_counts(seed):
    """Most sites have only zeros."""
    case = of_family(seed, 2, surface="smooth", link="exponential", noise="counts")
    mean = case.simulate.truth
    return replace(
        case, simulate=lambda x, rng: rng.poisson(0.1 * mean(x) / case.threshold) * 1.0, threshold=0.1
    )


def steep(seed):
    """No noise, and outputs that span many orders of magnitude on both sides."""
    case = of_family(seed, 3 + seed % 2, surface="smooth", link="none", noise="none")
    return _spoilt(case, lambda x, y, _: np.sinh(5 * y))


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


def _negated(case, offset=0):
    return replace(
        _spoilt(case, lambda x, y, _: offset - y), threshold=adabatch.Below(offset - case.threshold)
    )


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


@dataclass(frozen=True)
class Pick:
    """The cheapest setting of a generated problem. Its error is the excess cost, in sds of the cost."""

    problem: family.Generated
    slopes: np.ndarray
    least: float

    def solve(self, seed):
        problem, cost = self.problem, cheapest.by_columns(self.slopes.__rmatmul__)
        with warnings.catch_warnings(action="ignore"):
            return adabatch.estimate(
                problem,
                problem.bounds,
                problem.threshold,
                problem.budget,
                minimize=cost,
                vectorized=True,
                seed=seed,
            )

    def score(self, result):
        def meets(x):
            return self.problem.truth(x) >= self.problem.threshold

        found = cheapest.judged(result, meets, self.slopes.__rmatmul__, self.least, unit=1)
        return {
            "error": 0.05 + (max(found["excess"], 0) if found["picked"] else 1),
            "unsafe": bool(found["wrong"]),
            "confirmed": found["confirmed"],
        }


def picks(seed):
    """Two or three of 24 or 40 inputs matter, and all have a price. The cheapest corner misses the limit."""
    rng = np.random.default_rng(seed)
    small, inputs = family.generate(seed, 2 + seed % 2, noise="even"), int(rng.choice([24, 40]))
    slopes, corners = rng.normal(size=inputs), (small.points(4) > 0.5) * 1.0
    slopes[: small.inputs] = np.abs(slopes[: small.inputs]) * (1 - 2 * corners[small.truth(corners).argmin()])
    slopes /= np.linalg.norm(slopes[: small.inputs]) / 12**0.5
    own, idle = np.split(slopes, [small.inputs])
    problem = replace(small, inputs=inputs, truth=lambda x: small.truth(x[:, : small.inputs]))
    return Pick(problem, slopes, cheapest.true_cheapest(small, own.__rmatmul__) + idle.clip(max=0).sum())


def loads(seed):
    """Without noise, a sum of 8 to 16 exponential loads is below a level once in a thousand."""
    d, rng = 8 + seed % 9, np.random.default_rng(seed)
    level, points = stats.gamma(d).ppf(1e-3), rng.exponential(0.5, (4096, d))
    inside, bounds = points.sum(axis=1) <= level, [stats.expon()] * d
    return Case(lambda x: x.sum(axis=1), bounds, adabatch.Below(level), 5 * d, points, inside, 1e-3, True)


class Log(Case):
    """Its whole budget is told at once, at random points."""

    def solve(self, seed):
        study, rng = adabatch.Study(self.bounds, self.threshold, self.budget), np.random.default_rng(seed)
        study.tell(points := rng.random((self.budget, len(self.bounds))), self.simulate(points, rng))
        return study.result()


def rough_logs(seed):
    case = of_family(seed, 2, surface=("steps", "kinks", "rough")[seed % 3], noise="even", link="none")
    return Log(**vars(case) | {"budget": 200_000})


def wide_logs(seed):
    case = of_family(seed, 10, noise=("even", "counts", "skewed")[seed % 3])
    return Log(**vars(case) | {"budget": 100_000})


def logs_in_12_inputs(seed):
    return Log(**vars(of_family(seed, 12)) | {"budget": 500_000})


def hills(_):
    """A smooth mean, with even noise and ample calls."""

    def truth(x):
        return np.cos(7 * x[:, 0]) * np.sin(6 * x[:, 1]) + x[:, 0]

    return of_generated(family.Generated({}, 2, 3000, 0.7, truth, lambda x, mean, rng: rng.normal(mean, 0.5)))


def ratios(seed):
    days = measures.Days(3 * seed)
    inside = days.inside(days.points)
    known = days.points, inside, inside.mean()
    return Case(days, [(0, 1)] * days.inputs, days.limit, days.budget, *known, keywords={"vectorized": False})


def spikes(seed):
    """Even noise, and a large output in one call of 30 to 150. Those carry much of the mean."""
    case, rng = few(seed, noise="even", link="none"), np.random.default_rng(seed)
    chance, truth = 1 / rng.uniform(30, 150), case.simulate.truth(case.points)
    size = rng.choice([-0.2, 0.2]) * np.subtract(*np.quantile(truth, [0.84, 0.16])) / chance

    def simulate(x, rng):
        return case.simulate(x, rng) + size * ((rng.random(len(x)) < chance) - chance)

    return replace(case, simulate=simulate)


def loud_corners(seed):
    """Toward one corner the noise grows 10 to 100 times, and the mean rises with it, as in a busy queue.

    The set lies there. The noise is normal, or has a long tail on both sides, or on one.
    """
    rng, d = np.random.default_rng([35, seed]), 1 + seed % 3
    base, own, lean = family.smooth(rng, d), family.smooth(rng, d), rng.dirichlet(np.full(d, 2.0))
    growth, sd, share = 10 ** rng.uniform(1, 2), rng.uniform(0.3, 1), rng.uniform(0.15, 0.5)
    tail, other = rng.uniform(0.5, 1.2), (None, 0.6, 0)[seed // 3 % 3]

    def noise(x):
        return sd * (1 + growth * expit(8 * (x @ lean - 0.8)) ** 2)

    def truth(x):
        return 0.5 * base(x) + share * noise(x) * (1 + 0.5 * own(x))

    def simulate(x, rng):
        z = rng.standard_normal((2, len(x)))
        long = np.expm1(tail * z - tail**2 / 2) / np.expm1(tail**2) ** 0.5
        return truth(x) + noise(x) * (z[0] if other is None else long[0] - other * long[1])

    values = truth(points := stats.qmc.Sobol(d, rng=1).random_base2(17))
    level = float(np.quantile(values, rng.uniform(0.8, 0.95)))
    inside, budget = values >= level, int(rng.choice([150, 400])) * d
    return Case(simulate, [(0, 1)] * d, level, budget, points[: 2**14], inside[: 2**14], inside.mean())


class Summaries(Case):
    """The calls are made at random sites, 20 to each, and told as summaries."""

    def solve(self, seed):
        rng, study = np.random.default_rng(seed), adabatch.Study(self.bounds, self.threshold, self.budget)
        sites = rng.random((self.budget // 20, len(self.bounds)))
        outputs = self.simulate(sites.repeat(20, axis=0), rng).reshape(-1, 20)
        study.tell_summaries(sites, outputs.mean(axis=1), [20] * len(sites), outputs.std(axis=1, ddof=1))
        return study.result()


def skewed_summaries(seed):
    case = few(seed, noise="even", link="none")
    truth = case.simulate.truth
    size = np.subtract(*np.quantile(truth(case.points), [0.84, 0.16])) / 3

    def simulate(x, rng):
        return truth(x) + size * (rng.lognormal(size=len(x)) - np.exp(0.5))

    return Summaries(**vars(case) | {"simulate": simulate})


def idle(seed):
    """Two to four of 30 or 60 inputs matter."""
    case, inputs = of_family(seed, 2 + seed % 3), (30, 60)[seed // 3 % 2]
    small, rng = case.simulate, np.random.default_rng(seed)
    return replace(
        case,
        simulate=lambda x, rng: small(x[:, : small.inputs], rng),
        bounds=[(0, 1)] * inputs,
        points=np.hstack([case.points, rng.random((len(case.points), inputs - small.inputs))]),
    )


#: The seeds of the first count from 0 as the family's do; tuning used those below 1,000.
KINDS = {
    "family": of_family,
    "few inputs": few,
    "hartman6": lambda _: of_problem(adabatch.problems.hartman6(), 6000, noise_variance=1.0),
    "idle inputs": idle,
    "loads": loads,
    "rough logs": rough_logs,
    "wide logs": wide_logs,
    "logs in 12 inputs": logs_in_12_inputs,
    "hills": hills,
    "ratios": ratios,
    "picks": picks,
    "systems": systems,
    "small systems": partial(systems, sizes=(2, 3, 4, 6)),
    "penalties": penalties,
    "spikes": spikes,
    "loud corners": loud_corners,
    "skewed summaries": skewed_summaries,
    "crashes": crashes,
    "saws": lambda seed: of_family(
        seed, 1 + seed % 2, surface="saws", link="none", noise=("even", "skewed")[seed // 2 % 2]
    ),
    "steps": partial(of_family, surface="steps"),
    "counts": partial(of_family, noise="counts"),
    **{name: partial(few, surface=name) for name in ("bumps", "switches")},
    "plateaus": lambda seed: few(seed, link=("saturating", "hinge")[seed // 3 % 2]),
    "kinks": lambda seed: of_family(seed, 2 + seed % 2, surface=("kinks", "rough")[seed // 2 % 2]),
    "heavy": partial(few, noise="heavy", link="none"),
    "rare counts, by hetgp": lambda seed: named(rare_counts(seed), "hetgp"),
    "skewed, by hetgp": lambda seed: named(few(seed, noise="mostly zero"), "hetgp"),
    "quiet floors, by gp": lambda seed: named(shape("outbreak", "transition")(seed), "gp"),
    "steep": steep,
    "jumps without noise": lambda seed: of_family(
        seed, 2 + seed % 2, surface=("switches", "steps")[seed // 2 % 2], link="none", noise="none"
    ),
    "hinges without noise": partial(few, link="hinge", noise="none"),
    "shapes": shape("arrhenius", "transition", "outbreak", "queue"),
    "logs": shape("power law, 5 inputs", "counts, 3 inputs"),
    "logs to an end": shape("arrhenius, negated and shifted", "pole, 1 input"),
    "soft floors": shape("outbreak", "outbreak, near its floor"),
    "hinges": shape("hinge, 4 inputs"),
    "cliffs": lambda _: of_problem(adabatch.problems.cliff(), 1000),
    "transitions": shape("transition", "cliff"),
}
