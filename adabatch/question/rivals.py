"""What planning needs to know of the contest between options."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from adabatch._checks import Array
from adabatch.question.joint import Joint
from adabatch.question.options import Options


@dataclass(frozen=True)
class Rivals(Joint):
    """For each pair of options, the belief that the first wins. Its set is where the winner is right."""

    options: Options = field(kw_only=True)

    def _table(self, values: Any) -> Array:
        """`k x k x n`: how far each option beats each other."""
        k, (first, second) = len(self.options.names), np.array(self.options.pairs).T
        table = np.full((k, k, len(values[0])), 1e3)
        pairs = np.array(values[: len(first)])
        for crash, region in zip(self.crashes, values[len(first) :], strict=True):
            if crash.estimand is not None:
                settle = np.maximum if crash.holds else np.minimum
                pairs[crash.estimand] = settle(pairs[crash.estimand], region if crash.holds else -region)
        table[first, second], table[second, first] = pairs, -pairs
        return table

    def combine(self, values: Any, meet: Callable[[Array], Array] = partial(np.min, axis=0)) -> Array:  # noqa: B008
        return np.max([meet(row) for row in self._table(values)], axis=0)

    def log_doubts(self, z_scores: Array) -> Array:
        """A pair's order matters as far as no third option beats both."""
        table, (first, second) = self._table(z_scores), np.array(self.options.pairs).T
        wins = log_ndtr(table)
        unbeaten = sum(np.maximum(wins[first, third], wins[second, third]) for third in range(len(wins)))
        upsets = np.minimum(wins[first, second], wins[second, first])
        return np.concatenate([upsets + unbeaten, log_ndtr(-np.abs(z_scores[len(first) :]))])

    def smaller_side(self, z_scores: Array, weights: Array) -> float:
        return 1 / len(self.options.names)

    def sampler(self, *_: Any, **__: Any) -> None:
        return None
