"""The law of the inputs, restricted to the box."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from adabatch._checks import Array
from adabatch.space.domain import Domain, as_points

_BITS = 30
_LEAST_MASS_WITHOUT_WARNING = 0.99
_LEAST_MASS_TO_SAMPLE = 1e-3


@lru_cache(maxsize=8)
def _sobol_digits(dimension: int, log_size: int) -> np.ndarray:
    points = qmc.Sobol(dimension, bits=_BITS, rng=np.random.default_rng(0)).random_base2(log_size)
    return (points * 2**_BITS).astype(np.int32)


def sobol(n: int, dimension: int, rng: np.random.Generator) -> Array:
    """`n x d` fresh Sobol points in the open unit cube.

    A random digital shift of a stored net is as uniform as a new scramble, and far cheaper.
    """
    digits = _sobol_digits(dimension, (n - 1).bit_length())[:n]
    return ((digits ^ rng.integers(2**_BITS, size=dimension, dtype=np.int32)) + 0.5) / 2**_BITS


class Measure:
    """The uniform law on a box, and the base of the others.

    Attributes:
        uniform: Whether a gradient search may move a draw without ignoring the law.
        has_quantiles: Whether `from_unit` and `to_unit` exist, as importance sampling needs.
    """

    uniform = has_quantiles = True

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    def from_unit(self, unit: Array) -> Array:
        """Map uniform points of the unit cube to draws from the measure."""
        return self.domain.from_unit(unit)

    def to_unit(self, points: Array) -> Array:
        """Undo `from_unit`."""
        return self.domain.to_unit(points)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """`n x d` draws, quasi-random where the measure allows."""
        return self.from_unit(sobol(n, self.domain.dimension, rng))

    def spread(self, n: int, rng: np.random.Generator) -> Array:
        """`n x d` sites to start from: a Latin hypercube under the measure."""
        return self.from_unit(qmc.LatinHypercube(self.domain.dimension, rng=rng).random(n))


class IndependentMeasure(Measure):
    """One frozen SciPy distribution per input; `None` leaves an input uniform."""

    uniform = False

    def __init__(self, domain: Domain, distributions: Sequence[Any]) -> None:
        super().__init__(domain)
        if len(distributions) != domain.dimension:
            raise ValueError(f"measure has {len(distributions)} distributions for {domain.dimension} inputs.")
        self.distributions = list(distributions)
        self._maps: dict[int, tuple[Any, Any, float, float]] = {}
        mass = 1.0
        for i, law in enumerate(distributions):
            if law is None:
                continue
            if not all(hasattr(law, method) for method in ("pdf", "cdf", "sf", "ppf", "isf")):
                raise TypeError(
                    f"measure[{i}] is {law!r}: give a frozen continuous scipy.stats distribution."
                )
            ends = np.array([domain.low[i], domain.high[i]])
            # The survival function keeps its precision in the upper tail, where the cdf rounds to 1.
            upper_tail = law.cdf(ends[0]) > 0.5
            forward, inverse = (law.sf, law.isf) if upper_tail else (law.cdf, law.ppf)
            start, stop = forward(ends)
            if not abs(stop - start) > 0:
                raise ValueError(f"measure[{i}] has no mass within the bounds of {domain.names[i]}.")
            self._maps[i] = (forward, inverse, start, stop)
            mass *= abs(stop - start)
        _report_mass(mass)

    def from_unit(self, unit: Array) -> Array:
        points = self.domain.from_unit(unit)
        for i, (_, inverse, start, stop) in self._maps.items():
            points[:, i] = inverse(start + unit[:, i] * (stop - start))
        return np.clip(points, self.domain.low, self.domain.high)

    def to_unit(self, points: Array) -> Array:
        unit = super().to_unit(points)
        for i, (forward, _, start, stop) in self._maps.items():
            unit[:, i] = (forward(points[:, i]) - start) / (stop - start)
        return unit


class SampledMeasure(Measure):
    """A law known only through `sampler(n, rng)`. Draws outside the box are rejected."""

    uniform = has_quantiles = False

    def __init__(self, domain: Domain, sampler: Callable[[int, np.random.Generator], Any]) -> None:
        super().__init__(domain)
        self._sampler = sampler
        trial = 20_000
        self._mass = len(self._accepted(trial, np.random.default_rng(0))) / trial
        if self._mass < _LEAST_MASS_TO_SAMPLE:
            raise ValueError("measure: almost none of the sampler's draws lie within the bounds.")
        _report_mass(self._mass)

    def _accepted(self, n: int, rng: np.random.Generator) -> Array:
        points = as_points(self._sampler(n, rng), self.domain.dimension, "measure(n, rng)")
        if len(points) != n:
            raise ValueError(f"measure(n, rng) returned {len(points)} draws for n = {n}.")
        return points[self.domain.inside(points).all(axis=1)]

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        parts: list[Array] = []
        while (missing := n - sum(map(len, parts))) > 0:
            parts.append(self._accepted(min(int(1.1 * missing / self._mass) + 8, 2**20), rng))
        return np.concatenate(parts)[:n]

    def spread(self, n: int, rng: np.random.Generator) -> Array:
        """Draws thinned to those farthest apart, as no hypercube exists for a sampler."""
        points = self.draw(4 * n, rng)
        unit = points / self.domain.width
        chosen, gaps = [0], np.full(len(points), np.inf)
        while len(chosen) < n:
            gaps = np.minimum(gaps, np.square(unit - unit[chosen[-1]]).sum(axis=1))
            chosen.append(int(gaps.argmax()))
        return points[chosen]


def _report_mass(mass: float) -> None:
    if mass < _LEAST_MASS_WITHOUT_WARNING:
        warnings.warn(
            f"The bounds cut off {1 - mass:.1%} of the measure's mass. Volumes and errors are "
            "conditional on the bounds; widen them to count the rest.",
            stacklevel=2,
        )


def parse_measure(measure: Any, domain: Domain) -> Measure:
    """Read the `measure` keyword."""
    if measure is None:
        return Measure(domain)
    if isinstance(measure, Mapping):
        if unknown := [name for name in measure if name not in domain.names]:
            raise ValueError(f"measure names {unknown[0]!r}, but the inputs are {', '.join(domain.names)}.")
        return IndependentMeasure(domain, [measure.get(name) for name in domain.names])
    if isinstance(measure, list | tuple):
        return IndependentMeasure(domain, measure)
    if hasattr(measure, "ppf"):
        return IndependentMeasure(domain, [measure])
    if hasattr(measure, "rvs"):
        return SampledMeasure(domain, partial(_variates, measure))
    if callable(measure):
        return SampledMeasure(domain, measure)
    raise TypeError(
        f"measure is {measure!r}: give None, one frozen scipy.stats distribution per input, "
        "a multivariate one, or a function (n, rng) that returns (n, d) draws."
    )


def _variates(law: Any, n: int, rng: np.random.Generator) -> Any:
    return law.rvs(size=n, random_state=rng)
