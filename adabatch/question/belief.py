"""What a posterior says of the set, at points in the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp

from adabatch._checks import Array, BoolArray
from adabatch._device import like, to_numpy
from adabatch.models.solvers.cholesky import factorize_posterior
from adabatch.models.solvers.subset import Sketch
from adabatch.models.surrogate import Surrogate
from adabatch.question.regions import Region
from adabatch.space.measure import Measure
from adabatch.space.rare import RARE_MASS, Sampler, focus

#: Joint draws of a posterior.
DRAWS = 1000
_BAND = 2.0


@dataclass(frozen=True)
class Belief:
    """A posterior and a region on its scale. A `sketch` stands in for the posterior's marginals."""

    model: Surrogate
    region: Region
    sketch: Sketch | None = None

    @torch.no_grad()
    def mean(self, points: Array) -> Array:
        return to_numpy(self.model.mean(like(points, self.model.sites)))

    @torch.no_grad()
    def marginals(self, points: Array) -> tuple[Array, Array]:
        mean, sd = (self.sketch or self.model).marginals(like(points, self.model.sites))
        return to_numpy(mean), to_numpy(sd)

    def depth(self, points: Array) -> Array:
        return self.region.depth(*self.marginals(points))

    @torch.no_grad()
    def rough_clearance(self, points: Array) -> Array:
        """The margin over a cheap upper bound on the sd."""
        mean, sd = to_numpy(torch.stack(self.model.rough_marginals(like(points, self.model.sites))))
        return self.region.margin(mean) / sd

    def contains(self, points: Array) -> BoolArray:
        return self.region.contains(self.mean(points))

    def varied(self, variant: "Belief") -> "Belief":
        """This belief under other assumptions, given the `variant` that they lead to."""
        return variant if self.sketch is None else _Shifted(self.model, self.region, self.sketch, variant)

    @torch.no_grad()
    def rougher(self) -> "Belief":
        """With the lengthscales halved."""
        return self.varied(
            Belief((self.sketch.small if self.sketch else self.model).rougher(0.5), self.region)
        )

    @torch.no_grad()
    def deviations(self, points: Array, rng: np.random.Generator) -> Array:
        """`DRAWS x n` joint deviations from the mean at `n x d` points, in posterior sds."""
        at = self.model.predict(like(points, self.model.sites))
        correlation = self.model.covariance(at, at) / at.sd / at.sd[:, None]
        factor = factorize_posterior(correlation.fill_diagonal_(1), torch.full_like(at.sd, 1e-4))
        factor = torch.nn.functional.normalize(factor, dim=1)
        deviations = like(rng.standard_normal((DRAWS // 2, len(points))), factor) @ factor.mT
        return to_numpy(torch.cat([deviations, -deviations]))


@dataclass(frozen=True)
class _Shifted(Belief):
    """A sketched belief, moved by as many sds as a `variant` given the subset alone differs from that."""

    variant: Any = None

    def marginals(self, points: Array) -> tuple[Array, Array]:
        assert self.sketch is not None
        mean, sd = super().marginals(points)
        depths = np.clip(
            [self.variant.depth(points), Belief(self.sketch.small, self.region).depth(points)], -4, 4
        )
        return mean + self.region.edges[0].sign * sd * (depths[0] - depths[1]), sd

    def mean(self, points: Array) -> Array:
        return self.marginals(points)[0]

    def rougher(self) -> Belief:
        return self.varied(self.variant.rougher())


@dataclass(frozen=True)
class Joint:
    """The region that is all of several, each asked of its own quantity. The posteriors are independent."""

    beliefs: tuple[Belief, ...]

    def depths(self, points: Array) -> Array:
        """`m x n`: each quantity's depth at each point."""
        return np.array([belief.depth(points) for belief in self.beliefs])

    def read(self, points: Array) -> tuple[Array, BoolArray]:
        """`depths` and `contains` together."""
        at = [(belief.region, *belief.marginals(points)) for belief in self.beliefs]
        inside = np.all([region.contains(mean) for region, mean, _ in at], axis=0)
        return np.array([region.depth(mean, sd) for region, mean, sd in at]), inside

    def draws(self, points: Array, rng: np.random.Generator) -> BoolArray:
        """`DRAWS x n` flags of being in the set, under the joint posterior."""
        held = [b.region.holds(*b.marginals(points), b.deviations(points, rng)) for b in self.beliefs]
        return np.all(held, axis=0)

    def contains(self, points: Array) -> BoolArray:
        return np.all([belief.contains(points) for belief in self.beliefs], axis=0)

    def margin(self, points: Array) -> Array:
        """The least of the limits' margins, each in units of its outputs' spread."""
        return np.min([b.region.margin(b.mean(points)) / b.model.scaling.scale for b in self.beliefs], axis=0)

    def sampler(
        self,
        measure: Measure,
        depths: Array,
        rng: np.random.Generator,
        effort: int,
        weights: Array | None = None,
    ) -> Sampler | None:
        """Weighted draws from the contour's smaller side and its band; `None` if the `m x n` depths of plain
        draws show that those are not rare.
        """
        least = depths.min(axis=0)
        turn = 1 if np.average(least > 0, weights=weights) < 0.5 else -1
        if np.average(turn * least > -_BAND, weights=weights) >= RARE_MASS:
            return None

        # Unlike the depth, this rises toward the contour, not merely toward where little is known.
        def score(points: Array) -> Array:
            moments = [(belief, *belief.marginals(points)) for belief in self.beliefs]
            return turn * np.min(
                [(b.region.margin(m) + turn * _BAND * sd) / b.model.scaling.scale for b, m, sd in moments],
                axis=0,
            )

        return focus(measure, score, rng, effort=effort, hints=to_numpy(self.beliefs[0].model.sites))


def joint_depth(depths: Array) -> Array:
    """The depth whose `Φ` is the chance that all of `m x n` limits hold."""
    if len(depths) == 1:
        return depths[0]
    return np.minimum(ndtri_exp(np.minimum(log_ndtr(depths).sum(axis=0), -1e-300)), depths.min(axis=0))


def log_doubts(depths: Array) -> Array:
    """`m x n` log chances that a quantity is on its other side, and that this matters as the rest hold."""
    holds = log_ndtr(depths)
    return log_ndtr(-np.abs(depths)) + [np.delete(holds, i, 0).sum(axis=0) for i in range(len(holds))]
