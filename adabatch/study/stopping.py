"""When a study may end before its budget does."""

from collections.abc import Callable

import numpy as np

from adabatch.design import Design
from adabatch.outputs.profile import Kind
from adabatch.question.unseen import unseen_mass
from adabatch.records.store import Records
from adabatch.schemes.misclassification import MisclassificationWeights
from adabatch.schemes.msa import POOL
from adabatch.schemes.round import Round
from adabatch.study.settings import Settings

# The initial fit can be sure of a wrong answer, so a tolerance is trusted only after this much growth.
_GROWTH_BEFORE_STOPPING = 1.5


class Tolerance:
    """Stops once `error`, which is the figure that a result would give, is below the tolerance."""

    def __init__(self, settings: Settings, records: Records, error: Callable[[], float]) -> None:
        self._settings, self._records, self._error = settings, records, error

    def met(self, step: Round) -> bool:
        settings, tolerance = self._settings, self._settings.tolerance
        sites, replicates = settings.initial_design()
        initial = sites if step.outputs is Kind.NOISE_FREE else sites * replicates
        if tolerance is None or self._records.calls.spent < _GROWTH_BEFORE_STOPPING * initial:
            return False
        trusted = step.joint.trusted_sites(step.dimension)
        informative = min(_informative_sites(part.design()) for part in self._records.views)
        if informative < min(trusted, settings.domain.size / 4):
            return False
        if settings.scheme.multi_site and unseen_mass(step.joint, step.measure) > tolerance:
            return False
        # A rough sum spares most rounds the full one.
        rough = MisclassificationWeights.of(step.designs or step, POOL).error
        return rough <= tolerance and self._error() < tolerance


def _informative_sites(design: Design) -> int:
    """Those not on a plateau of equal outputs, which fits perfectly and says nothing of where it ends."""
    copies = np.unique(design.means[design.sum_squares == 0], return_counts=True)[1]
    return len(design) - int(
        copies.max() if design.profile.values and len(copies) else copies[copies > 1].sum()
    )
