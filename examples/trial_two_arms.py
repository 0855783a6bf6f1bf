"""The smallest two-arm trial that has enough power, and keeps its type-I error, at every control rate.

A coin puts each patient in an arm. `control` is the control arm's rate of response, which nobody knows. Each
call simulates trials in which the treatment works, and trials in which it does nothing.
"""

import numpy as np

import adabatch
from adabatch import Above, Below, Integer, Random

CONTROL = {"control": Random((0.1, 0.5))}
BOUNDS = {"patients": Integer(160, 480), "critical": (1.4, 2.2)} | CONTROL
LIMITS = {"power": Above(0.8, conditions=1), "false_alarm": Below(0.05, conditions=1)}
EFFECT = 0.15


def rejections(patients, critical, rates, rng, trials=400):
    """The share of trials in which Wald's test finds the second arm better."""
    first = rng.binomial(patients, 0.5, trials)
    sizes = np.array([first, patients - first])
    shares = rng.binomial(sizes, np.array(rates)[:, None]) / sizes
    return np.mean(shares[1] - shares[0] > critical * np.sqrt((shares * (1 - shares) / sizes).sum(axis=0)))


def trials(patients, critical, control, rng):
    return {
        "power": rejections(patients, critical, [control, control + EFFECT], rng),
        "false_alarm": rejections(patients, critical, [control, control], rng),
    }


if __name__ == "__main__":
    result = adabatch.estimate(trials, BOUNDS, LIMITS, budget=600, minimize="patients")
    print(result)
    for runner in result.runners_up(3):
        print(f"Why not {runner.setting}? Its chance is {runner.probability:.0%}: see {runner.misses.limit}.")

    # No fresh calls confirm a worst case, so the pick gets a study of its own.
    setting = result.best().setting
    print(adabatch.estimate(trials, setting | CONTROL, LIMITS, budget=1000, seed=1))

    # This simulator is quick enough to check that by brute force.
    rng, rates = np.random.default_rng(0), np.linspace(0.1, 0.5, 5)
    errors = [rejections(**setting, rates=[rate, rate], rng=rng, trials=500_000) for rate in rates]
    print("Its true worst type-I error:", max(errors))
