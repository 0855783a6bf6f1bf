"""One input's law, whichever of SciPy's forms it came in. SciPy is imported only once there is one."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from adabatch._checks import Array
from adabatch.space.tails import tails_of
from adabatch.space.warp import Warp

#: An unbounded law ranges this many standard normal scores either way, which leaves out 3e-14.
REACH = 7.5
_TAIL = 0.5 * math.erfc(REACH / math.sqrt(2))
# A tail that stops falling below this has met the error of its own sum.
_STALLED = 1e-7
_KNOTS = 1025
_MOST_ATOMS = 2_000_000


def is_law(value: Any) -> bool:
    """Whether it is a law of one variable."""
    if hasattr(value, "integrate_box_1d"):
        return bool(value.d == 1)
    return hasattr(value, "cdf") and (hasattr(value, "ppf") or hasattr(value, "icdf"))


def frozen_distribution(name: str, /, *args: Any, **options: Any) -> Any:
    """A distribution of `scipy.stats`, by name."""
    from scipy import stats

    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"measure names {name!r}, which is not a distribution of scipy.stats.")
    return family(*args, **options)


class Law:
    """A law kept to the range from `low` to `high`; by default to all of it that matters.

    Attributes:
        mass: The share of the whole law within the range.
        atoms: The values of a discrete law.
        bounded: Whether the whole law has two ends.
    """

    def __init__(self, source: Any, low: float | None = None, high: float | None = None) -> None:
        self.source = source
        family = getattr(source, "dist", source)
        try:
            ends = (
                [float(end) for end in source.support()]
                if hasattr(source, "support")
                else [-math.inf, math.inf]
            )
        except TypeError:
            raise TypeError(
                f"is {source!r}: give one law with its parameters, as in stats.gamma(2)."
            ) from None
        if not ends[0] <= ends[1]:
            raise ValueError("is a law whose parameters SciPy does not accept.")
        self.bounded = math.isfinite(ends[1] - ends[0])
        discrete = hasattr(family, "pmf") and (
            not hasattr(family, "pdf") or source.pdf(source.median()) == np.inf
        )
        # SciPy's generic inverse solves for one point at a time, so only a family's own is used.
        self._own_inverse = hasattr(source, "ppf") and (discrete or "_ppf" in vars(type(family)))
        self._tails = tails_of(source, discrete)
        if low is None or high is None:
            low, high = ends if self.bounded else (self._far(-1, discrete), self._far(1, discrete))
        self.low, self.high, self.atoms = low, high, None
        if discrete:
            self.atoms = self._atoms(getattr(family, "xk", None))
            self.low, self.high = float(self.atoms[0]), float(self.atoms[-1])
        start = np.nextafter(self.low, -np.inf) - 1e-9 if discrete else self.low
        self._below, self._above = float(self._tails.cdf(start)), float(self._tails.sf(self.high))
        # The survival function keeps its precision in the upper tail, where the cdf rounds to 1.
        self.mass = float(
            self._tails.sf(start) - self._above
            if self._below > 0.5
            else self._tails.cdf(self.high) - self._below
        )
        if not self.mass > 0:
            raise ValueError("has no mass within the bounds.")

    def _far(self, side: int, discrete: bool) -> float:
        """Where the tail on this side holds next to nothing."""
        tail, sizes = self._tails.cdf if side < 0 else self._tails.sf, np.geomspace(1e-30, 1e60, 181)
        marks = side * np.concatenate([-sizes[::-1], sizes])
        with np.errstate(all="ignore"):
            past = np.empty(0, int) if discrete else np.flatnonzero(~(tail(marks) > _TAIL))
            if len(past) and past[0]:
                inner, outer = marks[past[0] - 1 : past[0] + 1]
            else:
                inner, outer = self._walk(tail, side, _MOST_ATOMS if discrete else 1e60)
        return float(_bisect(lambda x: ~(tail(x) > _TAIL), np.array([inner]), np.array([outer]))[0])

    def _walk(self, tail: Callable[[Any], Any], side: int, farthest: float) -> tuple[float, float]:
        """Two points about a tail's end, by doubling steps from the median.

        Some of SciPy's tails are sums or integrals, which far out take for ever or stall on their rounding.
        """
        start = float(self.source.median())
        step = float(self.source.ppf(0.75) - self.source.ppf(0.25)) if hasattr(self.source, "ppf") else 0
        inner, share, step = start, 1.0, step or 1.0
        while step <= 2 * farthest:
            if (less := float(tail(outer := start + side * step))) <= _TAIL:
                return inner, outer
            if share < _STALLED and not less < share / 2:
                return inner, inner
            inner, share, step = outer, less, 2 * step
        raise ValueError("is a law whose tail never ends: give bounds, and the law as the measure.")

    def _atoms(self, listed: Array | None) -> Array:
        if self.high - self.low > _MOST_ATOMS and listed is None:
            raise ValueError(
                f"is a discrete law of over {_MOST_ATOMS:,} values: give bounds, or a continuous law."
            )
        if listed is None:
            shift = float(self.source.median()) % 1
            atoms = np.arange(math.floor(self.low), math.ceil(self.high) + 1) + shift
        else:
            atoms = listed + (self.source.support()[0] - listed[0])
        slack = 1e-9 * (1 + np.abs(atoms))
        atoms = atoms[
            (atoms >= self.low - slack) & (atoms <= self.high + slack) & (self.source.pmf(atoms) > 0)
        ]
        if not len(atoms):
            raise ValueError("has no mass within the bounds.")
        return np.asarray(atoms, dtype=float)

    def share_below(self, x: Array) -> Array:
        """The cdf of the law as it is kept to its range."""
        below = (
            self.mass + self._above - self._tails.sf(x)
            if self._below > 0.5
            else self._tails.cdf(x) - self._below
        )
        return np.clip(below / self.mass, 0, 1)

    def quantile(self, unit: Array) -> Array:
        from scipy.special import ndtri

        if self.atoms is not None:
            return self.atoms[np.searchsorted(self._steps, unit)]
        if not self._own_inverse:
            return self._table(np.clip(ndtri(unit), -REACH, REACH))
        below, values = self._below + unit * self.mass, np.empty(len(unit))
        upper = below > 0.5
        values[~upper] = self.source.ppf(below[~upper])
        values[upper] = self.source.isf(self._above + (1 - unit[upper]) * self.mass)
        return np.clip(values, self.low, self.high)

    @cached_property
    def _steps(self) -> Array:
        return self.share_below(np.asarray(self.atoms)[:-1])

    def _solve(self, scores: Array) -> Array:
        """The quantiles at these normal scores, each from the nearer tail."""
        from scipy.special import ndtr

        upper = (scores > 0) | (self._below > 0.5)
        below, above = self._below + ndtr(scores) * self.mass, self._above + ndtr(-scores) * self.mass
        values, left = np.empty(len(scores)), np.ones(len(scores), dtype=bool)
        if hasattr(self.source, "iccdf"):
            with np.errstate(all="ignore"):
                both = np.clip([self.source.icdf(below), self.source.iccdf(above)], self.low, self.high)
            # Either inverse can lose its digits, as in a law that is truncated to a far tail.
            nearer, farther = np.where(upper, both[::-1], both)
            values = np.where(self._misses(nearer, scores), farther, nearer)
            # Journals know a law by its median, which at zero is only the rounding of the bisection.
            left = self._misses(values, scores) | (scores == 0)
        upper, below, above = upper[left], below[left], above[left]

        def past(x: Array) -> np.ndarray:
            found = np.empty(len(x), dtype=bool)
            if upper.any():
                found[upper] = self._tails.sf(x[upper]) <= above[upper]
            if not upper.all():
                found[~upper] = self._tails.cdf(x[~upper]) >= below[~upper]
            return found

        values[left] = _bisect(past, np.full(len(upper), self.low), np.full(len(upper), self.high))
        return values

    def _misses(self, values: Array, scores: Array) -> np.ndarray:
        """Which of the values are not the quantiles at these normal scores."""
        from scipy.special import ndtr

        return ~(np.abs(self.share_below(values) - ndtr(scores)) <= 1e-5 * ndtr(-np.abs(scores)) + 1e-9)

    @cached_property
    def _table(self) -> Callable[[Array], Array]:
        """Quantiles by normal score, with more knots where they jump, as between a mixture's modes."""
        from scipy.interpolate import PchipInterpolator

        scores = np.linspace(-REACH, REACH, 241)
        values = self._solve(scores)
        for _ in range(8):
            table, middles = PchipInterpolator(scores, values), (scores[1:] + scores[:-1]) / 2
            rough = self._misses(table(middles), middles)
            if not rough.any():
                break
            added = (scores[:-1][rough, None] + np.diff(scores)[rough, None] * [0.25, 0.5, 0.75]).ravel()
            scores, order = np.unique(np.concatenate([scores, added]), return_index=True)
            values = np.concatenate([values, self._solve(added)])[order]
        return table

    @cached_property
    def warp(self) -> Warp:
        """Normal scores for an unbounded law, unless those are the input itself or its logarithm.

        A bounded, discrete or many-peaked one gets whichever of those two centres it.
        """
        from scipy.special import ndtr, ndtri

        low, high = self.low, max(self.high, np.nextafter(self.low, np.inf))
        plain = [Warp.between(low, high), *([Warp.between(low, high, log=True)] if low > 0 else [])]
        median = self.quantile(np.array([0.5]))
        centring = min(plain, key=lambda warp: abs(warp.unit(median)[0] - 0.5))
        if self.bounded or self.atoms is not None:
            return centring
        # Scores are those of the whole law, so that a cut tail does not stretch the range's end.
        reach = np.clip([ndtri(max(self._below, 0)), -ndtri(max(self._above, 0))], -REACH, REACH)
        scores = np.linspace(reach[0], reach[1], _KNOTS)
        knots = self.quantile(np.clip((ndtr(scores) - self._below) / self.mass, 0, 1))
        knots[[0, -1]], body = (max(low, min(knots[0], knots[1])), high), np.abs(scores) < 5
        if not body.any() or (np.diff(knots) <= 0).any():
            return centring
        for warp in plain:
            steps = np.diff(warp.unit(knots[body]))
            if np.ptp(steps) < 1e-3 * steps.mean():
                return Warp.between(knots[0], high, warp.log)
        log = bool(knots[0] > 0)
        knots = np.log(knots) if log else knots
        # Scores would make a smooth mean jump across the gap between two peaks.
        gaps = np.diff(knots[np.abs(scores) < 3])
        return centring if gaps[1:-1].max(initial=0) > 3 * gaps[[0, -1]].max() else Warp(knots, log)

    def describe(self) -> Any:
        """A named law's parameters; for any other, its kind and some quantiles to know it by."""
        from scipy import stats

        family: Any = getattr(self.source, "dist", self.source)
        name = getattr(family, "name", None) or ""
        if type(getattr(stats, name, None)) is type(family):
            arguments = [_storable(value) for value in getattr(self.source, "args", ())]
            options = {key: _storable(value) for key, value in getattr(self.source, "kwds", {}).items()}
            return {"name": name, "args": arguments, "options": options}
        marks = self.quantile(np.array([0.1, 0.5, 0.9]))
        return {"code": type(self.source).__name__, "quantiles": [f"{mark:.5g}" for mark in marks]}

    @staticmethod
    def restore(stored: dict[str, Any]) -> Any:
        """Undo `describe`, for a named law."""
        arguments = [float(value) if isinstance(value, str) else value for value in stored["args"]]
        options = {
            key: float(value) if isinstance(value, str) else value for key, value in stored["options"].items()
        }
        return frozen_distribution(stored["name"], *arguments, **options)


def _storable(value: Any) -> Any:
    """JSON has no infinity."""
    return str(value) if np.ndim(value) == 0 and np.isinf(value) else np.asarray(value).tolist()


def _bisect(past: Callable[[Array], np.ndarray], inner: Array, outer: Array) -> Array:
    """Where `past` turns true between the two. Halving on an arcsinh scale suits a range of any size."""
    inner, outer = np.arcsinh(inner * 1e30), np.arcsinh(outer * 1e30)
    for _ in range(56):
        middle = (inner + outer) / 2
        beyond = past(np.sinh(middle) / 1e30)
        inner, outer = np.where(beyond, inner, middle), np.where(beyond, middle, outer)
    return np.sinh(outer) / 1e30


def rank_correlations(draws: Array) -> list[float]:
    """Of each pair of columns, rounded for storing. That with a constant column is 0."""
    from scipy.stats import rankdata

    ranks = rankdata(draws, axis=0) - (len(draws) + 1) / 2
    ranks /= np.linalg.norm(ranks, axis=0).clip(1e-300)
    return list((ranks.T @ ranks)[np.triu_indices(draws.shape[1], 1)].round(3).tolist())
