"""The law of the inputs, kept to the points that exist."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from adabatch._checks import Array, BoolArray
from adabatch.design import row_keys
from adabatch.space.domain import Domain
from adabatch.space.laws import Law, is_law, rank_correlations
from adabatch.space.spacing import farthest_first
from adabatch.space.warp import Warp

_BITS = 30
SOBOL_STEP = 2.0**-_BITS
_LEAST_MASS_TO_SAMPLE = 1e-3
#: A discrete space of up to this many points is listed, and summed over exactly.
MOST_LISTED = 2**16
# A pick keeps a little inside the central 99% of a law.
_TAIL = 0.0052
# Under a sampler it is one of so many draws, or of fewer if they would pass the second number of values.
_SETTINGS, _MOST_VALUES = 2**17, 2**22
# A sampler is tried on so many draws. Unless the bounds cut off the second number, its tails take the third.
_TRIAL, _TELLING_DRAWS, _TAIL_DRAWS = 20_000, 100, 2**20


@lru_cache(maxsize=8)
def _sobol_digits(dimension: int, log_size: int) -> np.ndarray:
    points = qmc.Sobol(dimension, bits=_BITS, rng=np.random.default_rng(0)).random_base2(log_size)
    return np.ascontiguousarray((points.T * 2**_BITS).astype(np.int32))


def sobol_net(n: int, dimension: int) -> np.ndarray:
    """`d x n` Sobol points, as whole numbers of `SOBOL_STEP`. They are shared, and must not be changed."""
    return _sobol_digits(dimension, (n - 1).bit_length())[:, :n]


def sobol_shift(dimension: int, rng: np.random.Generator) -> np.ndarray:
    """`d x 1` random digits. Shifted by them, the stored net is as uniform as a new one, and far cheaper."""
    return rng.integers(2**_BITS, size=(dimension, 1), dtype=np.int32)


def sobol(n: int, dimension: int, rng: np.random.Generator) -> Array:
    """`n x d` fresh Sobol points in the open unit cube."""
    points = (sobol_net(n, dimension) ^ sobol_shift(dimension, rng)) + 0.5
    points *= SOBOL_STEP
    return np.ascontiguousarray(points.T)


class Measure:
    """Independent inputs, each with its own law or the one given for it, kept to the feasible points.

    Attributes:
        given: The law that the `measure` keyword gave each input, or `None`.
        has_quantiles: Whether `from_unit` and `to_unit` exist, as importance sampling needs.
        is_law: Whether the user gave it as one joint law.
        thin: Whether points must be moved onto the linear rules, as few of the box meet them.
    """

    has_quantiles, is_law, thin = True, False, False

    def __init__(self, domain: Domain, distributions: Sequence[Any] | None = None) -> None:
        distributions = [None] * domain.dimension if distributions is None else distributions
        if len(distributions) != domain.dimension:
            raise ValueError(f"measure has {len(distributions)} distributions for {domain.dimension} inputs.")
        self.domain = domain
        self.given = [self._kept_to_input(i, law) for i, law in enumerate(distributions)]
        self.laws = [law or entry.law() for law, entry in zip(self.given, domain.inputs, strict=True)]
        # The share of the draws that is kept.
        self.mass = 1.0 if domain.feasible is None else self._kept_share()

    @cached_property
    def cut_off(self) -> float:
        """The share of the laws' mass that lies beyond the bounds."""
        return 1 - float(np.prod([law.mass for law in self.given if law]))

    @property
    def with_laws(self) -> list[str]:
        """The names of the inputs that have one."""
        return [name for name, law in zip(self.domain.names, self.laws, strict=True) if law]

    def _kept_to_input(self, index: int, law: Any) -> Law | None:
        if law is None:
            return None
        if not is_law(law):
            raise TypeError(f"measure[{index}] is {law!r}: give a frozen scipy.stats distribution.")
        try:
            return Law(law, *self.domain.inputs[index].edges)
        except (TypeError, ValueError) as error:
            raise type(error)(f"measure[{index}], of {self.domain.names[index]}, {error}") from None

    @cached_property
    def _drawn_share(self) -> float:
        trial = 2**17
        return len(self._accepted(trial, np.random.default_rng(0))) / trial

    def _kept_share(self) -> float:
        if (share := self._drawn_share) < _LEAST_MASS_TO_SAMPLE:
            raise ValueError(
                f"feasible holds at {share:.2%} of the draws of {', '.join(self.domain.names)}: it must hold "
                f"at {_LEAST_MASS_TO_SAMPLE:.1%} or more. Narrow the bounds, or check the condition. A total "
                'of shares may be as thin as you like, if it is text such as "a + b + c == 1" and they are '
                "plain ranges, with no law or log scale. Where some shares must be exactly 0, give each a "
                "coarse step, as in Real(0, 1, step=0.05)."
            )
        return share

    @cached_property
    def warps(self) -> list[Warp]:
        """The scale on which a model sees each input: that of its law, unless the input says otherwise."""
        pairs = zip(self.given, self.domain.inputs, strict=True)
        return [
            law.warp if law and entry.warp.linear and entry.size == np.inf else entry.warp
            for law, entry in pairs
        ]

    @cached_property
    def uniform(self) -> bool:
        """Whether it is uniform on a box, so that a gradient search may move a draw."""
        plain = all(entry.warp.linear and entry.size == np.inf for entry in self.domain.inputs)
        return plain and self.has_quantiles and not any(self.laws) and self.domain.feasible is None

    def _even(self, index: int) -> Warp:
        """The scale on which an input without a law is uniform."""
        entry = self.domain.inputs[index]
        return Warp.between(*entry.edges, entry.warp.log)

    def from_unit(self, unit: Array) -> Array:
        """Map uniform points of the unit cube to draws, feasible or not."""
        if self.uniform:
            points = unit * self.domain.width
            points += self.domain.low
            return np.minimum(points, self.domain.high, out=points)
        columns = [
            law.quantile(unit[:, i]) if law else self._even(i).value(unit[:, i])
            for i, law in enumerate(self.laws)
        ]
        return self.domain.snap(np.column_stack(columns))

    def _share_below(self, index: int, values: Array) -> Array:
        if self.domain.inputs[index].size == 1:
            return np.full(len(values), 0.5)
        return law.share_below(values) if (law := self.laws[index]) else self._even(index).unit(values)

    def to_unit(self, points: Array) -> Array:
        """Undo `from_unit`."""
        return np.column_stack([self._share_below(i, column) for i, column in enumerate(points.T)])

    @cached_property
    def listed(self) -> tuple[Array, Array] | None:
        """Every feasible point and its probability, if there are few."""
        if self.domain.size > MOST_LISTED or self.is_law:
            return None
        grids = [entry.grid() for entry in self.domain.inputs]
        sizes = np.array([len(grid) for grid in grids])
        places = np.arange(sizes.prod()) // (sizes.prod() // sizes.cumprod())[:, None] % sizes[:, None]
        points = np.column_stack([grid[place] for grid, place in zip(grids, places, strict=True)])
        return self._weighted(points[self.domain.allows(points)])

    def _weighted(self, points: Array) -> tuple[Array, Array]:
        """Those of a discrete space's feasible points that have mass, and their probabilities."""
        weights = np.ones(len(points))
        for index, entry in enumerate(self.domain.inputs):
            grid = entry.grid()
            shares = np.diff(self._share_below(index, (grid[1:] + grid[:-1]) / 2), prepend=0, append=1)
            weights *= shares[np.searchsorted(grid, points[:, index])]
        return points[weights > 0], weights[weights > 0] / weights.sum()

    @cached_property
    def central_box(self) -> Array:
        """The domain's box, but for the tails of each law."""
        box = self.domain.box.copy()
        for index, law in enumerate(self.laws):
            if law:
                box[:, index] = law.quantile(np.array([_TAIL, 1 - _TAIL]))
        return self.domain.snap(box)

    @property
    def settings(self) -> Array | None:
        """The only points that a pick may take, if the measure cannot say which others it could give."""
        return None

    def can_set(self, points: Array) -> BoolArray:
        """Whether each point is feasible, and no input with a law is far out in its tail."""
        allowed = self.domain.allows(points)
        if not any(self.laws):
            return allowed
        unit, (low, high) = self.domain.to_unit(points), self.domain.to_unit(self.central_box)
        return allowed & ((unit >= low - 1e-4) & (unit <= high + 1e-4)).all(axis=1)

    def _accepted(self, n: int, rng: np.random.Generator) -> Array:
        points = self.from_unit(sobol(n, self.domain.dimension, rng))
        return points if self.domain.feasible is None else points[self.domain.allows(points)]

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """`n x d` draws, quasi-random where the measure allows."""
        if self.has_quantiles and self.domain.feasible is None:
            return self._accepted(n, rng)
        parts: list[Array] = []
        while (missing := n - sum(map(len, parts))) > 0:
            parts.append(self._accepted(min(int(1.1 * missing / self.mass) + 8, 2**20), rng))
        return np.concatenate(parts)[:n]

    def spread(self, n: int, rng: np.random.Generator) -> Array:
        """Up to `n` distinct sites to start from: a Latin hypercube, or else the draws farthest apart."""
        if self.has_quantiles:
            points = self.from_unit(qmc.LatinHypercube(self.domain.dimension, rng=rng).random(n))
            if self.domain.allows(points).all() and len(set(row_keys(points))) == n:
                return points
        points = self.draw(4 * n, rng)
        if self.listed or self.domain.size < np.inf:
            points = (
                self.listed[0] if self.listed and len(self.listed[0]) <= 4 * n else np.unique(points, axis=0)
            )
        return points[farthest_first(self.domain.to_unit(points), n)]

    def describe(self) -> Any:
        """As a journal stores it."""
        return [law and law.describe() for law in self.given] if any(self.given) else None


class SampledMeasure(Measure):
    """A law known only through `sampler(n, rng)`. Draws outside the bounds are rejected."""

    has_quantiles, is_law = False, True

    def __init__(self, domain: Domain, sampler: Callable[[int, np.random.Generator], Any]) -> None:
        self._sampler = sampler
        super().__init__(domain)
        self._trial = self._within(_TRIAL, np.random.default_rng(0))
        if len(self._trial) < _LEAST_MASS_TO_SAMPLE * _TRIAL:
            raise ValueError("measure: almost none of the sampler's draws lie within the bounds.")
        self.mass = min(self.mass, len(self._trial) / _TRIAL)

    @cached_property
    def cut_off(self) -> float:
        """A tail that the trial hardly shows takes more draws."""
        if (missing := _TRIAL - len(self._trial)) > _TELLING_DRAWS:
            return missing / _TRIAL
        draws = min(_TAIL_DRAWS, _MOST_VALUES // self.domain.dimension)
        return 1 - len(self._within(draws, np.random.default_rng(2))) / draws

    def _within(self, n: int, rng: np.random.Generator) -> Array:
        points = self.domain.points(self._sampler(n, rng), "measure(n, rng)")
        if len(points) != n:
            raise ValueError(f"measure(n, rng) returned {len(points)} draws for n = {n}.")
        low, high = np.array([entry.edges for entry in self.domain.inputs]).T
        return self.domain.snap(points[((points >= low) & (points <= high)).all(axis=1)])

    def _accepted(self, n: int, rng: np.random.Generator) -> Array:
        points = self._within(n, rng)
        return points[self.domain.allows(points)]

    @cached_property
    def settings(self) -> Array:
        return self.draw(min(_SETTINGS, _MOST_VALUES // self.domain.dimension), np.random.default_rng(1))

    @cached_property
    def warps(self) -> list[Warp]:
        """An input's logarithm serves if the draws crowd into the foot of its range, but not of that."""
        warps = [entry.warp for entry in self.domain.inputs]
        if getattr(self._sampler, "keeps_scale", False):
            return warps
        for i, (entry, median) in enumerate(
            zip(self.domain.inputs, np.median(self._trial, axis=0), strict=True)
        ):
            if warps[i].linear and entry.low > 0 and warps[i].unit(median) < 0.02:
                warps[i] = Warp.between(entry.low, entry.high, log=True)
        return warps

    def describe(self) -> Any:
        """Code is not stored, so it is known by the moments and the rank correlations of seeded draws."""
        unit = self.domain.to_unit(self._trial)
        columns = np.column_stack([unit, unit.sum(axis=1)])
        return {
            "code": "sampler",
            "moments": np.array([columns.mean(axis=0), columns.std(axis=0)]).tolist(),
            "correlations": rank_correlations(unit),
        }


class MultivariateMeasure(SampledMeasure):
    """One of SciPy's. A user's sampler may only list the settings that exist, but this is surely a law."""

    @property
    def with_laws(self) -> list[str]:
        return [name for name, width in zip(self.domain.names, self.domain.width, strict=True) if width]


@dataclass(frozen=True, eq=False)
class Rows:
    """The only `n x d` points that exist, all alike in weight. Calling it draws from them."""

    points: Array

    def __call__(self, n: int, rng: np.random.Generator) -> Array:
        """No point comes twice before all have come."""
        order = rng.choice(len(self.points), min(n, len(self.points)), replace=False)
        return self.points[np.resize(order, n)]


class RowsMeasure(SampledMeasure):
    is_law = False

    def __init__(self, domain: Domain, rows: Rows) -> None:
        super().__init__(domain, rows)
        self._rows = rows.points[domain.inside(rows.points).all(axis=1) & domain.allows(rows.points)]

    @cached_property
    def listed(self) -> tuple[Array, Array]:
        return self._rows, np.full(len(self._rows), 1 / len(self._rows))

    @cached_property
    def settings(self) -> Array:
        return self._rows


def parse_measure(measure: Any, domain: Domain, independent: Callable[..., Measure] = Measure) -> Measure:
    """Read the `measure` keyword. `independent` makes one from the domain and a law for each input."""
    if measure is None:
        return independent(domain, None)
    if isinstance(measure, Mapping):
        if unknown := [name for name in measure if name not in domain.names]:
            raise ValueError(f"measure names {unknown[0]!r}, but the inputs are {', '.join(domain.names)}.")
        return independent(domain, [measure.get(name) for name in domain.names])
    if isinstance(measure, list | tuple):
        return independent(domain, measure)
    if is_law(measure):
        return independent(domain, [measure])
    if hasattr(measure, "rvs") or hasattr(measure, "resample"):
        return MultivariateMeasure(domain, partial(_variates, measure))
    if isinstance(measure, Rows):
        return RowsMeasure(domain, measure)
    if callable(measure):
        return SampledMeasure(domain, measure)
    raise TypeError(
        f"measure is {measure!r}: give None, one frozen scipy.stats distribution per input, "
        "a multivariate one, or a function (n, rng) that returns (n, d) draws."
    )


def _variates(law: Any, n: int, rng: np.random.Generator) -> Any:
    return law.rvs(size=n, random_state=rng) if hasattr(law, "rvs") else law.resample(n, seed=rng).T
