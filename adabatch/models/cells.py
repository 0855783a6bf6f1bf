"""A large log, pooled into cells that a model takes for sites with replicates.

A quick *pilot* fit shows which inputs matter and where the contour lies. Cells are narrow along those inputs
and along the pilot's slope, and most of all near the contour.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from scipy.special import ndtri
from scipy.stats import rankdata
from torch import Tensor

from adabatch import _progress
from adabatch._checks import MAX_SITES, Array, IntArray
from adabatch.core.tensors import add_rows, like, to_numpy
from adabatch.design import Cells, Design
from adabatch.models.inference.optimizer import ROUGH
from adabatch.models.priors.lengthscales import Shared
from adabatch.models.replicated import ReplicatedGP
from adabatch.models.solvers.partition import Partition
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.outliers import ordinary_range
from adabatch.outputs.thresholds import Thresholds
from adabatch.space.cube import Cube, Layout, columns_of
from adabatch.space.domain import Domain

#: A log of more sites than this may be pooled.
LARGE_LOG = 2000

# These were set on the logs of `benchmarks/logs.py`, seeds 0 to 19.
_PILOT_CELLS, _PILOT_CELLS_PER_INPUT = 160, 10
# For each input that matters, a log of n sites gets this many cells times √n, and no more than the second.
_CELLS_BY_ROOT, _CELLS_PER_INPUT = 2.0, 750
_LEAST_CELLS, _MOST_CELLS = 500, 6000
# Choices part a log into strata, as long as each can have so many cells.
_CELLS_PER_STRATUM = 8
# A log that could be fitted whole is pooled only if a cell then has so many sites. It counts as free of noise
# if less than this share of its variance is within the cells.
_LEAST_SITES, _LEAST_NOISE = 3, 0.002
# Without noise, this is the range of the sites that are kept.
_KEPT = (1200, 3000)
# The least width of an input, and that of the pilot's normal score, beside the widest input's.
_LEAST_WIDTH, _PILOT_WIDTH = 0.05, 0.15
# Within about this many normal scores of the contour, cells are finer; far ones have this share of weight.
_NEAR, _FAR_WEIGHT = 0.3, 0.1
# The tree is grown on so many sites, and the pilot's on fewer.
_GROWN_ON, _PILOT_GROWN_ON = 2**16, 2**13
# A cell is averaged over so many of its rows.
_ROWS_EACH = 16
_CHUNK = 2**16


@dataclass(frozen=True)
class Pooling:
    """Of a `log`, which is a design of many sites.

    Attributes:
        reference: Has the dtype and the device of the work.
    """

    log: Design
    thresholds: Thresholds | None
    domain: Domain
    layout: Layout
    reference: Tensor
    rng: np.random.Generator

    @cached_property
    def _cube(self) -> Cube:
        return Cube.of(like(self.layout.box, self.reference), self.layout.warps)

    def _unit(self, sites: Array) -> Tensor:
        return self._cube.unit(like(sites, self.reference))

    def _sample(self, size: int) -> IntArray:
        return np.sort(self.rng.choice(len(self.log), min(size, len(self.log)), replace=False))

    def _chunks(self) -> list[slice]:
        return [slice(start, start + _CHUNK) for start in range(0, len(self.log), _CHUNK)]

    @torch.no_grad()
    def pooled(self, exact: bool, sites: int) -> tuple[Design, IntArray] | None:
        """The design to fit, and the site in it of each of the log's; `None` if the log is best fitted whole.

        Outputs that are `exact` gain nothing from an average, so one site stands for each cell. The others
        are then at -1. `sites` are those of the whole study.
        """
        log, whole_serves = self.log, sites <= MAX_SITES
        pilot = self._pilot()
        widths = 1 / pilot.prior.lengthscale  # type: ignore[attr-defined]
        widths = (widths / widths.max()).clamp_min(_LEAST_WIDTH)
        by_input = np.split(
            to_numpy(widths), np.cumsum([columns_of([warp]) for warp in self.layout.warps])[:-1]
        )
        widest = np.array([own.max(initial=0) for own in by_input])
        parting = self._parting(widest, self._cells_for(widest))
        # A choice that parts the log counts as one input.
        cells = self._cells_for(
            np.hstack([widest[i] if i in parting else own for i, own in enumerate(by_input)])
        )
        if whole_serves and len(log) < _LEAST_SITES * cells:
            return None
        scores = np.concatenate(
            [to_numpy(pilot.mean(like(log.sites[part], widths))) for part in self._chunks()]
        )
        if not exact:
            cell = self._cells(widths, parting, scores, cells)
            design, scatter = self._design(cell, scores)
            if scatter >= _LEAST_NOISE or not whole_serves:
                return design, cell
        cell = self._cells(widths, parting, scores, int(np.clip(2 * cells, *_KEPT)))
        kept, place = _rows_of(cell, log.counts, 1)[:, 0], np.full(len(log), -1)
        place[kept] = np.arange(len(kept))
        return log.take(kept), place

    def _cells_for(self, widths: Array) -> int:
        inputs = widths.sum() ** 2 / np.square(widths).sum()
        each = min(_CELLS_BY_ROOT * len(self.log) ** 0.5, _CELLS_PER_INPUT)
        return int(np.clip(each * inputs, _LEAST_CELLS, _MOST_CELLS))

    def _parting(self, widths: Array, cells: int) -> list[int]:
        """The choices whose values no cell will mix: those of most width, as far as so many cells allow.

        A tree would part a choice's values one at a time, and leave most of its cells a mixture.
        """
        chosen, strata = [], 1
        for index in np.argsort(-widths, kind="stable").tolist():
            levels = self.layout.warps[index].levels
            if levels > 2 and widths[index] > _LEAST_WIDTH and strata * levels * _CELLS_PER_STRATUM <= cells:
                chosen.append(index)
                strata *= levels
        return chosen

    def _tree(
        self,
        places: Callable[[IntArray | slice], Tensor],
        sample: IntArray,
        weights: Array,
        parting: list[int],
        cells: int,
    ) -> Tensor:
        """Each site's cell, in a tree that is grown on a weighted sample of their `places`."""
        strata = np.zeros(len(self.log), dtype=np.int64)
        for index in parting:
            strata = strata * self.layout.warps[index].levels + self.log.sites[:, index].astype(np.int64)
        # A stratum that the sample lacks joins the one before it.
        strata = (np.searchsorted(np.unique(strata[sample]), strata, side="right") - 1).clip(0)
        first = torch.as_tensor(strata, device=self.reference.device)
        tree = Partition(places(sample), like(weights, self.reference), cells, self.rng, first[sample])
        return torch.cat([tree(places(part), first[part]) for part in self._chunks()])

    def _pilot(self) -> Surrogate:
        """A GP on the ranks of coarse cells' means, which suits any link and any noise."""
        sample, warps = self._sample(_PILOT_GROWN_ON), self.layout.warps
        cells = _PILOT_CELLS + _PILOT_CELLS_PER_INPUT * columns_of(warps)
        parting = self._parting(np.ones(len(warps)), cells)
        cell = _numbered(
            self._tree(
                lambda index: self._unit(self.log.sites[index]), sample, np.ones(len(sample)), parting, cells
            )
        )
        means, sites = self._average(cell, self.log.means), self._centres(cell)
        scores = ndtri(rankdata(means) / (len(means) + 1))
        pilot = ReplicatedGP(like(sites, self.reference), scores, bounds=self.layout, prior=Shared)
        pilot.patience = ROUGH
        return pilot.fit().surrogate()

    def _cells(self, widths: Tensor, parting: list[int], scores: Array, cells: int) -> IntArray:
        """Each site's cell, given the pilot's `scores`."""
        log, sample = self.log, self._sample(_GROWN_ON)
        # An isotonic regression of the outputs on the scores shows at which the mean crosses a threshold.
        order = sample[np.argsort(scores[sample])]
        rising = isotonic_regression(log.means[order], weights=log.counts[order]).x
        levels = scores[order][np.searchsorted(rising[:-1], sorted(set(self.thresholds or ())))]
        gaps = (scores[:, None] - levels) / _NEAR
        slope = _PILOT_WIDTH * (np.arcsinh(gaps).mean(axis=1) * _NEAR**0.5 if len(levels) else scores)
        weights = log.counts[sample] * (
            _FAR_WEIGHT + (1 / (1 + gaps[sample] ** 2) ** 2).max(axis=1, initial=0)
        )

        def places(index: IntArray | slice) -> Tensor:
            _progress.step()
            return torch.cat([self._unit(log.sites[index]) * widths, like(slope[index, None], widths)], 1)

        cell = self._tree(places, sample, weights, parting, cells)
        if self.thresholds is None or log.profile.values:
            return _numbered(cell)
        # Penalties and typos get cells of their own, in which they only show a side.
        low, high = ordinary_range(log, self.thresholds)
        sides = like((log.means > low) * 1 + (log.means > high), cell)
        return _numbered(3 * cell + sides)

    def _average(self, cell: IntArray, values: Array) -> Array:
        return np.bincount(cell, self.log.counts * values) / np.bincount(cell, self.log.counts)

    def _centres(self, cell: IntArray) -> Array:
        """In the user's units, with each input at one of its values."""
        middle = self.log.sites[_rows_of(cell, self.log.counts, 1)[:, 0]]
        columns = [
            middle[:, i] if warp.levels else warp.value(self._average(cell, warp.unit(values)))
            for i, (warp, values) in enumerate(zip(self.layout.warps, self.log.sites.T, strict=True))
        ]
        return self.domain.snap(np.column_stack(columns))

    def _design(self, cell: IntArray, scores: Array) -> tuple[Design, float]:
        """With the share of the typical variance among the log's sites that is left within a cell."""
        log, sites = self.log, self._centres(cell)
        counts, first = np.bincount(cell, log.counts), log.means[_rows_of(cell, log.counts, 1)[:, 0]]
        # Measuring from a site of the cell keeps equal outputs equal, and a large offset harmless.
        means = first + self._average(cell, log.means - first[cell])
        misses, leads = log.means - means[cell], scores - self._average(cell, scores)[cell]
        between, along, spread = (
            np.bincount(cell, log.counts * a * b)
            for a, b in ((misses, misses), (misses, leads), (leads, leads))
        )
        # The slope within a cell is no noise. But between two values, the mean decides the spread.
        sloped = (counts > 3) & (spread > 1e-20) & (log.profile.values is None)
        squares: Any = np.bincount(cell, log.sum_squares) + between
        squares[sloped] = (squares - along**2 / (spread + 1e-300)).clip(0)[sloped] * (
            1 + 1 / (counts[sloped] - 2)
        )
        several = np.bincount(cell) > 2
        within = (
            np.median((between - along**2 / (spread + 1e-300))[several] / counts[several])
            if several.any()
            else 0
        )
        typical = np.subtract(*np.quantile(means, [0.84, 0.16])) ** 2 / 4

        centres = self.reference.new_zeros(len(counts), self._unit(sites[:1]).shape[1])
        for part in self._chunks():
            weighted = self._unit(log.sites[part]) * like(log.counts[part, None], centres)
            add_rows(centres, torch.as_tensor(cell[part], device=centres.device), weighted)
        cells = Cells(log.sites[_rows_of(cell, log.counts, _ROWS_EACH)], to_numpy(centres) / counts[:, None])
        raw = cell[log.raw_sites], log.raw_values
        design = Design(
            sites, counts.astype(np.int64), means, squares, *raw, raw_ids=log.raw_ids, cells=cells
        )
        return design, 1.0 if log.profile.values else within / (within + typical + 1e-300)


def _numbered(cell: Tensor) -> IntArray:
    """From 0, without the numbers of cells that are empty."""
    index = to_numpy(cell).astype(np.int64)
    return (np.cumsum(np.bincount(index) > 0) - 1)[index]


def _rows_of(cell: IntArray, counts: IntArray, each: int) -> IntArray:
    """So many sites of each cell, evenly through its calls. Those of a small cell repeat."""
    order, totals = np.argsort(cell.astype(np.int16), kind="stable"), np.bincount(cell, counts)
    places = np.cumsum(totals)[:, None] - totals[:, None] * (np.arange(each) + 0.5) / each
    return order[np.searchsorted(np.cumsum(counts[order]), places)]
