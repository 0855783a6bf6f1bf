"""What a scheme is given, and what it returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.special import log_ndtr

from adabatch._checks import Array, whole
from adabatch._device import like, to_numpy
from adabatch.models.doubt.plateau import plateaus
from adabatch.models.doubt.terms import Marginals
from adabatch.models.surrogate import Prediction, Surrogate
from adabatch.outputs.profile import Kind
from adabatch.outputs.thresholds import Thresholds
from adabatch.question.belief import Belief
from adabatch.question.joint import Crash, Joint, all_hold
from adabatch.question.regions import Level, Region
from adabatch.schemes.aim import Aim
from adabatch.space.measure import Measure
from adabatch.space.spacing import resample

#: Of the initial design.
SITES_PER_INPUT = 10
# A thinned pool keeps so many draws, and all that may be misclassified this often; any other has this chance.
_SURELY_KEPT, _IN_DOUBT, _LEAST_CHANCE = 600, 0.2, 0.04
# With fewer sites, thinning would cost more than it saves.
_FEW_SITES = 150


class Proposal(NamedTuple):
    """The next batch: `q x d` sites, new or old, and `q` counts, which may be zero."""

    sites: Tensor
    counts: Tensor


class Timing(NamedTuple):
    """The last round's calls, and its seconds in the simulator and outside it."""

    calls: int
    simulator: float
    overhead: float


@dataclass(frozen=True)
class Pool:
    """Draws from the measure with the posterior at each. Weights are equal unless the set is rare."""

    prediction: Prediction
    weights: Tensor
    threshold: float

    def log_contour_weights(self) -> Tensor:
        """`log ω`, where `ω = Φ(-|m|/s)` times a draw's weight."""
        depth = Level(self.threshold).depth(self.prediction.mean, self.prediction.sd)
        return log_ndtr(-depth.abs()) + self.weights.log()

    def __getitem__(self, index: Tensor | slice) -> "Pool":
        return Pool(self.prediction[index], self.weights[index], self.threshold)

    def join(self, other: "Pool") -> "Pool":
        return Pool(
            self.prediction.join(other.prediction), torch.cat([self.weights, other.weights]), self.threshold
        )

    def head(self, n: int) -> "Pool":
        return self[:n]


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
        others: The posteriors and the regions of any further quantities.
        outputs: Their kind.
        wanted: The calls that idle workers are waiting for.
        tolerance: The error at which the study stops, if any.
        region: What is asked of the posterior, of which `threshold` and `sign` are the first edge.
        crashes: The models of where the simulator always fails.
        aim: In a study with a cost, where a cheaper setting could lie.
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

    @property
    def joint(self) -> Joint:
        return Joint(
            (Belief(self.model, self.region or Level(self.threshold, self.sign)), *self.others), self.crashes
        )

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
        pool = self._whole_pool(n, thin)
        return pool[self._usable(pool)]

    def _usable(self, pool: Pool) -> Tensor | slice:
        flags = None if self.usable is None else self.usable(pool.prediction.points)
        return flags if flags is not None and flags.any() else slice(None)

    def _whole_pool(self, n: int, thin: bool) -> Pool:
        pool = self._predicted(self.measure.draw(n, self.rng), np.full(n, 1 / n), thin)
        sampler = self.joint.sampler(self.measure, self._read(pool)[1], self.rng, 16, to_numpy(pool.weights))
        return self._predicted(*sampler(n, self.rng), thin) if sampler else pool

    def _predicted(self, points: Array, weights: Array, thin: bool) -> Pool:
        if thin and len(self.model.sites) > _FEW_SITES:
            depth = self.joint.combine([belief.rough_clearance(points) for belief in self.joint.members])
            doubt = special.log_ndtr(-np.abs(depth)) + np.log(weights / weights.mean() + 1e-300)
            enough = min(np.sort(doubt)[-_SURELY_KEPT:][0], math.log(_IN_DOUBT))
            chance = np.exp((doubt - enough).clip(math.log(_LEAST_CHANCE), 0))
            kept = resample(chance, self.rng.random()) > 0
            points, weights = points[kept], (weights / chance)[kept]
        return Pool(self.model.predict(self.tensor(points)), self.tensor(weights), self.threshold)

    def _read(self, pool: Pool) -> tuple[list[Prediction], Array]:
        """The posterior and the depth of each of the joint's members."""
        members = self.joint.members
        predictions = [
            pool.prediction,
            *(belief.model.predict(pool.prediction.points) for belief in members[1:]),
        ]
        pairs = zip(members, predictions, strict=True)
        return predictions, np.array([belief.region.depth(*at.marginals()) for belief, at in pairs])

    def doubts(self, n: int) -> "Doubts":
        """Over a thinned pool of `n` draws. With an aim, each counts by what it could save."""
        pool, joint, count = self._whole_pool(n, thin=True), self.joint, 1 + len(self.others)
        drawn = len(pool.weights)
        if self.aim is not None and len(nearby := self.aim.nearby):
            pool = pool.join(self._predicted(nearby, np.ones(len(nearby)), thin=False))
        predictions, depths = self._read(pool)
        weights, usable, logs = to_numpy(pool.weights).copy(), self._usable(pool), joint.log_doubts(depths)
        chances = special.ndtr(np.multiply.outer([1, -1], joint.combine(depths[:, :drawn], all_hold)))
        smaller = float((chances @ weights[:drawn]).min())
        error = float(np.exp(logs[:count, :drawn]).sum(axis=0) @ weights[:drawn])
        if self.aim is not None:
            weights *= self.aim.gain(to_numpy(pool.prediction.points))
            masses = weights * np.exp(logs).sum(axis=0)
            # The points about the pick weigh as much as all the draws.
            weights[drawn:] *= (masses[:drawn].sum() or 1.0) / (masses[drawn:].sum() + 1e-100)
        logs += np.log(weights + 1e-300)
        return Doubts(
            [at[usable] for at in predictions[:count]],
            list(self.tensor(logs[:count])[:, usable]),
            error,
            smaller,
            pool.prediction.points,
            np.exp(logs[count:]).sum(axis=0),
            weights * self._plateau_doubt(predictions, depths),
            float(np.exp(logs[:count]).sum()),
        )

    def _plateau_doubt(self, predictions: list[Prediction], depths: Array) -> Array:
        """How much likelier each draw is to be misclassified, once plateaus need not be flat."""
        joint, wider = self.joint, depths.copy()
        for index, (belief, at) in enumerate(zip(joint.beliefs, predictions, strict=False)):
            if terms := plateaus(belief.model, Thresholds.of(belief.region)):
                own = Marginals.of(belief.model, Thresholds.of(belief.region), at.points, at.mean, at.sd)
                sd = torch.stack([at.sd, *(term.sd(own) for term in terms)]).norm(dim=0)
                wider[index] = belief.region.depth(*to_numpy(torch.stack([at.mean, sd])))
        before, after = (special.ndtr(-np.abs(joint.combine(part, all_hold))) for part in (depths, wider))
        return np.maximum(after - before, 0)


class Doubts(NamedTuple):
    """Where in a pool the set is in doubt.

    Attributes:
        predictions: Each quantity's posterior at the draws.
        log_weights: For each, the log of the mass that it is expected to misclassify at each draw.
        error: The mass that is expected to be misclassified.
        smaller: The mass of the set or of its complement, whichever is less.
        points: All the draws, also those where the simulator fails.
        at_edges: The mass misclassified at each through doubt about where it fails.
        on_plateaus: That through doubt about whether a link's plateau is flat.
        on_contour: The sum of the weights, to set those two against.
    """

    predictions: list[Prediction]
    log_weights: list[Tensor]
    error: float
    smaller: float
    points: Tensor
    at_edges: Array
    on_plateaus: Array
    on_contour: float


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A rule for the next batch. It neither simulates nor fits, and keeps no state of its own.

    Attributes:
        multiple_of: Rounds each batch to a multiple of this, such as the number of workers.
    """

    multiple_of: int = 1

    #: Whether rounds are so large that the model should be refitted for each.
    refits_every_round: ClassVar[bool] = False
    #: Whether it heeds `Round.outputs` and explores, so that the stop may do so too.
    adapts_to_noise: ClassVar[bool] = False
    #: Whether it heeds `Round.others`.
    plans_jointly: ClassVar[bool] = False
    #: Whether it heeds `Round.aim`, as `Round.doubts` does.
    aims: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check("multiple_of", whole)

    @abstractmethod
    def propose(self, step: Round) -> Proposal:
        """The next batch. Calls past the budget are cut."""

    @property
    def starts_in_stages(self) -> bool:
        """Whether a small first round may precede the rest of the initial design."""
        return False

    def initial_sites(self, dimension: int, budget: int) -> int:
        """The default size of the initial design."""
        return SITES_PER_INPUT * dimension

    def least_sites(self, sites: int, calls: int, budget: int, dimension: int) -> int:
        """The fewest sites that this can end with, from a design of `sites` sites and `calls` calls."""
        return sites

    def batch_size(self, size: float, step: Round) -> int:
        """`size` made a whole multiple, at least one, and cut to the budget."""
        return min(self._rounded(size), step.remaining)

    def _rounded(self, size: float) -> int:
        return self.multiple_of * max(1, math.floor(size / self.multiple_of + 0.5))

    def _check(
        self, name: str, check: Callable[..., Any], *args: Any, optional: bool = False, **limits: Any
    ) -> None:
        """Replace a field by its checked form."""
        if not (optional and getattr(self, name) is None):
            object.__setattr__(self, name, check(getattr(self, name), name, *args, **limits))


def one_site(site: Tensor, count: int) -> Proposal:
    """All of a batch at one `1 x d` site."""
    return Proposal(site, site.new_full((1,), count))
