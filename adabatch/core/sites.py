"""Choosing a new site: the best draw by a criterion, which a gradient search may then polish."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from adabatch.core import criteria
from adabatch.core.climb import climb
from adabatch.core.pool import Pool
from adabatch.core.posterior import Posterior, Prediction, condition
from adabatch.core.tensors import Each, chunk_entries

_REFERENCE_POINTS = 256
_STEPS, _TOLERANCE = 15, 1e-3
# A polished site is rounded to this share of the box. Differences in the last digits then end with the round,
# where they would otherwise grow from one to the next.
_GRID = 2.0**-14


@dataclass(frozen=True)
class Outlook:
    """What a criterion is given, for a site that will get about `... x 1` `replicates`.

    Attributes:
        fixed_rho: cUCB's weight, unless it adapts, down to `least_rho`.
    """

    posterior: Posterior
    pool: Pool
    replicates: Tensor
    fixed_rho: float | None = None
    least_rho: float = 0.0

    @cached_property
    def rho(self) -> Each:
        if self.fixed_rho is not None:
            return self.fixed_rho
        at, plain = self.pool.prediction, self.pool.plain
        return criteria.adaptive_rho(at.mean[..., :plain], at.sd[..., :plain]).clamp_min(self.least_rho)

    @cached_property
    def references(self) -> Prediction:
        """The draws most in doubt. The others would add almost nothing to an integral near the contour."""
        weights = self.pool.log_contour_weights()
        return self.pool.prediction[weights.topk(min(_REFERENCE_POINTS, weights.shape[-1])).indices]

    def marginals(self, at: Prediction) -> tuple[Tensor, Tensor]:
        """`m` and `s`."""
        return at.mean - self.pool.threshold, at.sd


#: Gives `... x n` values that rank the points.
Criterion = Callable[[Outlook, Prediction], Tensor]


def _cucb(outlook: Outlook, at: Prediction) -> Tensor:
    return criteria.cucb(*outlook.marginals(at), outlook.rho)


def _gsur(outlook: Outlook, at: Prediction) -> Tensor:
    return criteria.log_gsur(*outlook.marginals(at), outlook.posterior.noise_at(at), outlook.replicates)


def _pointwise(formula: Callable[[Tensor, Tensor], Tensor], outlook: Outlook, at: Prediction) -> Tensor:
    return formula(*outlook.marginals(at))


def _integrated(gain: Callable[[Tensor, Tensor, Tensor], Tensor], outlook: Outlook, at: Prediction) -> Tensor:
    posterior, targets = outlook.posterior, outlook.references
    m = outlook.marginals(targets)[0][..., None, :]
    height = max(16, chunk_entries(m) // m.numel())
    parts = []
    for start in range(0, len(at), height):
        part = at[start : start + height]
        # Each candidate is conditioned on by itself.
        noise = (posterior.noise_at(part) / outlook.replicates)[..., None]
        across = posterior.covariance(part, targets)[..., None, :]
        drop = condition(part.variance[..., None, None], noise, across)[..., 0, :].square()
        parts.append(gain(m, targets.variance[..., None, :], drop.clamp_min(1e-150)).logsumexp(-1))
    return torch.cat(parts, -1)


CRITERIA: dict[str, Criterion] = {
    "cucb": _cucb,
    "gsur": _gsur,
    "misclassification": partial(_pointwise, criteria.log_misclassification),
    "entropy": partial(_pointwise, criteria.log_entropy),
    "feasibility": partial(_pointwise, criteria.log_feasibility),
    "timse": partial(_integrated, criteria.log_timse),
    "isur": partial(_integrated, criteria.log_isur),
}


@dataclass(frozen=True)
class Box:
    """Where a gradient search may move a draw: within `2 x d` bounds, to points that `usable` flags."""

    bounds: Tensor
    usable: Callable[[Tensor], Tensor] | None = None


def best_site(
    posterior: Posterior, draws: Prediction, score: Callable[[Prediction], Tensor], box: Box | None
) -> Prediction:
    """The posterior at each member's one site with the highest score."""
    best = draws[score(draws).argmax(-1, keepdim=True)]
    if box is None:
        return best
    found = climb(lambda x: score(posterior.predict(x)), best.points, box.bounds, _STEPS, _TOLERANCE)
    low, high = box.bounds
    spacing = (high - low) * _GRID
    site = torch.minimum(low + ((found - low) / spacing).round() * spacing, high)
    if box.usable is not None:
        site = torch.where(box.usable(site)[..., None], site, best.points)
    return posterior.predict(site)
