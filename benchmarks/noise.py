"""Which model suits which noise, and `HeteroskedasticGP` beside `hetgpy` on the same data."""

import time
import warnings
from functools import partial

import numpy as np
import torch
from scipy.special import expit

import adabatch
from adabatch import problems
from adabatch.models import HeteroskedasticGP, ReplicatedGP, StudentTGP
from benchmarks import common

f = problems.branin().truth
# Each has Branin's set: a simulator, and the threshold on its mean.
NOISES = {
    "Gaussian": (problems.branin(), 0),
    "heavy tails, varying": (problems.branin_hetero(), 0),
    "skewed (log-normal)": (lambda x, rng: f(x) + (rng.lognormal(size=len(x)) - np.exp(0.5)) / 2.16, 0),
    "skewed, sd equal to mean": (lambda x, rng: np.exp(f(x)) * rng.exponential(size=len(x)), 1),
    "0 or 1, near 10%": (lambda x, rng: rng.random(len(x)) < expit(2 * f(x) - 2.2), expit(-2.2)),
}
MODELS = {
    "gp, one variance": ReplicatedGP,
    "gp": "gp",
    "tgp on means": partial(StudentTGP, fit_to="means"),
    "tgp": "tgp",
    "hetgp": "hetgp",
    "auto": "auto",
}
# The mean, the sd, inputs, sites and replicates.
DATA = {
    "sine, 40 x 10": (lambda x: np.sin(6 * x[:, 0]), lambda x: 0.1 + x[:, 0], 1, 40, 10),
    "sine, 200 x 1": (lambda x: np.sin(6 * x[:, 0]), lambda x: 0.1 + x[:, 0], 1, 200, 1),
    "Branin, 100 x 5": (f, lambda x: 0.4 * (4 * x[:, 0] + 1), 2, 100, 5),
}


def level_set(case, seed):
    (simulate, threshold), model = NOISES[case[0]], MODELS[case[1]]
    result = adabatch.estimate(
        simulate, [(0, 1)] * 2, threshold, 2000, model=model, vectorized=True, seed=seed
    )
    return {"error": problems.branin().scorer().error_rate(result.contains)}


def ours(X, y, tests):
    model = HeteroskedasticGP(X, y).fit()
    return model.posterior(torch.tensor(tests)).mean[:, 0].numpy(), model.noise_variance(
        torch.tensor(tests)
    ).numpy()


def theirs(X, y, tests):
    from hetgpy import hetGP

    model = hetGP()
    with warnings.catch_warnings(action="ignore"):
        model.mle(X, y, covtype="Gaussian", settings={"trace": -1})
    prediction = model.predict(tests)
    return prediction["mean"], prediction["nugs"]


def regression(case, seed):
    (mean, sd, d, sites, replicates), fit = DATA[case[0]], {"adabatch": ours, "hetgpy": theirs}[case[1]]
    rng = np.random.default_rng(seed)
    X, tests = np.repeat(rng.random((sites, d)), replicates, axis=0), rng.random((200, d))
    y = mean(X) + sd(X) * rng.normal(size=len(X))
    start = time.perf_counter()
    means, variances = fit(X, y, tests)
    return {
        "seconds": time.perf_counter() - start,
        "mean": np.sqrt(np.mean((means - mean(tests)) ** 2)),
        "sd": np.mean(np.abs(np.sqrt(variances) / sd(tests) - 1)),
    }


def main():
    options = common.arguments(__doc__, **{"no-peer": {"action": "store_true", "help": "leave out hetgpy"}})
    common.header("Sites x replicates", "Model", "RMSE of the mean", "Relative error of the sd", "Median ms")
    for case in [(data, who) for data in DATA for who in ("adabatch", "hetgpy") if not options.no_peer]:
        found = common.over_seeds(options, regression, case, 30)
        errors = common.mean(found["mean"], 3), common.mean(found["sd"], 3)
        common.row(*case, *errors, f"{1000 * np.median(found['seconds']):.0f}")
    common.header("Noise", *MODELS)
    for noise in NOISES:
        errors = [common.over_seeds(options, level_set, (noise, model), 20)["error"] for model in MODELS]
        common.row(noise, *(common.mean(error, 3) for error in errors))


if __name__ == "__main__":
    main()
