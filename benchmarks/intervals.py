"""Whether a report's intervals cover and its test keeps its level, on made-up results."""

import numpy as np

from adabatch.reporting._statistics import estimate, holm, mean_interval, p_value
from benchmarks import common

_TABLES = 4000
_SEEDS = (3, 5, 10, 20, 50)
#: How to draw results of mean zero.
LAWS = {
    "normal": lambda rng, size: rng.normal(size=size),
    "log-normal, σ = 0.5": lambda rng, size: rng.lognormal(0, 0.5, size) - np.exp(0.125),
    "log-normal, σ = 1": lambda rng, size: rng.lognormal(0, 1, size) - np.exp(0.5),
    "counts, with ties": lambda rng, size: rng.poisson(2, size) - 2.0,
    "differences of log-normals": lambda rng, size: rng.lognormal(0, 0.7, size) - rng.lognormal(0, 0.7, size),
    "one run in ten is five times as bad": lambda rng, size: (
        rng.lognormal(0, 0.3, size) * np.where(rng.random(size) < 0.1, 5, 1) - 1.4 * np.exp(0.045)
    ),
}


def coverage(law, seeds, tables, rng):
    _, _, low, high = mean_interval(LAWS[law](rng, (seeds, tables)))
    return np.mean((low <= 0) & (high >= 0))


def false_findings(seeds, tables, rng, settings=6):
    """The share of tables of equal settings in which one differs from the best, at p < 0.05."""
    found = 0
    for _ in range(tables):
        errors = rng.lognormal(0, 0.5, seeds) * rng.lognormal(0, 0.4, (settings, seeds))
        best = errors.mean(axis=1).argmin()
        p = [p_value(estimate(row - errors[best])) for row in np.delete(errors, best, axis=0)]
        found += (holm(p, settings * (settings - 1) // 2) < 0.05).any()
    return found / tables


def main():
    common.arguments(__doc__)
    rng = np.random.default_rng(1)
    common.header("Results", *(f"{n} seeds" for n in _SEEDS))
    for law in LAWS:
        common.row(law, *(f"{coverage(law, n, _TABLES, rng):.1%}" for n in _SEEDS))
    common.row(
        "false findings among six equals", *(f"{false_findings(n, _TABLES // 2, rng):.1%}" for n in _SEEDS)
    )


if __name__ == "__main__":
    main()
