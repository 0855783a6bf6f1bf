"""Fitting a prior's hyperparameters with a likelihood's own, by the core's search."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from adabatch import _progress
from adabatch._checks import Array
from adabatch.core.evidence import Evidence
from adabatch.core.fit import maximize
from adabatch.models.likelihoods.base import Likelihood
from adabatch.models.priors.hyperparameters import Vector


class Patience(NamedTuple):
    """How far a model's fit goes.

    Attributes:
        tolerance: A search ends once a step promises less log evidence than this,
        evaluations: or after so many evaluations of it.
        afresh: Whether a fit to a small design also searches from the default values.
    """

    tolerance: float
    evaluations: int = 1000
    afresh: bool = True


#: For answers; and for plans, where hyperparameters are in doubt by several times as much.
PRECISE, ROUGH = Patience(0.01), Patience(0.5)


class Optimum(NamedTuple):
    """The prior's hyperparameters, the likelihood's own, and their log evidence."""

    values: Array
    own: Array
    evidence: Any


def fit(
    vector: Vector,
    unit: Tensor,
    likelihood: Likelihood,
    start: Array,
    tolerance: float,
    afresh: Any = False,
    sites: Any = None,
    **stopping: Any,
) -> Optimum:
    """The best that a search finds from the prior's `... x p` `start`, at the sites `unit`.

    Args:
        afresh: Flags for the members that also search from the vector's `fresh` values.
        sites: How many each member has, if some are padding.
        stopping: Further rules, as `maximize` takes them.
    """
    size = start.shape[-1]
    signal_range = likelihood.signal_range(unit.shape[-2] if sites is None else sites)
    limits = _joined([vector.limits(*signal_range), likelihood.limits], start.shape[:-1], 2)

    def search(values: Array, found: Array | None) -> tuple[Array, Array]:
        likelihood.restart()
        first = _joined([values, likelihood.start], start.shape[:-1], 1)
        return maximize(
            _evidence(vector, unit, likelihood, size), first, limits, tolerance, found=found, **stopping
        )

    best, height = search(start, None)
    if np.any(afresh) and np.any(afresh := afresh & (vector.fresh() != start).any(-1)):
        other, other_height = search(vector.fresh(), best)
        better = afresh & (other_height > height)
        best = np.where(better[..., None], other, best)
        height = np.where(better, other_height, height)
    return Optimum(best[..., :size], best[..., size:], height[()])


def _evidence(vector: Vector, unit: Tensor, likelihood: Likelihood, size: int) -> Callable[[Array], Evidence]:
    def evidence(point: Array) -> Evidence:
        _progress.step()
        return likelihood.evidence(vector.linearize(point[..., :size], unit), point[..., size:])

    return evidence


def _joined(parts: Sequence[Array], members: tuple[int, ...], own: int) -> Array:
    """The hyperparameters of several parts in a row. Those are along the first of the `own` last axes."""
    return np.concatenate([np.broadcast_to(part, members + part.shape[-own:]) for part in parts], -own)
