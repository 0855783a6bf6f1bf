"""Multi-site allocation: whole rounds over many sites, new and old."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import MAX_SITES, number, whole
from adabatch.core.posterior import Prediction
from adabatch.core.tensors import to_numpy
from adabatch.design import locate
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.profile import Kind
from adabatch.question.belief import Targets
from adabatch.schemes.allocation import Allocation
from adabatch.schemes.base import Proposal, Scheme
from adabatch.schemes.lookahead import Lookahead
from adabatch.schemes.pairs import misclassification
from adabatch.schemes.round import Round
from adabatch.schemes.scouts import follow, probe, scout
from adabatch.space.dimension import sites_to_screen
from adabatch.space.spacing import resample

LARGEST_ROUND = 2**20
# The rest were set on branin and hartman6, and checked on `benchmarks/family.py`.
#: Draws from the measure in a round. Half serve while the model expects to misclassify the second number.
POOL, _ENOUGH_IN_DOUBT = 4096, 50
# Of those, so many are targets, and so many candidates for new sites.
_TARGETS, _CANDIDATES = 600, 400
# With more sites than this, only the one nearest to each target may get more calls.
_OLD_CANDIDATES = 250
# A unit is this times the root of the calls so far, unless a round would have too many.
_UNIT, _MOST_UNITS = 0.15, 300
# The design grows by at least this times `keep` times that root.
_SITES_BY_ROOT = 2.5
# A pair of options with less than this share of the doubt gets no calls. Set on `benchmarks/measures.py`.
_IDLE_PAIR = 0.005


@dataclass(frozen=True)
class MSA(Scheme):
    """Gives each small unit of a round to the site, new or old, that most cuts the contour's variance.

    Attributes:
        growth: A round's size, as a share of the calls so far.
        round_size: A fixed size instead, such as that of a cluster.
        keep: Multiplies the gain of a site not yet opened. Less gives a smaller design.
        max_sites: Past this many sites, besides the cells of a large log, it only replicates.
    """

    growth: float = 0.15
    round_size: int | None = None
    keep: float = 0.7
    max_sites: int = 2000

    multi_site: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("growth", number, above=0)
        self._check("round_size", whole, optional=True)
        self._check("keep", number, at_least=0, at_most=1)
        self._check("max_sites", whole, at_most=MAX_SITES)

    @property
    def starts_in_stages(self) -> bool:
        # Rounds that are sized for a cluster leave no room for a small one.
        return self.round_size is None and self.multiple_of == 1

    def initial_sites(self, dimension: int, budget: int) -> int:
        return min(sites_to_screen(dimension), self.max_sites)

    def propose(self, step: Round) -> Proposal:
        size = self.batch_size(
            min(self.round_size or max(self.growth * step.calls, step.wanted), LARGEST_ROUND), step
        )
        broad = step.state.get("error", 0.0) * POOL / 2 >= _ENOUGH_IN_DOUBT
        weights = misclassification(step, POOL // 2 if broad else POOL)
        step.state["error"] = weights.error
        unit = _unit(step, size)
        room = self._room(step) if self.keep else 0
        units = min(size / unit, 5 * room)
        leads = follow(step, weights.smaller, units)
        scouts = torch.cat([leads, scout(step, weights.smaller, weights.error, units - len(leads))])
        # A plateau or a loud part needs replicates; one call shows whether the simulator works.
        total = weights.on_contour + weights.on_assumptions.sum() + weights.at_edges.sum()
        assumed, edge = (
            probe(step, weights.points, w, total, size / unit)
            for w in (weights.on_assumptions, weights.at_edges)
        )
        others = torch.cat([scouts, assumed, edge])[: min(room, (size - 1) // unit)]
        counts = step.tensor([unit] * (len(scouts) + len(assumed)) + [1] * len(edge))[: len(others)]
        rest = self.spread(step, weights.targets, size - int(counts.sum()), len(others))
        return Proposal(torch.cat([rest.sites, others]), torch.cat([rest.counts, counts]))

    def spread(self, step: Round, targets: Sequence[Targets], size: int, reserved: int = 0) -> Proposal:
        """Spend `size` calls to cut the relative variance of points that are drawn from the targets.

        Args:
            targets: Those of each estimand, at the same points.
            reserved: New sites that the round opens besides.
        """
        if step.options:  # Most pairs of many options decide nothing.
            shares = to_numpy(torch.stack([own.log_weights for own in targets]).logsumexp(1).softmax(0))
            targets = [own for i, own in enumerate(targets) if not i or shares[i] > _IDLE_PAIR]
        models, pools, log_weights = zip(*targets, strict=True)
        sites, exact, logs = step.model.sites, step.outputs is Kind.NOISE_FREE, torch.stack(log_weights)
        room, unit = max(self._room(step) - reserved, 0), _unit(step, size)
        # The largest Gumbel-perturbed logs are a draw without replacement.
        keys = logs.logsumexp(0) + step.tensor(step.rng.gumbel(size=logs.shape[1]))
        fresh = _fresh(step, pools[0].points)
        chosen = fresh[keys[fresh].topk(min(_CANDIDATES if room > 0 else 1, len(fresh))).indices]
        size = min(size, room, len(chosen)) if exact else size
        units = [min(unit, size - spent) for spent in range(0, size, unit)]
        aims = [
            _targets(step, *limit) for limit in zip(pools, logs, logs.logsumexp(1).softmax(0), strict=True)
        ]
        old = torch.arange(len(sites), device=sites.device)
        if len(sites) > _OLD_CANDIDATES:
            points = torch.cat([drawn.points for drawn, _ in aims])
            old = _nearest_sites(step.model, points).unique()
        aheads = [
            Lookahead(model, pool[chosen], *aim, len(units), sites, old)
            for model, pool, aim in zip(models, pools, aims, strict=True)
        ]
        openings = len(units) if exact else min(self._least_new_sites(step, size), room, len(chosen))
        allocation = Allocation(aheads, len(old), room)
        allocation.spend(units[:openings], new=1.0, old=-1.0)
        allocation.spend(units[openings:], new=self.keep, old=1.0)
        return Proposal(aheads[0].candidates.points, step.tensor(allocation.counts))

    def _room(self, step: Round) -> int:
        return min(self.max_sites + step.pooled, MAX_SITES) - len(step.model.sites)

    def _least_new_sites(self, step: Round, size: int) -> int:
        """A design of few sites cannot show its own misfit, so it must grow with the root of the calls."""
        rate = _SITES_BY_ROOT * self.keep
        return int(
            rate * (math.sqrt(step.calls + size) - math.sqrt(step.calls)) + step.rng.random() * (rate > 0)
        )


def _targets(step: Round, pool: Prediction, log_weights: Tensor, share: Tensor) -> tuple[Prediction, Tensor]:
    """Points drawn by these weights, and what each one's variance weighs in a limit's `share` of the gain."""
    # A point that is drawn twice is one target of twice the weight.
    draws = resample(to_numpy(log_weights.softmax(0)) * _TARGETS, step.rng.random())
    targets = pool[torch.as_tensor(np.flatnonzero(draws), device=share.device)]
    return targets, step.tensor(draws[draws > 0]) * share / targets.variance


def _unit(step: Round, size: int) -> int:
    """The calls that are handed out at a time."""
    return (
        1
        if step.outputs is Kind.NOISE_FREE
        else max(1, round(_UNIT * math.sqrt(step.calls)), math.ceil(size / _MOST_UNITS))
    )


def _fresh(step: Round, points: Tensor) -> Tensor:
    """The indices of the points that are neither sites nor copies of each other, as discrete draws can be."""
    if step.measure.domain.size == math.inf and step.measure.has_quantiles and step.aim is None:
        return torch.arange(len(points), device=points.device)
    distinct, first = np.unique(to_numpy(points), axis=0, return_index=True)
    return torch.as_tensor(first[locate(to_numpy(step.model.sites), distinct) < 0], device=points.device)


def _nearest_sites(model: Surrogate, X: Tensor) -> Tensor:
    """For each of `n x d` points, the index of the site that the prior ties most closely to it."""
    features = (model.prior.features(model.scaling.cube.unit(points)) for points in (X, model.sites))
    return model.prior.closeness(*features).argmax(1)
