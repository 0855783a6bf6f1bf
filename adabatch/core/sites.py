"""Choosing a new site: the best draw by a criterion, which a gradient search may then polish."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adabatch.core import criteria, integrals
from adabatch.core.climb import climb
from adabatch.core.integrals import Targets
from adabatch.core.pool import Pool
from adabatch.core.posterior import Posterior, Prediction, condition
from adabatch.core.tensors import Each, chunk_entries, like

_REFERENCE_POINTS = 256
# An integral works on about so many terms for each pair of a candidate and a reference point.
_TERMS = 4
_STEPS, _TOLERANCE = 15, 1e-3
# A polished site is rounded to this share of the box. Differences in the last digits then end with the round,
# where they would otherwise grow from one to the next.
_GRID = 2.0**-14


@dataclass(frozen=True)
class Outlook:
    """What a criterion is given in a round.

    Attributes:
        fixed_rho: The weight on the sd, unless each criterion takes its own. cUCB's adapts, to `least_rho`.
        sign: 1 if the set lies above the threshold, and -1 if below.
        memory: What a criterion keeps from round to round, each `... x j`. It may leave tensors there.
        chance: Gives each member one uniform draw, which is the same throughout the round.
    """

    posterior: Posterior
    pool: Pool
    fixed_rho: float | None = None
    least_rho: float = 0.0
    sign: int = 1
    memory: dict[str, Any] = field(default_factory=dict)
    chance: Callable[[], Any] | None = None

    @cached_property
    def rho(self) -> Each:
        if self.fixed_rho is not None:
            return self.fixed_rho
        at, plain = self.pool.prediction, self.pool.plain
        return criteria.adaptive_rho(at.mean[..., :plain], at.sd[..., :plain]).clamp_min(self.least_rho)

    def rho_or(self, default: float) -> float:
        return default if self.fixed_rho is None else self.fixed_rho

    @property
    def interval_sds(self) -> float:
        """The `√β` of LSE and TruVar."""
        return self.rho_or(criteria.LSE_BETA**0.5)

    @cached_property
    def random_rho(self) -> Tensor:
        assert self.chance is not None
        return criteria.random_rho(like(self.chance(), self.pool.weights))

    def _recalled(self, name: str) -> Tensor | None:
        return like(np.atleast_1d(self.memory[name]), self.pool.weights) if name in self.memory else None

    @cached_property
    def intervals(self) -> Tensor:
        """LSE's, at the pool's points, which must be the same in every round."""
        lower, upper = self._recalled("lower"), self._recalled("upper")
        earlier = None if lower is None or upper is None else torch.stack([lower, upper])
        found = criteria.intersected(*self.marginals(self.pool.prediction), self.interval_sds, earlier)
        self.memory.update(lower=found[0], upper=found[1])
        return found

    @cached_property
    def eta(self) -> Tensor:
        """TruVar's target in this epoch."""
        self.memory["eta"] = integrals.truvar_target(
            self.targets, self.interval_sds**2, self._recalled("eta")
        )
        return self.memory["eta"]

    @cached_property
    def _most_in_doubt(self) -> Tensor:
        """The others would add almost nothing to an integral near the contour."""
        weights = self.pool.log_contour_weights()
        return weights.topk(min(_REFERENCE_POINTS, weights.shape[-1])).indices

    @cached_property
    def references(self) -> Prediction:
        return self.pool.prediction[self._most_in_doubt]

    @cached_property
    def targets(self) -> Targets:
        weights = self.pool.weights.gather(-1, self._most_in_doubt)
        relative = weights / weights.amax(-1, keepdim=True)
        return Targets(
            self.sign * self.marginals(self.references)[0], self.references.variance, relative.log()
        )

    def marginals(self, at: Prediction) -> tuple[Tensor, Tensor]:
        """`m` and `s`."""
        return at.mean - self.pool.threshold, at.sd


class Criterion(NamedTuple):
    """
    Attributes:
        score: For `... x n` points and `... x j` numbers of calls, `... x n x j` values that rank them.
            If it does not look ahead, `j` is 1.
        looks_ahead: Whether the calls matter.
        integrates: Whether it sums over reference points, and so costs far more.
        logarithmic: Whether the scores are the values' logarithms.
    """

    score: Callable[[Outlook, Prediction, Tensor], Tensor]
    looks_ahead: bool = False
    integrates: bool = False
    logarithmic: bool = True


def _of_now(formula: Callable[[Outlook, Tensor, Tensor], Tensor]) -> Criterion:
    return Criterion(lambda outlook, at, _: formula(outlook, *outlook.marginals(at))[..., None])


def _lse(outlook: Outlook, at: Prediction, _: Tensor) -> Tensor:
    if at is outlook.pool.prediction:
        return criteria.ambiguity(outlook.intervals).masked_fill(outlook.pool.weights == 0, -torch.inf)[
            ..., None
        ]
    return criteria.cucb(*outlook.marginals(at), outlook.interval_sds)[..., None]


def _gsur(outlook: Outlook, at: Prediction, replicates: Tensor) -> Tensor:
    (m, s), noise = outlook.marginals(at), outlook.posterior.noise_at(at)
    return criteria.log_gsur(m[..., None], s[..., None], noise[..., None], replicates[..., None, :])


def _integrated(
    integral: Callable[[Outlook, Targets, Tensor], Tensor], logarithmic: bool = True
) -> Criterion:
    def score(outlook: Outlook, at: Prediction, replicates: Tensor) -> Tensor:
        posterior = outlook.posterior
        targets = Targets(*(part[..., None, None, :] for part in outlook.targets))
        height = max(4, chunk_entries(at.mean) // (_TERMS * targets.m.numel() * replicates.shape[-1]))
        parts = []
        for part in (at[start : start + height] for start in range(0, len(at), height)):
            # Each candidate is conditioned on by itself, for each number of calls.
            noise = posterior.noise_at(part)[..., None] / replicates[..., None, :]
            across = posterior.covariance(part, outlook.references)[..., None, None, :]
            gain = condition(part.variance[..., None, None, None], noise[..., None], across)
            parts.append(integral(outlook, targets, gain))
        return torch.cat(parts, -2)

    return Criterion(score, True, True, logarithmic)


def _truvar(outlook: Outlook, at: Targets, gain: Tensor) -> Tensor:
    return integrals.log_truvar(at, gain, outlook.interval_sds**2, outlook.eta[..., None, None])


CRITERIA: dict[str, Criterion] = {
    "cucb": _of_now(lambda outlook, m, s: criteria.cucb(m, s, outlook.rho)),
    "randomized_straddle": _of_now(lambda outlook, m, s: criteria.cucb(m, s, outlook.random_rho)),
    "lse": Criterion(_lse),
    "misclassification": _of_now(lambda _, m, s: criteria.log_misclassification(m, s)),
    "entropy": _of_now(lambda _, m, s: criteria.log_entropy(m, s)),
    "feasibility": _of_now(lambda _, m, s: criteria.log_feasibility(m, s)),
    "gsur": Criterion(_gsur, looks_ahead=True),
    "timse": _integrated(lambda _, at, gain: integrals.log_timse(at, gain)),
    "isur": _integrated(lambda _, at, gain: integrals.log_isur(at, gain)),
    "truvar": _integrated(_truvar),
    "mile": _integrated(
        lambda own, at, gain: integrals.mile(at, gain, own.rho_or(criteria.MILE_BETA)), False
    ),
    "eavc": _integrated(lambda _, at, gain: integrals.log_eavc(at, gain)),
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
