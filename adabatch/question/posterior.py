"""The belief that a fitted model gives of its own column."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp
from torch import Tensor

from adabatch import _progress
from adabatch._checks import Array, BoolArray
from adabatch.core.posterior import Prediction
from adabatch.core.tensors import like, to_numpy
from adabatch.design import locate
from adabatch.models.correction import LEFT_OVER, Correction
from adabatch.models.doubt.error_model import ErrorModel, assumptions
from adabatch.models.doubt.left_out import LeftOut, left_out
from adabatch.models.doubt.loud import Loud, loud_parts
from adabatch.models.doubt.plateau import Plateau
from adabatch.models.doubt.pockets import Pockets
from adabatch.models.doubt.rough import Rough
from adabatch.models.doubt.terms import CHANCES, Marginals, ModelTerm, Offset
from adabatch.models.relevance import Relevance
from adabatch.models.sketch import Sketch
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.thresholds import Thresholds
from adabatch.question.belief import DRAWS, Belief, Targets
from adabatch.question.regions import Level, Region

_CHUNK = 2**14
# Screening probes so many points. It keeps all within so many times the gap of any probe in doubt, or of that
# of this rank, and is not worth it if those are over this share.
_PROBES, _MARGIN, _NEAREST, _MOST_KEPT = 512, 1.25, 8, 0.7
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)

Map = Callable[[Any], Any]


def moments_over_normal(values_at: Callable[[Array], Array]) -> Array:
    """The `n` means and sds of a function from `m` standard normal scores to `m x n` values."""
    values, weights = values_at(_NODES), _WEIGHTS / _WEIGHTS.sum()
    mean = weights @ values
    return np.array([mean, np.sqrt(weights @ (values - mean) ** 2)])


def _finite(z_scores: Array) -> Array:
    """A region may give the normal score of a chance that has rounded to 0 or 1."""
    return np.nan_to_num(z_scores, nan=np.nan, posinf=40.0, neginf=-40.0)


@dataclass(frozen=True)
class Posterior(Belief):
    """The model's own, on its latent scale. Schemes plan on this.

    Attributes:
        extremes: The least and the greatest value of the column so far.
        maps: From the column's mean to the estimand and back, unless the two are the same.
        levels: From points to values of the estimand. Means are then measured from those.
    """

    model: Surrogate
    region: Region
    extremes: tuple[float, float] = (-np.inf, np.inf)
    maps: tuple[Map, Map] | None = None
    levels: Map | None = None

    def through(self, forth: Map, back: Map) -> Self:
        """The belief about a rising function of what this one is about."""
        if self.maps is None:
            return replace(self, maps=(forth, back))
        inner, undo = self.maps
        return replace(self, maps=(lambda mean: forth(inner(mean)), lambda value: undo(back(value))))

    def against(self, region: Region) -> Self:
        return replace(self, region=region)

    def against_each(self, levels: Map, sign: int) -> Self:
        return replace(self, region=Level(0.0, sign), levels=levels)

    def _relative(self, points: Array, mean: Array) -> Array:
        return mean if self.levels is None else mean - self.latent(self.levels(points))

    def z_score_of(self, at: Prediction) -> Array:
        mean, sd = at.marginals()
        return self.region.depth(self._relative(to_numpy(at.points), mean) if self.levels else mean, sd)

    @cached_property
    def sites(self) -> Array:
        return to_numpy(self.model.sites)

    @property
    def scale(self) -> float:
        return self.model.scaling.scale

    @cached_property
    def relevance(self) -> Relevance:
        return Relevance(self.model)

    @cached_property
    def left_out(self) -> LeftOut:
        return left_out(self.model)

    @cached_property
    @torch.no_grad()
    def site_means(self) -> Array:
        """The fit of what each site's outputs measure."""
        return to_numpy(self.model.site_means())

    @cached_property
    def error_model(self) -> ErrorModel:
        return ErrorModel((ModelTerm(0.0, self.model),))

    def output(self, latent: Any) -> Any:
        mean = self.model.output(latent)
        return self.maps[0](mean) if self.maps else mean

    def latent(self, value: Any) -> Any:
        return self.model.latent(self.maps[1](value) if self.maps else value)

    def _tensor(self, points: Array) -> Tensor:
        return like(points, self.model.sites)

    def _with_errors(self, points: Tensor, mean: Tensor, sd: Tensor) -> Marginals:
        return Marginals.of(self.model, Thresholds.of(self.region), points, mean, sd)

    def _own_marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.model.marginals(points)

    def _own(self, points: Array | Tensor) -> Marginals:
        tensor = like(points, self.model.sites)
        return self._with_errors(tensor, *self._own_marginals(tensor))

    def mean_on_device(self, points: Tensor) -> Tensor:
        return self.model.mean(points)

    @torch.no_grad()
    def mean(self, points: Array) -> Array:
        return self._relative(points, to_numpy(self.mean_on_device(self._tensor(points))))

    @torch.no_grad()
    def marginals(self, points: Array) -> Array:
        mean, sd = to_numpy(torch.stack(self.model.marginals(self._tensor(points))))
        return np.array([self._relative(points, mean), sd])

    def mean_and_z_score(self, points: Array) -> tuple[Array, Array]:
        mean, sd = self.marginals(points)
        return mean, _finite(self.region.depth(mean, sd))

    @torch.no_grad()
    def rough_z_score(self, points: Array) -> Array:
        mean, sd = to_numpy(torch.stack(self.model.rough_marginals(self._tensor(points))))
        return self.region.margin(self._relative(points, mean)) / sd

    @torch.no_grad()
    def draws(self, points: Array, rng: np.random.Generator, only: Collection[str] = ()) -> Array:
        errors = ErrorModel(tuple(term for term in self.error_model.terms if not only or term.name in only))
        at = self._own(points)
        return to_numpy(errors.deviations(at, DRAWS, rng).add_(at.mean))

    def with_doubt(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The means, the sds by the whole account of the doubt, and the model's own sds."""
        found = []
        for at in map(self._own, points.split(_CHUNK)):
            found.append(torch.stack([at.mean, self.error_model.whole_sd(at), at.sd]))
        mean, sd, own = torch.cat(found, 1)
        return mean, sd, own

    def scores(self, points: Array, count: int, rng: np.random.Generator) -> Tensor:
        """`count x n` joint deviations from the mean, in sds."""
        at = self._own(points)
        return self.error_model.deviations(at, 2 * count, rng)[:count] / self.error_model.whole_sd(at)

    @torch.no_grad()
    def moments(self, points: Array) -> Array:
        model, found = self.model, []
        for at in map(self._own, np.array_split(points, 1 + len(points) // (_CHUNK // 2))):
            moments = model.output_moments(at.mean, at.sd)[0], self.error_model.output_sd(model, at)
            found.append(torch.stack(moments))
        own = to_numpy(torch.cat(found, 1))
        if (maps := self.maps) is None:
            return own
        return moments_over_normal(lambda scores: maps[0](own[0] + own[1] * scores[:, None]))

    @torch.no_grad()
    def effect_sizes(self, points: Array, scores: Array) -> Array:
        model, (mean, sd) = self.model, self.marginals(points)
        noise = to_numpy(model.in_outputs().noise_variance(self._tensor(points)))
        margins = self.region.mapped(model.output).margin(model.output(mean + sd * scores[:, None]))
        return margins / (np.sqrt(noise) + 1e-150)

    def predict(self, points: Tensor) -> Prediction:
        _progress.step()
        return self.model.predict(points)

    def targets(self, at: Prediction, log_weights: Tensor) -> Targets:
        return Targets(self.model, at, log_weights)

    def z_score_unassumed(self, at: Prediction) -> Array | None:
        if self.levels or not (terms := assumptions(self.model, Thresholds.of(self.region))):
            return None
        own = self._with_errors(at.points, at.mean, at.sd)
        sd = torch.stack([at.sd, *(term.sd(own) for term in terms)]).norm(dim=0)
        return self.region.depth(*to_numpy(torch.stack([at.mean, sd])))


@dataclass(frozen=True)
class CalibratedPosterior(Posterior):
    """The same mean, except in a loud part or a pocket, with the whole account of the doubt.

    Every answer rests on this.

    Attributes:
        sketch: Stands in for the model's own marginals.
        offset: The sd of an error that all points share, such as a correction may have left, on the
            posterior's scale.
        pockets: Where a log's rows overrule the fit.
    """

    sketch: Sketch | None = None
    offset: float = 0.0
    pockets: Pockets | None = None

    @cached_property
    @torch.no_grad()
    def error_model(self) -> ErrorModel:
        found = ErrorModel.of(self.model, self.left_out, Thresholds.of(self.region))
        added = [Offset(0.0, self.offset) if self.offset else None, self.pockets]
        return ErrorModel((*found.terms, *filter(None, added)))

    def corrected(self, correction: Correction) -> Self:
        """The limits stay where they are in the outputs' units, so they move on the posterior's scale."""
        region = self.region.mapped(lambda level: self.latent(correction.back(self.output(level))))
        moved = np.abs(np.subtract(Thresholds.of(region), Thresholds.of(self.region))).max()
        found = self.through(correction.forth, correction.back)
        found = replace(found, region=region, offset=float(np.hypot(LEFT_OVER * moved, self.offset)))
        vars(found).update(left_out=self.left_out, relevance=self.relevance)
        return found

    def sketched(self, sketch: Sketch) -> Self:
        quick = replace(self, sketch=sketch)
        vars(quick).update(error_model=self.error_model, left_out=self.left_out, relevance=self.relevance)
        return quick

    def _own_marginals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, sd = (self.sketch or self.model).marginals(points)
        return self._shifted(points, mean), sd

    @cached_property
    @torch.no_grad()
    def _loud(self) -> list[Loud]:
        return loud_parts(self.model)

    def _shifted(self, points: Tensor, mean: Tensor) -> Tensor:
        return sum((part.shift(points) for part in filter(None, [*self._loud, self.pockets])), mean)

    def mean_on_device(self, points: Tensor) -> Tensor:
        return self._shifted(points, self.model.mean(points))

    def within_a_tooth(self, points: Array) -> BoolArray:
        tallest = sum(term.tallest_tooth for term in self.error_model.terms if isinstance(term, Rough))
        if not tallest:
            return super().within_a_tooth(points)
        return (np.abs(self.region.margin(self.mean(points))) < tallest) & (locate(self.sites, points) < 0)

    @torch.no_grad()
    def _mixture(self, points: Array) -> tuple[Array, Array]:
        """The `n` means, and a row of sds for each Gaussian of the mixture."""
        chunks = map(self._own, np.array_split(points, 1 + len(points) // _CHUNK))
        found = to_numpy(
            torch.cat([torch.cat([at.mean[None], self.error_model.sds(at)]) for at in chunks], 1)
        )
        return self._relative(points, found[0]), found[1:]

    def marginals(self, points: Array) -> Array:
        mean, sds = self._mixture(points)
        return np.array([mean, np.sqrt(CHANCES @ sds**2)])

    def mean_and_z_score(self, points: Array) -> tuple[Array, Array]:
        mean, sds = self._mixture(points)
        z_scores = _finite(self.region.depth(mean, sds))
        # Summing the chances of the less likely side keeps their precision.
        side = np.where(z_scores[-1] > 0, -1, 1)
        logs = log_ndtr(side * z_scores)
        top = logs.max(axis=0)
        return mean, side * ndtri_exp(np.minimum(top + np.log(CHANCES @ np.exp(logs - top)), -1e-300))

    @torch.no_grad()
    def interval(self, point: Array, level: float) -> list[float]:
        """The estimand at one point: its median, and the ends of a credible interval."""
        mean, sds = self._mixture(point[None])
        tail = 0.5 - level / 2
        reach = sds.min() * brentq(
            lambda t: CHANCES @ ndtr(-t * sds.min() / sds[:, 0]) - tail, 0, 40 * sds.max() / sds.min()
        )
        latent = mean + reach * np.array([0, -1, 1])
        if not (flats := [term for term in self.error_model.terms if isinstance(term, Plateau)]):
            return list(map(float, self.output(latent)))
        # A link takes a whole range of latent values to its plateau, whose own error lies outside the link.
        at, (middle, low, high) = self._own(point[None]), self.model.output(latent)
        flat = -ndtri(tail) * np.linalg.norm([float(term.output_sd(at)) for term in flats])
        low = max(middle - np.hypot(middle - low, flat), min(low, self.extremes[0]))
        high = min(middle + np.hypot(high - middle, flat), max(high, self.extremes[1]))
        means = np.array([middle, low, high])
        return list(map(float, self.maps[0](means) if self.maps else means))

    def screened(self, points: Array, sure: float) -> tuple[Array, Array]:
        """An sd costs many times what a mean does, and probes show how far from the contour it can matter.

        They could miss a loud part or a pocket, whose doubt is its own.
        """
        if len(points) < 4 * _PROBES or self._loud or self.pockets:
            return self.mean_and_z_score(points)
        mean, z_scores = self.mean_and_z_score(
            points[np.random.default_rng(0).integers(len(points), size=_PROBES)]
        )
        gaps = np.abs(self.region.margin(mean))
        reach = _MARGIN * gaps.max(where=np.abs(z_scores) < sure, initial=np.sort(gaps)[_NEAREST])
        if not reach > 0 or np.mean(gaps <= reach) > _MOST_KEPT:
            return self.mean_and_z_score(points)
        margins = self.region.margin(mean := self.mean(points))
        z_scores = margins * (sure / reach)
        near = np.abs(margins) <= reach
        z_scores[near] = self.mean_and_z_score(points[near])[1]
        return mean, z_scores
