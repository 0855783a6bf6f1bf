"""Integrals of the posterior under the measure: the set's volume, its error, and safer sets."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from adabatch._checks import Array, BoolArray, IntArray
from adabatch.answers.streams import Stream, Streams
from adabatch.question.belief import DRAWS
from adabatch.question.joint import SURE, Joint
from adabatch.question.moving import MovingThreshold, NearOptimum
from adabatch.question.unseen import unseen_mass, unseen_masses
from adabatch.space.measure import Measure
from adabatch.space.spacing import resample

# An integral starts with the first of these many blocks. A search for the worst point takes the second.
_FIRST_BLOCKS, _BLOCKS = 8, 32
_BLOCK_SIZE = 2048
# More blocks are drawn until their error is under these shares of the expected error or of the volume.
_SMALL_BESIDE_MODEL, _SMALL_BESIDE_VOLUME = 0.1, 5e-4
# While there are few, and more are cheap, the first share is this much smaller.
_SMALLER_AT_FIRST = 0.4
# The blocks, times the sites, that may be spent on that. An input costs as much as so many sites.
_MOST_WORK, _MOST_BLOCKS, _WORK_BY_INPUT = 64_000, 256, 10
# So may the draws of a sampler that are screened for each one kept, times the sites.
_MOST_SCREENING = 12_000
# The points of joint draws: for a volume, and for the worst miss.
_VOLUME_POINTS, _JOINT_POINTS = 640, 2000
# The search for that miss is refined so often, at that level, unless all that is left lies so many sds deep.
_REFINEMENTS, _REFINED_LEVEL, _NO_MISS = 2, 0.95, 6.0
_PEAK_POINTS = 500
# `SURE` for a set that may be rare.
_SURE_IF_RARE = 8.0
_SMOOTH = ("fit",)
# An empty set could hide a part that every site would miss this often.
_MISSED = 0.05

#: Points, their weights, their z-scores, and whether each is in the estimated set.
Block = tuple[Array, Array, Array, BoolArray]


class Volume(NamedTuple):
    """The set's probability under the measure: the posterior median, and a credible interval."""

    estimate: float
    low: float
    high: float


class Integrals:
    """Weighted draws from the measure, in independent blocks, with the posterior at each.

    Attributes:
        joint: The beliefs that it evaluates.
        z_score: How many posterior sds each draw lies inside the set; negative outside.
        inside: Whether each draw is in the estimated set.
        smaller_sign: 1 if the set is the smaller side, and -1 if its complement is.
    """

    def __init__(
        self,
        joint: Joint,
        measure: Measure,
        streams: Streams,
        moving: MovingThreshold | None = None,
        precision: float = 0.0,
    ) -> None:
        """A `precision` is an error in the volume that will do, however small the set is."""
        self.joint, self.measure, self._rng, self._moving = joint, measure, streams, moving
        # A threshold that moves can bring any point near.
        self._sure = np.inf if moving else _SURE_IF_RARE
        if measure.listed is not None:
            self._take([(*measure.listed, *joint.z_score_and_inside(measure.listed[0], self._sure))])
            return
        rng = streams(Stream.POINTS)
        work = sum(len(belief.sites) for belief in joint.members) + _WORK_BY_INPUT * measure.domain.freedom
        effort = int(np.clip(_MOST_SCREENING // work, 4, 64))
        # They are drawn even if unused, so that a rough integral has the same points as a fine one.
        probes = measure.draw(1024, rng)
        self._sample = (
            None if precision else joint.sampler(measure, joint.z_scores(probes), rng, effort=effort)
        )
        if self._sample is None and not moving:
            self._sure = SURE
        # Screening a sampler's draws is too dear to repeat.
        screened = self._sample is not None and not measure.has_quantiles
        blocks = self._drawn(_BLOCKS if screened else _FIRST_BLOCKS, rng)
        while True:
            self._take(blocks)
            share = _SMALL_BESIDE_MODEL * (1 if len(blocks) >= _BLOCKS else _SMALLER_AT_FIRST)
            enough = max(
                share * (self.weights @ self._doubt), _SMALL_BESIDE_VOLUME * self._smaller, precision
            )
            if (
                screened
                or self._sampling_error <= enough
                or 2 * len(blocks) > max(min(_MOST_WORK // work, _MOST_BLOCKS), _BLOCKS)
            ):
                return
            blocks += self._drawn(len(blocks), rng)

    def _drawn(self, count: int, rng: np.random.Generator) -> list[Block]:
        n, sample = _BLOCK_SIZE, self._sample
        drawn = [
            sample(n, rng) if sample else (self.measure.draw(n, rng), np.full(n, 1 / n)) for _ in range(count)
        ]
        if not drawn:
            return []
        points, weights = zip(*drawn, strict=True)
        cuts = np.cumsum([len(part) for part in weights])[:-1]
        z_scores, inside = self.joint.z_score_and_inside(np.concatenate(points), self._sure)
        return list(zip(points, weights, np.split(z_scores, cuts), np.split(inside, cuts), strict=True))

    def _take(self, blocks: list[Block]) -> None:
        self.points, weights, self.z_score, self.inside = map(np.concatenate, zip(*blocks, strict=True))
        self.weights = weights / len(blocks)
        self._doubt = ndtr(np.where(self.inside, -self.z_score, self.z_score))
        # Weights sum to 1 only on average, so a large set is measured by its small complement.
        self.smaller_sign = 1 if self.weights @ ndtr(self.z_score) < 0.5 else -1
        block = np.repeat(np.arange(len(blocks)), [len(part[1]) for part in blocks])
        totals = np.bincount(block, masses := weights * ndtr(self.smaller_sign * self.z_score))
        self._smaller, self._blocks = float(totals.mean()), len(blocks)
        self._sampling_error = 0.0
        if len(blocks) > 1:
            # Blocks that are spread evenly may all agree, yet they resolve no less than one point's weight.
            resolution = self.weights @ masses / (masses.sum() + 1e-300)
            self._sampling_error = max(totals.std(ddof=1) / np.sqrt(len(blocks)), resolution)

    def expected_error(self) -> float:
        return float(self.weights @ self._doubt)

    def band_volume(self, level: float) -> float:
        return min(1.0, float(self.weights @ (np.abs(self.z_score) < ndtri(0.5 + level / 2))))

    @cached_property
    def _volumes(self) -> Array:
        """Posterior draws of the smaller side's volume, with the errors of the points and of any optimum."""
        rng, smaller = self._rng(Stream.VOLUMES), ndtr(self.smaller_sign * self.z_score)
        if self._blocks == 1:
            smaller = smaller.round()
        # The mean is known at every point, so only the deviations from it need joint draws.
        log_spread = 0.5 * (log_ndtr(self.z_score) + log_ndtr(-self.z_score))
        chosen, chances = _thinned(np.log(self.weights + 1e-300) + log_spread, _VOLUME_POINTS, rng)
        weights = self.weights[chosen] / chances
        volumes = (
            self.weights @ smaller
            + (
                (self.joint.inside_draws(self.points[chosen], rng) == (self.smaller_sign > 0))
                - smaller[chosen]
            )
            @ weights
        )
        volumes += self._sampling_error * rng.standard_t(max(self._blocks - 1, 1), DRAWS)
        if isinstance(self._moving, NearOptimum):
            volumes += self._peak_errors(self._moving, rng)
        return volumes

    def _peak_errors(self, threshold: NearOptimum, rng: np.random.Generator) -> Array:
        """How far the smaller side's volume moves when the threshold follows each draw of the optimum."""
        # The highest of a draw would mostly measure its fine detail, which is left out.
        belief = self.joint.beliefs[0]
        places, sign = threshold.places(self.measure, 4 * _BLOCK_SIZE, rng), belief.region.edges[0].sign
        points = np.concatenate([self.points, places, belief.sites])
        mean, sd = belief.marginals(points)
        height = sign * mean
        odds = log_ndtr((height - height.max()) / sd) + rng.gumbel(size=len(points))
        rivals = np.union1d(np.argsort(-odds)[:_PEAK_POINTS], height.argmax())
        peaks = (sign * belief.draws(points[rivals], rng, _SMOOTH)).max(axis=1)
        levels = sign * threshold.moved(belief, sign * np.append(peaks, height.max()), -sign)
        rises, sd = rng.permutation(levels[:-1] - levels[-1]), sd[: len(self.points)]
        grid = np.union1d(np.quantile(rises, np.linspace(0, 1, 33)), 0.0)
        volumes = [self.weights @ ndtr(self.smaller_sign * (self.z_score - rise / sd)) for rise in grid]
        return np.interp(rises, grid, volumes) - np.interp(0.0, grid, volumes)

    @property
    def one_sided(self) -> bool:
        """Whether the estimated set is empty or full."""
        return bool(self.inside.all() or not self.inside.any())

    @cached_property
    def unseen(self) -> float:
        """The mass that the smaller side could have besides, where no call has looked."""
        sites = self.joint.beliefs[0].sites
        if self.measure.listed is not None:
            return self.one_sided * min(
                1 - _MISSED ** (1 / len(sites)), max(0, 1 - len(sites) / len(self.points))
            )
        beyond = unseen_mass(self.joint, self.measure)
        # Where every input has a law, the sites reach far into the tails, and those are what is left.
        if not self.one_sided or (all(self.measure.laws) and self.measure.has_quantiles):
            return beyond
        return max(beyond, 1 - _MISSED ** (1 / len(sites)))

    @cached_property
    def _unseen_by_direction(self) -> Array:
        return unseen_masses(self.joint, self.measure, self._smaller)

    def volume(self, level: float) -> Volume:
        estimate, low, high = np.quantile(self._volumes, [0.5, 0.5 - level / 2, 0.5 + level / 2])
        beyond = max(self.unseen, float(np.quantile(self._unseen_by_direction, 0.5 + level / 2)))
        # The two doubts are independent, and rounding must not exclude a discrete set's exact volume.
        high = estimate + np.hypot(high - estimate, beyond)
        ends = np.array([estimate, low * (1 - 1e-12), high * (1 + 1e-12)])
        return Volume(*np.clip(ends if self.smaller_sign > 0 else 1 - ends[[0, 2, 1]], 0, 1).tolist())

    def vorobev_z_score(self) -> float:
        """The z-score past which the set has the expected volume."""
        order = np.argsort(-self.smaller_sign * self.z_score)
        if self._smaller < 0.5 * self.weights[order[0]]:
            return 0.0
        last = min(int(np.searchsorted(np.cumsum(self.weights[order]), self._smaller)), len(order) - 1)
        return float(self.z_score[order[last]])

    @cached_property
    def _deepest_misses(self) -> Array:
        """Over posterior draws, in order, the greatest z-score of a point that is outside the set after all.

        A sample of the points can only make that too small. So each sample goes past the z_score that the
        last ones gave, where it is denser, and at every rank the deepest counts.
        """
        rng = self._rng(Stream.CONSERVATIVE)
        more = self._drawn(_BLOCKS - self._blocks, rng) if self.measure.listed is None else []
        points = np.concatenate([self.points, *(block[0] for block in more)])
        z_score = np.concatenate([self.z_score, *(block[2] for block in more)])
        if (deep := (z_score >= self._sure) & (self._sure < _NO_MISS)).any():
            z_score[deep] = self.joint.z_score(points[deep])

        def among(log_chance: Array) -> Array:
            chosen = _thinned(log_chance, _JOINT_POINTS, rng)[0]
            inside = self.joint.inside_draws(points[chosen], rng)
            return np.sort(np.where(inside, -np.inf, z_score[chosen]).max(axis=1))

        deepest = among(-0.5 * ((z_score - 3) / 0.9) ** 2)  # Misses that matter lie two to four sds deep.
        for _ in range(_REFINEMENTS):
            past = z_score > _safe_z_score(deepest, _REFINED_LEVEL)
            if len(z_score) > _JOINT_POINTS and (past & (z_score < _NO_MISS)).any():
                deepest = np.maximum(deepest, among(np.where(past, log_ndtr(-z_score), -np.inf)))
        return deepest

    def conservative_z_score(self, level: float) -> float:
        """The z-score past which all points are in the set together, with probability `level`."""
        return _safe_z_score(self._deepest_misses, level)


def _safe_z_score(deepest_misses: Array, level: float) -> float:
    """That quantile of the misses, and no less than one point alone would need."""
    return max(float(np.quantile(deepest_misses, level, method="higher")), float(ndtri(level)))


def _thinned(log_chance: Array, n: int, rng: np.random.Generator) -> tuple[IntArray, Array]:
    """The indices of about `n` points, drawn in proportion to `exp(log_chance)`, and their chances."""
    chance = np.exp(log_chance - log_chance.max())
    for _ in range(3):
        chance = np.minimum(chance * (n / chance.sum()), 1)
    chosen = np.flatnonzero(resample(chance, rng.random()))
    return chosen, chance[chosen]
