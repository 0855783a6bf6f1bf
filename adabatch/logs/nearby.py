"""Comparing each row with those near it in the inputs, which needs no model of the mean."""

from functools import cached_property

import numpy as np

from adabatch._checks import Array, BoolArray, IntArray
from adabatch.logs.log import groups

# Rows are compared in blocks of so many. A point with at least the second number of rows has its own blocks.
_BLOCK, _REPLICATED = 8, 4
# The rough fit has at most so many waves in each input, and this many rows for each of its terms.
_WAVES, _ROWS_A_TERM = 6, 8
_NEWTON_STEPS, _RIDGE = 12, 0.01
# The tilts at which Chernoff's bound is tried, as shares of the best for a normal law.
_TILTS = np.array([0.4, 0.7, 1.0, 1.5, 2.5])
# In sds. Only where most outputs tie does a rank lie farther out.
_FARTHEST_RANK = 2.5


def ranks_within(values: Array, group: IntArray) -> Array:
    """Each value's rank in its group, less the mean rank there. Ties share their ranks."""
    levels = np.unique(values, return_inverse=True)[1]
    _, key, counts = np.unique(group * len(values) + levels, return_inverse=True, return_counts=True)
    return centred((np.cumsum(counts) - counts / 2)[key], group)


def centred(values: Array, group: IntArray) -> Array:
    return values - (np.bincount(group, values) / np.bincount(group).clip(1))[group]


class Nearby:
    """One output's rows.

    Attributes:
        unit: Their `n x d` points on the unit cube, without the inputs that do not vary.
        site: A number for each row, shared by those at one point.
    """

    def __init__(self, unit: Array, values: Array) -> None:
        self.site, self.values = groups(unit), values
        self.unit = unit[:, np.ptp(unit, axis=0) > 0]

    @cached_property
    def site_scores(self) -> Array:
        """Each output's rank among those at its point, with a mean of 0 and an sd of at most 1 there."""
        ranks = ranks_within(self.values, self.site)
        sds = np.sqrt(np.bincount(self.site, ranks**2) / np.bincount(self.site))[self.site]
        return centred((ranks / sds.clip(1e-9)).clip(-_FARTHEST_RANK, _FARTHEST_RANK), self.site)

    @cached_property
    def _alone(self) -> BoolArray:
        return (np.bincount(self.site)[self.site] < _REPLICATED) & (self.unit.shape[1] > 0)

    @cached_property
    def _block(self) -> IntArray:
        """A number for each row, shared by up to `_BLOCK` rows at one point, or else at near ones."""
        rng, alone = np.random.default_rng(0), np.flatnonzero(self._alone)
        shuffled = rng.permutation(np.flatnonzero(~self._alone))
        if len(alone):
            from scipy.spatial import KDTree  # The command line starts without SciPy.

            alone = alone[KDTree(self.unit[alone], leafsize=2).indices]
        order = np.concatenate([alone, shuffled[np.argsort(self.site[shuffled], kind="stable")]])
        owner = np.where(self._alone, -1, self.site)[order]
        place = np.arange(len(order)) - np.searchsorted(owner, owner)
        block = np.empty(len(order), dtype=np.int64)
        block[order] = np.cumsum(place % _BLOCK == 0) - 1
        return block

    @cached_property
    def _trend(self) -> tuple[Array, Array]:
        """A rough fit and what it leaves, of the outputs or of their ranks, whichever it suits better."""
        (n, d), unit = self.unit.shape, self.unit
        if not self._alone.any():
            return np.zeros(n), self.values
        waves = min(_WAVES, n // (_ROWS_A_TERM * d) - 1)
        terms = [np.ones((n, 1)), unit, *(np.cos(np.pi * k * unit) for k in range(1, waves + 1))]
        if d * d < n / _ROWS_A_TERM:
            first, second = np.triu_indices(d)
            terms.append(unit[:, first] * unit[:, second])
        features = np.hstack(terms)
        capped = self.values.clip(*np.quantile(self.values, [0.005, 0.995]))
        targets = _standardised(np.column_stack([capped, ranks_within(self.values, 0 * self.site)]))
        fitted = features @ np.linalg.lstsq(features, targets, rcond=1e-8)[0]
        better = np.abs(targets - fitted).mean(axis=0).argmin()
        return fitted[:, better], np.where(self._alone, (targets - fitted)[:, better], self.values)

    @cached_property
    def _scores(self) -> Array:
        return ranks_within(self._trend[1], self._block)

    def unforeseen(self, flags: BoolArray) -> Array:
        """Flags, less their chance by a logistic regression on the inputs and on the rough fit."""
        if not self._alone.any():
            return flags * 1.0
        terms = _standardised(np.column_stack([self.unit, (self.unit - 0.5) ** 2, self._trend[0]]))
        features = np.column_stack([np.ones(len(flags)), terms])
        weights, ridge = np.zeros(features.shape[1]), _RIDGE * np.eye(features.shape[1])
        chances = np.full(len(flags), 0.5)
        for _ in range(_NEWTON_STEPS):
            curvature = features.T @ (features * (chances * (1 - chances))[:, None]) + ridge
            weights += np.linalg.solve(curvature, features.T @ (flags - chances) - ridge @ weights)
            chances = 0.5 + 0.5 * np.tanh(features @ weights / 2)
        return flags - chances

    def surprise(self, column: Array) -> float:
        """How well a column tells which rows of a block are the higher, with the sign of its effect.

        Its size is `-log` of Chernoff's bound on the chance of as large a `Σ column · rank`, were each row's
        rank drawn from those of its block. Unlike a z-score, that holds for rare labels and tied outputs.
        """
        block, scores = self._block, self._scores
        column, sizes = centred(column, block), np.bincount(block)
        total = column @ scores
        variance = column**2 @ (np.bincount(block, scores**2) / sizes)[block]
        if total**2 <= 4 * variance + 1e-12:
            return 0.0
        order = np.argsort(block, kind="stable")
        table = np.full((len(sizes), _BLOCK), np.nan)
        table[block[order], np.arange(len(block)) - (np.cumsum(sizes) - sizes)[block[order]]] = scores[order]
        tilts = _TILTS * total / variance
        exponents = tilts[:, None, None] * column[:, None] * table[block]
        cumulants = np.log(np.nanmean(np.exp(exponents.clip(-500, 500)), axis=2)).sum(axis=1)
        return float(np.sign(total) * max((tilts * total - cumulants).max(), 0))


def _standardised(columns: Array) -> Array:
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300)
