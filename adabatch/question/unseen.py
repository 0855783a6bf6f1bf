"""How much a part of the set could weigh that lies beyond all the sites."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from adabatch._checks import Array, BoolArray
from adabatch.design import locate
from adabatch.question.belief import Belief
from adabatch.question.joint import Joint
from adabatch.space.dimension import are_many
from adabatch.space.measure import Measure, sobol
from adabatch.space.rare import RARE_MASS

_DIRECTIONS = 512
# These were set on the systems of `benchmarks/kinds.py`, seeds 0 to 39.
# Scouts and the check let an unseen part weigh more than they take it to in this share of the directions.
_RISK = 0.1
# A site is explained if the others miss it by less than this share of the usual margin.
_EXPLAINED = 0.1
# A site is a surprise if the others miss it by this many sds, and by this share of the usual margin.
_SURPRISE_SDS, _SURPRISE_MARGIN = 3.0, 0.5


class Reach(NamedTuple):
    """How far the sites go in some unit `directions` of the inputs' normal scores.

    It is infinite where they reach the set's smaller side or an infeasible point, as nothing lies beyond.
    """

    directions: Array
    distances: Array


def tailed_inputs(measure: Measure) -> BoolArray:
    return np.array([law is not None and law.atoms is None and measure.has_quantiles for law in measure.laws])


def reach(joint: Joint, measure: Measure, rng: np.random.Generator, without: Array | None = None) -> Reach:
    tailed = tailed_inputs(measure)
    seen = joint.beliefs[0], *(crash.belief for crash in joint.crashes)
    sites = np.concatenate([belief.sites for belief in seen])
    sites = sites if without is None else sites[locate(without, sites) < 0]
    scores = ndtri(measure.to_unit(sites).clip(1e-15, 1 - 1e-15)) * tailed
    directions = ndtri(sobol(_DIRECTIONS, len(tailed), rng)) * tailed
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    distances = (scores @ directions.T).max(axis=0, initial=0)
    edges = measure.from_unit(ndtr(directions * distances[:, None]).clip(1e-15, 1 - 1e-15))
    usual = joint.contains(measure.draw(256, rng)).mean() > 0.5
    open_ = (joint.contains(edges) == usual) & measure.domain.allows(edges)
    return Reach(directions, np.where(open_, distances, np.inf))


def unseen_masses(joint: Joint, measure: Measure, smaller: float = 1.0) -> Array:
    """For each direction in the inputs' normal scores, the mass of the half-space that holds no site and is
    not on the set's smaller side already. A failure mode is such a half-space, to first order.

    If the `smaller` side is rare, a site on it rules out none unless the others explain it, as it may lie in
    one that the fit has only dented. Without laws there is none.
    """
    if not tailed_inputs(measure).any():
        return np.zeros(1)
    doubtful = [joint.beliefs[0].sites[:0]]
    for belief in joint.beliefs if smaller < RARE_MASS else ():
        sites, seen, predicted = belief.left_out_margins(_usual_inputs(measure))
        doubtful.append(sites[_unexplained(seen, predicted)])
    return ndtr(-reach(joint, measure, np.random.default_rng(0), np.concatenate(doubtful)).distances)


def unseen_mass(joint: Joint, measure: Measure) -> float:
    """One of the larger `unseen_masses`, for scouts and the check."""
    return float(np.quantile(unseen_masses(joint, measure), 1 - _RISK))


def surprises(belief: Belief, measure: Measure, smaller: float) -> tuple[Array, BoolArray]:
    """The sites of noise-free outputs that the others miss grossly, and whether toward the smaller side.

    In many inputs a few such sites may be all that shows of a failure mode. A fit passes through them with
    dents of no mass, and stays sure of the rest. There are none unless the `smaller` side is rare, or the
    fit has facets.
    """
    tailed, faceted = tailed_inputs(measure), belief.relevance.model.prior.has_facets
    if (smaller >= RARE_MASS and not faceted) or not are_many(int(tailed.sum())):
        return belief.sites[:0], tailed[:0]
    sites, seen, predicted = belief.left_out_margins(_usual_inputs(measure))
    gross = (np.abs(belief.left_out.scores) > _SURPRISE_SDS) & (np.abs(seen - predicted) > _SURPRISE_MARGIN)
    # A facet that is a guess expects such misses, and may make the set seem common.
    guessed = faceted & _unexplained(seen, predicted)
    return sites[gross | guessed], ((seen < predicted) | guessed)[gross | guessed]


def _unexplained(seen: Array, predicted: Array) -> BoolArray:
    """Flags for the sites on the smaller side that the others miss."""
    return (seen < 0) & (np.abs(seen - predicted) > _EXPLAINED)


def _usual_inputs(measure: Measure) -> Array:
    return measure.draw(256, np.random.default_rng(0))
