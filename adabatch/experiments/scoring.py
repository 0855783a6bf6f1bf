"""Scoring estimated sets on draws from the measure: a batch's at once, or one result's."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from adabatch._checks import Array, BoolArray
from adabatch.answers.result import Result
from adabatch.answers.winners import Winners
from adabatch.core.tensors import like, to_numpy
from adabatch.experiments.metrics import OF_THE_SET, Metrics
from adabatch.models.surrogate import Surrogate
from adabatch.problems import Problem
from adabatch.problems.base import SCORING_POINTS, SCORING_SEED, Scorer
from adabatch.study.settings import Settings
from adabatch.study.study import Study

_CURVE_POINTS = 4096


class Scoring:
    """Against the `known` problems: one for all seeds, or one for each seed of a batch.

    With none, only the share of the draws `inside` a set is known.
    """

    def __init__(self, settings: Settings, known: Sequence[Problem], metrics: Metrics) -> None:
        self._settings, self._known, self._metrics = settings, known, metrics
        if known:
            self._rough = self._scorer(_CURVE_POINTS)  # A faulty truth is refused before any call.

    def _scorer(self, n: int) -> Scorer:
        if self._known:
            return Scorer.stacked([problem.scorer(n) for problem in self._known])
        points = self._settings.measure.draw(n, np.random.default_rng(SCORING_SEED))
        return Scorer(points, np.full(n, 1 / n), np.zeros(n, dtype=bool))

    @cached_property
    def _full(self) -> Scorer:
        return self._scorer(SCORING_POINTS)

    def _of_the_set(self, said: BoolArray) -> dict[str, Array]:
        """From `... x n` flags for the full scorer's points that are in an estimated set."""
        scorer = self._full
        found = {"inside": scorer.mass_of(said)}
        if self._known:
            found |= {name: OF_THE_SET[name](scorer, said) for name in self._metrics.of_the_set}
            found["true_volume"] = np.broadcast_to(scorer.mass_of(scorer.inside), said.shape[:-1])
        return found

    def of_result(self, result: Result) -> dict[str, float]:
        """Every metric; none if the result has no set."""
        if not (result.has_model and result.parts) or isinstance(result, Winners):
            return {}
        found = {
            name: float(value) for name, value in self._of_the_set(result.contains(self._full.points)).items()
        }
        return found | (
            self._metrics.of_result(result, self._known[0], found["true_volume"]) if self._known else {}
        )

    def curve_errors(self, posterior: Surrogate) -> Array:
        if not self._known:
            return np.full(posterior.batch_shape, math.nan)
        return self._rough.error_of(self._said(posterior, self._rough))

    def error_so_far(self, study: Study) -> float:
        latest = study.loop.planner.search.latest
        return self._rough.error_rate(latest.contains) if self._known and latest else math.nan

    def final_metrics(self, posterior: Surrogate) -> dict[str, Array]:
        return self._of_the_set(self._said(posterior, self._full))

    @torch.no_grad()
    def _said(self, posterior: Surrogate, scorer: Scorer) -> BoolArray:
        level = self._settings.goals[0].region.edges[0]
        mean = posterior.mean(like(np.asfortranarray(scorer.points), posterior.sites))
        return to_numpy(level.margin(mean) >= 0).astype(bool, copy=False)
