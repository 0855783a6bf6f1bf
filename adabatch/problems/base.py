"""A level-set problem whose answer is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adabatch._checks import Array, BoolArray, number
from adabatch.question.regions import SIGNS, Level
from adabatch.space.domain import Domain
from adabatch.space.measure import parse_measure
from adabatch.space.rare import RARE_MASS, focus

SCORING_SEED, SCORING_POINTS = 2003_08579, 2**16


def _gaussian(x: Array, rng: np.random.Generator) -> Array:
    return rng.standard_normal(len(x))


@dataclass(frozen=True)
class Problem:
    """A mean function, its noise and its set. Calling it simulates `n x d` points.

    Attributes:
        truth: The mean `f`, from `n x d` points to `n` values.
        noise_variance: Multiplies the variance of `noise`.
        noise: Draws `n` errors of mean zero; standard normal by default.
    """

    truth: Callable[[Array], Array]
    bounds: Any
    threshold: float = 0.0
    side: str = "above"
    measure: Any = None
    noise_variance: float = 1.0
    noise: Callable[[Array, np.random.Generator], Array] = _gaussian

    def __post_init__(self) -> None:
        number(self.noise_variance, "noise_variance", at_least=0)

    def __call__(self, x: Array, rng: np.random.Generator) -> Array:
        return self.truth(x) + np.sqrt(self.noise_variance) * self.noise(x, rng)

    def scorer(self, n: int = SCORING_POINTS) -> "Scorer":
        """Scores estimates on `n` quasi-random draws from the measure, weighted if the set is rare.

        Where the settings are few enough to list, it takes them all.
        """
        measure = parse_measure(self.measure, Domain.parse(self.bounds))
        rng, level = np.random.default_rng(SCORING_SEED), Level(self.threshold, SIGNS[self.side])
        points, weights = measure.listed or (measure.draw(n, rng), np.full(n, 1 / n))
        expected = f"truth must map (n, {points.shape[1]}) points, as the bounds give, to n values"
        try:
            values = np.asarray(self.truth(points))
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(f"{expected}, but it raised {error!r}.") from error
        if values.shape != weights.shape:
            raise ValueError(f"{expected}, but it returned shape {values.shape} for {len(points)} of them.")
        inside = level.contains(values)
        if measure.listed is None and min(inside.mean(), 1 - inside.mean()) < RARE_MASS:
            turn = 1 if inside.mean() < 0.5 else -1
            points, weights = focus(measure, lambda x: turn * level.margin(self.truth(x)), rng, effort=16)(
                n, rng
            )
            inside = level.contains(self.truth(points))
        return Scorer(points, weights, inside)


@dataclass(frozen=True)
class Scorer:
    """Weighted draws from a measure, and which of them are truly in the set. They may be a batch's."""

    points: Array
    weights: Array
    inside: BoolArray

    @classmethod
    def stacked(cls, scorers: Sequence["Scorer"]) -> "Scorer":
        """Of `b` problems, for `b x n` flags. A lone one serves any batch."""
        first, most = scorers[0], max(len(own.points) for own in scorers)
        if len(scorers) == 1:
            return first

        def padded(values: np.ndarray, mode: Any = "constant") -> np.ndarray:
            return np.pad(values, [(0, most - len(values))] + [(0, 0)] * (values.ndim - 1), mode)

        inside = np.stack([padded(own.inside) for own in scorers])
        if all(np.array_equal(own.points, first.points) for own in scorers):
            return cls(first.points, first.weights, inside)
        points = np.stack([padded(own.points, "edge") for own in scorers])
        return cls(points, np.stack([padded(own.weights) for own in scorers]), inside)

    @property
    def volume(self) -> float:
        return float(self.mass_of(self.inside))

    def error_rate(self, contains: Callable[[Array], BoolArray]) -> float:
        """The mass that `contains`, such as a result's, misclassifies."""
        return float(self.error_of(contains(self.points)))

    # These take `... x n` flags for the points that are said to be in the set.

    def mass_of(self, said: BoolArray) -> Array:
        """The weights are precise only on the smaller side."""
        mass = np.vecdot(said, self.weights)
        return np.where(mass < 0.5, mass, 1 - np.vecdot(~said, self.weights))

    def error_of(self, said: BoolArray) -> Array:
        return np.vecdot(said != self.inside, self.weights)

    def precision_of(self, said: BoolArray) -> Array:
        """The share of the estimated set that is truly in the set."""
        return self._share(said & self.inside, said & ~self.inside)

    def recall_of(self, said: BoolArray) -> Array:
        """The share of the true set that was found."""
        return self._share(said & self.inside, ~said & self.inside)

    def f1_of(self, said: BoolArray) -> Array:
        """The harmonic mean of precision and recall."""
        return self._share(said & self.inside, said != self.inside, 2)

    def _share(self, right: BoolArray, wrong: BoolArray, weight: int = 1) -> Array:
        """1 where there is neither."""
        good = weight * self.mass_of(right)
        total = good + np.vecdot(wrong, self.weights)
        return np.divide(good, total, out=np.ones_like(total), where=total > 0)
