"""The least, or the greatest, of a few planes that best fits some values: max-affine regression.

It has many local optima. So planes are added one at a time, from several starts, and the creases between
them are rounded at first and then sharpened. The work is on the host, as its steps are tiny.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax, xlogy

from adabatch._checks import Array, BoolArray

# These were set on the systems of `benchmarks/kinds.py`, seeds 0 to 59.
_MOST_PLANES, _STARTS = 5, 8
# The width of the creases at each step, in the values' usual spread.
_WIDTHS = np.geomspace(0.3, 1e-3, 24)
# The ridge is the first of these times the square of that width, and a step's damping the second times it.
_RIDGE, _DAMPING = 0.01, 0.1
# Another plane must cut the error by this factor, unless that is under the second, and so exact.
_GAIN, _EXACT = 0.7, 1e-5
# A plane is settled by more points than it has coefficients: by so many times more, unless the fit is exact.
_SPARE = 1.5


class Facets(NamedTuple):
    """At each point, the row of `planes` that is least there is the one at work.

    Attributes:
        error: The mean square miss at a point that is left out, by generalised cross-validation.
        settled: Flags for the planes that have enough points.
    """

    planes: Array
    error: float
    settled: BoolArray


def fit_facets(terms: Array, values: Array) -> list[Facets]:
    """To `k x p` terms, of which the last is constant: ever better fits, of two planes and more.

    One that is exact comes alone. There is none if one plane does as well.
    """
    spread = np.median(np.abs(values - np.median(values))) or values.std() or 1.0
    values = (values - np.median(values)) / spread
    plane = np.linalg.lstsq(terms, values)[0]
    sides = {sign: _judged(terms, sign * values, sign * plane[None]) for sign in (1, -1)}
    best, fits = sides[1], list[Facets]()
    while len(best.planes) < _MOST_PLANES and best.error > _EXACT:
        sides = {sign: _with_another(terms, sign * values, own.planes) for sign, own in sides.items()}
        sign, found = min(sides.items(), key=lambda side: side[1].error)
        if not found.error < _GAIN * best.error:
            break
        best = _pruned(terms, sign * values, found)
        sides, fits = {sign: best}, [*fits, best] if best.error > _EXACT else [best]
    return [facets._replace(error=facets.error * spread**2) for facets in fits]


def _judged(terms: Array, values: Array, planes: Array) -> Facets:
    heights, (k, p) = terms @ planes.T, terms.shape
    counts = np.bincount(heights.argmin(axis=1), minlength=len(planes))
    left, squares = k - np.minimum(counts, p).sum(), np.square(values - heights.min(axis=1)).sum()
    error = squares * k / left**2 if left > p / 2 and counts.all() else np.inf
    return Facets(planes, error, counts > (1 if error < _EXACT else _SPARE) * p)


def _best(terms: Array, values: Array, starts: Array) -> Facets:
    found = (_judged(terms, values, planes) for planes in _sharpened(terms, values, starts))
    return min(found, key=lambda facets: facets.error)


def _pruned(terms: Array, values: Array, facets: Facets) -> Facets:
    """Without one plane, if the others then fit exactly. It may only have led them out of a local optimum."""
    if len(facets.planes) < 3 or facets.error > _EXACT:
        return facets
    fewer = _best(
        terms, values, np.array([np.delete(facets.planes, i, 0) for i in range(len(facets.planes))])
    )
    return fewer if fewer.error < _EXACT else facets


def _with_another(terms: Array, values: Array, planes: Array) -> Facets:
    """Each start bends a plane down toward one of the points that lie farthest below it."""
    heights = terms @ planes.T
    misses = values - heights.min(axis=1)
    worst = np.argsort(misses)[:_STARTS]
    toward = terms[worst] - terms.mean(axis=0)
    # The crease lies halfway out to that point.
    toward[:, -1] -= 0.5 * np.square(toward).sum(axis=1) + toward @ terms.mean(axis=0)
    bends = toward * (misses[worst] / (1e-12 + (toward * terms[worst]).sum(axis=1)))[:, None]
    new = planes[heights[worst].argmin(axis=1)] + bends
    return _best(terms, values, np.concatenate([np.tile(planes, (len(new), 1, 1)), new[:, None]], axis=1))


def _sharpened(terms: Array, values: Array, planes: Array) -> Array:
    """Damped Gauss-Newton steps on a soft minimum, for a batch of sets of planes."""
    for width in _WIDTHS:
        shares, damping = softmax(-terms @ planes.mT / width, axis=2), _DAMPING * width
        slopes = (shares[..., None] * terms[:, None]).reshape(len(planes), len(terms), -1)
        targets = values - width * xlogy(shares, shares).sum(axis=2)
        normal = slopes.mT @ slopes + (_RIDGE * width**2 + damping) * np.eye(planes[0].size)
        pulls = slopes.mT @ targets[..., None] + damping * planes.reshape(len(planes), -1, 1)
        planes = np.linalg.solve(normal, pulls).reshape(planes.shape)
    return planes
