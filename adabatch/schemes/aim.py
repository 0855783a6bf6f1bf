"""Turning a round toward the settings that could meet every limit and beat the pick so far."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from adabatch._checks import Array
from adabatch.question.belief import Belief
from adabatch.question.cost import Cost, OutputCost
from adabatch.question.joint import Joint
from adabatch.question.optimum import Search
from adabatch.question.regions import Level
from adabatch.space.dimension import are_many
from adabatch.space.measure import Measure

# These were set with `FIRST_SEED=0 python -m benchmarks.cheapest`.
# The pick so far lies this many sds inside the set.
_SAFE = 2.5
# Calls also go about the cheapest setting at a z-score between these, which draws seldom reach on a face.
_HOPEFUL = -1.0, 1.0
#: A setting is of use only once it could be tested, so its doubt is counted from this z-score.
TESTABLE = 1.0
_EFFORT = 4
# Draws about it, at distances of between these shares of the inputs' ranges.
_NEARBY, _REACH = 768, (0.003, 0.25)


@dataclass(frozen=True)
class Aim:
    """
    Attributes:
        nearby: Points about the pick and a cheaper hope. In many inputs no draw from the measure comes near.
        gain: From points, what would be saved if each met the limits.
        beats: For a cost that is an output, the belief that it is below the pick's.
    """

    nearby: Array
    gain: Callable[[Array], Array]
    beats: tuple[Belief, ...] = ()

    @classmethod
    def of(
        cls, joint: Joint, measure: Measure, cost: Cost, output: Belief | None, rng: np.random.Generator
    ) -> "Aim | None":
        """`None` while no setting is safe. `output` is the belief of a cost that is one."""

        def costs(points: Array) -> Array:
            if not isinstance(cost, OutputCost):
                return cost(points)
            assert output is not None
            # A lone output keeps its order on the model's scale, where it is smoother.
            mean = output.mean(points)
            return cost.at(points, output.output(mean)) if cost.known else cost.sign * mean

        def cheapest(z_score: float) -> Array:
            search = Search(measure, costs, lambda points: joint.z_score(points) - z_score, effects, rng)
            return search.run(joint.beliefs[0].sites, _EFFORT)[:1]

        effects = partial(joint.effects_beside, output)
        if joint.z_score(pick := cheapest(_SAFE))[0] < _SAFE:
            return None
        centres = [pick, cheapest(rng.uniform(*_HOPEFUL))]
        nearby = np.unique(
            np.concatenate([_nearby(measure, centre, effects, rng) for centre in centres]), axis=0
        )
        best = float(costs(pick)[0])
        if output is None or not isinstance(cost, OutputCost):
            return cls(nearby, lambda points: np.maximum(best - costs(points), 0) * measure.can_set(points))
        if cost.known:
            beats = output.against_each(partial(cost.values_for, cost=best), -cost.sign)
        else:
            beats = output.against(Level(cost.sign * best, -cost.sign))
        return cls(nearby, lambda points: measure.can_set(points) * 1.0, (beats,))


def _nearby(measure: Measure, pick: Array, effects: Callable[[], Array], rng: np.random.Generator) -> Array:
    domain = measure.domain
    if (settings := measure.settings) is not None:
        order = np.argsort(np.square(domain.to_unit(settings) - domain.to_unit(pick)).sum(axis=1))
        ranks = np.exp(rng.uniform(0, np.log(len(order)), _NEARBY)).astype(int) - 1
        return np.unique(settings[order[ranks]], axis=0)
    steps = np.geomspace(*_REACH, _NEARBY)[:, None] * rng.standard_normal((_NEARBY, domain.dimension))
    if are_many(domain.freedom):
        # A step in every input at once would only add cost, so the idle ones move a few at a time.
        steps *= (effects() > 0) | (rng.random(steps.shape) < 2 / domain.freedom)
    nearby = domain.from_unit((domain.to_unit(pick) + steps).clip(0.001, 0.999))
    nearby = np.unique(domain.onto_rules(nearby) if measure.thin else nearby, axis=0)
    return nearby[measure.can_set(nearby)]
