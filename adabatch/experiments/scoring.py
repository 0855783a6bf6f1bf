"""Scoring estimated sets on draws from the measure: a batch's at once, or one result's."""

import math
from functools import cached_property

import numpy as np
import torch

from adabatch._checks import Array, BoolArray
from adabatch.core.tensors import like, to_numpy
from adabatch.models.surrogate import Surrogate
from adabatch.problems import Problem
from adabatch.problems.base import SCORING_SEED, Scorer
from adabatch.space.measure import Measure
from adabatch.study.settings import Settings
from adabatch.study.study import Study

_POINTS, _CURVE_POINTS = 2**16, 4096


class Scoring:
    """Against the `known` problem. Without one, only the share of the draws `inside` a set is known."""

    def __init__(self, settings: Settings, known: Problem | None) -> None:
        self._settings, self._known = settings, known
        self.has_truth = known is not None
        if known is not None:
            self.rough = self._scorer(_CURVE_POINTS)  # A faulty truth is refused before any call.

    def _scorer(self, n: int) -> Scorer:
        if self._known is not None:
            return self._known.scorer(n)
        measure: Measure = self._settings.measure
        points = measure.draw(n, np.random.default_rng(SCORING_SEED))
        return Scorer(points, np.full(n, 1 / n), np.zeros(n, dtype=bool))

    @cached_property
    def full(self) -> Scorer:
        return self._scorer(_POINTS)

    def metrics(self, said: BoolArray) -> dict[str, Array]:
        """From `... x n` flags for the `full` scorer's points that are in an estimated set."""
        scorer = self.full
        found = {"error_rate": scorer.error_of(said), "f1": scorer.f1_of(said)} if self.has_truth else {}
        return found | {"inside": scorer.mass_of(said)}

    def curve_errors(self, posterior: Surrogate) -> Array:
        if not self.has_truth:
            return np.full(posterior.batch_shape, math.nan)
        return self.rough.error_of(self._said(posterior, self.rough))

    def error_so_far(self, study: Study) -> float:
        latest = study.loop.planner.search.latest
        return self.rough.error_rate(latest.contains) if self.has_truth and latest else math.nan

    def final_metrics(self, posterior: Surrogate) -> dict[str, Array]:
        return self.metrics(self._said(posterior, self.full))

    @torch.no_grad()
    def _said(self, posterior: Surrogate, scorer: Scorer) -> BoolArray:
        level = self._settings.goals[0].region.edges[0]
        mean = posterior.mean(like(np.asfortranarray(scorer.points), posterior.sites))
        return to_numpy(level.margin(mean) >= 0).astype(bool, copy=False)
