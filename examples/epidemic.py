"""Where is an outbreak less than 10% likely? Each call is one epidemic, and says only whether it took off."""

import numpy as np

import adabatch

PEOPLE, MAJOR = 1000, 50


def takes_off(reproduction, vaccinated, rng):
    """A Reed-Frost epidemic from one case."""
    susceptible, cases, total = rng.binomial(PEOPLE, 1 - vaccinated), 1, 1
    while cases and total < MAJOR:
        cases = rng.binomial(susceptible, 1 - np.exp(-reproduction * cases / PEOPLE))
        susceptible, total = susceptible - cases, total + cases
    return total >= MAJOR


bounds = {"reproduction": (1, 6), "vaccinated": (0, 0.95)}
result = adabatch.estimate(takes_off, bounds, adabatch.Below(0.1), budget=1000)
print(result)
(share, low, high), *_ = result.crossings("vaccinated", at={"reproduction": 3})
print(f"At a reproduction number of 3, vaccinate {share:.0%} ({low:.0%} to {high:.0%}).")
print("Expected error:", result.expected_error())
