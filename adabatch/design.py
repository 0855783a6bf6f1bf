"""Replicated outputs, reduced to a count, a mean and a sum of squares per site."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch._frames import to_frame
from adabatch.outputs.profile import Profile
from adabatch.outputs.summaries import Summaries

if TYPE_CHECKING:
    from adabatch.space.domain import Domain

#: A growing design keeps so many outputs one by one. The rest are only in its sums, so memory stays flat.
MOST_RAW = 2**20
_MANY_ROWS = 2000


def row_keys(points: Array) -> list[bytes]:
    """A hashable key for each of `n x d` points, equal where the points are."""
    # Adding zero turns -0.0 into 0.0.
    rows = np.ascontiguousarray(points + 0.0)
    keys: list[bytes] = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()
    return keys


def locate(sites: Array, points: Array) -> IntArray:
    """The index of each of `n x d` points among the sites, or -1. Of equal sites, it is the last."""
    if not len(sites) or not len(points):
        return np.full(len(points), -1)
    if len(sites) > _MANY_ROWS:
        # Sorting hashes is far quicker than a dict, and serves unless two of them collide.
        own, wanted = hashes(sites), hashes(points)
        order = np.argsort(own, kind="stable")
        found = order[np.searchsorted(own[order], wanted, "right") - 1]
        found = np.where(own[found] == wanted, found, -1)
        if (sites[found[found >= 0]] == points[found >= 0]).all():
            return found
    index = {key: i for i, key in enumerate(row_keys(sites))}
    return np.array([index.get(key, -1) for key in row_keys(points)], dtype=np.int64)


def mixed(keys: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Hashes of 64 bits that have also taken in a column of such numbers."""
    both = (keys ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return both ^ (both >> np.uint64(29))


def hashes(points: Array) -> np.ndarray:
    """A number for each of `n x d` points, equal where the points are, and hardly ever elsewhere."""
    return reduce(mixed, (column + 0.0 for column in points.T), np.zeros(len(points), dtype=np.uint64))


#: The counts, the means and the sums of squares of some groups of outputs.
Moments = tuple[IntArray, Array, Array]


def summarize(values: Array, counts: IntArray, sum_squares: Array, starts: IntArray) -> Moments:
    """Of each run of rows from one of the `starts` to the next. A row is an output or a summary."""
    lengths = np.diff(starts, append=len(values))
    totals = np.add.reduceat(counts, starts)
    # Measuring from a run's first value keeps a large offset from costing precision.
    shifted = values - values[starts].repeat(lengths)
    shifts = np.add.reduceat(counts * shifted, starts) / totals
    squares = np.add.reduceat(sum_squares + counts * (shifted - shifts.repeat(lengths)) ** 2, starts)
    return totals, values[starts] + shifts, squares


def combine(first: Moments, second: Moments) -> Moments:
    """Of each of the first groups together with its fellow among the second."""
    (count, mean, squares), (added, other_mean, other_squares) = first, second
    gap = other_mean - mean
    share = added / (count + added)
    return count + added, mean + gap * share, squares + (other_squares + gap**2 * count * share)


class Cells(NamedTuple):
    """Where the calls were made that the first `c` sites of a design pool.

    Attributes:
        rows: `c x s x d` of their points, in the user's units.
        centres: The `c` means of all their points, on a model's unit cube.
    """

    rows: Array
    centres: Array


@dataclass(frozen=True, eq=False)
class Design(Summaries):
    """Distinct `sites`, with the `counts`, `means` and `sum_squares` of their usable outputs.

    Attributes:
        domain: The inputs, in a result's design.
        raw_ids: The id of each of the `raw_values`, in a study's design.
        cells: If a model is to take some sites for averages over a log's rows.
    """

    domain: "Domain | None" = None
    raw_ids: IntArray | None = None
    cells: Cells | None = None

    @classmethod
    def from_rows(
        cls,
        points: Array,
        values: Array,
        counts: IntArray | None = None,
        sum_squares: Array | None = None,
        ids: IntArray | None = None,
    ) -> "Design":
        """Pool equal rows of `n x d` points. A row is one output, or with `counts` a summary of several.

        Sites and their values are sorted first, so the order of the rows changes no bit of the result.
        """
        counts = np.ones(len(values), dtype=np.int64) if counts is None else counts
        sum_squares = np.zeros(len(values)) if sum_squares is None else sum_squares
        if not len(values):
            return cls(points, counts, values, sum_squares, counts, values, raw_ids=ids)
        order = np.argsort(points[:, 0])
        if (np.diff(points[order, 0]) == 0).any():
            order = np.lexsort((counts, values, *points.T[::-1]))
        points, values, counts = points[order], values[order], counts[order]
        opens = np.concatenate([[True], (points[1:] != points[:-1]).any(axis=1)])
        starts, site = np.flatnonzero(opens), np.cumsum(opens) - 1
        summaries = summarize(values, counts, sum_squares[order], starts)
        single = counts == 1
        raw = site[single], values[single]
        ids = None if ids is None else ids[order][single]
        return cls(points[starts], *summaries, *raw, raw_ids=ids)

    @cached_property
    def profile(self) -> "Profile[Design]":
        return Profile(replace(self))  # A copy, as a cycle would keep each round's outputs in memory.

    def take(self, index: IntArray) -> "Design":
        """The sites with these distinct indices. A cell becomes a plain site."""
        place = np.full(len(self), -1)
        place[index] = np.arange(len(index))
        raw = place[self.raw_sites]
        summaries = self.counts[index], self.means[index], self.sum_squares[index]
        ids = None if self.raw_ids is None else self.raw_ids[raw >= 0]
        return Design(self.sites[index], *summaries, raw[raw >= 0], self.raw_values[raw >= 0], raw_ids=ids)

    def __repr__(self) -> str:
        return f"Design({self.counts.sum():,} outputs at {len(self):,} sites)"

    def to_frame(self) -> Any:
        """A data frame with a row for each site: its inputs, and its outputs' `count`, `mean` and `sd`."""
        unnamed = {f"x{i + 1}": column for i, column in enumerate(self.sites.T)}
        inputs = self.domain.columns(self.sites) if self.domain else unnamed
        figures = {"count": self.counts, "mean": self.means, "sd": self.sds}
        return to_frame(
            inputs | {f"output {name}" if name in inputs else name: v for name, v in figures.items()}
        )

    def merge(self, other: "Design") -> "Design":
        """Both designs pooled. This one's sites keep their places; new ones follow."""
        index = locate(self.sites, other.sites)
        if self.cells is not None:  # A call at a cell's centre is no average over it.
            index[index < len(self.cells.rows)] = -1
        new = index < 0
        counts = np.concatenate([self.counts, other.counts[new]])
        means = np.concatenate([self.means, other.means[new]])
        squares = np.concatenate([self.sum_squares, other.sum_squares[new]])
        old = index[~new]
        counts[old], means[old], squares[old] = combine(
            (counts[old], means[old], squares[old]),
            (other.counts[~new], other.means[~new], other.sum_squares[~new]),
        )
        index[new] = np.arange(len(self), len(counts))
        kept = slice(max(MOST_RAW - len(self.raw_values), 0))
        raw_sites = np.concatenate([self.raw_sites, index[other.raw_sites[kept]]])
        raw_values = np.concatenate([self.raw_values, other.raw_values[kept]])
        ids = None
        if self.raw_ids is not None and other.raw_ids is not None:
            ids = np.concatenate([self.raw_ids, other.raw_ids[kept]])
        sites = np.concatenate([self.sites, other.sites[new]])
        return Design(sites, counts, means, squares, raw_sites, raw_values, raw_ids=ids, cells=self.cells)
