"""Calibration with no limit: the rates of a stochastic epidemic that best fit an outbreak in a school.

The counts are those of pupils in bed on each day of an outbreak of influenza in England in 1978.
"""

import time
import warnings
from functools import cache

import numpy as np
import torch
from scipy.stats import qmc

import adabatch
from benchmarks import common

IN_BED = np.array([3, 8, 28, 76, 222, 293, 257, 237, 192, 126, 70, 28, 12, 5])
BOUNDS, BUDGET = {"infection": (1, 3), "recovery": (0.2, 0.8)}, 600
PUPILS, STEPS_A_DAY = 763, 20


def misfit(infection, recovery, rng):
    """The root mean square error of one outbreak for each pair of daily rates."""
    ill = np.full(len(infection), IN_BED[0])
    well, squares = PUPILS - ill, np.zeros(len(ill))
    for seen in IN_BED[1:]:
        for _ in range(STEPS_A_DAY):
            falling = rng.binomial(well, -np.expm1(-infection * ill / PUPILS / STEPS_A_DAY))
            well, ill = well - falling, ill + falling - rng.binomial(ill, -np.expm1(-recovery / STEPS_A_DAY))
        squares += (ill - seen) ** 2
    return {"rmse": np.sqrt(squares / len(IN_BED))}


@cache
def true_cost(infection, recovery, calls=20_000):
    return misfit(np.full(calls, infection), np.full(calls, recovery), np.random.default_rng(0))[
        "rmse"
    ].mean()


def ours(threshold, seed):
    start = time.perf_counter()
    pick = adabatch.estimate(
        misfit, BOUNDS, threshold, BUDGET, minimize="rmse", vectorized=True, seed=seed
    ).best()
    seconds = time.perf_counter() - start
    return {
        "true": true_cost(*pick.setting.values()),
        "said": pick.cost,
        "bound": pick.bound,
        "seconds": seconds,
    }


def botorch_loop(replicates, seed):
    """Noisy expected improvement on the sites' means. The pick is the site with the best posterior mean."""
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    rng, (low, high), start = np.random.default_rng(seed), np.array([*BOUNDS.values()]).T, time.perf_counter()
    torch.manual_seed(seed)
    X, gains = torch.tensor(qmc.LatinHypercube(2, rng=rng).random(20)), []
    with warnings.catch_warnings(action="ignore"):
        while True:
            rates = np.repeat(low + X[len(gains) :].numpy() * (high - low), replicates, axis=0)
            gains += (-misfit(*rates.T, rng)["rmse"].reshape(-1, replicates).mean(axis=1)).tolist()
            model = SingleTaskGP(X, torch.tensor(gains, dtype=X.dtype)[:, None])
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            if len(X) * replicates >= BUDGET:
                break
            box = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=X.dtype)
            criterion = qLogNoisyExpectedImprovement(model, X)
            X = torch.cat([X, optimize_acqf(criterion, box, q=1, num_restarts=4, raw_samples=128)[0]])
    means, seconds = model.posterior(X).mean.detach().ravel(), time.perf_counter() - start
    best = low + X[means.argmax()].numpy() * (high - low)
    return {"true": true_cost(*best), "said": -means.max().item(), "bound": np.nan, "seconds": seconds}


def main():
    options = common.arguments(__doc__)
    least = min(true_cost(a, b) for a in np.arange(1.68, 1.89, 0.04) for b in (0.44, 0.45, 0.46, 0.47, 0.48))
    print(f"The least mean error is {least:.1f}.")
    common.header(
        "Loop",
        "Runs",
        "Within 10%",
        "Median excess",
        "Worst",
        "Stated less true cost",
        "Bound holds",
        "Seconds",
    )
    for name, loop, case in [
        ("threshold=None", ours, None),
        ("a limit that never binds", ours, {"rmse": adabatch.Below(1e4)}),
        ("BoTorch, 10 replicates", botorch_loop, 10),
    ]:
        runs = common.over_seeds(options, loop, case, 20 if loop is ours else 6)
        excess, bias = runs["true"] / least - 1, common.mean(runs["said"] - runs["true"], 1)
        holds = (runs["bound"] <= least).sum() if loop is ours else ""
        shares = f"{np.median(excess):.1%}", f"{excess.max():.1%}"
        common.row(
            name, len(excess), (excess <= 0.1).sum(), *shares, bias, holds, f"{runs['seconds'].mean():.1f}"
        )


if __name__ == "__main__":
    main()
