"""A criterion that is given as a BoTorch class: building it for a round, and reading its values."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from adabatch._checks import accepts
from adabatch.acquisition.base import LevelSetAcquisition, PointwiseAcquisition
from adabatch.core.posterior import Prediction
from adabatch.core.sites import Criterion, Outlook

_REFUSED = re.compile(r"(?:unexpected|multiple values for)(?: keyword)? argument '(\w+)'")


def takes(build: Callable[..., Any], name: str) -> bool:
    """Whether it may take this keyword, and has no value for it yet."""
    return accepts(build, name) and name not in partial(build).keywords


def built(build: Callable[..., Any], outlook: Outlook, replicates: Tensor) -> AcquisitionFunction:
    """For a site that will get so many calls."""
    offers: dict[str, Callable[[], Any]] = {
        "threshold": lambda: outlook.pool.threshold,
        "replicates": lambda: int(replicates),
        "rho": lambda: float(outlook.rho),
        "reference_points": lambda: outlook.references.points,
        "side": lambda: "above" if outlook.sign > 0 else "below",
    }
    given = {name: offer() for name, offer in offers.items() if takes(build, name)}
    while True:
        try:
            criterion = build(outlook.posterior, **given)
            break
        except TypeError as error:
            # Only the error can tell what the receiver of forwarded keywords takes.
            refused = _REFUSED.search(str(error))
            if refused is None or given.pop(refused[1], None) is None:
                raise
    # One that never heard of the threshold would search at its default, 0.
    unset = isinstance(criterion, LevelSetAcquisition) and criterion.threshold == 0
    if unset and "threshold" not in partial(build).keywords:
        criterion.threshold = outlook.pool.threshold
    return criterion


def scores(criterion: AcquisitionFunction, at: Prediction) -> Tensor:
    """Values that rank `... x n` points as the criterion does."""
    plain = all(
        getattr(type(criterion), name, None) is getattr(PointwiseAcquisition, name)
        for name in ("forward", "scores")
    )
    if isinstance(criterion, PointwiseAcquisition) and plain:
        return _without_nans(
            criterion, at, criterion.utility(at.points[..., None, :], at.mean[..., None], at.sd[..., None])
        )
    return _values(criterion, at)


def _values(criterion: AcquisitionFunction, at: Prediction) -> Tensor:
    with torch.device(at.points.device):
        return _without_nans(criterion, at, criterion(at.points.reshape(-1, 1, at.points.shape[-1])))


def _without_nans(criterion: AcquisitionFunction, at: Prediction, values: Tensor) -> Tensor:
    """A NaN loses, where `argmax` would take it."""
    # A gradient search may stray.
    if not at.points.requires_grad and len(at) > 1 and values.isnan().all():
        raise ValueError(f"The criterion {type(criterion).__name__} is NaN at all {len(at)} candidates.")
    return values.masked_fill(values.isnan(), -torch.inf).view(at.mean.shape)


def looking_ahead(build: Callable[..., Any]) -> Criterion:
    """It is built for each number of calls, so it counts as costly."""

    def score(outlook: Outlook, at: Prediction, replicates: Tensor) -> Tensor:
        return torch.stack([_values(built(build, outlook, r), at) for r in replicates], -1)

    return Criterion(score, looks_ahead=True, integrates=True, logarithmic=False)
