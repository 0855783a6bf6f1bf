"""Why not a cheaper setting."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from adabatch._checks import Array
from adabatch.answers.analysis import Analysis
from adabatch.answers.pick import Pick, Picker, setting_at
from adabatch.question.cost import Cost
from adabatch.question.joint import bearing_on

# The k-th saves at least k² times this share of the pick's gap to its bound, so the fifth lies past it.
_FIRST_SAVING = 0.05
# That gap counts as no less than this share of the sd of all settings' costs.
_LEAST_GAP = 0.02
# A runner-up lies where the model is luckiest, so its 95% interval is the model's of this level. Set with
# `FIRST_SEED=0 python -m benchmarks.defence`.
_LEVEL = 0.99
_RUNS = "the simulator runs"


class Miss(NamedTuple):
    """A limit in words, and the model's estimate of what it limits, with a 95% interval."""

    limit: str
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class RunnerUp:
    """A setting that is cheaper than the pick.

    Attributes:
        probability: That it meets every limit, by the model.
        misses: The limit that it most likely breaks.
    """

    setting: dict[str, Any]
    cost: float
    probability: float
    misses: Miss


def runners_up(result: Analysis, cost: Cost, pick: Pick, n: int) -> list[RunnerUp]:
    """For ever larger savings, the setting that is likeliest to meet the limits."""
    assert pick.cost is not None
    assert pick.bound is not None
    picker, found = Picker(result, cost), []
    spread = float(picker.costs(result.measure.draw(256, np.random.default_rng(0))).std())
    gap = max(pick.cost - pick.bound, _LEAST_GAP * spread)
    # The fresh calls and the model differ a little on a cost that is an output.
    start = last = min(pick.cost, float(picker.costs(pick.point[None])[0]))
    for rank in range(1, n + 1) if gap > 0 else ():
        ceiling = min(start - _FIRST_SAVING * gap * rank**2, last - _FIRST_SAVING * gap)
        point = picker.safest(ceiling, gap, pick.point)
        if point is None:
            # Nothing saves so much, but something may save less.
            point = picker.safest(last - _FIRST_SAVING * gap, gap, pick.point)
        if point is None:
            break
        last, chance = float(picker.costs(point[None])[0]), float(ndtr(result.z_score(point[None])[0]))
        found.append(RunnerUp(setting_at(result, point), last, chance, _likeliest_miss(result, point)))
    return found


def _likeliest_miss(result: Analysis, point: Array) -> Miss:
    joint, points = result.joint, point[None]
    failing = [crash for crash in joint.crashes if crash.belief.contains(points)[0]]
    if any(crash.estimand is None and not crash.holds for crash in failing):
        return Miss(_RUNS, np.nan, np.nan, np.nan)
    misses = []
    for index, part in enumerate(result.parts):
        z_score, figures = part.belief.mean_and_z_score(points)[1][0], None
        # Where an output is always infinite, or ties with its limit, its fit has no say.
        for crash in bearing_on(failing, index):
            z_score, figures = np.inf if crash.holds else -np.inf, [crash.output] * 3
        misses.append((z_score, index, figures))
    _, index, figures = min(misses)
    part = result.parts[index]
    figures = figures or part.interval(point, _LEVEL)
    edge = min(part.region.edges, key=lambda edge: edge.margin(figures[0]))
    return Miss(edge.in_words(part.goal.estimand.name), *figures)
