"""Problems with features that the paper's lack."""

import numpy as np
from scipy.stats import norm

from adabatch._checks import Array
from adabatch.problems.base import Problem


def _four_branch(x: Array) -> Array:
    a, b = x.T
    return np.minimum(3 + 0.1 * (a - b) ** 2 - np.abs(a + b) / np.sqrt(2), 6 / np.sqrt(2) - np.abs(a - b))


def _parabola(x: Array) -> Array:
    return 4.1 + 0.1 * (x[:, 0] - x[:, 1]) ** 2 - (x[:, 0] + x[:, 1]) / np.sqrt(2)


def _himmelblau(x: Array) -> Array:
    a, b = x.T
    return ((a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2) / 50


def _kink(x: Array) -> Array:
    return 4 * (np.abs(x[:, 0] - 0.4) + np.maximum(x[:, 1], 0.7 * x[:, 2]) - 0.8)


def _friedman(x: Array) -> Array:
    return (
        10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    ) / 5


def four_branch(noise_variance: float = 0.25) -> Problem:
    """Four failure modes in series, under standard normal loads; it fails with probability 4.46e-3."""
    return Problem(_four_branch, [(-6, 6)] * 2, 0.0, "below", [norm()] * 2, noise_variance)


def rare_parabola(noise_variance: float = 0.25) -> Problem:
    """One curved failure mode under standard normal loads, of probability about 1e-5."""
    return Problem(_parabola, [(-8, 8)] * 2, 0.0, "below", [norm()] * 2, noise_variance)


def himmelblau(noise_variance: float = 1.0) -> Problem:
    """The basins of Himmelblau's function, over 50: a set in separate parts."""
    return Problem(_himmelblau, [(-5, 5)] * 2, 1.0, "below", noise_variance=noise_variance)


def kink3(noise_variance: float = 1.0) -> Problem:
    """A piecewise linear function of three inputs, whose creases cross the contour."""
    return Problem(_kink, [(0, 1)] * 3, noise_variance=noise_variance)


def friedman12(noise_variance: float = 1.0) -> Problem:
    """Friedman's regression function, over 5, of twelve inputs of which five matter."""
    return Problem(_friedman, [(0, 1)] * 12, 3.5, noise_variance=noise_variance)
