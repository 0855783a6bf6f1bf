"""How much a part of the set could weigh that lies beyond all the sites."""

import numpy as np
from scipy.special import ndtr, ndtri

from adabatch._device import to_numpy
from adabatch.question.joint import Joint
from adabatch.space.measure import Measure, sobol

_DIRECTIONS = 512
# In this share of the directions an unseen part could weigh more than is reported.
_RISK = 0.1


def unseen_mass(joint: Joint, measure: Measure) -> float:
    """The mass of a half-space, in the inputs' normal scores, that holds no site and is not on the set's
    smaller side already. A failure mode is such a half-space, to first order. It is 0 without laws.
    """
    tailed = np.array([law is not None and law.atoms is None for law in measure.laws])
    if not tailed.any() or not measure.has_quantiles:
        return 0.0
    seen = joint.beliefs[0], *(crash.belief for crash in joint.crashes)
    sites = np.concatenate([to_numpy(belief.model.sites) for belief in seen])
    scores = ndtri(measure.to_unit(sites).clip(1e-15, 1 - 1e-15)) * tailed
    directions = ndtri(sobol(_DIRECTIONS, len(tailed), np.random.default_rng(0))) * tailed
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    reach = (scores @ directions.T).max(axis=0).clip(0)
    edges = measure.from_unit(ndtr(directions * reach[:, None]).clip(1e-15, 1 - 1e-15))
    usual = joint.contains(measure.draw(256, np.random.default_rng(0))).mean() > 0.5
    open_ = (joint.contains(edges) == usual) & measure.domain.allows(edges)
    return float(np.quantile(ndtr(-reach) * open_, 1 - _RISK))
