"""The conditions: all that varies about a design, which is a setting of the controlled inputs.

They are a function of standard normal scores. To reach a tail, their law is *tilted*: its density is
multiplied by `exp(shift · scores)`. That moves a normal law, and reweights rows of data.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy import special
from scipy.stats import qmc
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.tensors import like, running_sum, to_numpy
from adabatch.space.domain import Domain
from adabatch.space.inputs import Distributed, Input
from adabatch.space.laws import REACH
from adabatch.space.measure import Measure, sobol
from adabatch.space.spacing import resample
from adabatch.space.uncontrolled import Normal, Rows, Scattered, Uncontrolled

#: The normal scores at which a continuous law is tabulated.
SCORES = np.linspace(-REACH, REACH, 1537)
# Of more rows than this, each use takes a weighted sample, which keeps the most extreme.
_MOST_ROWS = 8192
_TINY = 1e-13
_MARKS = 65
# Of the untilted nodes, over all parts that are rows.
_RARE_SHARE = 0.5


def interpolate(knots: Tensor, scores: Tensor) -> Tensor:
    """A law's values at some scores, from its `knots` at the `SCORES`."""
    place = (scores.clamp(-REACH, REACH) + REACH) * ((len(knots) - 1) / (2 * REACH))
    cell = place.long().clamp_max(len(knots) - 2)
    return torch.lerp(knots[cell], knots[cell + 1], place - cell)


class _Part(ABC):
    """Conditions that depend on each other, and on no others. It has a score for each of its values."""

    width: int

    @abstractmethod
    def values(self, scores: Tensor) -> Tensor:
        """At `... x width` scores. For rows it is a smooth likeness, which only guides a search."""

    def possible(self, scores: Tensor, rng: np.random.Generator) -> Tensor:
        """Values that can occur, about those at `n x width` scores."""
        return self.values(scores)

    def spanning(self, unit: Tensor) -> Tensor:
        """From `... x width` places on the unit cube, all the values that can occur, however seldom."""
        return self.values(torch.special.ndtri(unit))

    def draw(self, n: int, rng: np.random.Generator, reference: Tensor) -> Tensor:
        return self.values(like(rng.standard_normal((n, self.width)), reference))

    def tilted(self, shifts: Tensor, normal: Tensor, rng: np.random.Generator) -> tuple[Tensor, ...]:
        """From `n x c x width` shifts and `n x c x j x width` normal draws: `n x cj x width` values, and at
        each the log of every tilted density over the plain one, `n x c x cj`.
        """
        scores = (shifts[:, :, None] + normal).flatten(1, 2)
        return self.values(scores), shifts @ scores.mT - shifts.square().sum(2, keepdim=True) / 2


class _Plain(_Part):
    def values(self, scores: Tensor) -> Tensor:
        return scores


class _Continuous(_Part):
    width = 1

    def __init__(self, measure: Measure, reference: Tensor) -> None:
        self._knots = like(measure.from_unit(special.ndtr(SCORES)[:, None])[:, 0], reference)
        # Half of these follow the law, and half are even from end to end.
        even = np.linspace(0, 1, _MARKS)[:, None]
        marks = np.append(measure.from_unit(even[1:-1]), measure.domain.low + even * measure.domain.width)
        self._marks = like(np.sort(marks), reference)

    def spanning(self, unit: Tensor) -> Tensor:
        return interpolate(self._marks, REACH * (2 * unit - 1))

    def values(self, scores: Tensor) -> Tensor:
        return interpolate(self._knots, scores)


class _Normal(_Part):
    def __init__(self, law: Normal, reference: Tensor) -> None:
        sds = np.sqrt(law.covariance.diagonal())
        spectrum, axes = np.linalg.eigh(law.covariance / sds / sds[:, None])
        self.width, self._mean = len(sds), like(law.mean, reference)
        self._root = like(axes * spectrum.clip(0) ** 0.5 @ axes.T * sds, reference)

    def values(self, scores: Tensor) -> Tensor:
        return scores @ self._root + self._mean


class _Rows(_Part):
    """A row's scores are the normal scores of its ranks, with their correlations taken out."""

    rare_share = 0.0

    def __init__(self, values: Array, weights: Array, reference: Tensor) -> None:
        values, which = np.unique(values, axis=0, return_inverse=True)
        weights = np.bincount(which.ravel(), weights).astype(float)
        self.width, self._reference, marginal, knots = values.shape[1], reference, [], []
        for column in values.T:
            atoms, which = np.unique(column, return_inverse=True)
            mass = np.bincount(which, weights)
            marginal.append(special.ndtri((np.cumsum(mass) - mass / 2).clip(_TINY, 1 - _TINY))[which])
            knots.append(atoms[np.searchsorted(np.cumsum(mass)[:-1], special.ndtr(SCORES))])
        scores = np.column_stack(marginal)
        scaled = scores / np.sqrt(weights @ scores**2).clip(_TINY)
        spectrum, axes = np.linalg.eigh(scaled.T * weights @ scaled + 1e-3 * np.eye(self.width))
        scores = scores @ (axes / spectrum**0.5 @ axes.T)
        self._knots, self._root = (
            like(np.array(knots), reference),
            like(axes * spectrum**0.5 @ axes.T, reference),
        )
        outward = np.argsort(-np.square(scores).sum(axis=1), kind="stable")
        self._all = np.column_stack([values, scores, weights])[outward]
        # Each factor of e in the mass beyond a row gets equally many.
        self._chances = self._all[:, -1] / np.cumsum(self._all[:, -1])
        # Within such a band, rows are sampled evenly along the direction of two of their scores.
        bands, own = np.floor(2 * np.log(np.cumsum(self._all[:, -1]))), scores[outward]
        order = np.lexsort((np.arctan2(own[:, 0], own[:, -1]), bands))
        self._all, self._chances = self._all[order], self._chances[order]
        for _ in range(8):
            self._chances = np.minimum(self._chances * (_MOST_ROWS / self._chances.sum()), 1)

    def _sample(self, rng: np.random.Generator) -> tuple[Tensor, ...]:
        """Values, scores and weights, in the order of the first value."""
        rows = self._all
        if len(rows) > _MOST_ROWS:
            kept = resample(self._chances, rng.random()) > 0
            rows = rows[kept]
            rows[:, -1] /= self._chances[kept] * (rows[:, -1] / self._chances[kept]).sum()
        return like(rows[np.argsort(rows[:, 0], kind="stable")], self._reference).split(self.width, 1)

    @property
    def listed(self) -> tuple[Array, Array]:
        return self._all[:, : self.width], self._all[:, -1]

    def values(self, scores: Tensor) -> Tensor:
        pairs = zip(self._knots, (scores @ self._root).unbind(-1), strict=True)
        return torch.stack([interpolate(*pair) for pair in pairs], -1)

    @cached_property
    def _ordered(self) -> Tensor:
        return like(np.unique(self.listed[0], axis=0), self._reference)

    def spanning(self, unit: Tensor) -> Tensor:
        return self._ordered[(unit[..., 0] * len(self._ordered)).long().clamp_max(len(self._ordered) - 1)]

    def possible(self, scores: Tensor, rng: np.random.Generator) -> Tensor:
        values, own, _ = self._sample(rng)
        # A value that is far rarer than the rest would never be the nearest, though it may matter most.
        farthest = scores.abs().amax()
        own = own.clamp(-farthest, farthest) + 0.01 * own
        return values[torch.cat([torch.cdist(part, own).argmin(1) for part in scores.split(1024)])]

    def draw(self, n: int, rng: np.random.Generator, reference: Tensor) -> Tensor:
        return like(self._all[rng.choice(len(self._all), n, p=self._all[:, -1]), : self.width], reference)

    def tilted(self, shifts: Tensor, normal: Tensor, rng: np.random.Generator) -> tuple[Tensor, ...]:
        values, scores, weights = self._sample(rng)
        logs = shifts @ scores.mT
        logs -= (logs + weights.log().mT).logsumexp(2, keepdim=True)
        # A rare row may carry much of a mean, and no slope leads to it. So untilted draws favour the rarest.
        rarity = scores.square().sum(1).argsort(descending=True, stable=True)
        favour = (
            torch.empty_like(weights).index_copy_(0, rarity, 1 / running_sum(weights[rarity, 0])[:, None]).mT
        )
        favour = (1 + self.rare_share * (favour / (favour @ weights) - 1)).log()
        logs = torch.where((shifts == 0).all(2, keepdim=True), favour, logs)
        ends, marks = (
            running_sum(logs.exp().mul_(weights.mT)),
            torch.special.ndtr(normal[..., 0]).contiguous(),
        )
        rows = torch.searchsorted(ends, marks).clamp_max(len(values) - 1).flatten(1)
        return values[rows], logs.take_along_dim(rows[:, None], 2)


def _part_of(source: Input | Normal | Rows, reference: Tensor) -> _Part:
    if isinstance(source, Normal):
        return _Normal(source, reference)
    if isinstance(source, Rows):
        return _Rows(source.values, np.full(len(source.values), 1 / len(source.values)), reference)
    measure = Measure(Domain(("",), (source,)))
    if measure.listed is not None:
        return _Rows(*measure.listed, reference)
    return _Continuous(measure, reference)


class Conditions:
    """Their values have a column for each random input and for each scatter, in the order of the inputs.

    Scores may have further columns, which are plain normal variables and pass through as values.

    Attributes:
        domain: All the inputs.
        designs: The measure of the controlled ones.
        width: The columns of the values.
        names: Of the input that each column belongs to.
    """

    def __init__(self, domain: Domain, designs: Measure, device: torch.device) -> None:
        self.domain, self.designs = domain, designs
        self.reference = reference = torch.zeros(0, dtype=torch.float64, device=device)
        self._varied = [
            i for i, entry in enumerate(domain.inputs) if isinstance(entry, Uncontrolled | Scattered)
        ]
        self._set = [domain.names.index(name) for name in designs.domain.names]
        entries = [domain.inputs[i] for i in self._varied]
        sources = [
            entry.source if isinstance(entry, Uncontrolled) else Distributed(entry.scatter.source)  # type: ignore[attr-defined]
            for entry in entries
        ]
        starts = [
            i for i, own in enumerate(sources) if isinstance(own, Input) or not i or own is not sources[i - 1]
        ]
        self._parts = [_part_of(sources[i], reference) for i in starts]
        rows = [part for part in self._parts if isinstance(part, _Rows)]
        for part in rows:
            part.rare_share = _RARE_SHARE / len(rows)
        #: How many values they can take.
        self.size = math.prod(len(part.listed[1]) for part in rows) if rows == self._parts else math.inf
        self.width, self.names = len(entries), [domain.names[i] for i in self._varied]
        # With `log`, a scatter multiplies. A random input adds to zero.
        places = np.eye(domain.dimension)
        logs = np.array([isinstance(entry, Scattered) and entry.log for entry in entries])
        self._placed = like(places[self._set], reference)
        self._added = like(places[self._varied] * ~logs[:, None], reference)
        self._multiplied = like(places[self._varied] * logs[:, None], reference) if logs.any() else None
        self._normal = np.repeat([not isinstance(part, _Rows) for part in self._parts], self._widths(0)[:-1])

    def _widths(self, more: int) -> list[int]:
        return [*(part.width for part in self._parts), more]

    def _by_part(self, scores: Tensor) -> Sequence[Tensor]:
        return scores.split(self._widths(scores.shape[-1] - self.width), -1)

    def points(self, designs: Tensor, values: Tensor) -> Tensor:
        """All the inputs, from `... x d` designs and the conditions' values, which broadcast."""
        points = designs @ self._placed + values[..., : self.width] @ self._added
        return (
            points
            if self._multiplied is None
            else points * (values[..., : self.width] @ self._multiplied).exp()
        )

    def designs_of(self, points: Array) -> Array:
        """The designs that lie nearest to `n` points of all the inputs."""
        return self.designs.domain.snap(points[:, self._set])

    def values(self, scores: Tensor) -> Tensor:
        *own, more = self._by_part(scores)
        return torch.cat(
            [*(part.values(each) for part, each in zip(self._parts, own, strict=True)), more], -1
        )

    def spanning(self, unit: Tensor) -> Tensor:
        """From `... x width` places on the unit cube, all the values that can occur, however seldom."""
        return torch.cat(
            [part.spanning(own) for part, own in zip(self._parts, self._by_part(unit), strict=False)], -1
        )

    @cached_property
    def listed(self) -> tuple[Tensor, Tensor]:
        """Every value and its probability, if their `size` is small."""
        lists = [part.listed for part in self._parts if isinstance(part, _Rows)]
        places = np.indices([len(weights) for _, weights in lists]).reshape(len(lists), -1)
        values, weights = ([own[k][place] for own, place in zip(lists, places, strict=True)] for k in (0, 1))
        return like(np.hstack(values), self.reference), like(np.prod(weights, axis=0), self.reference)

    def nodes(self, shifts: Tensor, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """For each of `n` designs, `count` quasi-random values from a mixture of its `n x c x m` tilts, and
        weights with which their sum is an unbiased integral.
        """
        n, c, m = shifts.shape
        normal_first = np.argsort(np.append(~self._normal, np.zeros(m - self.width, bool)), kind="stable")
        unit = (like(sobol(count, m, rng), shifts) + like(rng.random((n, 1, m)), shifts)).frac_()
        normal = torch.special.ndtri(unit.clamp_(_TINY, 1 - _TINY)).view(n, c, -1, m)
        # Sobol's first coordinate is its most even, so a reflection turns it along each shift.
        free = int(self._normal.sum()) + m - self.width
        order, back = (
            torch.as_tensor(i, device=shifts.device) for i in (normal_first, np.argsort(normal_first))
        )
        if free > 1:
            mirror = torch.nn.functional.normalize(shifts[..., order[:free]], dim=2)[:, :, None]
            mirror[..., 0] -= 1
            mirror = torch.nn.functional.normalize(mirror, dim=3)
            normal[..., :free] -= 2 * (normal[..., :free] @ mirror.mT) * mirror
        parts = zip(
            [*self._parts, _Plain()], self._by_part(shifts), self._by_part(normal[..., back]), strict=True
        )
        values, logs = zip(*(part.tilted(shift, draws, rng) for part, shift, draws in parts), strict=True)
        return torch.cat(values, 2), (-sum(logs[1:], logs[0]).logsumexp(1)).exp_() * (c / count)

    def _calls(self, designs: Array, values: Sequence[Tensor]) -> Array:
        points = self.points(like(designs, self.reference), torch.cat(list(values), 1))
        return self.domain.snap(to_numpy(points))

    def draw(self, designs: Array, rng: np.random.Generator) -> Array:
        """A call at each of `n x d` designs, under independent draws of the conditions."""
        return self._calls(designs, [part.draw(len(designs), rng, self.reference) for part in self._parts])

    def at_places(self, designs: Array, unit: Array) -> Array:
        """A call at each design, under the conditions that are `spanning` these places."""
        return self._calls(designs, [self.spanning(like(unit, self.reference))])

    def at_scores(self, designs: Array, scores: Array, rng: np.random.Generator) -> Array:
        """A call at each design, under conditions that can occur and have about these scores."""
        own = self._by_part(like(scores, self.reference))
        return self._calls(
            designs, [part.possible(each, rng) for part, each in zip(self._parts, own, strict=False)]
        )


class FullMeasure(Measure):
    """A measure on all the inputs: designs by their own, and conditions by their law or, with a `reach`,
    evenly over that many normal scores either way. An infinite one spans all their values.
    """

    has_quantiles, is_law = False, True

    def __init__(self, conditions: Conditions, reach: float | None = None) -> None:
        super().__init__(conditions.domain)
        self._conditions, self._reach = conditions, reach

    @cached_property
    def warps(self) -> list:
        designs = self._conditions.designs
        own = dict(zip(designs.domain.names, designs.warps, strict=True))
        pairs = zip(self.domain.names, self.domain.inputs, strict=True)
        return [
            entry.warp if isinstance(entry, Uncontrolled | Scattered) else own[name] for name, entry in pairs
        ]

    def _widely(self, designs: Array, unit: Array, rng: np.random.Generator) -> Array:
        if self._reach is None:
            return self._conditions.draw(designs, rng)
        if self._reach == math.inf:
            return self._conditions.at_places(designs, unit)
        return self._conditions.at_scores(designs, self._reach * (2 * unit - 1), rng)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        designs = rng.permutation(self._conditions.designs.draw(n, rng))
        return self._widely(designs, sobol(n, self._conditions.width, rng), rng)

    def spread(self, n: int, rng: np.random.Generator) -> Array:
        designs = self._conditions.designs.spread(n, rng)
        unit = qmc.LatinHypercube(self._conditions.width, rng=rng).random(n)
        return self._widely(designs[np.arange(n) % len(designs)], unit, rng)
