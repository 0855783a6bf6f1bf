"""How often `tell` refuses generated logs that have a fault, and ones that have none; and what that costs.

No column's name says what it is. Seeds below 1,000 were tuned on.
"""

import os
import time
import warnings

import numpy as np
import pandas as pd

import adabatch
from benchmarks import common

FIRST_SEED = int(os.environ.get("FIRST_SEED", 10_000))
LOGS = 400


def word(rng):
    return "".join(rng.choice(list("bcdfghklmnpqrvwxz"), 6))


def labels_for(kinds, rng):
    """As words, as codes, or as flags."""
    count = kinds.max() + 1
    spellings = [[word(rng) for _ in range(count)], rng.permutation(900)[:count] + 100]
    spellings += [[False, True], [1, 0]] if count == 2 else []
    return np.array(spellings[rng.integers(len(spellings))])[kinds]


class Source:
    """A random mean and noise, at a sweep's points or at scattered ones."""

    def __init__(self, rng, each=None):
        self.rng, self.n = rng, int(200 * 15 ** rng.random() ** 2)
        self.d = d = int(rng.choice([1, 2, 3, 4, 6]))
        each = each or rng.choice([1, 1, 1, 2, 5, 10, 40])
        self.x = np.repeat(rng.random((-(-self.n // each), d)), each, axis=0)
        self.n = len(self.x)
        if rng.random() < 0.5:
            self.x = self.x[np.argsort(self.x[:, 0], kind="stable")]
        slopes, waves = rng.normal(size=d), 2 * rng.normal(size=d) / d**0.5
        shape = self.x @ slopes + rng.random() * np.sin(self.x @ waves * 2 + rng.uniform(0, 6))
        shape = (shape - shape.mean()) / shape.std()
        self.mean = 100 + 15 * shape if rng.random() < 0.5 else 100 * np.exp(0.4 * shape)
        self.spread, self._noise = 0.02 * 20 ** rng.random(), rng.integers(3)
        self.limit = float(np.quantile(self.mean, rng.uniform(0.2, 0.8)))

    def calls(self):
        rng, mean, spread = self.rng, self.mean, self.spread
        if self._noise == 0:
            return mean + 50 * spread * rng.normal(size=self.n)
        if self._noise == 1:
            return rng.gamma(spread**-2, mean * spread**2)
        return mean * rng.lognormal(0, spread, self.n)

    def some(self, least=0.1):
        """Flags for a share of the rows, which may grow with an input."""
        share = self.rng.uniform(least, 0.45)
        return self.rng.random(self.n) < share * (2 * self.x[:, 0] if self.rng.random() < 0.5 else 1)


def steps(rng):
    length = int(rng.choice([4, 10, 25]))
    log = Source(rng, length * int(rng.choice([1, 2, 4])))
    step, run = np.arange(log.n) % length + 1, np.arange(log.n) // length
    others = {word(rng): step * rng.choice([1, 5, 0.1])} | ({word(rng): run} if rng.random() < 0.7 else {})
    return log, log.calls() * (step / length) ** rng.uniform(0.5, 1), others


def runs(rng):
    """Customers of one run share its luck, which varies as much as they do."""
    length = int(rng.choice([5, 10, 20]))
    log = Source(rng, length * int(rng.choice([2, 3, 5])))
    run, y = np.arange(log.n) // length, log.calls()
    y += (y - log.mean).std() * rng.uniform(1, 2) * rng.normal(size=log.n)[run]
    if rng.random() < 0.3:
        return log, y, {}
    # Runs in parallel write their rows in turn.
    order = np.argsort(np.arange(log.n) % length * (rng.random() < 0.5), kind="stable")
    log.x = log.x[order]
    return log, y[order], {word(rng): run[order]}


def cut_short(rng):
    log = Source(rng)
    y, cut = log.calls(), log.some()
    y = np.where(cut, y * rng.uniform(0.1, 0.7, log.n), y)
    return log, y, {word(rng): labels_for(cut * 1, rng)}


def turned_away(rng):
    log = Source(rng)
    shed = log.some()
    fast = rng.exponential(2, log.n) if rng.random() < 0.5 else rng.choice([0, 5])
    return (
        log,
        np.where(shed, fast, log.calls()).round(rng.integers(3)),
        {word(rng): labels_for(shed * 1, rng)},
    )


def metrics(rng):
    count = int(rng.integers(2, 6))
    log = Source(rng, count * int(rng.choice([1, 3, 10])))
    metric, y = np.arange(log.n) % count, log.calls()
    others = [rng.random(log.n), 0.6 * y, rng.poisson(3, log.n), np.ones(log.n), 8 * y]
    y = np.choose(metric, [y, *(others[i] for i in rng.permutation(5)[: count - 1])])
    return log, y, {word(rng): labels_for(metric, rng)}


def running_average(rng):
    log = Source(rng, int(rng.choice([5, 10, 30])))
    y, rows = log.calls(), np.arange(1, log.n + 1)
    return log, y.cumsum() / rows, {word(rng): 1.7e9 + rows} if rng.random() < 0.5 else {}


def missing_code(rng):
    log = Source(rng)
    y = log.calls().round(rng.integers(4))
    y[rng.choice(log.n, int(log.n * rng.uniform(0.02, 0.2)), replace=False)] = rng.choice(
        [-99, -999, -1, 9999, -32768]
    )
    return log, y, {}


def copies(rng):
    log = Source(rng)
    y = log.calls().round(rng.integers(1, 6))
    rows = np.arange(log.n // 2)
    rows = np.repeat(rows, 2) if rng.random() < 0.5 else np.tile(rows, 2)
    log.x = log.x[rows]
    return log, y[rows], {}


def idle_labels(rng):
    log = Source(rng)
    rows, others = np.arange(log.n), {}
    for _ in range(rng.integers(1, 5)):
        count = rng.integers(2, 9)
        kinds = [rng.integers(count, size=log.n), rows % count, rows * count // log.n][rng.integers(3)]
        others[word(rng)] = labels_for(kinds, rng)
    return log, log.calls(), others | {word(rng): rows, word(rng): rng.random(log.n).cumsum()}


def labels_of_inputs(rng):
    log = Source(rng)
    mix = log.x @ rng.normal(size=log.d)
    kinds = [log.x[:, 0] > 0.5, mix > np.median(mix), log.mean > log.limit, rng.random(log.n) < log.x[:, 0]]
    others = {word(rng): labels_for(own * 1, rng) for own in kinds}
    return log, log.calls(), others | {word(rng): labels_for((4 * log.x[:, -1]).astype(int), rng)}


def verdicts(rng):
    log = Source(rng)
    y = log.calls()
    grades = np.searchsorted(np.quantile(y, np.sort(rng.uniform(0.1, 0.9, 2))), y)
    others = {word(rng): labels_for((y <= log.limit) * 1, rng), word(rng): labels_for(grades, rng)}
    return log, y.round(rng.integers(4)), others


def other_outputs(rng):
    log = Source(rng)
    y = log.calls()
    others = [
        y * rng.lognormal(0, 0.1, log.n),
        rng.poisson(y.clip(1) / 25),
        (y - log.limit).clip(0),
        (y / 10).round(),
    ]
    return log, y, {word(rng): own for own in others}


def ties(rng):
    log = Source(rng)
    y, kind = log.calls(), rng.integers(4)
    y = [
        y.round(),
        rng.poisson(log.mean.clip(1) / rng.choice([2, 30, 300])),
        y > log.limit,
        rng.random(log.n) < 0.03,
    ][kind]
    log.limit = float(np.mean(y))
    return log, y * 1.0, {word(rng): labels_for(rng.integers(3, size=log.n), rng)}


def floors(rng):
    log = Source(rng)
    y, level = log.calls(), np.quantile(log.mean, rng.uniform(0.1, 0.9))
    y = [(y - level).clip(0), y.clip(level), y.clip(max=level), y * (rng.random(log.n) < 0.3)][
        rng.integers(4)
    ]
    log.limit = float(np.mean(y))
    return log, y, {word(rng): labels_for(rng.integers(3, size=log.n), rng)}


def sorted_rows(rng):
    log = Source(rng)
    y = log.calls()
    order = np.argsort(y) if rng.random() < 0.5 else np.lexsort((-y, *log.x.T))
    log.x = log.x[order]
    return log, y[order], {word(rng): order}


FAULTY = steps, runs, cut_short, turned_away, metrics, running_average, missing_code, copies
CLEAN = idle_labels, labels_of_inputs, verdicts, other_outputs, ties, floors, sorted_rows


def refusal(kind, seed):
    log, y, others = kind(np.random.default_rng([FIRST_SEED + seed, len(kind.__name__)]))
    inputs = {f"x{i}": column for i, column in enumerate(log.x.T)}
    study = adabatch.Study(dict.fromkeys(inputs, (0, 1)), adabatch.Below(log.limit), 10**4)
    try:
        study.tell(pd.DataFrame(inputs | others), y)
    except ValueError as error:
        return {"refused": True, "message": str(error)}
    return {"refused": False, "message": ""}


def seconds(as_is, rows=2_000_000):
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.random((rows, 3)), columns=["a", "b", "c"])
    y = log.a + log.b**2 + 0.1 * rng.normal(size=rows)
    log = log.assign(
        host=rng.choice(["north", "south"], rows), state="COMPLETE", row=log.index, cost=y + log.c
    )
    study, start = adabatch.Study(dict.fromkeys("abc", (0, 1)), 1, rows), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        study.tell(log, y, as_is=as_is)
    return time.perf_counter() - start


def main():
    options = common.arguments(__doc__)
    for kinds, name, met in (
        (FAULTY, "Faulty", lambda share: share >= 0.95),
        (CLEAN, "Clean", lambda share: share <= 0.01),
    ):
        common.header(f"{name} logs", "Refused", "Target")
        shares = [common.over_seeds(options, refusal, kind, LOGS)["refused"].mean() for kind in kinds]
        for kind, share in [
            *zip((kind.__name__ for kind in kinds), shares, strict=True),
            ("all", np.mean(shares)),
        ]:
            common.row(kind.replace("_", " "), f"{share:.1%}", common.verdict(met(share)))
    tested, plain = (min(common.alone(seconds, as_is) for _ in range(3)) for as_is in (False, True))
    common.header("A tell of 2,000,000 rows", "With as_is", "Added", "Target")
    common.row(
        f"{tested:.2f} s",
        f"{plain:.2f} s",
        f"{tested / plain - 1:.0%}",
        common.verdict(tested <= 1.2 * plain),
    )


if __name__ == "__main__":
    main()
