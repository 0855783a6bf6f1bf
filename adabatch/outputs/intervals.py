"""Confidence bounds on a mean from the outputs at one site, with no model."""

import numpy as np
from scipy.special import betaincinv, stdtrit

from adabatch.design import Design

# The skew of few outputs in a long tail is not to be trusted, so short of this many a bound keeps some room.
_TAIL_OUTPUTS = 10
# A sample whose mean is low by luck has missed the tail, so it also shows too little skew.
_SKEW_MARGIN = 1.5


def binomial_bounds(sample: Design, values: tuple[float, float], risk: float) -> tuple[float, float]:
    """Clopper and Pearson's, for outputs of two values. Each fails with a chance of at most `risk`."""
    n, (low, high) = int(sample.counts[0]), values
    hits = round(n * (sample.means[0] - low) / (high - low))
    least = betaincinv(hits, n - hits + 1, risk) if hits else 0.0
    most = betaincinv(hits + 1, n - hits, 1 - risk) if hits < n else 1.0
    return low + float(least) * (high - low), low + float(most) * (high - low)


def skewed_bounds(sample: Design, risk: float) -> tuple[float, float]:
    """Student's, but on the side of a long tail Hall's, which allows for skew. The outputs must vary."""
    n, mean, sd = int(sample.counts[0]), float(sample.means[0]), float(sample.sds[0])
    scores = (sample.raw_values - mean) / sd
    skew = _SKEW_MARGIN * float(np.mean(scores**3)) / n**0.5 if len(scores) == n else 0.0
    plain = far = -float(stdtrit(n - 1, risk))
    if abs(skew) > 1e-6:
        far = max(plain, 3 / abs(skew) * (1 - np.cbrt(1 - abs(skew) * (plain + abs(skew) / 6))))
        in_tail = np.count_nonzero(scores * skew > 0)
        far *= max(1.0, _TAIL_OUTPUTS / in_tail)
    below, above = (plain, far) if skew > 0 else (far, plain)
    return mean - float(below) * sd / n**0.5, mean + float(above) * sd / n**0.5


def mean_bounds(sample: Design, risk: float, two_values: tuple[float, float] | None) -> tuple[float, float]:
    """Exact ones if the outputs keep to the two values. Others that all tie may have missed a rare one."""
    if two_values is not None and np.isin(sample.raw_values, two_values).all():
        return binomial_bounds(sample, two_values, risk)
    return skewed_bounds(sample, risk) if sample.profile.varied[0] else (-np.inf, np.inf)
