"""From the designs that are in doubt to the calls that would settle them."""

import numpy as np
from scipy.special import ndtr

from adabatch.core.tensors import to_numpy
from adabatch.question.belief import Targets
from adabatch.question.over.belief import OverConditions
from adabatch.schemes.misclassification import MisclassificationWeights
from adabatch.schemes.round import Round
from adabatch.space.spacing import resample

# Each estimand aims at so many designs, and at so many of the conditions that bear on each.
_DESIGNS, _EACH = 96, 8


def misclassification(step: Round, n: int) -> MisclassificationWeights:
    """Over a pool of `n` draws. With inputs that nobody controls, its points are pairs of a design and of
    conditions, each weighted by the doubt about both.
    """
    if step.designs is None:
        return MisclassificationWeights.of(step, n)
    found, groups = MisclassificationWeights.of(step.designs, n), []
    for belief, (_, at, log_weights) in zip(step.designs.joint.beliefs, found.targets, strict=True):
        assert isinstance(belief, OverConditions)
        counts = resample(_DESIGNS * to_numpy(log_weights.softmax(0)), step.rng.random())
        pairs = belief.pairs(np.repeat(to_numpy(at.points), counts, axis=0), step.rng)
        groups.append(pairs[:, :: pairs.shape[1] // _EACH].reshape(-1, pairs.shape[2]))
    points = step.measure.domain.snap(np.concatenate(groups))
    owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    totals = np.array([float(own.log_weights.logsumexp(0)) for own in found.targets])
    logs = (totals - totals.max()).clip(-600) - np.log(np.bincount(owners))
    weights, works, at_edges = np.exp(logs)[owners], step.joint.works(points), np.zeros(len(points))
    for crash in step.crashes:
        at_edges += weights * 2 * ndtr(-np.abs(crash.belief.mean_and_z_score(points)[1]))
    kept = works if works.any() else ~works
    usable = step.tensor(points[kept])
    targets = [
        Targets(own.model, own.model.predict(usable), step.tensor(np.where(owners == i, logs[i], -1e4)[kept]))
        for i, own in enumerate(found.targets)
    ]
    # Scouts range as widely as for a set of the smallest mass that the limits allow.
    risks = [min(chance := own.integral.chance, 1 - chance) for own in step.designs.joint.beliefs]  # type: ignore[attr-defined]
    return MisclassificationWeights(
        targets, found.error, min(risks), step.tensor(points), at_edges, 0 * weights, float(weights.sum())
    )
