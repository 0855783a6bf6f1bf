"""MLB as the paper describes it, in NumPy alone: a check on ours that shares none of its code.

The model has a zero mean, maximum likelihood and a known noise of 1. The inputs are on the unit cube.
"""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.stats import qmc

LEVELS = np.array([5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 140, 180, 240, 300])


def kernel(a, b, logs):
    """`logs` has the log lengthscales, and then the log variance."""
    return np.exp(logs[-1] - 0.5 * (((a[:, None] - b) / np.exp(logs[:-1])) ** 2).sum(-1))


def factor(sites, counts, logs):
    return np.linalg.cholesky(kernel(sites, sites, logs) + np.diag(1 / counts))


def fit(sites, means, counts, last):
    def loss(logs):
        root = factor(sites, counts, logs)
        return 0.5 * means @ cho_solve((root, True), means) + np.log(np.diag(root)).sum()

    d = sites.shape[1]
    searches = [minimize(loss, start, bounds=[(-3, 3)] * d + [(-5, 6)]) for start in (last, [-0.7] * d + [0])]
    return min(searches, key=lambda search: search.fun).x


def posterior(sites, means, counts, logs):
    root = factor(sites, counts, logs)
    weights = cho_solve((root, True), means)

    def predict(points):
        cross = kernel(sites, points, logs)
        variance = np.exp(logs[-1]) - (solve_triangular(root, cross, lower=True) ** 2).sum(0)
        return weights @ cross, np.sqrt(np.maximum(variance, 1e-12))

    return predict


def best_by_cucb(predict, tests, rng):
    """A random search that narrows stands in for the paper's genetic one."""
    m, s = predict(tests)
    rho = np.subtract(*np.percentile(m, [75, 25])) / (3 * s.mean())
    points = rng.random((1000, tests.shape[1]))
    for width in (0.05, 0.01, 0.002, 0):
        m, s = predict(points)
        best = points[np.argmax(rho * s - np.abs(m))]
        points = np.vstack([best, np.clip(rng.normal(best, width, (100, len(best))), 0, 1)])
    return best[None]


def run(problem, budget, seed):
    """The estimated set as a function, and the number of sites."""
    rng, d = np.random.default_rng(seed), len(problem.bounds)
    sites, tests = (qmc.LatinHypercube(d, seed=rng).random(n) for n in (10 * d, 500))
    counts = np.full(len(sites), 10)
    means = rng.normal(problem.truth(sites), counts**-0.5)
    logs, gamma = np.zeros(d + 1), None
    while counts.sum() < budget:
        if len(sites) % 5 == 0:
            logs = fit(sites, means, counts, logs)
        predict = posterior(sites, means, counts, logs)
        gamma = gamma or predict(sites)[1].mean()
        site = best_by_cucb(predict, tests, rng)
        look_ahead = (predict(site)[1] ** -2 + LEVELS) ** -0.5
        while look_ahead[0] < gamma:
            gamma /= 2
        calls = min(LEVELS[look_ahead >= gamma].max(), budget - counts.sum())
        sites = np.vstack([sites, site])
        counts = np.append(counts, calls)
        means = np.append(means, rng.normal(problem.truth(site), calls**-0.5))
    predict = posterior(sites, means, counts, fit(sites, means, counts, logs))
    return lambda points: predict(points)[0] >= 0, len(sites)
