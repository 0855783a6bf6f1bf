"""Integrals of the posterior under the measure: the set's volume, its error, and safer sets."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import log_ndtr, ndtr, ndtri

from adabatch._checks import Array, BoolArray, IntArray
from adabatch._device import like, to_numpy
from adabatch.space.measure import Measure
from adabatch.target.belief import Belief

#: A generator for each stream's number.
Streams = Callable[[int], np.random.Generator]

_BLOCKS = 8
_BLOCK_SIZE = 8192
_JOINT_POINTS = 2000
_JOINT_DRAWS = 1000
_PEAK_POINTS = 500


class Volume(NamedTuple):
    """The set's probability under the measure: the posterior median, and a credible interval."""

    estimate: float
    low: float
    high: float


class Integrals:
    """Weighted draws from the measure, in independent blocks, with the posterior at each.

    Attributes:
        depth: How many posterior sds each draw lies inside the set; negative outside.
    """

    def __init__(self, belief: Belief, measure: Measure, streams: Streams, follows_peak: bool) -> None:
        self._belief, self._measure, self._rng, self._follows_peak = belief, measure, streams, follows_peak
        rng = streams(2)

        def plain(n: int, rng: np.random.Generator) -> tuple[Array, Array]:
            return measure.draw(n, rng), np.full(n, 1 / n)

        sample = belief.sampler(measure, belief.depth(measure.draw(2048, rng)), rng, effort=64) or plain
        blocks = [sample(_BLOCK_SIZE, rng) for _ in range(_BLOCKS)]
        self.points, weights = map(np.concatenate, zip(*blocks, strict=True))
        self._mean, self._sd = belief.marginals(self.points)
        self.weights, self.depth = weights / _BLOCKS, belief.level.depth(self._mean, self._sd)
        self._block = np.repeat(np.arange(_BLOCKS), [len(weights) for _, weights in blocks])
        # Weights sum to 1 only on average, so a large set is measured by its small complement.
        self._turn = 1 if self.weights @ ndtr(self.depth) < 0.5 else -1

    def expected_error(self) -> float:
        return float(self.weights @ ndtr(-np.abs(self.depth)))

    def band_volume(self, level: float) -> float:
        return min(1.0, float(self.weights @ (np.abs(self.depth) < ndtri(0.5 + level / 2))))

    def _joint(self, log_chance: Array, rng: np.random.Generator) -> tuple[IntArray, Array, BoolArray]:
        """Points drawn in proportion to `exp(log_chance)`: their indices, their weights in a sum over
        all points, and `draws x points` flags of being in the set, under the joint posterior.
        """
        chance = np.exp(log_chance - log_chance.max())
        chance *= _JOINT_POINTS / chance.sum()
        hits = np.diff(np.floor(np.cumsum(chance) + rng.random()), prepend=0)
        chosen = np.flatnonzero(hits)
        inside = self.depth[chosen] + self._deviations(self.points[chosen], rng) >= 0
        return chosen, self.weights[chosen] * hits[chosen] / chance[chosen], inside

    @torch.no_grad()
    def _deviations(self, points: Array, rng: np.random.Generator) -> Array:
        """`draws x n` joint deviations of `f` from its mean at `n x d` points, in posterior sds."""
        at = self._belief.model.predict(like(points, self._belief.model.sites))
        correlation = self._belief.model.covariance(at, at) / at.sd / at.sd[:, None]
        correlation.fill_diagonal_(1 + 1e-4)
        factor, failed = torch.linalg.cholesky_ex(correlation)
        if failed:
            # With almost no noise, rounding swamps the posterior's covariance.
            values, vectors = torch.linalg.eigh(correlation)
            factor = torch.nn.functional.normalize(vectors * values.clamp_min(0).sqrt(), dim=1)
        deviations = like(rng.standard_normal((_JOINT_DRAWS // 2, len(points))), factor) @ factor.mT
        return to_numpy(torch.cat([deviations, -deviations]))

    @cached_property
    def _volumes(self) -> Array:
        """Posterior draws of the volume, each with a draw of the sampling and of the smoothing error."""
        rng, smaller = self._rng(3), ndtr(self._turn * self.depth)
        blocks = np.bincount(self._block, self.weights * smaller) * _BLOCKS
        # The mean is known at every point, so only the deviations from it need joint draws.
        log_spread = 0.5 * (log_ndtr(self.depth) + log_ndtr(-self.depth))
        chosen, weights, inside = self._joint(np.log(self.weights + 1e-300) + log_spread, rng)
        volumes = blocks.mean() + ((inside if self._turn > 0 else ~inside) - smaller[chosen]) @ weights
        volumes += blocks.std(ddof=1) / np.sqrt(_BLOCKS) * rng.standard_t(_BLOCKS - 1, len(volumes))
        # In many inputs halving leaves the sites too far apart to say anything, hence the cap.
        volumes += min(abs(self._smoothing_error()), volumes.std()) * rng.standard_normal(len(volumes))
        if self._follows_peak:
            volumes += self._peak_errors(rng)
        return np.clip(volumes if self._turn > 0 else 1 - volumes, 0, 1)

    def _peak_errors(self, rng: np.random.Generator) -> Array:
        """How far the smaller side's volume moves when the threshold follows each draw of the optimum."""
        box = Measure(self._measure.domain).draw(_BLOCK_SIZE, rng)
        others = np.concatenate([box, to_numpy(self._belief.model.sites)])
        points = np.concatenate([self.points, others])
        mean, sd = np.hstack([(self._mean, self._sd), self._belief.marginals(others)])
        height = self._belief.level.sign * mean
        odds = log_ndtr((height - height.max()) / sd) + rng.gumbel(size=len(points))
        rivals = np.union1d(np.argsort(-odds)[:_PEAK_POINTS], height.argmax())
        peaks = (height[rivals] + sd[rivals] * self._deviations(points[rivals], rng)).max(axis=1)
        rises = rng.permutation(peaks - height.max())
        grid = np.union1d(np.quantile(rises, np.linspace(0, 1, 33)), 0.0)
        volumes = [self.weights @ ndtr(self._turn * (self.depth - rise / self._sd)) for rise in grid]
        return np.interp(rises, grid, volumes) - np.interp(0.0, grid, volumes)

    @torch.no_grad()
    def _smoothing_error(self) -> float:
        """How far the volume moves when the lengthscales are halved.

        A fitted GP rounds off bends in the contour, a bias that its own posterior cannot show. Only the
        credible band may change sides, or a rougher model's return to its prior mean would count too.
        """
        band = np.abs(self.depth) < 3
        inside = Belief(self._belief.model.rougher(0.5), self._belief.level).contains(self.points[band])
        return float(self.weights[band] @ inside - self.weights[band] @ (self.depth[band] >= 0))

    def volume(self, level: float) -> Volume:
        return Volume(*np.quantile(self._volumes, [0.5, 0.5 - level / 2, 0.5 + level / 2]).tolist())

    def vorobev_depth(self) -> float:
        """The depth past which the set has the expected volume."""
        order = np.argsort(-self._turn * self.depth)
        expected = self.weights @ ndtr(self._turn * self.depth)
        if expected < 0.5 * self.weights[order[0]]:
            return 0.0
        last = min(int(np.searchsorted(np.cumsum(self.weights[order]), expected)), len(order) - 1)
        return float(self.depth[order[last]])

    @cached_property
    def _deepest_misses(self) -> Array:
        """For each posterior draw, the greatest depth of a point that is outside the set after all."""
        # Misses that matter lie two to four sds deep, so that is where the points go.
        chosen, _, inside = self._joint(-0.5 * ((self.depth - 3) / 0.9) ** 2, self._rng(4))
        return np.where(inside, -np.inf, self.depth[chosen]).max(axis=1)

    def conservative_depth(self, level: float) -> float:
        """The depth past which all points are in the set together, with probability `level`."""
        return max(float(np.quantile(self._deepest_misses, level, method="higher")), float(ndtri(level)))
