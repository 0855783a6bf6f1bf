"""Small simulators whose sets are known."""

import contextlib
import io
from pathlib import Path

import numpy as np

import adabatch
from adabatch.cli import main

SCHEMES = ["FB", "MLB", "RB", "ABSUR", "ADSA", "DDSA", "FDSA", "cIMSPE", "MSA"]
SQUARE = [(0, 1), (0, 1)]
GRID = np.stack(np.meshgrid(*[np.linspace(0.01, 0.99, 40)] * 2), axis=-1).reshape(-1, 2)


def bowl(x):
    return x[..., 0] ** 2 + x[..., 1]


def noisy(x, rng):
    return bowl(x) + 0.2 * rng.normal(size=x.shape[:-1])


def run(simulate=noisy, budget=600, **keywords):
    return adabatch.estimate(simulate, SQUARE, 0.8, budget, **{"vectorized": True, **keywords})


def error(result):
    return np.mean(result.contains(GRID) != (bowl(GRID) >= 0.8))


def outputs(batch):
    """What `estimate` gets from `noisy`, call by call."""
    calls = zip(batch.rows, batch.seeds, strict=True)
    return np.array([noisy(row, np.random.default_rng(seed)) for row, seed in calls])


def finish(study):
    while not study.done:
        batch = study.ask()
        study.tell(batch.rows, outputs(batch), ids=batch.ids)
    return study.result()


def assert_same(one, other):
    for name in ("sites", "counts", "means", "sum_squares"):
        np.testing.assert_array_equal(getattr(one.design, name), getattr(other.design, name))
    np.testing.assert_array_equal(one.predict(GRID), other.predict(GRID))
    assert (one.calls, one.rounds, one.failed) == (other.calls, other.rounds, other.failed)


def command(*words, table=None):
    """What it prints. A table is written beside the journal."""
    if table is not None:
        (path := Path(words[-1]).with_suffix(".csv")).write_text(table)
        words = (*words, path)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(list(map(str, words))) == 0
    return printed.getvalue()
