"""Whole-number inputs in a SimPy clinic, and a choice beside a separate study for each of its values."""

from functools import cache

import numpy as np
from scipy.interpolate import PchipInterpolator

import adabatch
from benchmarks import common
from examples import clinic

STAFFING = [(nurses, doctors) for nurses in range(1, 6) for doctors in range(2, 13)]
RATES = (np.arange(400) + 0.5) / 400 * 0.8 + 0.2
POLICIES = {"first": (0.0, 1.0), "second": (0.25, 0.9), "third": (-0.2, 1.1), "fourth": (0.1, 1.3)}


def waits_by_recursion(rate, nurses, doctors, days):
    """The clinic's mean wait without SimPy: each patient takes the server who is free first."""
    rng, day = np.random.default_rng(0), np.arange(days)
    times, waited = np.cumsum(rng.exponential(1 / rate, (clinic.PATIENTS, days)), axis=0), 0.0
    for servers, minutes in ((nurses, clinic.NURSE_MINUTES), (doctors, clinic.DOCTOR_MINUTES)):
        times, free = np.sort(times, axis=0), np.zeros((days, servers))
        for patient, service in enumerate(rng.exponential(minutes, times.shape)):
            first = free.argmin(axis=1)
            start = np.maximum(free[day, first], times[patient])
            waited += (start - times[patient]).mean()
            times[patient] = free[day, first] = start + service
    return waited / clinic.PATIENTS


@cache
def clinic_truth():
    """Every staffing at 400 rates, and its mean wait, interpolated from 9 rates of 8,000 days each."""
    knots = np.linspace(0.2, 1, 9)
    logs = [np.log([waits_by_recursion(rate, *staff, 8000) for rate in knots]) for staff in STAFFING]
    points = np.array([(rate, *staff) for staff in STAFFING for rate in RATES])
    return points, np.exp(PchipInterpolator(knots, logs, axis=1)(RATES)).ravel()


def staffing(truth, seed):
    points, waits = truth
    result = adabatch.estimate(clinic.mean_wait, clinic.BOUNDS, adabatch.Below(5), 2000, seed=seed)
    volume = result.volume()
    return {
        "error": np.mean(result.contains(points) != (waits <= 5)),
        "own": result.expected_error(),
        "covered": volume.low <= np.mean(waits <= 5) <= volume.high,
        "unsafe": (waits[result.in_conservative_set(points)] > 5).any(),
        "flagged": not result.check().ok,
    }


def mean(load, speed, policy):
    shift, slope = np.array([POLICIES[name] for name in np.broadcast_to(policy, load.shape)]).T
    return np.sin(3 * load) + slope * speed**2 + shift


def choice(_, seed):
    def simulate(load, speed, policy, rng):
        return mean(load, speed, policy) + 0.5 * rng.normal(size=len(load))

    def error(result, policy):
        points = dict(zip(square, np.random.default_rng(0).random((2, 20_000)), strict=True)) | {
            "policy": policy
        }
        return np.mean(result.contains(points) != (mean(**points) >= 1.1))

    def study(policy, budget, seed):
        return adabatch.estimate(
            simulate, square | {"policy": policy}, 1.1, budget, vectorized=True, seed=seed
        )

    square, names = {"load": (0, 1), "speed": (0, 1)}, list(POLICIES)
    joint, turned = (study(adabatch.Choice(order), 2000, seed) for order in (names, names[2:] + names[1::-1]))
    return {
        "One study": np.mean([error(joint, name) for name in names]),
        "In another order": np.mean([error(turned, name) for name in names]),
        "Four studies": np.mean(
            [error(study(name, 500, 4 * seed + i), name) for i, name in enumerate(names)]
        ),
    }


def main():
    options = common.arguments(__doc__)
    ours = common.over_seeds(options, staffing, clinic_truth(), 20)
    common.header("Clinic: error", "Worst", "Own", "Coverage", "Runs with an unsafe setting", "Flagged")
    counts = (f"{ours[key].sum()} of {len(ours[key])}" for key in ("covered", "unsafe", "flagged"))
    common.row(common.mean(ours["error"]), f"{ours['error'].max():.4f}", f"{ours['own'].mean():.4f}", *counts)
    errors = common.over_seeds(options, choice, None, 10)
    common.header(*errors)
    common.row(*map(common.mean, errors.values()))


if __name__ == "__main__":
    main()
