"""What one quantity's posterior says of its region, at points in the user's units."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp
from torch import Tensor

from adabatch._checks import Array, BoolArray
from adabatch._device import like, to_numpy
from adabatch.models.doubt.posterior import CHANCES, Doubt
from adabatch.models.doubt.terms import Marginals
from adabatch.models.solvers.subset import Sketch
from adabatch.models.surrogate import LeftOut, Surrogate
from adabatch.outputs.thresholds import Thresholds
from adabatch.question.regions import Region

#: Joint draws of a posterior.
DRAWS = 1000
_CHUNK = 2**14


def _finite(depths: Array) -> Array:
    """A region may give the normal score of a chance that has rounded to 0 or 1."""
    return np.nan_to_num(depths, nan=np.nan, posinf=40.0, neginf=-40.0)


@dataclass(frozen=True)
class Belief:
    """A fitted model's own posterior, and a region on its scale. Schemes plan on this."""

    model: Surrogate
    region: Region

    @torch.no_grad()
    def mean(self, points: Array) -> Array:
        return to_numpy(self.model.mean(like(points, self.model.sites)))

    def contains(self, points: Array) -> BoolArray:
        return self.region.contains(self.mean(points))

    @torch.no_grad()
    def marginals(self, points: Array) -> Array:
        """The means and the sds."""
        return to_numpy(torch.stack(self.model.marginals(like(points, self.model.sites))))

    def read(self, points: Array) -> tuple[Array, Array]:
        """The means, and the normal scores of the chances of lying in the region."""
        mean, sd = self.marginals(points)
        return mean, _finite(self.region.depth(mean, sd))

    @torch.no_grad()
    def rough_clearance(self, points: Array) -> Array:
        """The margin over a cheap upper bound on the sd."""
        mean, sd = to_numpy(torch.stack(self.model.rough_marginals(like(points, self.model.sites))))
        return self.region.margin(mean) / sd


@dataclass(frozen=True)
class HonestBelief(Belief):
    """The same mean, with the whole account of the doubt about it. Every answer rests on this.

    Attributes:
        sketch: Stands in for the model's own marginals.
    """

    sketch: Sketch | None = None

    @cached_property
    @torch.no_grad()
    def left_out(self) -> LeftOut:
        return self.model.left_out()

    @cached_property
    @torch.no_grad()
    def doubt(self) -> Doubt:
        return Doubt.of(self.model, self.left_out, Thresholds.of(self.region))

    def sketched(self, sketch: Sketch | None) -> "HonestBelief":
        quick = replace(self, sketch=sketch)
        vars(quick)["doubt"] = self.doubt
        return quick

    def _own(self, points: Array) -> Marginals:
        tensor = like(points, self.model.sites)
        mean, sd = (self.sketch or self.model).marginals(tensor)
        return Marginals.of(self.model, Thresholds.of(self.region), tensor, mean, sd)

    @torch.no_grad()
    def _mixture(self, points: Array) -> tuple[Array, Array]:
        """The `n` means, and a row of sds for each Gaussian of the mixture."""
        chunks = map(self._own, np.array_split(points, 1 + len(points) // _CHUNK))
        found = to_numpy(torch.cat([torch.cat([at.mean[None], self.doubt.sds(at)]) for at in chunks], 1))
        return found[0], found[1:]

    def both_sds(self, points: Array) -> tuple[Tensor, Tensor, Tensor]:
        """The means, the model's own sds, and the whole ones."""
        at = self._own(points)
        return at.mean, at.sd, (like(CHANCES, at.sd) @ self.doubt.sds(at).square()).sqrt()

    def marginals(self, points: Array) -> Array:
        mean, sds = self._mixture(points)
        return np.array([mean, np.sqrt(CHANCES @ sds**2)])

    def read(self, points: Array) -> tuple[Array, Array]:
        mean, sds = self._mixture(points)
        depths = _finite(self.region.depth(mean, sds))
        # Summing the chances of the less likely side keeps their precision.
        side = np.where(depths[-1] > 0, -1, 1)
        logs = log_ndtr(side * depths)
        top = logs.max(axis=0)
        return mean, side * ndtri_exp(np.minimum(top + np.log(CHANCES @ np.exp(logs - top)), -1e-300))

    @torch.no_grad()
    def draws(self, points: Array, rng: np.random.Generator, only: Collection[str] = ()) -> Array:
        """`DRAWS x n` joint values. `only` names the terms that count, if not all do."""
        doubt = Doubt(tuple(term for term in self.doubt.terms if not only or term.name in only))
        at = self._own(points)
        return to_numpy(doubt.deviations(at, DRAWS, rng).add_(at.mean))
