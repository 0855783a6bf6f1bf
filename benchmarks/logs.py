"""Large logs: the time from `tell` to `print`, and the error beside gradient boosting's.

Time is in Cholesky factors of 4,000 sites, taken in the same process. Seeds below 1,200 were tuned on.
"""

import os
import time
import warnings

import numpy as np

import adabatch
from benchmarks import common, family, scale

FIRST_SEED = int(os.environ.get("FIRST_SEED", 1200))


def queue(rows, rng):
    """Single runs of a queue, whose waits are mostly zero at light loads."""
    rate, servers, minutes = rng.uniform(4, 12, rows), rng.integers(2, 8, rows), rng.uniform(6, 25, rows)
    busy, wait = np.where(np.arange(7) < servers[:, None], 0.0, np.inf), np.zeros(rows)
    for _ in range(60):
        wait += busy[:, 0] / 60
        busy[:, 0] += rng.exponential(minutes)
        busy = np.sort(np.maximum(busy - rng.exponential(60 / rate)[:, None], 0), axis=1)
    bounds = {"rate": (4, 12), "servers": adabatch.Integer(2, 7), "minutes": (6, 25)}
    return bounds, adabatch.Below(5), np.column_stack([rate, servers, minutes]), wait


def told(bounds, threshold, points, outputs):
    """The printed result, the seconds until it was fitted, and those of the print."""
    start = time.perf_counter()
    study = adabatch.Study(bounds, threshold, len(points))
    study.tell(points, outputs)
    with warnings.catch_warnings(action="ignore"):
        result = study.result()
    fitted = time.perf_counter()
    str(result)
    return result, fitted - start, time.perf_counter() - fitted


def factor_seconds():
    return min(scale.cholesky(4000)[0] for _ in range(3))


def generated(case, index):
    (rows, inputs, rival), seed = case, FIRST_SEED + index
    problem, rng = family.generate(seed, inputs), np.random.default_rng(seed)
    points, tests = rng.random((rows, inputs)), problem.points(15)
    outputs = np.concatenate([problem(part, rng) for part in np.array_split(points, 1 + rows // 20_000)])
    result, fit, printing = told(problem.bounds, problem.threshold, points, outputs)
    inside, (_, low, high) = problem.truth(tests) >= problem.threshold, result.volume()
    figures = {"error": np.mean(result.contains(tests) != inside), "rival": np.nan}
    if rival:
        from sklearn.ensemble import HistGradientBoostingRegressor

        boosted = HistGradientBoostingRegressor(max_iter=300, random_state=0).fit(points, outputs)
        figures["rival"] = np.mean((boosted.predict(tests) >= problem.threshold) != inside)
    return figures | {
        "kinds": "/".join(problem.kinds.values()),
        "own": result.expected_error(),
        "covered": low - 2**-18 <= problem.volume() <= high + 2**-18,
        "flagged": not result.check().ok,
        "fit": fit,
        "print": printing,
    }


def timed(rows, inputs, seeds):
    generated((300, 4, False), 0)
    unit = factor_seconds()
    if inputs:
        runs = [generated((rows, inputs, False), seed) for seed in range(seeds)]
        times = np.array([(run["fit"], run["print"]) for run in runs])
    else:
        times = np.array([told(*queue(rows, np.random.default_rng(seed)))[1:] for seed in range(seeds)])
    return times / min(unit, factor_seconds()), common.peak_megabytes()


def speed(options):
    common.header("Rows", "Inputs", "Median factors", "Worst", "Most for print over the rest", "Peak MB")
    for rows, inputs, seeds in [
        (1200, 4, 8),
        (5000, 4, 8),
        (10_000, None, 3),
        (500_000, 4, 6),
        (2_000_000, 4, 1),
    ]:
        times, memory = common.alone(timed, rows, inputs, min(seeds, options.seeds or seeds))
        totals, share = times.sum(axis=1), (times[:, 1] / times[:, 0]).max()
        figures = f"{np.median(totals):.1f}", f"{totals.max():.1f}", f"{share:.2f}", f"{memory:.0f}"
        common.row(f"{rows:,}", inputs or "3, a queue", *figures)


def accuracy(options):
    common.header(
        "Rows", "Inputs", "Runs", "Error", "Own", "Over boosting's", "Worst run", "Coverage", "Flagged"
    )
    for rows, inputs in [(5000, 4), (500_000, 4), (500_000, 12)]:
        runs = common.over_seeds(options, generated, (rows, inputs, True), 20)
        errors = (f"{runs[key].mean():.4f}" for key in ("error", "own"))
        ratios = runs["error"].mean() / runs["rival"].mean(), (runs["error"] / runs["rival"]).max()
        shares = (f"{runs[key].mean():.0%}" for key in ("covered", "flagged"))
        common.row(f"{rows:,}", inputs, len(runs["own"]), *errors, *(f"{r:.2f}" for r in ratios), *shares)


if __name__ == "__main__":
    parts = {"speed": speed, "accuracy": accuracy}
    options = common.arguments(__doc__, parts={"nargs": "+", "choices": parts, "default": parts})
    for name in options.parts:
        parts[name](options)
