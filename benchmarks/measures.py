"""Ratios, items, winners, `trade_off` and `extent`, on generated problems.

FIRST_SEED=0 gives those that were tuned on.
"""

import os
import time
import warnings

import numpy as np
from scipy import stats
from scipy.special import ndtr
from scipy.stats import qmc

import adabatch
from adabatch import Below, Items, Lowest
from benchmarks import common, family

FIRST_SEED = int(os.environ.get("FIRST_SEED", 1000))
_SURFACES = (family.smooth, family.rough, family.ridges, family.bumps, family.kinks)


def surface(rng, d):
    """With a mean of 0 and an sd of 1."""
    own = _SURFACES[rng.integers(len(_SURFACES))](rng, d)
    values = own(qmc.Sobol(d, rng=0).random(1024))
    return lambda x: (own(x) - values.mean()) / values.std()


class Days:
    """A call is a day, whose luck raises both its count of customers and the log of each one's wait.

    Weighting days by their counts moves the luck's mean to `follows`, which makes every figure exact.
    """

    def __init__(self, seed):
        rng = np.random.default_rng([32, seed])
        self.inputs, self.kind = int(rng.integers(1, 4)), ("ratio", "share", "mean")[seed % 3]
        self._height, self._busy = surface(rng, self.inputs), surface(rng, self.inputs)
        self.shared, self.follows, self.size = (
            rng.uniform(0.2, 0.7),
            rng.uniform(0, 0.6),
            10 ** rng.uniform(0.5, 2),
        )
        self.chance, self.budget = (
            float(rng.choice([0.8, 0.9, 0.95, 0.99])),
            int(rng.choice([300, 600]) * self.inputs),
        )
        self.points = qmc.Sobol(self.inputs, rng=1).random(2**15)
        # Every figure rises with the height, so this is where the limit lies.
        self.cut = float(np.quantile(self._height(self.points), rng.uniform(0.2, 0.8)))
        centre, sd = 0.5 * self.cut + self.shared * self.follows, np.hypot(self.shared, 0.6)
        self.wait = float(np.exp(centre + sd * stats.norm.ppf(self.chance)))
        self.limit = {
            "ratio": {"lost / calls": Below(float(ndtr((centre - np.log(self.wait)) / sd)))},
            "share": {"wait": Below(self.wait, probability=self.chance)},
            "mean": {"wait": Below(float(np.exp(centre + sd**2 / 2)))},
        }[self.kind]

    def inside(self, x):
        return self._height(x) <= self.cut

    def day(self, height, busy, rng):
        luck = rng.standard_normal()
        count = rng.poisson(self.size * np.exp(0.3 * busy + self.follows * luck - self.follows**2 / 2))
        waits = np.exp(0.5 * height + self.shared * luck + 0.6 * rng.standard_normal(count))
        return (
            {"lost": np.sum(waits > self.wait), "calls": count}
            if self.kind == "ratio"
            else {"wait": Items(waits)}
        )

    def __call__(self, x, rng):
        return self.day(self._height(x[None])[0], self._busy(x[None])[0], rng)


def mapped(first, seed):
    problem = Days(first + seed)
    result = adabatch.estimate(problem, [(0, 1)] * problem.inputs, problem.limit, problem.budget, seed=seed)
    inside, volume = problem.inside(problem.points), result.volume()
    error = np.mean(result.contains(problem.points) != inside)
    return {"covered": volume.low <= inside.mean() <= volume.high, "error": error, "kind": problem.kind}


def wrongly_confirmed(case, seed):
    """At a setting that misses its limit by a hair. Under "revised", only the items' sketches count."""
    kind, calls = case
    problem, rng = (
        Days(3 * (FIRST_SEED + seed // 20) + {"ratio": 0, "mean": 2}.get(kind, 1)),
        np.random.default_rng(seed),
    )
    study = adabatch.Study({"x": 1.0}, {"wait": Below(-1)} if kind == "revised" else problem.limit, calls)
    study.tell(None, [problem.day(problem.cut + 1e-6, 0, rng) for _ in range(calls)], ids=study.ask().ids)
    if kind == "revised":
        study.revise(threshold=problem.limit)
    return {"confirmed": bool(study.result().best().confirmed)}


def pooled(options):
    runs = common.over_seeds(options, mapped, FIRST_SEED, 60)
    common.header("Limit", "Runs", "Interval holds", "Error")
    for kind in ("all", "ratio", "share", "mean"):
        own = (runs["kind"] == kind) | (kind == "all")
        common.row(kind, own.sum(), f"{runs['covered'][own].mean():.0%}", f"{runs['error'][own].mean():.4f}")


def risk(options):
    common.header("Wrong settings confirmed, of 1,000", "30 calls", "240 calls")
    for kind in ("ratio", "share", "revised", "mean"):
        rates = (
            common.over_seeds(options, wrongly_confirmed, (kind, n), 1000)["confirmed"].mean()
            for n in (30, 240)
        )
        common.row(kind, *(f"{rate:.1%}" for rate in rates))


def contest(shared, seed):
    """The rival makes a study of each option on the same calls, and follows the lowest prediction."""
    rng = np.random.default_rng([33, FIRST_SEED + seed])
    k, d = (2, 3, 4, 5, 3, 2, 7, 10)[seed % 8], int(rng.integers(1, 4))
    names, base, own = [f"o{i}" for i in range(k)], surface(rng, d), [surface(rng, d) for _ in range(k)]
    sd, apart, budget, rows = rng.uniform(0.5, 2), rng.uniform(0.2, 1), 300 * d, []

    def means(x):
        return np.array([base(x) + apart * each(x) for each in own])

    def simulate(x, rng):
        noise = shared**0.5 * rng.standard_normal(len(x)) + (1 - shared) ** 0.5 * rng.standard_normal(
            (k, len(x))
        )
        rows.append((x, outputs := means(x) + sd * noise))
        return dict(zip(names, outputs, strict=True))

    start, points = time.perf_counter(), qmc.Sobol(d, rng=1).random(2**13)
    result = adabatch.estimate(simulate, [(0, 1)] * d, Lowest(names), budget, vectorized=True, seed=seed)
    winners, said, truth = result.winner(points), result.regret(), means(points)
    seconds, predicted = time.perf_counter() - start, []
    x, outputs = (np.concatenate(part, axis=i) for i, part in enumerate(zip(*rows, strict=True)))
    for values in outputs:
        study = adabatch.Study([(0, 1)] * d, float(np.median(values)), budget)
        study.tell(x, values)
        predicted.append(study.result().predict(points)[0])
    ours, theirs = (
        np.mean(truth[chosen, np.arange(len(points))] - truth.min(axis=0))
        for chosen in ([names.index(name) for name in winners], np.argmin(predicted, axis=0))
    )
    return {"regret": ours, "rival": theirs, "said": said, "seconds": seconds, "options": k, "inputs": d}


def winners(options):
    common.header(
        "Noise shared",
        "Runs",
        "Regret",
        "Over the rival's",
        "Worst run",
        "regret() within a factor of 2",
        "The same in 2 or 3 inputs",
        "Median of it over the truth",
        "Seconds with 3 and 10 options",
    )
    for shared in (0.9, 0.0):
        runs = common.over_seeds(options, contest, shared, 16)
        regret, ratios = runs["regret"], runs["said"] / runs["regret"].clip(1e-12)
        close, several = (ratios > 0.5) & (ratios < 2), runs["inputs"] > 1
        common.row(
            f"{shared:.0%}",
            len(regret),
            f"{regret.mean():.4f}",
            f"{regret.mean() / runs['rival'].mean():.2f}",
            f"{(regret / runs['rival'].clip(1e-12)).max():.1f}",
            close.sum(),
            f"{close[several].sum()} of {several.sum()}",
            f"{np.median(ratios):.1f}",
            ", ".join(f"{runs['seconds'][runs['options'] == k].mean():.0f}" for k in (3, 10)),
        )


def boxed(first, seed):
    rng = np.random.default_rng([34, first + seed])
    d, sd = int(rng.integers(1, 4)), rng.uniform(0.1, 0.8)
    truth, prices, points = surface(rng, d), rng.normal(size=d), qmc.Sobol(d, rng=1).random(2**17)
    level, *others = np.quantile(values := truth(points), [rng.uniform(0.05, 0.3), 0.15, 0.4, 0.7])
    result = adabatch.estimate(
        lambda x, rng: truth(x) + sd * rng.normal(size=len(x)),
        [(0, 1)] * d,
        Below(level),
        400 * d,
        vectorized=True,
        seed=seed,
    )
    box, inside = result.extent(), points[values <= level]
    low, high = np.array([*box.values()]).T if box else np.zeros((2, d))
    picks = [
        (value, pick)
        for value, pick in result.trade_off(others, lambda x: np.column_stack([*x.values()]) @ prices)
        if pick
    ]
    met = [truth(pick.point[None])[0] <= value for value, pick in picks]
    held = ((low <= inside) & (inside <= high)).all()
    return {
        "held": held,
        "size": np.prod(high - low) / np.ptp(inside, axis=0).prod(),
        "picks": len(met),
        "met": sum(met),
        "all": all(met),
    }


def boxes(options):
    runs = common.over_seeds(options, boxed, FIRST_SEED, 60)
    common.header(
        "Runs",
        "extent holds the set",
        "Its median size over the true box's",
        "Picks that meet their limits",
        "Runs in which all do",
    )
    common.row(
        len(runs["held"]),
        f"{runs['held'].mean():.0%}",
        f"{np.median(runs['size']):.2f}",
        f"{runs['met'].sum()} of {runs['picks'].sum()}",
        f"{runs['all'].mean():.0%}",
    )


def main():
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (pooled, risk, winners, boxes)}
    options = common.arguments(__doc__, parts={"nargs": "+", "choices": parts, "default": parts})
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
