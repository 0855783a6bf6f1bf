"""How a weighted posterior variance would fall under calls not yet made."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.posterior import Prediction, condition
from adabatch.models.surrogate import Surrogate


@dataclass
class Shortlist:
    """A `Lookahead` cut down to `m` candidates. It lives on the host, where tiny steps are cheap.

    Attributes:
        covariance: `m x m`, of `f` at the candidates.
        overlap: `m x m` inner products of their weighted covariances with the targets.
        noise: `m` variances of one replicate.
    """

    covariance: Array
    overlap: Array
    noise: Array

    @classmethod
    def of(cls, rows: Array) -> "Shortlist":
        return cls(rows[: rows.shape[1]], rows[rows.shape[1] : -1], rows[-1])

    def gains(self, replicates: int) -> Array:
        variance = np.maximum(self.covariance.diagonal(), 0)
        return np.maximum(self.overlap.diagonal(), 0) / (variance + self.noise / replicates)

    def observe(self, index: int, replicates: int) -> None:
        sd = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        column = self.covariance[index].clip(-sd[index] * sd, sd[index] * sd)
        pull = column / (column[index] + self.noise[index] / replicates)
        shared = self.overlap[index] - 0.5 * self.overlap[index, index] * pull
        pair = np.array([pull, shared])
        self.overlap -= pair.T @ pair[::-1].copy()
        self.covariance -= pull[:, None] * column


class Lookahead:
    """Tracks the gain of calls at the design's sites and at new points, by low-rank updates.

    Variances do not depend on the outputs, so a whole round can be planned before any is seen. The
    updates are kept as two thin factors: the large covariance is read, but never rewritten.

    Attributes:
        candidates: The design's sites, then the new points.
        variance: Of `f` at each candidate, after the calls observed so far.
    """

    def __init__(
        self,
        model: Surrogate,
        new: Prediction,
        targets: Prediction,
        weights: Tensor,
        steps: int,
        sites: Tensor | None = None,
        among: Tensor | slice = slice(None),
    ) -> None:
        """Prepare for up to `steps` observations, to cut the weighted sum of the targets' variances.

        Args:
            sites: Stand in for the model's own, where those of another output lead.
            among: The sites that are candidates.
        """
        self._model, own = model, sites is None or torch.equal(sites, model.sites)
        old = model.predict((model.sites if sites is None else sites)[among])
        self.candidates = old.join(new)
        self.variance = self.candidates.variance
        self._noise = torch.cat(
            [model.noise_at_sites(among, old) if own else model.noise_at(old), model.noise_at(new)]
        )
        self._cross = model.covariance(self.candidates, targets).mul_(weights.sqrt())
        self._squares = torch.linalg.vector_norm(self._cross, dim=1).square()
        self._left = self._cross.new_empty(steps, len(self.candidates))
        self._right = self._cross.new_empty(steps, len(targets))
        self._steps = 0

    def gains(self, replicates: int) -> Tensor:
        """The fall in weighted variance from `replicates` more calls at each candidate."""
        return self._squares.clamp_min(0) / self.variance.add(self._noise, alpha=1 / replicates)

    def _rows(self, indices: Tensor) -> tuple[Prediction, Tensor, Tensor]:
        """Some candidates, their rows of the left factor, and their covariances with the targets now."""
        earlier = self._left[: self._steps].index_select(1, indices).mT
        cross = self._cross.index_select(0, indices).addmm_(earlier, self._right[: self._steps], alpha=-1)
        return self.candidates[indices], earlier, cross

    def shortlist(self, indices: Tensor) -> Tensor:
        """What `Shortlist.of` takes."""
        chosen, earlier, cross = self._rows(indices)
        covariance = self._model.covariance(chosen, chosen).addmm_(earlier, earlier.mT, alpha=-1)
        return torch.cat([covariance, cross @ cross.mT, self._noise[None, indices]])

    def observe(self, indices: Tensor, replicates: Tensor | int) -> None:
        """Count on so many calls at each of the candidates with these distinct indices."""
        start, stop = self._steps, self._steps + len(indices)
        left, right = self._left[:start], self._right[:start]
        chosen, earlier, cross = self._rows(indices)
        columns = self._model.covariance(chosen, self.candidates).addmm_(earlier, left, alpha=-1)
        # No correlation exceeds 1. Without noise rounding can break that, and would grow with each step.
        most = torch.outer(self.variance[indices], self.variance).sqrt_()
        columns.clamp_(-most, most)
        within = columns.index_select(1, indices).diagonal_scatter(self.variance[indices])
        gains = condition(within, self._noise[indices] / replicates, torch.cat([columns, cross], 1))
        a, b = gains.split_with_sizes([len(self.candidates), cross.shape[1]], 1)
        overlap = (b @ self._cross.mT).addmm_(b @ right.mT, left, alpha=-1)
        self._squares = self._squares + torch.linalg.vecdot(a, overlap.addmm_(b @ b.mT, a, beta=-2), dim=0)
        self.variance = (self.variance - torch.linalg.vecdot(a, a, dim=0)).clamp_min_(0)
        self._left[start:stop], self._right[start:stop], self._steps = a, b, stop

    def fork(self) -> "Lookahead":
        """A copy whose observations leave this one as it is."""
        other = copy.copy(self)
        vars(other).update(_left=self._left.clone(), _right=self._right.clone())
        return other
