"""The belief about designs.

An integral over the conditions costs a thousand predictions, and answers ask about a hundred thousand
designs. So it is taken at a few hundred *anchors*, and a second GP, the *emulator*, joins them up. What that
misses, and the nodes' own error, which differs from anchor to anchor, count in the doubt.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import log_ndtr, ndtr, ndtri
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.posterior import Prediction
from adabatch.core.tensors import chunk_entries, like, to_numpy
from adabatch.models import ReplicatedGP
from adabatch.models.doubt.error_model import ErrorModel
from adabatch.models.doubt.terms import Common, Detail, Marginals, ModelTerm, Term
from adabatch.models.inference.optimizer import ROUGH
from adabatch.models.priors.lengthscales import Shared
from adabatch.models.surrogate import Surrogate
from adabatch.question.belief import Targets
from adabatch.question.over.integrals import STRETCH, Integral, Percentile, Summary
from adabatch.question.posterior import CalibratedPosterior, moments_over_normal
from adabatch.question.regions import Region
from adabatch.space.cube import Layout
from adabatch.space.measure import Measure, sobol
from adabatch.space.warp import Warp


class Effort(NamedTuple):
    """The anchors of each of three kinds: spread evenly, at the latest sites, and near the contour."""

    anchors: int
    nodes: int


PLANNING, ANSWERING = Effort(76, 256), Effort(150, 1024)
# One controlled input needs half as many anchors. Past so many, they grow with the root of the inputs.
_FEW_INPUTS = 5
# How far the size of each term of the doubt may be off: the sd of its log.
_VAGUENESS = 0.25
# A chance is predicted by so many sets of so many nodes, whose spread counts in its sd.
_REPLICATES, _PREDICTING_NODES = 4, 256
# Within so many sds of its limit, the emulator knows a chance better than those do.
_NEAR = 2.0


@dataclass(frozen=True)
class Squash:
    """A scale that is linear about the level and logarithmic far from it, where figures may be wild."""

    centre: float
    width: float

    def __call__(self, figure: Any) -> Any:
        return np.arcsinh((figure - self.centre) / self.width)

    def undo(self, value: Any) -> Any:
        return self.centre + self.width * np.sinh(np.clip(value, -300, 300))


class Table:
    """What is known at the anchors, for any design by a mean that favours the nearest."""

    def __init__(self, emulator: Surrogate, anchors: Tensor, columns: dict[str, Tensor]) -> None:
        self._emulator, self.scaled, self._names = emulator, emulator.scaled(anchors), list(columns)
        blocks = [column.reshape(len(anchors), -1) for column in columns.values()]
        self._rows, self._widths = torch.cat(blocks, 1), [block.shape[1] for block in blocks]
        self._last: tuple[Tensor, tuple[Tensor, ...]] | None = None

    def __call__(self, name: str, designs: Tensor) -> Tensor:
        """Each term of the doubt asks about the same designs in turn, so the last answer is kept."""
        if self._last is None or self._last[0] is not designs:
            parts = self._emulator.scaled(designs).split(max(256, chunk_entries(designs) // len(self._rows)))
            self._last = designs, torch.cat([self._mean(part) for part in parts]).split(self._widths, 1)
        found = self._last[1][self._names.index(name)]
        return found if name == "centre" else found[:, 0]

    def _mean(self, scaled: Tensor) -> Tensor:
        squares = torch.addmm(self.scaled.square().sum(1), scaled, self.scaled.mT, alpha=-2)
        weights = squares.add_(scaled.square().sum(1, keepdim=True)).clamp_min_(1e-12).reciprocal_().pow_(3)
        return weights @ self._rows / weights.sum(1, keepdim=True)


@dataclass(frozen=True)
class _Inherited(Term):
    """The column's own doubt. Designs share it as their most telling conditions do."""

    table: Table
    integral: Integral

    name = "fit"

    def sd(self, at: Marginals) -> Tensor:
        return self.table("log sd", at.points).exp()

    def draws(self, at: Marginals, count: int, rng: np.random.Generator) -> Tensor:
        conditions = self.integral.conditions
        points = conditions.points(at.points, self.table("centre", at.points))
        return self.integral.posterior.scores(conditions.domain.snap(to_numpy(points)), count, rng)


@dataclass(frozen=True)
class _Common(Common):
    table: Table

    def sd(self, at: Marginals) -> Tensor:
        return self.table("common", at.points)


@dataclass(frozen=True)
class _Missed(Detail):
    """What the emulator leaves of the nearest anchors' figures."""

    table: Table

    def sd(self, at: Marginals) -> Tensor:
        return self.table("missed", at.points).sqrt()


@dataclass(frozen=True)
class OverConditions(CalibratedPosterior):
    """Its `model` is the emulator, and its points are designs.

    Attributes:
        values: For outputs of two values whose chance is asked: the one that misses, and the one that meets.
    """

    integral: Integral = field(kw_only=True)
    table: Table = field(kw_only=True)
    squash: Squash = field(kw_only=True)
    values: tuple[float, float] | None = field(kw_only=True, default=None)

    @classmethod
    @torch.no_grad()
    def of(
        cls, integral: Integral, region: Region, effort: Effort, rng: np.random.Generator
    ) -> "OverConditions":
        """`region` is on the scale of the integral's figures."""
        measure = integral.conditions.designs
        inputs = measure.domain.freedom
        n = round(effort.anchors * (max(inputs / _FEW_INPUTS, 1) ** 0.5 if inputs > 1 else 0.5))
        anchors = _first_anchors(measure, integral.conditions.designs_of(integral.posterior.sites), n, rng)
        found = integral.summary(anchors, effort.nodes, rng)
        figures, centre = to_numpy(found.figures[1]), np.mean([edge.threshold for edge in region.edges])
        squash = Squash(float(centre), 2 * float(np.median(np.abs(figures - centre))) or 1.0)
        model = _emulator(measure, anchors, squash(figures), found.figures, None)
        if measure.listed is None or len(measure.listed[0]) > len(anchors):
            more = _in_doubt(model.surrogate(), region.mapped(squash), measure, n, rng)
            found = Summary.joined([found, integral.summary(more, effort.nodes, rng)])
            anchors = np.concatenate([anchors, more])
            model = _emulator(measure, anchors, squash(to_numpy(found.figures[1])), found.figures, model)
        emulator = model.surrogate()
        table = _table(emulator, like(anchors, found.figures), found, squash)
        extremes = integral.posterior.extremes
        return cls(emulator, region.mapped(squash), extremes, integral=integral, table=table, squash=squash)

    @cached_property
    def sites(self) -> Array:
        return self.integral.conditions.designs_of(self.integral.posterior.sites)

    @property
    def scale(self) -> float:
        return 1.0

    def trusted_sites(self, inputs: int) -> int:
        return self.integral.posterior.trusted_sites(self.integral.conditions.domain.freedom)

    @cached_property
    def error_model(self) -> ErrorModel:
        table, spacing = self.table, len(self.model.sites) ** (-1 / self.table.scaled.shape[1])
        length = spacing * float(table.scaled.std(0, correction=0).norm()) + 1e-9
        return ErrorModel(
            (
                ModelTerm(_VAGUENESS, self.model),
                _Missed(_VAGUENESS, self.model, length, 1.0, table),
                _Inherited(_VAGUENESS, table, self.integral),
                _Common(0.0, table),
            )
        )

    def output(self, latent: Any) -> Any:
        """In the outputs' units: for a limit on a chance, the value that is met with that chance."""
        figure = self.integral.output(self.squash.undo(latent))
        return self.maps[0](figure) if self.maps else figure

    def latent(self, value: Any) -> Any:
        return self.squash(self.integral.latent(self.maps[1](value) if self.maps else value))

    def rough_z_score(self, points: Array) -> Array:
        return self.mean_and_z_score(points)[1]

    def _quantities(self, points: Array, scores: Array) -> Array:
        """The estimand, at each of these normal scores of the belief."""
        if isinstance(self.integral, Percentile):
            index, sd, _ = self._indices(points, _PREDICTING_NODES)
            return ndtr(index + sd * scores[:, None])
        mean, sd = self.marginals(points)
        values = self.output(mean + sd * scores[:, None])
        return values if self.values is None else self._chances(values)

    def _indices(self, points: Array, nodes: int) -> Array:
        """Those of `Percentile`, by integrals at these very designs."""
        assert isinstance(self.integral, Percentile)
        sets = [self.integral.indices(points, nodes, np.random.default_rng(i)) for i in range(_REPLICATES)]
        indices, sds, rates = to_numpy(torch.stack(sets, 1))
        sd = np.sqrt(np.square(sds).mean(axis=0) + indices.var(axis=0, ddof=1) / _REPLICATES)
        return np.array([indices.mean(axis=0), sd, np.median(rates, axis=0)])

    def _chances(self, means: Array) -> Array:
        assert self.values is not None
        return np.clip((means - self.values[0]) / (self.values[1] - self.values[0]), 0, 1)

    def moments(self, points: Array) -> Array:
        return moments_over_normal(partial(self._quantities, points)) if len(points) else np.empty((2, 0))

    def interval(self, point: Array, level: float) -> list[float]:
        if not isinstance(self.integral, Percentile):
            figures = np.array(super().interval(point, level))
            middle, *ends = (figures if self.values is None else self._chances(figures)).tolist()
            return [middle, *sorted(ends)]
        index, sd, rate = self._indices(point[None], 16 * _PREDICTING_NODES)[:, 0]
        if self.integral.conditions.designs.domain.freedom:
            index, sd = self._as_sure_as_the_set(point, index, rate)
        return ndtr(index + sd * np.array([0, -1, 1]) * ndtri(0.5 + level / 2)).tolist()

    def _as_sure_as_the_set(self, point: Array, index: float, rate: float) -> tuple[float, float]:
        """A chance's index and its sd, such that it passes its limit by this belief's own z-score.

        Near the limit, that sd is the figure's times the `rate`. Far from it, the `index` holds as it is.
        """
        limit, z_score = float(ndtri(self.integral.chance)), float(self.mean_and_z_score(point[None])[1][0])
        mean, spread = self.marginals(point[None])[:, 0]
        near = rate * (self.squash.undo(mean + spread) - self.squash.undo(mean - spread)) / 2
        sd = (abs((index - limit) * z_score) + _NEAR**2 * near) / (z_score**2 + _NEAR**2)
        return limit + sd * z_score, sd

    @torch.no_grad()
    def effect_sizes(self, points: Array, scores: Array) -> Array:
        (mean, sd), integral = self.marginals(points), self.integral
        figures = integral.output(self.squash.undo(mean + sd * scores[:, None]))
        region = self.region.mapped(lambda value: integral.output(self.squash.undo(value)))
        sizes = region.margin(figures) / to_numpy(self.table("log spread", self._tensor(points)).exp())
        if not isinstance(integral, Percentile):
            return sizes
        # A call that only passes or fails tells less.
        chances = ndtr((ndtri(integral.chance) + sizes).clip(-7, 7))
        return (chances - integral.chance) / np.sqrt(chances * (1 - chances))

    def predict(self, points: Tensor) -> Prediction:
        mean, sd, _ = self.with_doubt(points)
        return Prediction(points, mean, sd.square(), points[:, :0], points[:, :0])

    def targets(self, at: Prediction, log_weights: Tensor) -> Targets:
        """They are of designs, for `pairs` to turn into calls."""
        return Targets(self.integral.posterior.model, at, log_weights)

    def pairs(self, designs: Array, rng: np.random.Generator) -> Array:
        """For each design, points of all the inputs, drawn by their share in its doubt.

        A lone design's very risk is wanted, and not only whether that is small enough.
        """
        integral = self.integral
        at_level = isinstance(integral, Percentile) and not integral.conditions.designs.domain.freedom
        return to_numpy(integral.summary(designs, PLANNING.nodes, rng, at_level).pairs)

    def draws(self, points: Array, rng: np.random.Generator, only: Collection[str] = ()) -> Array:
        return super().draws(points, rng)

    def left_out_margins(self, usual: Array) -> tuple[Array, Array, Array]:
        """No site measures a design's figure."""
        return usual[:0], np.empty(0), np.empty(0)

    def z_score_unassumed(self, at: Prediction) -> None:
        return None


def _first_anchors(measure: Measure, sites: Array, n: int, rng: np.random.Generator) -> Array:
    """A cheap design often lies on a face, so some do. A space of few designs has each several times."""
    if measure.listed is not None and len(every := measure.listed[0]) <= 3 * n:
        return np.repeat(every, int(np.clip(2 * n // len(every), 2, 16)), axis=0)
    points = measure.draw(n, rng)
    if measure.has_quantiles:
        unit = (1.25 * sobol(n, measure.domain.dimension, rng) - 0.125).clip(1e-4, 1 - 1e-4)
        wider = measure.from_unit(unit)
        points = np.where(measure.domain.allows(wider)[:, None], wider, points)
    return np.concatenate([points, sites[-n:]])


def _in_doubt(
    emulator: Surrogate, region: Region, measure: Measure, n: int, rng: np.random.Generator
) -> Array:
    points = measure.draw(32 * n, rng)
    mean, sd = to_numpy(torch.stack(emulator.marginals(like(points, emulator.sites))))
    gaps = np.abs(region.margin(mean))
    logs = np.log(sd) + log_ndtr(-gaps / np.hypot(2 * sd, np.quantile(gaps, 0.1)))
    return points[np.argsort(-logs - rng.gumbel(size=len(points)))[:n]]


def _emulator(
    measure: Measure, anchors: Array, values: Array, reference: Tensor, earlier: ReplicatedGP | None
) -> ReplicatedGP:
    warps = list(measure.warps)
    if not measure.domain.freedom:
        warps[0] = Warp.between(anchors[0, 0] - 1, anchors[0, 0] + 1)  # A kernel needs some column.
    sites, layout = like(anchors, reference), Layout(measure.domain.box, warps)
    model = ReplicatedGP(sites, like(values, sites)[:, None], bounds=layout, kernel="matern52", prior=Shared)
    model.patience = ROUGH._replace(afresh=False)
    if earlier is not None:
        model.restore(earlier.saved())
    return model.fit()


def _table(emulator: Surrogate, anchors: Tensor, found: Summary, squash: Squash) -> Table:
    low, middle, high = ((found.figures - squash.centre) / squash.width).asinh()
    sd = torch.maximum(middle - low, high - middle).clamp_min(1e-9) / STRETCH * found.coherence
    slope = 1 / (squash.width * middle.cosh())
    columns = {
        "log sd": sd.log(),
        "common": found.common * slope,
        "missed": (emulator.mean(anchors) - middle).square(),
        "log spread": found.spread.clamp_min(1e-150).log(),
        "centre": found.centre,
    }
    return Table(emulator, anchors, columns)
