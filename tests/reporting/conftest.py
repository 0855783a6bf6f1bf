"""Synthetic runs that look like real ones."""

import numpy as np
import pytest

from adabatch.plots import sample_surface
from adabatch.reporting import Run

SITES = {"FB": 200, "MLB": 55, "RB": 40, "ABSUR": 60, "ADSA": 32, "DDSA": 36}


def bowl(x):
    return ((x - 0.45) ** 2).sum(axis=1) - 0.1


def synthetic_run(
    scheme="ADSA",
    seed=0,
    *,
    problem="branin",
    model="gp",
    inputs=("x1", "x2"),
    truth=True,
    option=False,
    surface=False,
    settings=None,
    defaults=None,
    **result,
):
    """A run; `settings` count as overridden, `defaults` do not, and other keywords replace results."""
    settings, d = settings or {}, len(inputs)
    rng = np.random.default_rng([seed, *f"{scheme}{model}{settings}".encode()])
    noise = settings.get("problem.noise_variance", 1.0)
    k = SITES.get(scheme, 48) * rng.uniform(0.8, 1.2) * (10 / settings.get("c_bt", 10) / noise) ** 0.2
    k = 200 if scheme == "FB" else max(int(k), 12)
    rows = [(0, site, 10) for site in range(10)]
    for site in range(10, k):
        rows.append((site - 9, site, 10 if scheme == "FB" else 1 + int(3000 * (site - 5) / k**2)))
        if scheme in ("ADSA", "DDSA"):
            rows += [(site - 9, old, rng.integers(1, 8)) for old in rng.choice(site, 4, replace=False)]
    allocations = dict(zip(("round", "site", "count"), np.array(rows).T, strict=True))
    counts = np.bincount(allocations["site"], allocations["count"]).astype(int)
    sites = rng.random((k, d))
    offsets = rng.normal(size=(k - 10, d))
    sites[10:] = 0.45 + offsets / np.linalg.norm(offsets, axis=1)[:, None] * rng.normal(
        0.32, 0.02, (k - 10, 1)
    )
    design = {
        "sites": sites,
        "count": counts,
        "mean": bowl(sites) + rng.normal(0, 0.1 / counts**0.5),
        "sd": np.where(counts > 1, 0.1, np.nan),
    }
    calls = np.cumsum(np.bincount(allocations["round"], allocations["count"])).astype(int)
    rounds = np.arange(len(calls))
    error = (noise / calls) ** 0.5 * rng.lognormal(0, 0.2) * rng.lognormal(0, 0.05, len(calls)) / k**0.1
    seconds = np.cumsum(0.003 + 1e-4 * rounds) * rng.uniform(0.9, 1.1) * (1 if model == "gp" else len(model))
    history = {
        "round": rounds,
        "calls": calls,
        "sites": 10 + rounds,
        "seconds": seconds,
        "error_rate": error if truth and not option else error * np.nan,
    }
    identity = {"problem": problem, "scheme": scheme, "model": model, "seed": seed}
    summary = identity | {
        "device": "cpu",
        "calls": int(calls[-1]),
        "sites": k,
        "rounds": k - 10,
        "failed": 0,
        "error_rate": error[-1] if truth and not option else None,
        "seconds": seconds[-1],
        "simulator_seconds": 0.01,
        "inputs": list(inputs),
        "settings": identity | (defaults or {}) | settings,
        "overrides": ["scheme", "seed", *settings],
    }
    tables = [design, allocations, history]
    if option:
        summary |= {"value": rng.normal(1.45, 0.004), "std_error": 0.003, "date": 2}
        tables = [
            {key: np.concatenate([column, column]) for key, column in table.items()}
            | {"date": np.repeat([2, 1], len(next(iter(table.values()))))}
            for table in tables
        ]
    else:
        summary |= {
            "threshold": 0.0,
            "side": "below",
            "expected_error": 0.9 * error[-1],
            "stopped_by": "budget",
        }
        summary["volume"] = {"estimate": rng.normal(0.31, 0.01), "low": 0.28, "high": 0.34}

    def predict(x):
        mean = bowl(x) + 0.015 * np.sin(7 * x[:, 0] + seed)
        return np.where(option & (x.sum(axis=1) > 1.5), np.nan, -mean if option else mean), 0.006 + 0.01 * x[
            :, 0
        ]

    box = np.zeros(d), np.ones(d), 0.0, "above" if option else "below", np.full(d, 0.5), range(min(d, 4))
    picture = (
        sample_surface(predict, inputs, *box, bowl if truth and not option else None) if surface else None
    )
    return Run(summary | result, *tables, picture)


@pytest.fixture(scope="session")
def make_run():
    return synthetic_run
