"""The smallest trial with 80% power for nine in ten of the effects and dropouts that are thought likely.

One call is one simulated trial, which is significant or not. The last line is the true share of the pick.
"""

import numpy as np
from scipy import stats

import adabatch
from adabatch import Above, Integer, Random

EFFECT, DROPOUT = stats.norm(0.5, 0.06), stats.beta(6, 34)


def significant(per_arm, effect, dropout, rng):
    treated, control = (
        rng.normal(mean, 1, max(2, rng.binomial(per_arm, 1 - dropout))) for mean in (effect, 0)
    )
    return stats.ttest_ind(treated, control).pvalue < 0.05


inputs = {"per_arm": Integer(20, 250), "effect": Random(EFFECT), "dropout": Random(DROPOUT)}
result = adabatch.estimate(
    significant, inputs, Above(0.8, conditions=0.9), budget=1000, minimize="2 * per_arm"
)
print(result)

rng = np.random.default_rng(0)
stay = result.best().setting["per_arm"] * (1 - DROPOUT.rvs(20_000, random_state=rng))
power = stats.norm.sf(
    stats.t.isf(0.025, 2 * stay - 2) - EFFECT.rvs(20_000, random_state=rng) * np.sqrt(stay / 2)
)
print(f"The share of the conditions with 80% power is about {np.mean(power >= 0.8):.3f}")
