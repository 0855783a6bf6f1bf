"""The cheapest cluster trial with 80% power. Each call is one trial, which finds the effect or not."""

import numpy as np
from scipy import stats

import adabatch

BOUNDS = {"clusters": adabatch.Integer(3, 60), "size": adabatch.Integer(2, 100)}
# In each of two arms, a cluster costs 500 to recruit and a patient 50.
COST = "2 * clusters * (500 + 50 * size)"
EFFECT, CORRELATION = 0.35, 0.05


def significant(clusters, size, rng):
    """Patients of one cluster are alike, so the test compares the clusters' means."""
    sites = rng.normal(0, np.sqrt(CORRELATION), (2, clusters, 1))
    patients = sites + rng.normal(0, np.sqrt(1 - CORRELATION), (2, clusters, size))
    control, treated = patients.mean(axis=2)
    return stats.ttest_ind(treated + EFFECT, control).pvalue < 0.05


if __name__ == "__main__":
    result = adabatch.estimate(significant, BOUNDS, adabatch.Above(0.8), budget=2000, minimize=COST)
    print(result)
    clusters, size = result.best().setting.values()
    # This simple trial has a formula to check the pick by.
    shift = EFFECT / np.sqrt(2 * (CORRELATION + (1 - CORRELATION) / size) / clusters)
    dof = 2 * clusters - 2
    print("Its true power:", stats.nct.sf(stats.t.ppf(0.975, dof), dof, shift))
