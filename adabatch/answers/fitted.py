"""One estimand's final model, with what the answers and the checks need beside it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from adabatch._checks import Array
from adabatch._device import like, to_numpy
from adabatch.models import SiteGP
from adabatch.models.likelihoods.presence import Presence
from adabatch.models.selection.contest import Build, Contest
from adabatch.models.sketch import Sketch
from adabatch.outputs.failures import Failures
from adabatch.outputs.thresholds import Thresholds
from adabatch.question.belief import Belief
from adabatch.question.limits import Goal
from adabatch.question.posterior import HonestPosterior
from adabatch.question.regions import Region
from adabatch.records.views import Snapshot


@dataclass(frozen=True)
class Fitted:
    """Answers go through its `belief`. The check is of the fit, so it reads the column's `posterior`.

    Attributes:
        told: The column.
        choice: The contest that picked the model; `None` if the user named it.
        draws: Gives points from the measure.
        over: The belief about designs, if the model has inputs that nobody controls too.
    """

    goal: Goal
    model: SiteGP
    posterior: HonestPosterior
    told: Snapshot
    failures: Failures
    noise: Presence
    build: Build
    choice: Contest | None
    draws: Callable[[], Array]
    over: Belief | None = None

    @cached_property
    def belief(self) -> Belief:
        return self.over or self.goal.estimand.belief(self.posterior)

    @cached_property
    def quick(self) -> Belief:
        """The belief for integrals and pictures, which need it at very many points."""
        posterior = self.posterior
        if self.over or len(subset := self.model.subset()) == len(posterior.sites):
            return self.belief

        def distance(mean: Array, sd: Array) -> Array:
            return abs(posterior.region.margin(mean) / sd)

        return self.goal.estimand.belief(
            posterior.sketched(Sketch.of(posterior.model, subset, self.draws(), distance))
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

    @cached_property
    def contest(self) -> Contest:
        return self.choice or Contest.hold(self.build)
