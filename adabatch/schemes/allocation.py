"""Handing out a round's units greedily, many for each pass over all the candidates."""

from collections.abc import Sequence

import numpy as np
import torch

from adabatch._checks import Array, IntArray
from adabatch.core.tensors import like, to_numpy
from adabatch.schemes.lookahead import Lookahead, Shortlist

_SHORTLIST = 64
# A shortlist serves until its best score is under this share of the best that was left off it. Calls
# elsewhere seldom raise a score, so each pick is about that good beside the best of all.
_GOOD_ENOUGH = 0.9


class Allocation:
    """The calls given so far to each candidate of some look-aheads, whose gains are added.

    Attributes:
        counts: For the design's sites, and then for the new points.
    """

    def __init__(self, aheads: Sequence[Lookahead], sites: int, room: int) -> None:
        """At most `room` of the new points may be opened."""
        self.counts = np.zeros(len(aheads[0].candidates), dtype=np.int64)
        self._aheads, self._sites, self._room = aheads, sites, room
        self._unopened = np.arange(len(self.counts)) >= sites

    def give(self, indices: IntArray, calls: IntArray) -> None:
        """Add calls at distinct candidates."""
        self.counts[indices] += calls
        self._unopened[indices] = False
        for ahead in self._aheads if len(indices) else ():
            ahead.observe(self._on_device(indices), like(calls, ahead.variance))

    def spend(self, units: Sequence[int], new: float, old: float) -> None:
        """Give each unit of calls to the candidate that scores highest.

        A score is the gain times `new` for a point not yet opened, and otherwise times `old`. A negative
        factor rules its candidates out.
        """
        while len(units):
            room = self._room - np.count_nonzero(self.counts[self._sites :])
            factors = np.where(self._unopened, new if room > 0 else -1.0, old)
            listed, least, lists = self._shortlists(units[0], factors)
            added, factors, unopened = np.zeros_like(listed), factors[listed], self._unopened[listed]
            taken = 0
            for calls in units:
                scores = _scores(sum(shortlist.gains(calls) for shortlist in lists), factors)
                best = int(scores.argmax())
                if taken and scores[best] < least:
                    break
                for shortlist in lists:
                    shortlist.observe(best, calls)
                added[best] += calls
                taken += 1
                room -= unopened[best]
                factors[best] = old
                unopened[best] = False
                if room <= 0:
                    factors[unopened] = -1.0
            self.give(listed[added > 0], added[added > 0])
            units = units[taken:]

    def _shortlists(self, calls: int, factors: Array) -> tuple[IntArray, float, list[Shortlist]]:
        """In one transfer: the best candidates, a score that is good enough, and their look-aheads."""
        first, *others = (ahead.gains(calls) for ahead in self._aheads)
        gains, weights = sum(others, first), like(factors, first)
        scores, order = (gains * weights).where(weights >= 0, -1.0).sort(descending=True, stable=True)
        listed = order[:_SHORTLIST]
        parts = [ahead.shortlist(listed).flatten() for ahead in self._aheads]
        found = to_numpy(torch.cat([listed, *parts, scores[_SHORTLIST : _SHORTLIST + 1]]))
        indices, rows, left_off = np.split(found, np.cumsum([len(listed), len(parts) * len(parts[0])]))
        lists = [Shortlist.of(own) for own in rows.reshape(len(parts), -1, len(listed))]
        return indices.astype(np.int64), _GOOD_ENOUGH * left_off.max(initial=0), lists

    def _on_device(self, indices: IntArray) -> torch.Tensor:
        return torch.as_tensor(indices, device=self._aheads[0].variance.device)


def _scores(gains: Array | int, factors: Array) -> Array:
    return np.where(factors < 0, -1.0, gains * factors)
