"""Turning a round toward the settings that could meet every limit and beat the pick so far."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adabatch._checks import Array
from adabatch.question.belief import Belief
from adabatch.question.cost import Cost, OutputCost
from adabatch.question.joint import Joint
from adabatch.question.optimum import cheapest
from adabatch.question.regions import Level
from adabatch.space.measure import Measure

# The pick so far lies this many sds inside the set.
_SAFE = 2.5
_EFFORT = 4
# Draws about it, at distances of between these shares of the inputs' ranges.
_NEARBY, _REACH = 768, (0.003, 0.25)


@dataclass(frozen=True)
class Aim:
    """
    Attributes:
        nearby: Points about the pick. In many inputs no draw from the measure comes near it.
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
            if isinstance(cost, OutputCost):
                assert output is not None
                return cost.sign * output.mean(points)
            return cost(points)

        domain, sites = measure.domain, joint.beliefs[0].sites
        pick = cheapest(measure, costs, lambda points: joint.z_score(points) - _SAFE, sites, rng, _EFFORT)[:1]
        if joint.z_score(pick)[0] < _SAFE:
            return None
        steps = np.geomspace(*_REACH, _NEARBY)[:, None] * rng.standard_normal((_NEARBY, domain.dimension))
        nearby = np.unique(domain.from_unit((domain.to_unit(pick) + steps).clip(0.001, 0.999)), axis=0)
        nearby, best = nearby[domain.allows(nearby)], float(costs(pick)[0])
        if output is None or not isinstance(cost, OutputCost):
            return cls(nearby, lambda points: np.maximum(best - costs(points), 0))
        beats = output.against(Level(cost.sign * best, -cost.sign))
        return cls(nearby, lambda points: np.ones(len(points)), (beats,))
