"""Which pairs of options are worth a careful model.

Twelve options make 66 pairs, but few of those are ever the two best. The others keep a plain model, whose
doubt still counts in every answer.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from adabatch.design import Design
from adabatch.models.selection.contest import traits
from adabatch.question.belief import Belief
from adabatch.question.limits import Goal
from adabatch.question.rivals import Rivals
from adabatch.study.settings import Settings

_DRAWS = 256
# A pair is contested if it has this share of the doubt, with the plain models' sds widened by this factor.
_SHARE, _WIDENING = 0.004, 1.5


def has_idle_pairs(settings: Settings) -> bool:
    """Among three options nearly every pair decides something. So may any, on average over conditions."""
    return settings.options is not None and len(settings.options.names) > 3 and settings.conditions is None


def may_idle(goal: Goal, design: Design) -> bool:
    """Whether a plain model can read a pair's outputs."""
    return not traits(design, goal.thresholds)


def contested(settings: Settings, beliefs: Sequence[Belief], rng: np.random.Generator) -> list[int]:
    """The pairs' indices, from a belief about each. The sites count too, as they crowd where doubt was."""
    assert settings.options is not None
    points = np.concatenate([settings.measure.draw(_DRAWS, rng), beliefs[0].sites[-_DRAWS:]])
    rivals = Rivals(tuple(beliefs), options=settings.options)
    doubts = logsumexp(rivals.log_doubts(rivals.z_scores(points) / _WIDENING), axis=1)
    return np.flatnonzero(doubts - logsumexp(doubts) >= np.log(_SHARE)).tolist()
