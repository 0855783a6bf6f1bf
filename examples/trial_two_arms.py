"""The smallest two-arm trial that has enough power, and keeps its type-I error, at every control rate.

Each call runs two trials: one in which the treatment works, and one in which it does nothing.
"""

import numpy as np

import adabatch
from adabatch import Above, Below, Integer, Random

BOUNDS = {"patients": Integer(40, 300), "critical": (1.2, 2.6), "control": Random((0.1, 0.5))}
LIMITS = {"power": Above(0.8, conditions=1), "false_alarm": Below(0.05, conditions=1)}
EFFECT, TRIALS = 0.15, 400


def rejections(patients, critical, control, treated, rng):
    """The share of some trials in which Wald's test finds the treatment better."""
    first, second = (rng.binomial(patients, rate, TRIALS) / patients for rate in (control, treated))
    error = np.sqrt((first * (1 - first) + second * (1 - second)) / patients)
    return np.mean(second - first > critical * error)


def trials(patients, critical, control, rng):
    return {
        "power": rejections(patients, critical, control, control + EFFECT, rng),
        "false_alarm": rejections(patients, critical, control, control, rng),
    }


if __name__ == "__main__":
    result = adabatch.estimate(trials, BOUNDS, LIMITS, budget=600, minimize="2 * patients")
    print(result)
    for runner in result.runners_up(3):
        print(runner.setting, f"{runner.probability:.0%}", runner.misses)
