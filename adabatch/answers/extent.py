"""The smallest box that holds the whole set.

It is the box of all points that lie no deeper outside than some z-score, which grows until joint draws seldom
put any other point in the set.
"""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri

from adabatch._checks import Array
from adabatch.answers.integrals import Integrals
from adabatch.answers.ranges import Boxes, by_name
from adabatch.question.optimum import evolve
from adabatch.space.measure import sobol

_STEP, _STEPS = 0.4, 8
_GENERATIONS, _JOINT_POINTS, _FACE_POINTS = 8, 1000, 2048


def extent(integrals: Integrals, level: float, rng: np.random.Generator) -> dict[str, Any] | None:
    joint, measure, domain = integrals.joint, integrals.measure, integrals.measure.domain
    points, z_scores = integrals.points, integrals.z_score
    searched = measure.listed is None and measure.settings is None

    def settings(unit: Array) -> Array:
        found = domain.from_unit(unit)
        return domain.onto_rules(found) if measure.thin else found

    def z_score(points: Array) -> Array:
        return np.where(domain.allows(points), joint.z_score(points), -1e3).clip(-1e3)

    def add(new: Array) -> None:
        nonlocal points, z_scores
        points, z_scores = np.concatenate([points, new]), np.append(z_scores, z_score(new))

    def reach(index: int, side: int, least: float) -> None:
        """Look for the farthest point that is likely enough, along one input."""

        def loss(unit: Array) -> Array:
            short = least - z_score(found := settings(unit))
            return np.where(short > 0, 2 + short, -side * domain.to_unit(found)[:, index])

        ranks = np.where(z_scores < least, 1e300 - z_scores * 1e290, -side * points[:, index])
        starts = domain.to_unit(points[np.argsort(ranks)[: 4 * _JOINT_POINTS : 40]]).clip(0, 1)
        if (tip := starts[:1].copy())[0, index] != (side > 0):
            tip[0, index] = side > 0
            generations = _GENERATIONS * (1 + min(int(joint.active.sum()), 12))
            starts = np.concatenate([tip, starts])
            add(settings(tip if loss(tip)[0] < 2 else evolve(loss, starts, generations, rng)))

    if searched:  # A set's tips often lie on the faces, where no draw does.
        add(settings(((sobol(_FACE_POINTS, domain.dimension, rng) - 0.5) * 1.6 + 0.5).clip(0, 1)))
    ordered = [i for i, entry in enumerate(domain.inputs) if not entry.warp.levels]
    for least in -ndtri(0.5 + level / 2) - _STEP * np.arange(_STEPS):
        for index in ordered if searched else ():
            reach(index, -1, least)
            reach(index, 1, least)
        if not len(likely := points[z_scores >= least]):
            return None
        low, high = likely.min(axis=0), likely.max(axis=0)
        chosen = {
            i: np.isin(np.arange(entry.size), likely[:, i])[None]
            for i, entry in enumerate(domain.inputs)
            if entry.warp.levels > 1
        }
        outside = ((points < low) | (points > high)).any(axis=1)
        for i, flags in chosen.items():
            outside |= ~flags[0, points[:, i].astype(int)]
        others = np.flatnonzero(outside & (z_scores > least - 3))
        others = others[
            np.argsort(-log_ndtr(z_scores[others]) - rng.gumbel(size=len(others)))[:_JOINT_POINTS]
        ]
        if not len(others) or joint.inside_draws(points[others], rng).any(axis=1).mean() <= 1 - level:
            break
    # The ends are rounded outward, to digits that can be written down.
    margin = 2e-4 * np.array([entry.size == np.inf for entry in domain.inputs])
    low, high = domain.typed((domain.to_unit(np.array([low, high])) + np.outer([-1, 1], margin)).clip(0, 1))
    return by_name(Boxes(low[None], high[None], chosen), measure)
