"""Functions of many inputs that are no polynomials, on the unit cube. `uqtestfuns` has the same."""

import numpy as np


def welch(unit):
    """Welch et al. (1992): 20 inputs, of which six have large effects and two have none."""
    x = unit - 0.5
    slopes = np.zeros(20)
    slopes[[1, 2, 4, 5, 6, 8, 9, 10, 13, 14, 16, 17, 18]] = (
        0.05, 0.08, 1, -0.03, 0.03, -0.09, -0.01, -0.07, -0.04, 0.06, -0.01, -0.03, -5,
    )  # fmt: skip
    bends = 5 * (x[:, 3] - x[:, 19]) ** 2 + 40 * x[:, 18] ** 3 + 0.25 * x[:, 12] ** 2
    return 5 * x[:, 11] / (1 + x[:, 0]) + bends + x[:, :20] @ slopes


def piston(unit):
    """The seconds of a piston's cycle (Kenett and Zacks, 1998), from the first seven inputs."""
    low, high = np.array([[30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 1.1e5, 296, 360]])
    mass, area, volume, spring, pressure, ambient, gas = (low + unit[:, :7] * (high - low)).T
    force, energy = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / swept**2))


def levitan(unit):
    """Sobol' and Levitan (1999): the exponential of a sum, in which every input counts."""
    return np.exp(unit @ np.where(np.arange(unit.shape[1]) < 10, 0.6, 0.4))


def sobol_g(unit):
    """A product of kinks whose sizes fall off with the input's place."""
    offsets = np.arange(unit.shape[1]) ** 2.0
    return np.prod((np.abs(4 * unit - 2) + offsets) / (1 + offsets), axis=1)


FUNCTIONS = {f.__name__: f for f in (welch, piston, levitan, sobol_g)}
