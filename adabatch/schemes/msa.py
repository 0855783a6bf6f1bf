"""Multi-site allocation: whole rounds over many sites, new and old."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from adabatch._checks import MAX_SITES, number, whole
from adabatch.models.surrogate import Prediction
from adabatch.schemes.base import Proposal, Round, Scheme
from adabatch.schemes.lookahead import Lookahead

POOL = 4096
_TARGETS = 600
_CANDIDATES = 500
_UNIT = 0.15
_MOST_UNITS = 1000


@dataclass(frozen=True)
class MSA(Scheme):
    """Gives each small unit of a round to the site, new or old, that most cuts the contour's variance.

    Attributes:
        growth: A round's size, as a share of the calls so far.
        round_size: A fixed size instead, such as that of a cluster.
        keep: Multiplies the gain of a site not yet opened. Less gives a smaller design.
        max_sites: Past this many sites it only replicates.
    """

    growth: float = 0.15
    round_size: int | None = None
    keep: float = 0.7
    max_sites: int = 2000

    refits_every_round: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("growth", number, above=0)
        self._check("round_size", whole, optional=True)
        self._check("keep", number, at_least=0, at_most=1)
        self._check("max_sites", whole, at_most=MAX_SITES)

    def initial_sites(self, dimension: int, budget: int) -> int:
        return min(10 * dimension, self.max_sites)

    def propose(self, step: Round) -> Proposal:
        pool = step.pool(POOL)
        size = self.batch_size(self.round_size or self.growth * step.calls, step)
        return self.spread(step, pool.prediction, pool.log_contour_weights(), size)

    def spread(self, step: Round, pool: Prediction, log_weights: Tensor, size: int) -> Proposal:
        """Spend `size` calls to cut the relative variance of pool points, drawn by these weights."""
        # Systematic resampling, in which a point drawn twice is one target of twice the weight.
        marks = (log_weights.softmax(0).cumsum(0) * _TARGETS + step.rng.random()).floor()
        draws = marks.diff(prepend=marks.new_zeros(1))
        targets, weights = pool[draws > 0], draws[draws > 0]
        # The largest Gumbel-perturbed logs are a draw without replacement.
        keys = log_weights + step.tensor(step.rng.gumbel(size=len(pool)))
        room = self.max_sites - len(step.model.sites)
        new = pool[keys.topk(min(_CANDIDATES if room > 0 else 1, len(pool))).indices]

        unit = max(1, round(_UNIT * math.sqrt(step.calls)), math.ceil(size / _MOST_UNITS))
        units = [min(unit, size - spent) for spent in range(0, size, unit)]
        ahead = Lookahead(step.model, new, targets, weights / targets.variance, len(units))
        counts = torch.zeros_like(ahead.variance)
        opened = torch.zeros_like(counts, dtype=torch.bool)
        opened[: len(step.model.sites)] = True
        for calls in units:
            gains = ahead.gains(calls)
            unopened = torch.where(opened.sum() < self.max_sites, gains * self.keep, -1.0)
            best = torch.where(opened, gains, unopened).argmax()[None]
            counts[best] += calls
            opened[best] = True
            ahead.observe(best, calls)
        return Proposal(ahead.candidates.points, counts)
