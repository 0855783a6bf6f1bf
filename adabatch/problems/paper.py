"""The test problems of Lyu and Ludkovski, on the unit cube with threshold 0."""

import numpy as np

from adabatch._checks import Array
from adabatch.problems.base import Problem

_HARTMAN_HEIGHTS = np.array([0.2, 0.22, 0.28, 0.3])
_HARTMAN_WIDTHS = np.array(
    [[8, 3, 10, 3.5, 1.7, 6], [0.5, 8, 10, 1, 6, 9], [3, 3.5, 1.7, 8, 10, 6], [10, 6, 0.5, 8, 1, 9]]
)
_HARTMAN_CENTERS = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def _branin(x: Array) -> Array:
    a, b = 15 * x[:, 0], 15 * x[:, 1] - 5
    valley = a - 5.1 * b**2 / (4 * np.pi**2) + 5 * b / np.pi - 20
    return (valley**2 + (10 - 10 / (8 * np.pi)) * np.cos(b) - 181.47) / 178


def _widening_t(x: Array, rng: np.random.Generator) -> Array:
    return 0.4 * (4 * x[:, 0] + 1) * rng.standard_t(6 - 4 * x[:, 0])


def _hartman(x: Array) -> Array:
    return (
        1
        - 10
        * np.exp(-(_HARTMAN_WIDTHS * (x[:, None] - _HARTMAN_CENTERS) ** 2).sum(axis=2))
        @ _HARTMAN_HEIGHTS
    )


def branin(noise_variance: float = 1.0) -> Problem:
    """A rescaled Branin-Hoo function of two inputs, with Gaussian noise."""
    return Problem(_branin, [(0, 1)] * 2, noise_variance=noise_variance)


def branin_hetero(noise_variance: float = 1.0) -> Problem:
    """The same function, with Student-t noise that grows wider and heavier along the first input.

    `noise_variance` multiplies the square of the noise's scale.
    """
    return Problem(_branin, [(0, 1)] * 2, noise_variance=noise_variance, noise=_widening_t)


def hartman6(noise_variance: float = 1.0) -> Problem:
    """A rescaled Hartman function of six inputs, with Gaussian noise."""
    return Problem(_hartman, [(0, 1)] * 6, noise_variance=noise_variance)
