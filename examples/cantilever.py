"""The lightest section of a cantilever that yields less than once in a thousand.

Nobody sets the loads or the steel's strength, and the mill misses each size a little. The last line is the
true risk of the pick.
"""

import numpy as np
from scipy import stats

import adabatch
from adabatch import Above, Random, Real

LAWS = {
    "side": stats.norm(500, 100),
    "down": stats.gumbel_r(950, 80),
    "strength": stats.lognorm(0.05, scale=40_000),
}
MILL = stats.norm(0, 0.02)


def margin(width, height, side, down, strength):
    """The strength less the stress at the wall, in psi. A finite-element run would stand here."""
    return strength - 600 * down / (width * height**2) - 600 * side / (width**2 * height)


inputs = {"width": Real(2, 4, scatter=MILL), "height": Real(2, 4.5, scatter=MILL)}
inputs |= {name: Random(law) for name, law in LAWS.items()}
result = adabatch.estimate(
    margin, inputs, Above(0, probability=0.999), budget=50, noise_variance=0, minimize="width * height"
)
print(result)

rng, calls = np.random.default_rng(0), 2_000_000
sizes = {name: size + MILL.rvs(calls, random_state=rng) for name, size in result.best().setting.items()}
loads = {name: law.rvs(calls, random_state=rng) for name, law in LAWS.items()}
print(f"By {calls:,} more calls, the risk is {np.mean(margin(**sizes, **loads) < 0):.5f}")
