"""Widening the answers by what the calls themselves show to be wrong with a fit."""

from dataclasses import replace

import numpy as np

from adabatch._checks import IntArray
from adabatch.answers.call_checks import findings, unmodelled_noise
from adabatch.answers.fitted import Fitted
from adabatch.design import Design
from adabatch.models.doubt.pockets import Pockets
from adabatch.outputs.outliers import ordinary_range
from adabatch.space.domain import Domain

# Pockets are sought in a log of at least so many sites. No more than the second are predicted.
_LEAST_SITES, _MOST_PREDICTED = 200, 2**16


def with_allowances(
    part: Fitted, domain: Domain, suspect: bool, rows: Design, places: IntArray | None
) -> Fitted:
    """
    Args:
        suspect: Whether failed calls may hide outputs.
        rows: The design before any pooling.
        places: Where each of its sites went, if it was pooled.
    """
    part = replace(part, findings=tuple(findings(part, domain, suspect)))
    if not part.goal.limited:
        return part
    errors = [*(found.error for found in part.findings), unmodelled_noise(part)]
    offset = float(np.linalg.norm([_on_its_scale(part, error) for error in errors if error]))
    pockets = _pockets(part, rows, places)
    if not offset and pockets is None:
        return part
    return replace(part, posterior=replace(part.posterior, offset=offset, pockets=pockets))


def _on_its_scale(part: Fitted, error: float) -> float:
    """How far such an error of the column's mean moves the limits on the posterior's scale."""
    latent, moves = part.posterior.model.latent, [0.0]
    for level in set(part.thresholds):
        with np.errstate(all="ignore"):
            own = np.abs([latent(level + side * error) - latent(level) for side in (-1, 1)])
        # One way may lead past the end of a link.
        moves.append(float(np.fmin(own.mean(), 2 * np.fmin(*own))))
    return max(move for move in moves if np.isfinite(move))


def _pockets(part: Fitted, rows: Design, places: IntArray | None) -> Pockets | None:
    """Penalties have cells of their own already."""
    if len(rows) - len(part.told.asked) < _LEAST_SITES or part.goal.thresholds is None:
        return None
    if np.isfinite(ordinary_range(rows, part.goal.thresholds)).any():
        return None
    posterior = part.posterior
    if places is not None and places.min() < 0:  # Without noise, most rows are left out of the fit.
        rows = rows.take(np.arange(0, len(rows), 1 + len(rows) // _MOST_PREDICTED))
        fitted = posterior.model.output(posterior.mean(rows.sites))
    else:
        fitted = posterior.model.output(posterior.site_means)[slice(None) if places is None else places]
    return Pockets.of(posterior.model, part.column_region, rows, fitted, posterior.relevance.active)
