"""Weighted draws from a measure that crowd into a rare region.

The region is `{x : score(x) >= 0}`, for a score that rises toward it. Weights are likelihood ratios
over the number of draws, so a weighted sum is an unbiased estimate of an integral under the measure.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import vq
from scipy.special import logsumexp, ndtr, ndtri

from adabatch._checks import Array, BoolArray
from adabatch.space.dimension import are_many
from adabatch.space.measure import Measure, sobol

Score = Callable[[Array], Array]
Sampler = Callable[[int, np.random.Generator], tuple[Array, Array]]

#: A region with less mass than this gets too few plain draws.
RARE_MASS = 0.04
#: Of each stage of the search for a region.
STAGE_DRAWS = 2048
_STAGES = 9
_ELITE = 0.12
_CLUSTERS = 8
_MOST_PARTS = 12
# A cluster's variances are doubled in up to this many inputs, and widened as much in all in more.
_WIDENED_INPUTS = 10
_STANDS_OUT = 3.5
_SEARCHES = (4, 8)


def focus(
    measure: Measure,
    score: Score,
    rng: np.random.Generator,
    *,
    effort: int,
    hints: Array | None = None,
    draws: int = STAGE_DRAWS,
) -> Sampler:
    """A function `(n, rng) -> (points, weights)` that gives about `n` draws, many in the region.

    Args:
        effort: For a measure that is only a sampler, the draws to screen for each one returned.
        draws: For any other, those of each stage of the search.
        hints: Points that may lie in the region. Those that do seed the search.
    """
    if not measure.has_quantiles:
        return lambda n, rng: _screen(measure, score, n, effort, rng)
    proposal = _adapt(measure, score, draws, rng, hints)

    def sample(n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        _, points, ratios = _feasible(measure, *proposal.draw(n, rng))
        return points, ratios / (n * measure.mass)

    return sample


def _feasible(measure: Measure, normal: Array, ratios: Array) -> tuple[Array, Array, Array]:
    """Those normal scores that stand for feasible points, the points, and their ratios."""
    points = measure.from_unit(ndtr(normal))
    kept = measure.domain.allows(points)
    return normal[kept], points[kept], ratios[kept]


def _screen(
    measure: Measure, score: Score, n: int, effort: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Keep the high scorers of `effort * n` draws, and a random share of the others."""
    cutoff = np.quantile(score(measure.draw(n, rng)), 1 - 0.5 / effort)
    points, weights = [], []
    for _ in range(effort):
        draws = measure.draw(n, rng)
        chance = np.where(score(draws) > cutoff, 1.0, 0.5 / effort)
        kept = rng.random(n) < chance
        points.append(draws[kept])
        weights.append(1 / (chance[kept] * n * effort))
    return np.concatenate(points), np.concatenate(weights)


@dataclass(frozen=True)
class _Mixture:
    """Axis-aligned Gaussians in the space where the measure is standard normal."""

    shares: Array
    means: Array
    sds: Array

    def blend(self, other: "_Mixture", share: float) -> "_Mixture":
        return _Mixture(
            np.concatenate([self.shares * (1 - share), other.shares * share]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.sds, other.sds]),
        )

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """`n x d` draws, and the standard normal density over this one at each."""
        unit = sobol(n, self.means.shape[1] + 1, rng)
        part = np.searchsorted(np.cumsum(self.shares)[:-1], unit[:, 0])
        normal = self.means[part] + self.sds[part] * ndtri(unit[:, 1:])
        precision = self.sds**-2
        offsets = np.log(self.shares) - (np.log(self.sds) + 0.5 * self.means**2 * precision).sum(axis=1)
        logs = offsets + normal @ (self.means * precision).T - 0.5 * normal**2 @ (precision - 1).T
        return normal, np.exp(-logsumexp(logs, axis=1))


def _adapt(
    measure: Measure, score: Score, draws: int, rng: np.random.Generator, hints: Array | None
) -> _Mixture:
    """The cross-entropy method: refit a mixture to the best draws until they reach the region.

    That alone favours the part toward which the score rises fastest, so every separate part that the
    hints or a wide scatter of draws can find keeps a component of its own.
    """
    d = measure.domain.dimension
    plain = _Mixture(np.ones(1), np.zeros((1, d)), np.ones((1, d)))
    wide = _Mixture(np.ones(1), np.zeros((1, d)), np.full((1, d), 1 + 3 / np.sqrt(d + 1)))
    scatter = wide.draw(draws, rng)[0]
    if hints is not None:
        scatter = np.concatenate([scatter, ndtri(measure.to_unit(hints).clip(1e-15, 1 - 1e-15))])
    parts = _parts(measure, score, scatter)
    proposal, arrivals = plain if parts is None else plain.blend(parts, 0.6), 0
    for _ in range(_STAGES):
        normal, points, ratios = _feasible(measure, *proposal.draw(draws, rng))
        if len(points) < _CLUSTERS:
            continue
        scores = score(points)
        level = min(0.0, float(np.quantile(scores, 1 - _ELITE)))
        elite = scores >= level
        # Earlier stages stay in the mixture: they cover what the newest one misses.
        proposal = proposal.blend(_cluster(normal[elite], ratios[elite], rng), 0.7)
        arrivals += level == 0
        if arrivals == 2:
            break
    return (proposal if parts is None else proposal.blend(parts, 0.3)).blend(plain.blend(wide, 0.5), 0.15)


def _parts(measure: Measure, score: Score, normal: Array) -> _Mixture | None:
    """A component at the likeliest point of each part of the region that these normal scores fall in."""
    normal = normal[_inside(measure, score, normal)]
    if not len(normal):
        return None
    if are_many(normal.shape[1]):
        normal = _design_points(measure, score, normal)
    centers: list[Array] = []
    while len(normal) and len(centers) < _MOST_PARTS:
        centers.append(nearest := normal[np.square(normal).sum(axis=1).argmin()])
        # Points within about 35 degrees of it, or close by, are of the same part.
        lengths = np.linalg.norm(normal, axis=1) * np.linalg.norm(nearest)
        normal = normal[(normal @ nearest < 0.8 * lengths) & (np.square(normal - nearest).sum(axis=1) > 1)]
    steps = np.linspace(0.4, 1, 13)
    rays = steps[:, None, None] * np.array(centers)
    means = steps[_inside(measure, score, rays).argmax(axis=0), None] * rays[-1]
    squares = np.square(means).sum(axis=1)
    shares = np.exp((squares.min() - squares) / 4) + 0.01
    return _Mixture(shares / shares.sum(), means, np.full_like(means, 0.9))


def _inside(measure: Measure, score: Score, normal: Array) -> BoolArray:
    """Flags for `... x d` normal scores."""
    points = measure.from_unit(ndtr(normal.reshape(-1, normal.shape[-1])))
    return ((score(points) >= 0) & measure.domain.allows(points)).reshape(normal.shape[:-1])


def _design_points(measure: Measure, score: Score, normal: Array) -> Array:
    """Likelier points of the region than these, for in many inputs no draw comes near the likeliest.

    Each lies along the score's gradient, as for a half-space. A second search starts from the points that
    the half-spaces of the first leave out.
    """
    found, d = normal[:0], normal.shape[1]
    normal = normal[np.square(normal).sum(axis=1).argsort()]
    for count in _SEARCHES:
        points, normal = normal[:count].copy(), normal[count:]
        for _ in range(2 if len(points) else 0):
            nudged = (points[:, None] + 0.2 * np.eye(d + 1, d)).reshape(-1, d)
            scores = score(measure.from_unit(ndtr(nudged))).reshape(len(points), -1)
            slopes = scores[:, :-1] - scores[:, -1:]
            scales = np.linalg.norm(points, axis=1) / (np.linalg.norm(slopes, axis=1) + 1e-300)
            rays = np.linspace(0.2, 0.96, 20)[:, None, None] * slopes * scales[:, None]
            hits = _inside(measure, score, rays)
            points = np.where(
                hits.any(axis=0, keepdims=True).T, rays[hits.argmax(axis=0), range(len(points))], points
            )
        found = np.concatenate([found, points])
        normal = normal[(normal @ points.T < 0.8 * np.square(points).sum(axis=1)).all(axis=1)]
    return found


def _cluster(normal: Array, ratios: Array, rng: np.random.Generator) -> _Mixture:
    """A mixture that covers weighted points, with a component for each separate part."""
    # Capping the weights stops one draw from deciding the fit.
    weights = np.minimum(ratios, np.quantile(ratios, 0.9)) + 1e-300
    weights /= weights.sum()
    means = normal[rng.choice(len(normal), _CLUSTERS, p=weights)]
    for _ in range(4):
        labels = vq(normal, means, check_finite=False)[0]
        members = (labels == np.unique(labels)[:, None]) * weights
        mass = members.sum(axis=1)
        members /= mass[:, None]
        means = members @ normal
    # A cluster of few points borrows the spread of all, and none is narrower than it looks.
    size = 1 / np.square(members).sum(axis=1, keepdims=True)
    center = weights @ normal
    overall = weights @ np.square(normal - center)
    variances = (size * (members @ normal**2 - means**2) + 2 * overall) / (size + 2)
    # In many inputs the errors of these estimates would add up, and leave all the weight on a few draws.
    total = 1 / np.square(weights).sum()
    means = _shrunk(center, np.median(center), overall / total) + _shrunk(means - center, 0, variances / size)
    logs = np.log(overall + 1e-10)
    logs = _shrunk(logs, np.median(logs), 2 / total) + _shrunk(np.log(variances + 1e-10) - logs, 0, 2 / size)
    variances, widening = np.exp(logs), 1 + min(1, _WIDENED_INPUTS / normal.shape[1])
    variances = np.minimum(widening * variances, np.maximum(variances, 1))
    return _Mixture(np.sqrt(mass) / np.sqrt(mass).sum(), means, np.sqrt(variances))


def _shrunk(values: Array, target: float, noise: Array | float) -> Array:
    """Each row's values, whose errors have these variances, pulled toward a target.

    It is James and Stein's rule, for the values within a few standard errors.
    """
    squares = np.square(values - target) / (noise + 1e-300)
    near = squares < _STANDS_OUT**2
    count, total = near.sum(axis=-1, keepdims=True), (squares * near).sum(axis=-1, keepdims=True)
    return values - near * np.clip((count - 2) / (total + 1e-300), 0, 1) * (values - target)
