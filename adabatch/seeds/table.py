"""The calls of a batch of seeds, and the designs that they add up to, as padded arrays on the host."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from adabatch._checks import Array, BoolArray, IntArray
from adabatch.design import Design, combine, summarize
from adabatch.designs import Designs


class Calls(NamedTuple):
    """A round's calls, seed by seed, in the order in which each one's own study would number them.

    Attributes:
        members: Each call's place in the batch.
        sites: Its site there.
        ids: Its id there.
        starts: Where each run of calls at one site begins.
    """

    members: IntArray
    sites: IntArray
    ids: IntArray
    starts: IntArray


class Table:
    """For `b` seeds with at most `k` sites.

    Attributes:
        sites: `b x k x d`. Past its own, a seed repeats its first.
        sizes: How many each has.
        spent: Each one's calls.
    """

    def __init__(self, first: Sequence[Array], budget: int) -> None:
        """From each seed's initial sites."""
        self.sizes = np.array([len(own) for own in first])
        shape = len(first), self.sizes.max()
        self.sites = np.array([own[np.arange(shape[1]) * (np.arange(shape[1]) < len(own))] for own in first])
        self.spent = np.zeros(len(first), dtype=np.int64)
        self._counts = np.zeros(shape, dtype=np.int64)
        self._means = np.zeros(shape)
        self._squares = np.zeros(shape)
        self._values = np.empty((len(first), budget))
        self._site_of_call = np.empty((len(first), budget), dtype=np.int32)

    def with_new_sites(self, added: IntArray, points: Array, calls: IntArray) -> IntArray:
        """`b x k` calls at the sites, once each seed's one point is among them if it gets `calls`."""
        (members,) = np.nonzero(calls)
        # In a discrete space the point may be a site already.
        same = (self.sites[members] == points[members, None]).all(-1)
        is_new = ~same.any(-1)
        places = np.where(is_new, self.sizes[members], same.argmax(-1))
        self.sizes[members] += is_new
        if self.sizes.max() > self.sites.shape[1]:
            self.sites = np.concatenate([self.sites, self.sites[:, :1]], 1)
            added, self._counts, self._means, self._squares = (
                np.concatenate([part, np.zeros_like(part[:, :1])], 1)
                for part in (added, self._counts, self._means, self._squares)
            )
        self.sites[members, places] = points[members]
        added[members, places] += calls[members]
        return added

    def ask(self, counts: IntArray) -> Calls:
        """So many calls at each of the `b x k` sites. A study takes a round's sites in sorted order."""
        members, sites = np.nonzero(counts)
        order = np.lexsort((*self.sites[members, sites].T[::-1], members))
        members, sites = members[order], sites[order]
        lengths, totals = counts[members, sites], counts.sum(1)
        first_ids = self.spent - (np.cumsum(totals) - totals)
        ids = np.arange(totals.sum()) + first_ids.repeat(totals)
        return Calls(members.repeat(lengths), sites.repeat(lengths), ids, np.cumsum(lengths) - lengths)

    def tell(self, calls: Calls, values: Array) -> BoolArray:
        """Returns flags for the seeds with a failed call. Their summaries are of no further use."""
        self._values[calls.members, calls.ids] = values
        self._site_of_call[calls.members, calls.ids] = calls.sites
        self.spent += np.bincount(calls.members, minlength=len(self.spent))
        finite = np.isfinite(values)
        values = np.where(finite, values, 0.0)
        # A study sorts each site's outputs too, so the two agree to the last bit.
        values = values[np.lexsort((values, calls.sites, calls.members))]
        places = calls.members[calls.starts], calls.sites[calls.starts]
        runs = np.lexsort(places[::-1])
        lengths = np.diff(calls.starts, append=len(values))[runs]
        new = summarize(values, np.ones_like(calls.ids), np.zeros_like(values), np.cumsum(lengths) - lengths)
        at = places[0][runs], places[1][runs]
        old = self._counts[at], self._means[at], self._squares[at]
        self._counts[at], self._means[at], self._squares[at] = combine(old, new)
        return np.bincount(calls.members[~finite], minlength=len(self.spent)) > 0

    def design(self, member: int) -> Design:
        """Its raw values are in the order of their ids. It shares no array that a later round changes."""
        sites, calls = slice(self.sizes[member]), slice(self.spent[member])
        summaries = (
            part[member, sites].copy() for part in (self.sites, self._counts, self._means, self._squares)
        )
        return Design(*summaries, self._site_of_call[member, calls], self._values[member, calls])  # type: ignore[call-arg, arg-type]

    def designs(self) -> Designs:
        """They hold until the next round."""
        means = np.where(self._counts > 0, self._means, self._means[:, :1])
        return Designs(self.sites, self._counts, means, self._squares, _Members(self, {}))


@dataclass(frozen=True)
class _Members(Sequence[Design]):
    """Each is made when first read, as a model that is told the noise reads none."""

    table: Table
    made: dict[int, Design]

    def __len__(self) -> int:
        return len(self.table.sizes)

    def __getitem__(self, member: Any) -> Any:
        if member not in self.made:
            design = self.table.design(member)
            usable = np.nan_to_num(design.raw_values, posinf=0, neginf=0)
            self.made[member] = replace(design, raw_values=usable)
        return self.made[member]
