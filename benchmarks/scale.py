"""Seconds and peak memory at the limits, each case in a process of its own."""

import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import adabatch
from benchmarks import common

SQUARE = [(0, 1)] * 2


def run(overrides):
    result, problem, seconds = common.solve(overrides, 0)
    error = problem.scorer().error_rate(result.contains)
    return seconds, f"{result.rounds} rounds, {len(result.design):,} sites, error {error:.4f}"


def million(predict):
    rng = np.random.default_rng(0)
    rows = np.repeat(rng.random((200, 2)), 5000, axis=0)[rng.permutation(10**6)]
    outputs, start = rows.sum(axis=1) + rng.normal(size=10**6), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        study = adabatch.Study(SQUARE, 1, 10**6, journal=Path(folder, "study.jsonl"))
        study.tell(rows, outputs)
        result = study.result()
    if predict:
        start = time.perf_counter()
        result.predict(rng.random((10**6, 2)))
    return time.perf_counter() - start, "200 sites"


def told(sites):
    """A result and its volume from sites of Hartman-6 with five outputs each."""
    problem, rng = adabatch.problems.hartman6(), np.random.default_rng(0)
    rows = np.repeat(rng.random((sites, 6)), 5, axis=0)
    study = adabatch.Study(problem.bounds, problem.threshold, len(rows))
    study.tell(rows, problem(rows, rng))
    start = time.perf_counter()
    result = study.result()
    fitted = time.perf_counter() - start
    str(result)
    printed = time.perf_counter() - start
    return (
        fitted,
        f"error {problem.scorer(2**13).error_rate(result.contains):.4f}; {printed:.0f} s with `print`",
    )


def cholesky(size):
    points = torch.rand(size, 6, dtype=torch.float64)
    matrix = torch.cdist(points, points).square_().neg_().exp_()
    matrix.diagonal().add_(1)
    start = time.perf_counter()
    torch.linalg.cholesky(matrix)
    return time.perf_counter() - start, ""


def sleeper(workers):
    def simulate(x, rng):
        time.sleep(0.02)
        return x.sum() + rng.normal()

    estimate, start = adabatch.estimate, time.perf_counter()
    result = estimate(simulate, SQUARE, 1, 2000, workers=workers)
    return time.perf_counter() - start, f"mean at the centre {result.predict([0.5, 0.5])[0][0]:.12f}"


CASES = {
    "ADSA on hartman6": (run, "problem=hartman6 scheme=ADSA"),
    "FDSA on branin, few rounds": (run, "scheme=FDSA budget=2000"),
    "FDSA on branin, many rounds": (run, "scheme=FDSA budget=2000 c_bt=0.1"),
    "MSA on hartman6, 30,000 calls": (run, "problem=hartman6 model=auto budget=30000"),
    "MSA on hartman6, 300,000 calls": (run, "problem=hartman6 model=auto budget=300000"),
    "The same with `gp`, 30,000 calls": (run, "problem=hartman6 model=gp budget=30000"),
    "The same with `gp`, 300,000 calls": (run, "problem=hartman6 model=gp budget=300000"),
    "A result from 9,000 told sites": (told, 9000),
    "One Cholesky factor for 9,000 sites": (cholesky, 9000),
    "Tell and journal a million rows, then fit": (million, False),
    "Predict at a million points": (million, True),
    "2,000 calls of 20 ms, 1 worker": (sleeper, 1),
    "2,000 calls of 20 ms, 16 workers": (sleeper, 16),
}


def measure(name):
    function, argument = CASES[name]
    return *function(argument), common.peak_megabytes()


if __name__ == "__main__":
    chosen = common.arguments(__doc__, only={"default": "", "help": "cases whose names hold this"}).only
    common.header("Case", "Seconds", "Peak MB", "Outcome")
    for name in [name for name in CASES if chosen in name]:
        seconds, outcome, memory = common.alone(measure, name)
        common.row(name, f"{seconds:.1f}", f"{memory:.0f}", outcome)
