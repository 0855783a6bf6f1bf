"""A problem whose truth is a table of measured values."""

import os
from dataclasses import replace

import numpy as np

from adabatch._checks import Array, IntArray, number
from adabatch.design import locate
from adabatch.problems.base import Problem
from adabatch.space.inputs import Choice
from adabatch.space.measure import MOST_LISTED, Rows
from adabatch.tables.observed import read_whole

# So few may count up by chance.
_FEW_ROWS = 9


class _Measurements:
    """The values of a table, gathered by their settings. Calling it draws errors, as a problem's `noise`."""

    def __init__(self, points: Array, values: Array, added_variance: float) -> None:
        self.settings, where, self._counts = np.unique(
            points, axis=0, return_inverse=True, return_counts=True
        )
        self._means = np.bincount(where, values) / self._counts
        self._residuals = (values - self._means[where])[np.argsort(where, kind="stable")]
        self._starts = np.cumsum(self._counts) - self._counts
        self._added_sd = added_variance**0.5

    @property
    def scatters(self) -> bool:
        return bool(self._residuals.any())

    def _places(self, x: Array) -> IntArray:
        places = locate(self.settings, x)
        if (places < 0).any():
            raise ValueError(f"The table has no row at {x[places.argmin()].tolist()}.")
        return places

    def mean(self, x: Array) -> Array:
        return self._means[self._places(x)]

    def __call__(self, x: Array, rng: np.random.Generator) -> Array:
        places = self._places(x)
        drawn = self._residuals[self._starts[places] + rng.integers(self._counts[places])]
        return drawn + self._added_sd * rng.standard_normal(len(x))


def from_table(path: str | os.PathLike[str], threshold: float, noise_variance: float = 0.0) -> Problem:
    """The last column is the output. The others are the inputs, and only their rows exist.

    The truth at a setting is the mean of its rows. A call gives one of those rows' values, plus normal noise
    of this variance.
    """
    columns, choices = read_whole(path)
    *names, output = columns
    points = np.column_stack([columns[name] for name in names])
    table = _Measurements(points, columns[output], number(noise_variance, "noise_variance", at_least=0))
    if not 2 <= len(table.settings) <= MOST_LISTED:
        raise ValueError(
            f"{path} has {len(table.settings):,} distinct settings: it needs from 2 to {MOST_LISTED:,}."
        )
    means = table.mean(table.settings)
    if not means.min() <= number(threshold, "A table's threshold") <= means.max():
        raise ValueError(
            f'The threshold is {threshold:g}, but the means of "{output}", the last column of {path}, '
            f"run from {means.min():g} to {means.max():g}."
        )
    for name in names if len(names) > 1 else ():
        if name not in choices and len(points) > _FEW_ROWS and (np.diff(columns[name]) == 1).all():
            raise ValueError(
                f'{path}: "{name}" only numbers the rows, so it is no input. Remove that column.'
            )
    bounds = {
        name: Choice(choices[name]) if name in choices else (columns[name].min(), columns[name].max())
        for name in names
    }
    problem = Problem(
        table.mean, bounds, threshold, measure=Rows(table.settings), noise_variance=noise_variance
    )
    return replace(problem, noise_variance=1.0, noise=table) if table.scatters else problem
