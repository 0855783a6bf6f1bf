"""Which of three ways to run two servers gives the shortest mean time in the system?

All three serve the very same jobs, so that luck cancels out of their differences.
"""

import numpy as np

import adabatch

JOBS = 200
# Pooling the servers into one wastes some of their speed, and sorting jobs by size takes a little time.
POOLED_SPEED, SORTING = 1.7, 0.15


def mean_time(arrivals, sizes, servers):
    """First come, first served. A job may go to any of its `servers`, and takes the first that is free."""
    free, total = [0.0, 0.0], 0.0
    for arrival, size, allowed in zip(arrivals, sizes, servers, strict=True):
        server = min(allowed, key=free.__getitem__)
        free[server] = max(free[server], arrival) + size
        total += free[server] - arrival
    return total / JOBS


def policies(load, spread, rng):
    """The jobs' sizes are log-normal, with a mean of 1."""
    arrivals = np.cumsum(rng.exponential(1 / (2 * load), JOBS))
    sizes = rng.lognormal(-(spread**2) / 2, spread, JOBS)
    large = sizes > np.exp(spread**2 / 2)  # Such jobs are half of the work.
    return {
        "shared queue": mean_time(arrivals, sizes, [(0, 1)] * JOBS),
        "express lane": mean_time(arrivals, sizes, large[:, None].tolist()) + SORTING,
        "one fast server": mean_time(arrivals, sizes / POOLED_SPEED, [(0,)] * JOBS),
    }


if __name__ == "__main__":
    options = adabatch.Lowest(["shared queue", "express lane", "one fast server"])
    result = adabatch.estimate(policies, {"load": (0.2, 0.85), "spread": (0.3, 1.8)}, options, budget=1200)
    print(result)
    result.plot().savefig("policies.png")
    print("At a load of 0.7 and a spread of 0.6, choose:", *result.winner({"load": 0.7, "spread": 0.6}))
    print("Expected regret:", result.regret())
