"""The paper's rules for a round's calls. No branch turns on a member's values, so all advance together.

A number of calls is a `... x 1` tensor of whole numbers. `s₊(r)` is a site's sd after `r` calls there.
`docs/paper.md` gives the reason for each departure from the paper's print.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adabatch.core.criteria import look_ahead_sd, per_cost
from adabatch.core.linalg import factorize_unchecked, noise_of_means
from adabatch.core.pool import Pool
from adabatch.core.posterior import Posterior, Prediction
from adabatch.core.sites import Box, Criterion, Outlook, best_site
from adabatch.core.tensors import Each, for_matrices, largest, take_rows

#: From the calls that a new site is to get, to the posterior at that site.
Pick = Callable[[Tensor], Prediction]

# ABSUR ranks the sites on so many values of r, and then tries every whole one, or the second number of them.
_COARSE, _FINE = 12, 1024
# An integral tries fewer, and only at the sites that are the best for a middling r.
_FINE_FOR_INTEGRALS, _SHORTLIST = 48, 12


class Move(NamedTuple):
    """A round: `calls` at a new `... x 1 x d` `site`, and `... x k` calls `added` at the old ones."""

    site: Tensor
    calls: Tensor
    added: Tensor


def rounded(size: Any, multiple: int) -> Any:
    """A number or a tensor as the nearest whole multiple, but not 0."""
    if isinstance(size, Tensor):
        return (size / multiple).add_(0.5).floor_().clamp_min_(1).mul_(multiple)
    return multiple * max(math.floor(size / multiple + 0.5), 1)


@dataclass(frozen=True)
class Turn:
    """What every rule is given.

    Attributes:
        remaining: The calls that the budget leaves.
        multiple: A round's calls are a multiple of this, unless the budget cuts them.
    """

    posterior: Posterior
    remaining: Tensor
    multiple: int = 1

    @property
    def sites(self) -> Tensor:
        """`k`, without any padding."""
        counts = self.posterior.counts
        return (counts > 0).sum(-1, keepdim=True, dtype=counts.dtype)

    def size(self, wanted: Each) -> Tensor:
        return self.remaining.clamp_max(rounded(wanted, self.multiple))

    def opening(self, site: Prediction, calls: Tensor) -> Move:
        return Move(site.points, calls, torch.zeros_like(self.posterior.counts))


def fb(turn: Turn, pick: Pick, replicates: int) -> Move:
    """Fixed batching: a new site gets the same calls in every round."""
    calls = turn.size(replicates)
    return turn.opening(pick(calls), calls)


class Rung(NamedTuple):
    """What MLB and RB carry between rounds: the target sd `γ`, and the last level."""

    gamma: Tensor
    level: Tensor


def first_rung(posterior: Posterior, levels: Tensor) -> Rung:
    """The mean sd at the sites, and the highest level that their median count reaches."""
    absent = posterior.counts == 0
    sds = posterior.predict(posterior.sites).sd.masked_fill(absent, torch.nan)
    typical = posterior.counts.masked_fill(absent, torch.nan).nanmedian(-1, keepdim=True).values
    return Rung(sds.nanmean(-1, keepdim=True), _highest(levels, levels <= typical))


def _highest(levels: Tensor, allowed: Tensor) -> Tensor:
    """Of rising levels the highest that is allowed, or else the lowest."""
    return torch.where(allowed, levels, levels[..., :1]).amax(-1, keepdim=True)


def mlb(turn: Turn, pick: Pick, rung: Rung, levels: Tensor, eta: float) -> tuple[Move, Rung]:
    """Multi-level batching: the highest level `r` with `s₊(r) ≥ γ`.

    First `γ` falls by the factor `η`, as often as it takes for the lowest level to serve.
    """
    site = pick(rung.level)
    sds = look_ahead_sd(site.sd, turn.posterior.noise_at(site), levels)
    falls = ((sds[..., :1] / rung.gamma).log() / math.log(eta)).ceil().clamp_min(0)
    gamma = rung.gamma * eta**falls
    level = _highest(levels, sds >= gamma)
    return turn.opening(site, turn.size(level)), Rung(gamma, level)


def rb(turn: Turn, pick: Pick, rung: Rung, levels: Tensor, eta: float) -> tuple[Move, Rung]:
    """Ratchet batching: MLB on two levels, the last and the next above it."""
    above = torch.where(levels > rung.level, levels, levels[-1:]).amin(-1, keepdim=True)
    return mlb(turn, pick, rung, torch.cat([rung.level, above], -1), eta)


def absur(
    turn: Turn,
    outlook: Outlook,
    criterion: Criterion,
    box: Box | None,
    limits: tuple[int, int],
    cost: float,
    overhead: Each,
) -> Move:
    """Adaptive batching: the site and the `r` within the limits with the most gain for their cost.

    The gain is the paper's gSUR, or any criterion that looks ahead.
    """
    least, most = limits
    like = {"dtype": turn.remaining.dtype, "device": turn.remaining.device}

    def values(at: Prediction, replicates: Tensor) -> Tensor:
        """`... x n x j`, for `n` points and `... x j` values of `r`."""
        costs = replicates[..., None, :] * cost + for_matrices(overhead)
        return per_cost(criterion.score(outlook, at, replicates), costs, criterion.logarithmic)

    def ladder(size: int) -> Tensor:
        if most - least < size:
            choices = torch.arange(least, most + 1, **like)  # type: ignore[call-overload]
        else:
            choices = torch.linspace(math.log(least), math.log(most), size, **like).exp().round()  # type: ignore[call-overload]
        return torch.minimum(choices, turn.remaining)

    coarse, fine, draws = ladder(_COARSE), ladder(_FINE), outlook.pool.prediction
    if criterion.integrates:
        fine, middle = ladder(_FINE_FOR_INTEGRALS), coarse[..., coarse.shape[-1] // 2, None]
        draws = draws[values(draws, middle)[..., 0].topk(min(_SHORTLIST, len(draws))).indices]
    site = best_site(turn.posterior, draws, lambda at: values(at, coarse).amax(-1), box)
    calls = fine.gather(-1, values(site, fine).argmax(-1))
    return turn.opening(site, turn.size(calls))


def round_size(turn: Turn, c_bt: float) -> Tensor:
    """`c_bt·√k`, where the paper prints the root of the rounds."""
    return turn.size(c_bt * turn.sites.sqrt())


def peg(shares: Tensor, counts: Tensor, size: Tensor) -> Tensor:
    """Whole additions that sum to `size` and bring `counts` as near as can be to the proportions `shares`.

    A site that already has more than its share is pegged at its count, and the others divide the rest. So
    each is filled up to `λ·share`. In the order of `count/share`, the first `j` sites alone would take
    `λ = (size + Σ counts) / Σ shares`, and the least of those is the true one.
    """
    top = shares.amax(-1, keepdim=True)
    shares = torch.where(top > 0, shares / top, 1.0) * (counts > 0)
    order = (counts / shares).nan_to_num(math.inf, math.inf).argsort(dim=-1, stable=True)
    held, shared = torch.stack([counts.gather(-1, order), shares.gather(-1, order)]).cumsum(-1)
    level = ((size + held) / shared).amin(-1, keepdim=True)
    ideal = (level * shares - counts).clamp_min(0)
    added = ideal.floor()
    # The calls that rounding down leaves go to the largest remainders; the paper rounds each site alone.
    rank = (added - ideal).argsort(dim=-1, stable=True).argsort(-1)
    return added + (rank < size - added.sum(-1, keepdim=True))


def allocate(posterior: Posterior, tests: Pool, omega: Tensor, size: Tensor) -> Tensor:
    """Calls for the old sites. Totals in proportion to `τ·|U|` minimise the variance of `Σ ω·m`.

    The paper has one noise level, and so only `U`.
    """
    shares = posterior.influence(tests.prediction, omega).abs() * posterior.site_noise.sqrt()
    return peg(shares, posterior.counts, size)


def fdsa(turn: Turn, tests: Pool, c_bt: float) -> Move:
    """Fixed design with stepwise allocation: it only allocates."""
    omega = tests.log_contour_weights().softmax(-1)
    added = allocate(turn.posterior, tests, omega, round_size(turn, c_bt))
    return Move(turn.posterior.sites[..., :1, :], torch.zeros_like(turn.remaining), added)


def ddsa(turn: Turn, pick: Pick, tests: Callable[[], Pool], c_bt: float, opens: bool) -> Move:
    """Deterministic design with stepwise allocation: a new site and an allocation take turns."""
    if not opens:
        return fdsa(turn, tests(), c_bt)
    size = round_size(turn, c_bt)
    return turn.opening(pick(size), size)


def adsa(turn: Turn, pick: Pick, tests: Pool, c_bt: float) -> Move:
    """Adaptive design with stepwise allocation: a new site or old ones, whichever leaves less `Σ ω·s²`.

    Both falls are exact. The paper takes that by the old sites to first order.
    """
    posterior, targets = turn.posterior, tests.prediction
    size = round_size(turn, c_bt)
    omega = tests.log_contour_weights().softmax(-1)

    site = pick(size)
    by_new = posterior.variance_drop(targets, site, noise_of_means(posterior.noise_at(site), size))

    added = allocate(posterior, tests, omega, size)
    # No more sites get calls than there are calls.
    k = added.shape[-1]
    most = largest((added > 0).sum(-1), min(k, rounded(c_bt * math.sqrt(k), turn.multiple)))
    calls, chosen = added.topk(most, sorted=False)
    old = posterior.predict(take_rows(posterior.sites, chosen))
    noise = noise_of_means(posterior.site_noise.gather(-1, chosen), calls)
    by_old = posterior.variance_drop(targets, old, noise, factorize_unchecked)

    # If rounding swamps what is left to learn at the old sites, that is NaN, and the new site wins.
    stays = (omega * (by_old - by_new)).sum(-1, keepdim=True) >= 0
    return Move(site.points, size * ~stays, added * stays)
