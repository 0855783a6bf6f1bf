"""Longstaff and Schwartz's regression, with the package's own paths, features and control variate."""

import itertools
import math

import numpy as np
import torch

from adabatch.bermudan.hedge import DRAWS
from adabatch.bermudan.paths import generator
from adabatch.bermudan.pricing import paths_of

_DEGREE, _MOST_TERMS, _CHUNK = 5, 130, 8192


class Polynomial:
    """A rule: monomials of the features, of as high a degree as fits, and powers of the payoff."""

    def __init__(self, view, features):
        self._view, self._origin, self._sds = view, features.mean(0), features.std(0) + 1e-9
        width = features.shape[1]
        degree = max(n for n in range(1, _DEGREE + 1) if math.comb(width + n, n) <= _MOST_TERMS)
        self._terms = [
            term
            for n in range(1, degree + 1)
            for term in itertools.combinations_with_replacement(range(width), n)
        ]
        self._terms += [(width - 1,) * n for n in range(degree + 1, _DEGREE + 1)] * view.with_payoff
        self.weights = None

    def basis(self, features):
        x, columns = ((features - self._origin) / self._sds).mT, {(): torch.ones_like(features[:, 0])}
        for term in self._terms:
            columns[term] = columns[term[:-1]] * x[term[-1]]
        if not self._view.with_payoff:  # Then the features are the state.
            columns["payoff"] = self._view.payoffs(features) / self._sds[0]
        return torch.stack(list(columns.values())).mT

    def fit(self, features, targets):
        gram = sums = 0
        for part, own in zip(features.split(_CHUNK), targets.split(_CHUNK), strict=True):
            design = self.basis(part)
            gram, sums = gram + design.mT @ design, sums + design.mT @ own
        self.weights = torch.linalg.pinv(gram, rtol=1e-14, hermitian=True) @ sums

    def advantage(self, features):
        return torch.cat([self.basis(part) @ self.weights for part in features.split(_CHUNK)])


@torch.no_grad()
def longstaff_schwartz(option, count, seed, control_variate=True):
    """A policy from `count` paths, regressing what exercising gained on those in the money."""
    paths = paths_of(option, control_variate, True, torch.device("cpu"))
    market, policy, hedge, schedule = paths.market, paths.policy, paths.hedge, option.schedule
    source, states = generator(np.random.default_rng(seed), policy.device), [market.spots(max(count, DRAWS))]
    for date in range(schedule.last):
        states.append(market.step(states[-1], schedule.period(date), source))
    # Hedged rewards from a date on, by the rights that are left and by the dates to wait.
    rewards = torch.zeros(len(states[0]), option.rights + 1, 1, dtype=torch.float64)
    for date in range(schedule.last, 0, -1):
        now = states.pop()
        payoffs = policy.view.payoffs(now)
        exercised = payoffs[:, None] + rewards[:, :-1, -1]
        if (paying := payoffs > 0).sum() > _MOST_TERMS:
            features = policy.view.features(now[paying], payoffs[paying])
            for rights in schedule.choices(date):
                policy.rules[date, rights] = rule = Polynomial(policy.view, features)
                rule.fit(features, (exercised[:, rights - 1] - rewards[:, rights, 0])[paying])
        left = torch.arange(1, option.rights + 1).expand(len(now), -1)
        chosen = rewards[:, :, :1].clone()
        chosen[:, 1:, 0] = exercised.where(policy.exercises(date, now, payoffs, left), rewards[:, 1:, 0])
        waits = schedule.free_after[date - 1] - date + 1
        rewards = torch.cat([chosen, rewards], 2)[:, :, :waits] * market.discount(schedule.period(date - 1))
        if hedge and date > 1:
            hedge.learn(date - 1, states[-1], source)
            for before, after, own in zip(
                *(part.split(_CHUNK) for part in (states[-1], now, rewards)), strict=True
            ):
                own -= hedge.gains(date - 1, before, after)
    return policy
