"""The paper's comparator: one call a round, chosen by looking several calls ahead."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adabatch._checks import whole
from adabatch.core.sites import best_site
from adabatch.schemes.base import Proposal
from adabatch.schemes.lookahead import Lookahead
from adabatch.schemes.new_site import NewSiteScheme
from adabatch.schemes.round import Round
from adabatch.schemes.ruled import Position, make_plain

_TARGETS = 200
# A few calls barely reorder the candidates, so a plan's new site is among the best of them now.
_SHORTLIST = 16


@dataclass(frozen=True)
class cIMSPE(NewSiteScheme):
    """Compares `horizon + 1` plans, each opening one site at a different step and otherwise replicating.

    It makes the first call of the plan that leaves the least contour-weighted variance.
    """

    horizon: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("horizon", whole, at_least=0, at_most=50)

    def propose(self, step: Round) -> Proposal:
        position = Position.of(step, self.multiple_of)
        pool = self.draws(position) if self.acquisition == "lse" else step.pool(self.candidates)
        size = self.batch_size(1, step)
        calls = position.turn.size(1)
        old = len(step.model.sites)
        outlook, draws = self.outlook(position, pool), pool.prediction
        scores = self.scores(outlook, calls)
        new = draws[scores(draws).topk(min(_SHORTLIST, len(draws))).indices]
        if self.optimizer == "gradient":
            new = best_site(step.model, draws, scores, self.box(position)).join(new)
        weights, nearest = pool.log_contour_weights().softmax(0).topk(min(_TARGETS, len(draws)))
        trunk = Lookahead(step.model, new, draws[nearest], weights, self.horizon + 1)
        is_old = torch.arange(old + len(new), device=weights.device) < old

        def replicate(ahead: Lookahead, opened: Tensor) -> tuple[Tensor, Tensor]:
            gain, index = ahead.gains(size).masked_fill(~opened, -1.0).max(0, keepdim=True)
            ahead.observe(index, size)
            return gain, index

        totals, firsts, shared = [], [], weights.new_zeros(1)
        for wait in range(self.horizon + 1):
            plan = trunk.fork()
            site = old + scores(replace(new, variance=plan.variance[old:])).argmax()[None]
            total = shared + plan.gains(size)[site]
            plan.observe(site, size)
            for _ in range(self.horizon - wait):
                total = total + replicate(plan, is_old.index_fill(0, site, True))[0]
            totals.append(total)
            if wait == 0:
                firsts.append(site)
            if wait < self.horizon:
                gain, index = replicate(trunk, is_old)
                shared = shared + gain
                firsts.append(index)
        make_plain(step.state)
        # Plans with the same calls in another order tie, and then replicating keeps the design small.
        opens = self.horizon == 0 or bool(totals[0] > torch.cat(totals[1:]).max() * (1 + 1e-9))
        return Proposal(trunk.candidates.points[firsts[0 if opens else 1]], calls)
