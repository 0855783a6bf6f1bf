"""Problems shaped like real simulators: their means blow up, level off or jump, and their noise follows."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from adabatch._checks import Array
from adabatch.problems.base import Problem


def _scatter(mean: Callable[[Array], Array], spread: float, x: Array, rng: np.random.Generator) -> Array:
    """The errors of gamma outputs whose sd is `spread` times their mean."""
    return mean(x) * (rng.gamma(1 / spread**2, spread**2, len(x)) - 1)


def _queue(x: Array) -> Array:
    return x[:, 0] * (1 + x[:, 1] ** 2) / (2 * (1 - x[:, 0]))


def _goldstein(x: Array) -> Array:
    a, b = x.T
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))


def _arrhenius(x: Array) -> Array:
    temperature, energy, concentration, order = x.T
    return 2e9 * np.exp(-energy * 1e3 / (8.314 * temperature)) * concentration**order


def _transition(x: Array) -> Array:
    return expit(40 * (x[:, 0] - 0.5 - 0.2 * np.sin(5 * x[:, 1])))


def _cliff(x: Array) -> Array:
    return ((x[:, 0] - 0.4) ** 2 + 1.5 * (x[:, 1] - 0.55) ** 2 < 0.11) + 0.2 * x[:, 0]


def _epidemic(x: Array) -> tuple[Array, Array]:
    """The chance that one case starts an epidemic, and the share that it then infects."""
    reproduction, share = x[:, 0] * (1 - x[:, 1]), np.full(len(x), 0.99)
    for _ in range(200):
        share = 1 - np.exp(-reproduction * share)
    return np.maximum(1 - 1 / reproduction, 0), share * (1 - x[:, 1])


def _outbreak(x: Array) -> Array:
    return np.prod(_epidemic(x), axis=0)


def _outbreak_noise(x: Array, rng: np.random.Generator) -> Array:
    chance, size = _epidemic(x)
    return ((rng.random(len(x)) < chance) - chance) * size + 0.002 * rng.standard_normal(len(x))


def queue(noise_variance: float = 1.0) -> Problem:
    """The mean wait at one server, by its load and its services' variability: a pole at full load."""
    bounds = {"load": (0.1, 0.99), "variability": (0, 2)}
    return Problem(_queue, bounds, 3.0, noise_variance=noise_variance, noise=partial(_scatter, _queue, 0.5))


def goldstein(noise_variance: float = 1.0) -> Problem:
    """The Goldstein-Price function, which spans five decades."""
    return Problem(
        _goldstein,
        [(-2, 2)] * 2,
        1000.0,
        noise_variance=noise_variance,
        noise=partial(_scatter, _goldstein, 0.3),
    )


def arrhenius(noise_variance: float = 1.0) -> Problem:
    """A reaction's rate, which spans eleven decades over four inputs."""
    bounds = {"temperature": (300, 500), "energy": (55, 85), "concentration": (0.2, 3), "order": (0.5, 2)}
    return Problem(
        _arrhenius, bounds, 1.0, noise_variance=noise_variance, noise=partial(_scatter, _arrhenius, 0.3)
    )


def transition(noise_variance: float = 0.01) -> Problem:
    """A steep, winding rise from one plateau to another."""
    return Problem(_transition, [(0, 1)] * 2, 0.2, noise_variance=noise_variance)


def cliff(noise_variance: float = 0.09) -> Problem:
    """A jump at the edge of an ellipse, on a gentle slope."""
    return Problem(_cliff, [(0, 1)] * 2, 0.4, noise_variance=noise_variance)


def outbreak(noise_variance: float = 1.0) -> Problem:
    """An epidemic's mean size: zero below its threshold, and each run either dies out or takes off."""
    bounds = {"reproduction": (0.5, 5), "immune": (0, 0.9)}
    return Problem(_outbreak, bounds, 0.05, noise_variance=noise_variance, noise=_outbreak_noise)
