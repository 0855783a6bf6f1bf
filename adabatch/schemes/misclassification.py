"""Where in a pool of draws the set is in doubt, and how much that matters."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.posterior import Prediction
from adabatch.core.tensors import to_numpy
from adabatch.question.belief import Targets
from adabatch.question.joint import Joint, all_hold
from adabatch.schemes.aim import TESTABLE
from adabatch.schemes.round import Round


class MisclassificationWeights(NamedTuple):
    """
    Attributes:
        targets: For each estimand, weighted by the mass that it is expected to misclassify at each draw.
        error: The mass that is expected to be misclassified.
        smaller: The mass of the set or of its complement, whichever is less.
        points: All the draws, also those where the simulator fails.
        at_edges: The mass misclassified at each through doubt about where it fails.
        on_assumptions: That through doubt about what a fit only assumes, such as that a plateau is flat.
        on_contour: The sum of the targets' weights, to set those two against.
    """

    targets: list[Targets]
    error: float
    smaller: float
    points: Tensor
    at_edges: Array
    on_assumptions: Array
    on_contour: float

    @classmethod
    def of(cls, step: Round, n: int) -> "MisclassificationWeights":
        """Over a thinned pool of `n` draws. With an aim, each counts by what it could save."""
        survey, joint = step.survey(n, thin=True), step.joint
        drawn, count = len(survey.pool.weights), len(joint.beliefs)
        if step.aim is not None and len(nearby := step.aim.nearby):
            survey = survey.join(step.read(step.pool_at(nearby, np.ones(len(nearby)))))
        pool, predictions, z_scores = survey
        weights, usable, logs = (
            to_numpy(pool.weights).copy(),
            step.usable_of(pool),
            joint.log_doubts(z_scores),
        )
        smaller = joint.smaller_side(z_scores[:, :drawn], weights[:drawn])
        error = float(np.exp(logs[:count, :drawn]).sum(axis=0) @ weights[:drawn])
        if step.aim is not None:
            limited = count - len(step.aim.beats)
            logs = joint.log_doubts(z_scores - TESTABLE * (np.arange(len(z_scores)) < limited)[:, None])
            weights *= step.aim.gain(to_numpy(pool.prediction.points))
            masses = weights * np.exp(logs).sum(axis=0)
            # The points about the pick weigh as much as all the draws.
            weights[drawn:] *= (masses[:drawn].sum() or 1.0) / (masses[drawn:].sum() + 1e-100)
        logs += np.log(weights + 1e-300)
        each = zip(joint.beliefs, predictions, step.tensor(logs[:count])[:, usable], strict=False)
        return cls(
            [belief.targets(at[usable], log_weights) for belief, at, log_weights in each],
            error,
            smaller,
            pool.prediction.points,
            np.exp(logs[count:]).sum(axis=0),
            weights * _assumed_doubt(joint, predictions, z_scores),
            float(np.exp(logs[:count]).sum()),
        )


def _assumed_doubt(joint: Joint, predictions: list[Prediction], z_scores: Array) -> Array:
    """How much likelier each draw is to be misclassified, once the fits' assumptions are in doubt too."""
    wider = z_scores.copy()
    for index, (belief, at) in enumerate(zip(joint.beliefs, predictions, strict=False)):
        if (loosened := belief.z_score_unassumed(at)) is not None:
            wider[index] = loosened
    before, after = (ndtr(-np.abs(joint.combine(part, all_hold))) for part in (z_scores, wider))
    return np.maximum(after - before, 0)
