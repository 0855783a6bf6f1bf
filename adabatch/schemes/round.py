"""What a scheme is given."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.pool import Pool, screened
from adabatch.core.posterior import Prediction
from adabatch.core.tensors import like, to_numpy
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.profile import Kind
from adabatch.question.belief import Belief
from adabatch.question.joint import Crash, Joint
from adabatch.question.options import Options
from adabatch.question.posterior import Posterior
from adabatch.question.regions import Level, Region
from adabatch.question.rivals import Rivals
from adabatch.schemes.aim import Aim
from adabatch.schemes.draws import draw_each
from adabatch.space.measure import Measure
from adabatch.space.rare import STAGE_DRAWS
from adabatch.space.spacing import resample

# A thinned pool keeps so many draws, and all that may be misclassified this often; any other has this chance.
_SURELY_KEPT, _IN_DOUBT, _LEAST_CHANCE = 600, 0.2, 0.04
# With fewer sites, thinning would cost more than it saves.
_FEW_SITES = 150
# A round that aims at a pick has the points about that too, so it seeks a rare set with fewer draws.
_AIMED_DRAWS = 512


class Timing(NamedTuple):
    """The last round's calls, and its seconds in the simulator and outside it."""

    calls: int
    simulator: float
    overhead: float


class Survey(NamedTuple):
    """A pool, with the posterior and the `m x n` z-scores of each of the joint's members."""

    pool: Pool
    predictions: list[Prediction]
    z_scores: Array

    def join(self, other: "Survey") -> "Survey":
        pool = self.pool.join(other.pool)
        others = map(Prediction.join, self.predictions[1:], other.predictions[1:])
        return Survey(pool, [pool.prediction, *others], np.hstack([self.z_scores, other.z_scores]))


@dataclass(frozen=True)
class Round:
    """All that a scheme knows when it plans a round.

    Attributes:
        model: The posterior, with the design's `sites` and `counts`.
        threshold: The level, on the posterior's scale. That is the outputs' own unless the model has a link.
        measure: The law of the inputs, and through it the `domain`.
        calls: Spent so far.
        budget: In all.
        rng: This round's randomness.
        state: The scheme's own notes between rounds. It must be JSON, as a journal stores it.
        usable: Flags the `n x d` points that are outside regions where the simulator always fails.
        timing: Of the last round, if it ran in this process.
        sign: 1 if the set lies above the threshold, and -1 if below.
        others: The beliefs about any further estimands.
        outputs: Their kind.
        wanted: The calls that idle workers are waiting for.
        tolerance: The error at which the study stops, if any.
        region: What is asked of the posterior, of which `threshold` and `sign` are the first edge.
        crashes: The models of where the simulator always fails.
        aim: In a study with a cost, where a cheaper setting could lie.
        belief: What the `model` says of its estimand; by default its own posterior.
        designs: With inputs that nobody controls, the same round on the controlled ones, where the set and
            the aim lie. This one is then on all the inputs.
        options: Those whose pairs the beliefs are of, if the question is which wins.
        pooled: How many of the model's sites stand for a large log.
    """

    model: Surrogate
    threshold: float
    measure: Measure
    calls: int
    budget: int
    rng: np.random.Generator
    state: dict[str, Any] = field(default_factory=dict)
    usable: Callable[[Tensor], Tensor] | None = None
    timing: Timing | None = None
    sign: int = 1
    others: tuple[Belief, ...] = ()
    outputs: Kind = Kind.NOISY
    wanted: int = 1
    tolerance: float | None = None
    region: Region | None = None
    crashes: tuple[Crash, ...] = ()
    aim: Aim | None = None
    belief: Belief | None = None
    designs: "Round | None" = None
    options: Options | None = None
    pooled: int = 0

    @cached_property
    def joint(self) -> Joint:
        first = self.belief or Posterior(self.model, self.region or Level(self.threshold, self.sign))
        if self.options:
            return Rivals((first, *self.others), self.crashes, options=self.options)
        return Joint((first, *self.others), self.crashes)

    @property
    def remaining(self) -> int:
        return self.budget - self.calls

    @property
    def dimension(self) -> int:
        return self.measure.domain.freedom

    @property
    def search_bounds(self) -> Tensor | None:
        """The `2 x d` box for a gradient search, or `None` where moving a draw would ignore the measure."""
        return self.tensor(self.measure.domain.box) if self.measure.uniform else None

    def tensor(self, values: Any) -> Tensor:
        """`values` as float64 on the model's device."""
        return like(values, self.model.sites)

    def pool(self, n: int, thin: bool = False) -> Pool:
        """About `n` fresh draws from the measure, without those where the simulator always fails.

        Args:
            thin: Keep only a few of the draws whose side is settled, and weight those up.
        """
        pool = self.survey(n, thin).pool
        return pool[self.usable_of(pool)]

    def candidates(self, n: int, screen: bool) -> Pool:
        """A `pool` that may be screened. It is not if some of it would be lost to crashes."""
        if not screen or self.usable is not None:
            return self.pool(n)
        points = draw_each(self.measure, n, [self.rng], self.model.sites)[0]
        return self._focused(screened(self.model, points, self.threshold), n, thin=False).pool

    def usable_of(self, pool: Pool) -> Tensor | slice:
        flags = None if self.usable is None else self.usable(pool.prediction.points)
        return flags if flags is not None and flags.any() else slice(None)

    def survey(self, n: int, thin: bool) -> Survey:
        """Of about `n` draws, also where the simulator always fails."""
        return self._focused(self.pool_at(self.measure.draw(n, self.rng), np.full(n, 1 / n), thin), n, thin)

    def _focused(self, pool: Pool, n: int, thin: bool) -> Survey:
        """Of these plain draws or, if they show that the set is rare, of `n` that crowd into it."""
        plain = self.read(pool)
        draws = _AIMED_DRAWS if self.aim else STAGE_DRAWS
        sampler = self.joint.sampler(
            self.measure, plain.z_scores, self.rng, 16, to_numpy(pool.weights), draws
        )
        return self.read(self.pool_at(*sampler(n, self.rng), thin)) if sampler else plain

    def pool_at(self, points: Array, weights: Array, thin: bool = False) -> Pool:
        if thin and len(self.model.sites) > _FEW_SITES:
            z_score = self.joint.combine([belief.rough_z_score(points) for belief in self.joint.members])
            doubt = special.log_ndtr(-np.abs(z_score)) + np.log(weights / weights.mean() + 1e-300)
            enough = min(np.sort(doubt)[-_SURELY_KEPT:][0], math.log(_IN_DOUBT))
            chance = np.exp((doubt - enough).clip(math.log(_LEAST_CHANCE), 0))
            kept = resample(chance, self.rng.random()) > 0
            points, weights = points[kept], (weights / chance)[kept]
        return Pool(self.joint.beliefs[0].predict(self.tensor(points)), self.tensor(weights), self.threshold)

    def read(self, pool: Pool) -> Survey:
        members = self.joint.members
        predictions = [
            pool.prediction,
            *(belief.predict(pool.prediction.points) for belief in members[1:]),
        ]
        pairs = zip(members, predictions, strict=True)
        return Survey(pool, predictions, np.array([belief.z_score_of(at) for belief, at in pairs]))
