"""One estimand's final model, with what the answers and the checks need beside it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.tensors import like, to_numpy
from adabatch.models import SiteGP
from adabatch.models.correction import Correction
from adabatch.models.likelihoods.presence import Presence
from adabatch.models.selection.contest import Build
from adabatch.models.sketch import Sketch
from adabatch.outputs.failures import Failures
from adabatch.outputs.thresholds import Thresholds
from adabatch.question.belief import Belief
from adabatch.question.estimands.chance import Chance
from adabatch.question.limits import Goal
from adabatch.question.posterior import CalibratedPosterior
from adabatch.question.regions import Level, Region
from adabatch.records.views import Snapshot


class Finding(NamedTuple):
    """In words, with the sd of the error that it may give the column's mean near the contour."""

    words: str
    error: float


@dataclass(frozen=True)
class Fitted:
    """Answers go through its `belief`. The check is of the fit, so it reads the column's `posterior`.

    For the mean of one output in a small design, those two and `quick` are the same object.

    Attributes:
        told: The column.
        chosen: Whether the model was chosen from the data, and not named by the user.
        sample_inputs: Gives points from the measure.
        over_conditions: The belief about designs, if the model has inputs that nobody controls too.
        denominator: Of a ratio: its fit, or the one value that it has had.
        from_large_log: Whether the column's sites stand for a large log.
        correction: Of a fit to that log's cells, by its rows.
        findings: What the calls show to be wrong with the fit. The posterior allows for them.
    """

    goal: Goal
    model: SiteGP
    posterior: CalibratedPosterior
    told: Snapshot
    failures: Failures
    noise: Presence
    build: Build
    chosen: bool
    sample_inputs: Callable[[], Array]
    over_conditions: Belief | None = None
    denominator: "Fitted | float | None" = None
    from_large_log: bool = False
    correction: Correction | None = None
    findings: tuple[Finding, ...] = ()

    @cached_property
    def _corrected(self) -> CalibratedPosterior:
        return self.posterior.corrected(self.correction) if self.correction else self.posterior

    @cached_property
    def belief(self) -> Belief:
        return self.over_conditions or self.goal.estimand.belief(self._corrected)

    @cached_property
    def quick(self) -> Belief:
        """The belief for integrals and pictures, which need it at very many points."""
        if self.over_conditions:
            return self.belief
        levels = [edge.threshold for edge in self._corrected.region.edges]

        def distance(mean: Tensor) -> Tensor:
            return (mean[:, None] - like(levels, mean)).abs().amin(1)

        sketched = self._sketched(distance)
        return self.goal.estimand.belief(sketched) if sketched else self.belief

    @property
    def for_nodes(self) -> CalibratedPosterior:
        """The posterior for integrals over the conditions, to which a node at any level may matter."""
        return self._sketched(torch.zeros_like) or self._corrected

    def _sketched(self, distance: Callable[[Tensor], Tensor]) -> CalibratedPosterior | None:
        sketch = Sketch.of(self.posterior.model, self.sample_inputs, distance)
        return self._corrected.sketched(sketch) if sketch else None

    def in_units(self, points: Array, values: Array) -> Array:
        """What the belief gives at `n` points, as the estimand. The two differ for a ratio."""
        if self.denominator is None or self.goal.source is None:
            return values
        ratios = self.goal.source.ratio(values, self._denominators(points)[0])
        return ratios.clip(0, 1) if isinstance(self.goal.estimand, Chance) else ratios

    def interval(self, point: Array, level: float = 0.95) -> list[float]:
        """The estimand at one point, and the ends of its interval."""
        assert isinstance(self.belief, CalibratedPosterior)
        return self.in_units(point[None], np.array(self.belief.interval(point, level))).tolist()

    def _denominators(self, points: Array) -> Array:
        """Their means and sds. A fit may dip to zero or below, where the calls do not."""
        if not isinstance(below := self.denominator, Fitted):
            return np.array([[below], [0.0]])
        (mean, sd), seen = below.belief.moments(points), below.told.design.means
        return np.array([np.maximum(mean, seen[seen > 0].min(initial=np.inf) / 2), sd])

    def moments(self, points: Array) -> Array:
        """The estimand's means and sds."""
        mean, sd = self.belief.moments(points)
        if self.denominator is None:
            return np.array([mean, sd])
        (below, its_sd), gap = self._denominators(points), self.region.margin(mean)
        return np.array([self.in_units(points, mean), np.hypot(sd, gap * its_sd / below) / below])

    def reversed(self) -> "Fitted":
        """The same fit, of which the other side of its one level is asked."""

        def turned(region: Region) -> Level:
            return Level(region.edges[0].threshold, -region.edges[0].sign)

        posterior = self.posterior.against(turned(self.posterior.region))
        vars(posterior).update(error_model=self.posterior.error_model, left_out=self.posterior.left_out)
        over = self.over_conditions and self.over_conditions.against(turned(self.over_conditions.region))
        return replace(
            self,
            goal=replace(self.goal, region=turned(self.goal.region)),
            posterior=posterior,
            over_conditions=over,
        )

    @cached_property
    def region(self) -> Region:
        """In the estimand's units."""
        return self.goal.region if self.goal.thresholds else self.belief.region.mapped(self.belief.output)

    @cached_property
    def column_region(self) -> Region:
        return self.goal.estimand.column_region(self.region)

    @property
    def thresholds(self) -> Thresholds:
        """On the column's scale."""
        return Thresholds.of(self.column_region)

    @property
    def exact(self) -> bool:
        return self.noise.exact

    @cached_property
    @torch.no_grad()
    def noise_sds(self) -> Array:
        """Of one value of the column at each site, by the model."""
        return np.sqrt(to_numpy(self.model.noise_variance(like(self.told.design.sites, self.model.bounds))))
