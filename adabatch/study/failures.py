"""Telling where a simulator always fails from where it is only flaky."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from adabatch._device import like
from adabatch.design import Design, locate
from adabatch.models.surrogate import Surrogate
from adabatch.simulators import SimulatorError
from adabatch.study.ledger import Failure

# A site is written off once flakiness alone would fail all its calls less often than this.
_CHANCE = 0.06
# A point is avoided unless a working site is this many times nearer than a written-off one.
_MARGIN = 1.5


def usable_region(
    failures: Sequence[Failure], design: Design, model: Surrogate
) -> Callable[[Tensor], Tensor] | None:
    """Flags for `n x d` points that lie among working sites; `None` if no site is written off."""
    if not failures:
        return None
    failed = Design.from_rows(np.array([failure.point for failure in failures]), np.zeros(len(failures)))
    works = locate(design.sites, failed.sites) >= 0
    flakes = failed.counts[works].sum()
    rate = (flakes + 0.5) / (flakes + design.counts.sum() + 10)
    dead = failed.sites[~works & (rate**failed.counts < _CHANCE)]
    if not len(dead):
        return None
    unit = model.scaling.unit
    good, bad = unit(model.sites), unit(like(dead, model.sites))

    def usable(points: Tensor) -> Tensor:
        return torch.cdist(unit(points), bad).amin(1) > _MARGIN * torch.cdist(unit(points), good).amin(1)

    return usable


def first_cause(failures: Sequence[Failure]) -> str:
    first = min(failures, key=lambda failure: failure.id or 0)
    return f"The first, at {first.point.tolist()}: {first.cause}"


def nothing_succeeded(failures: Sequence[Failure]) -> SimulatorError:
    return SimulatorError(f"All {len(failures)} calls so far failed. {first_cause(failures)}")
