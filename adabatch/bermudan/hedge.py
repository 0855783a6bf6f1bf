"""The control variate: the gains of a hedge by the slope of a roughly learnt value.

At each date, with basis functions `φ` of the state `x`, and `Δ` the next state less its mean, the discounted
value one date later is regressed on

    φ(x)·a  +  (∇φ(x)·Δ)·b  +  φ(x)·(u² - 1)·c

The first term is the value of holding on. The second is the gain of a delta hedge. In the third, `u` is that
gain in its own sds, so it offsets the gamma. The last two have mean zero whatever `b` and `c` are, and under
any policy. So a poor fit costs precision, and never adds bias. A term with so heavy a tail that no sample
would show that mean is left out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from adabatch.bermudan.averages import refuse_a_gain, rests_on_few
from adabatch.bermudan.market import Market
from adabatch.bermudan.schedule import Schedule
from adabatch.bermudan.view import Tangent, View
from adabatch.core.kernels import LOG2_E
from adabatch.core.linalg import factorize
from adabatch.core.tensors import like

#: The draws that a date's regression takes, and its bumps.
DRAWS, BUMPS = 12_000, 64
# A bump is as wide as the distance to the centre of this rank.
_NEIGHBOUR = 20
# A direction in which the value has no slope keeps this share of the mean square slope.
_FLAT_SHARE = 0.003
_RIDGE = 1e-7


class Basis(NamedTuple):
    """A constant, `z = (features - origin) @ metric`, and Gaussian bumps in `z`."""

    origin: Tensor
    metric: Tensor
    centres: Tensor
    precisions: Tensor

    @classmethod
    def over(cls, features: Tensor, metric: Tensor) -> "Basis":
        origin = features.mean(0)
        z = (features - origin) @ metric
        centres = _spread_out(z[: 16 * BUMPS])
        gaps = torch.cdist(centres, centres).sort(1).values[:, _NEIGHBOUR]
        return cls(origin, metric, centres, gaps.clamp_min(1e-6) ** -2)

    def at(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """`z` and the bumps."""
        z = (features - self.origin) @ self.metric
        squares = torch.addmm(self.centres.square().sum(1), z, self.centres.mT, alpha=-2)
        squares += z.square().sum(1, keepdim=True)
        return z, squares.mul_(self.precisions * (-0.5 * LOG2_E)).clamp_(-60, 0).exp2_()

    def changes(self, z: Tensor, bumps: Tensor, moves: Tensor) -> Tensor:
        """`∇φ·moves` for each function but the constant, where the features move so."""
        moves = moves @ self.metric
        toward = torch.addmm(torch.linalg.vecdot(z, moves)[:, None], moves, self.centres.mT, beta=-1)
        return torch.cat([moves, toward.mul_(bumps).mul_(self.precisions)], 1)

    def slopes(self, z: Tensor, bumps: Tensor, weights: Tensor) -> Tensor:
        """`n x p`: of the sum with these weights, in the features."""
        linear, own = weights.split([z.shape[1], BUMPS])
        pulls = bumps * (own * self.precisions)
        return (linear + pulls @ self.centres - pulls.sum(1, keepdim=True) * z) @ self.metric.mT


def _spread_out(z: Tensor) -> Tensor:
    """Centres among these points, by a few of Lloyd's steps."""
    centres = z[:BUMPS]
    for _ in range(6):
        nearest = torch.cdist(centres, z).argmin(0)
        members = (nearest == torch.arange(BUMPS, device=z.device)[:, None]).to(z)
        centres = (members @ z + centres) / (members.sum(1, keepdim=True) + 1)
    return centres


def _terms(z: Tensor, bumps: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(z[:, :1]), z, bumps], 1)


def _least_squares(design: Tensor, targets: Tensor) -> Tensor:
    gram = design.mT @ design
    # Columns of one kind share their units, so one that few draws reach is shrunk to nothing.
    ridge = _RIDGE * (gram.diagonal() + gram.diagonal().mean()) + 1e-200
    return torch.cholesky_solve(design.mT @ targets, factorize(gram, ridge))


@dataclass(frozen=True)
class _Fit:
    """One date's coefficients, with a column for each kind of holder.

    One with `r` rights, who must wait `w` dates, has the column `r·waits + w`.
    """

    basis: Basis
    waits: int
    value: Tensor
    delta: Tensor
    gamma: Tensor | None = None

    @property
    def leading(self) -> Tensor:
        """The `delta` of one who has every right, and need not wait."""
        return self.delta[:, -self.waits]


class Hedge:
    """It is learnt backwards, date by date. It knows no policy: it takes the greater of its own values."""

    def __init__(self, market: Market, schedule: Schedule, view: View) -> None:
        self._market, self._schedule = market, schedule
        self._view = replace(view, with_payoff=True)
        self._fits: dict[int, _Fit] = {}

    def learn(self, date: int, states: Tensor, source: torch.Generator) -> None:
        """From draws of the state at that date, once the next date is learnt."""
        market, years = self._market, self._schedule.period(date)
        states = states[:DRAWS]
        later = market.step(states, years, source)
        self._view.checked_payoffs(later)
        surprises = market.surprises(states, later, years)
        reliable = self._can_be_traded(states, surprises)
        tangent, ahead = self._view.tangent(states), self._view.tangent(later).features
        waits = self._schedule.free_after[date] - date
        targets = self._values(date + 1, ahead)[:, :, :waits].flatten(1) * market.discount(years)
        moves = tangent.push(surprises * reliable)

        def fitted(metric: Tensor) -> tuple[_Fit, Tensor, Tensor, Tensor]:
            # The next date's states are spread out even where this date's are all the spot.
            basis = Basis.over(ahead, metric)
            z, bumps = basis.at(tangent.features)
            design = torch.cat([terms := _terms(z, bumps), basis.changes(z, bumps, moves)], 1)
            weights = _least_squares(design, targets)
            fit = _Fit(basis, waits, weights[: terms.shape[1]], weights[terms.shape[1] :])
            return fit, z, bumps, targets - design @ weights

        sds = ahead.std(0)
        units = torch.where(sds > 1e-9 * ahead.abs().amax(0), 1 / sds, 0.0)
        fit, z, bumps, _ = fitted(units.diag())
        # The bumps are then laid out anew, closer together along the directions in which the value changes.
        fit, z, bumps, misses = fitted(
            units[:, None] * _stretch(fit.basis.slopes(z, bumps, fit.leading) * sds)
        )
        if reliable and market.knows_variances:
            excess = self._excess(fit, tangent, z, bumps, states, surprises, years)
            usable = like([not rests_on_few(own) for own in excess.mT], excess)
            design = _terms(z, bumps)[:, :, None] * (excess * usable)[:, None]
            fit = replace(fit, gamma=_least_squares(design.flatten(1), misses).reshape(design.shape[1], -1))
        self._fits[date] = fit

    def _can_be_traded(self, states: Tensor, surprises: Tensor) -> bool:
        """Whether the draws show the prices' moves to have mean zero.

        If their mean rests on draws too rare to be seen, a regression takes them for a constant.
        """
        prices, moves = self._view.prices(states), self._view.prices(surprises)
        returns = moves / (prices.abs() + prices.abs().mean(0) + moves.abs().mean(0) + 1e-300)
        if rests_on_few(returns):
            return False
        if not self._market.is_ours:  # Buying low and selling high finds a reversion, which no mean would.
            refuse_a_gain(returns * (prices - prices.quantile(0.5, 0)).sign(), returns.new_ones(()))
        return True

    def _values(self, date: int, features: Tensor) -> Tensor:
        """`n x (rights + 1) x waits`: just before that date's choice, by the dates that one must wait."""
        payoffs, rights = features[:, -1:].clamp_min(0), self._schedule.rights
        holding = features.new_zeros(len(features), rights + 1, 1)
        if fit := self._fits.get(date):
            holding = (_terms(*fit.basis.at(features)) @ fit.value).view(len(features), rights + 1, -1)
        exercised = pad(payoffs + holding[:, :-1, -1], (1, 0))
        return torch.cat([holding[:, :, 0].maximum(exercised)[..., None], holding], 2)

    def _excess(
        self,
        fit: _Fit,
        tangent: Tangent,
        z: Tensor,
        bumps: Tensor,
        states: Tensor,
        surprises: Tensor,
        years: float,
    ) -> Tensor:
        """`n x k`: `u² - 1`, for the delta hedge and, in several assets, for two parts of it.

        These are the part along the payoff's gradient and the rest, such as the leader and its rivals.
        """
        holdings = tangent.pull(fit.basis.slopes(z, bumps, fit.leading))[None]
        if states.shape[1] > 1:
            along = normalize(tangent.gradient, dim=1, eps=1e-200)
            rest = holdings[0] - along * torch.linalg.vecdot(holdings[0], along)[:, None]
            holdings = torch.stack([holdings[0], along, rest])
        variance = self._market.variance(states, holdings, years)
        square = torch.linalg.vecdot(holdings, surprises).square()
        # Where the holdings' risks cancel, what is left of the variance is rounding.
        risky = variance > 1e-12 * years * (holdings * states).square().sum(-1)
        return torch.where(risky, square / variance - 1, 0.0).mT

    def gains(self, date: int, states: Tensor, later: Tensor) -> Tensor:
        """`n x (rights + 1) x waits`, over the step from `states` to `later`, discounted to its start.

        They are for a holder with so many rights left, who may not exercise on so many of the next dates.
        """
        fit, years = self._fits[date], self._schedule.period(date)
        tangent, surprises = self._view.tangent(states), self._market.surprises(states, later, years)
        z, bumps = fit.basis.at(tangent.features)
        gains = fit.basis.changes(z, bumps, tangent.push(surprises)) @ fit.delta
        if fit.gamma is not None:
            excess = self._excess(fit, tangent, z, bumps, states, surprises, years)
            gammas = (_terms(z, bumps) @ fit.gamma).unflatten(1, (excess.shape[1], -1))
            gains += (excess[:, :, None] * gammas).sum(1)
        return gains.view(len(states), self._schedule.rights + 1, fit.waits)


def _stretch(slopes: Tensor) -> Tensor:
    """The root of the mean outer product of `n x p` slopes, scaled to a trace of about 1."""
    products = slopes.mT @ slopes
    values, vectors = torch.linalg.eigh(products / products.trace().clamp_min(1e-200))
    return vectors * (values.clamp_min(0) + _FLAT_SHARE).sqrt()
