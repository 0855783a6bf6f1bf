"""Telling sites at which a simulator always fails from those at which it was unlucky."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree
from scipy.special import xlogy

from adabatch._checks import MAX_SITES, Array, BoolArray, IntArray
from adabatch.design import Design, locate
from adabatch.space.spacing import even_keys

_NEIGHBOURS = 6
# The log likelihood by which dead sites must beat one rate of failure. Chance passes it once in 500.
_CLUSTERED = 4.0
# So many sites must fail on a second visit, and none recover, before one visit is trusted.
_WITNESSES = 5


class Failures:
    """Every site of one quantity: those of its design, and then those that never gave it.

    Of a large log, it holds only a sample.

    Attributes:
        worked: The calls at each site that gave a finite output; `failed` counts the others.
        outputs: What the failed calls there mostly gave: NaN, or an infinity.
        dead: Flags for the sites that always fail. There are none until failures cluster.
    """

    def __init__(
        self, design: Design, points: Array, values: Array, to_unit: Callable[[Array], Array]
    ) -> None:
        """`points` and `values` are those of the failed calls."""
        if not len(points) and len(design) <= MAX_SITES:
            self.sites, self.worked, self.failed = design.sites, design.counts, np.zeros_like(design.counts)
            self.outputs, self.dead = np.full(len(design), np.nan), np.zeros(len(design), dtype=bool)
            return
        signs = Design.from_rows(points, np.sign(np.nan_to_num(values)))
        place = locate(design.sites, signs.sites)
        self.sites = np.concatenate([design.sites, signs.sites[place < 0]])
        place[place < 0] = np.arange(len(design), len(self.sites))
        self.worked = np.pad(design.counts, (0, len(self.sites) - len(design)))
        self.failed, self.outputs = np.zeros_like(self.worked), np.full(len(self.sites), np.nan)
        self.failed[place] = signs.counts
        self.outputs[place] = np.where(np.abs(signs.means) > 0.5, np.copysign(np.inf, signs.means), np.nan)
        if len(self.sites) > MAX_SITES:
            kept = np.sort(np.argsort(even_keys(self.worked + self.failed))[:MAX_SITES])
            self.sites, self.outputs = self.sites[kept], self.outputs[kept]
            self.worked, self.failed = self.worked[kept], self.failed[kept]
        suspects = len(design) and not self.worked.all()
        self.dead = self._dead(to_unit(self.sites)) if suspects else np.zeros(len(self.sites), dtype=bool)

    def _dead(self, unit: Array) -> BoolArray:
        """A site is dead about as often as its neighbours are, and any other fails at one rate: EM."""
        worked, failed, suspect = self.worked, self.failed, self.worked == 0
        near = KDTree(unit).query(unit, list(range(2, min(_NEIGHBOURS + 2, len(unit) + 1))))[1]

        def log_luck(rate: float) -> Array:
            return xlogy(failed, rate) + xlogy(worked, 1 - rate)

        dead = suspect * 0.5
        for _ in range(30):
            flakes = (1 - dead) @ failed
            luck = log_luck((flakes + 0.1) / (flakes + worked.sum() + 1))
            prior = (dead[near].sum(axis=1) + 3 / len(unit)) / (near.shape[1] + 0.5 + 3 / len(unit))
            mixed = np.logaddexp(np.log1p(-prior) + luck, np.where(suspect, np.log(prior), -np.inf))
            dead = np.exp(np.where(suspect, np.log(prior) - mixed, -np.inf))
        gain = mixed.sum() - log_luck(failed.sum() / (failed + worked).sum()).sum()
        return (dead > 0.5) & (gain > _CLUSTERED)

    def worth_retrying(self, visits: IntArray) -> Array:
        """The sites that have only failed, in one round. An outage or bad luck does not last to the next."""
        suspect = self.worked == 0
        settled = np.count_nonzero(suspect & (visits > 1)) >= _WITNESSES and not self.failed[~suspect].any()
        return self.sites[suspect & (visits < 2) & ~(self.dead & settled)]
