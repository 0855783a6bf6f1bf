"""Sites placed in spite of the model: where it has never looked, or only assumes the answer."""

import numpy as np
from scipy.cluster.vq import vq
from scipy.special import chdtri, ndtr, ndtri
from torch import Tensor

from adabatch._checks import Array, BoolArray
from adabatch.core.tensors import to_numpy
from adabatch.outputs.profile import Kind
from adabatch.question.unseen import reach, surprises, tailed_inputs, unseen_mass
from adabatch.schemes.round import Round
from adabatch.space.measure import Measure, sobol
from adabatch.space.rare import RARE_MASS
from adabatch.space.spacing import farthest_first, resample

# These were set on `benchmarks/reliability.py` and `benchmarks/family.py`.
# The share of a round: the first if one call settles a point or the set is rare, falling to the second.
_SHARE, _LEAST_SHARE = 0.2, 0.04
_MOST_SHARE = 0.6
# Scouts range out to where the mass beyond is this share of the set's, and no farther than for the second.
_NEGLIGIBLE, _LEAST_MASS = 0.05, 1e-8
# The share falls to nothing as the widest gap between sites narrows over this range, in widths of the region.
_GAPS = (0.06, 0.12)
_DRAWS = 1024
_OVER_ALL_INPUTS = 0.5
# While most doubt is about the unseen, this share of the scouts still fills gaps, and the rest are outposts.
_INNER_SHARE = 0.2
# An outpost lies in each half-space that leans its way by this many sds of a random one: about one in eight.
_ALIGNMENT = 1.2
# It lies at least this many times as far out as their edges, and in no one input more than the second.
_PAST, _FARTHEST = 1.1, 1.3
# So much of a round follows up surprises, at points whose normal scores have this correlation with theirs.
_FOLLOW_SHARE, _FOLLOW_CORRELATION = 0.4, 0.75


def scout(step: Round, smaller: float, error: float, units: float) -> Tensor:
    """Points far from all sites, for a share of a round's `units`.

    Args:
        smaller: The mass of the set or of its complement, whichever is less.
        error: The mass that the model expects to misclassify.
    """
    rarity = 1.0 if step.outputs is Kind.NOISE_FREE else RARE_MASS / max(smaller, RARE_MASS)
    usual, unseen = max(_SHARE * rarity**2, _LEAST_SHARE), unseen_mass(step.joint, step.measure)
    # Once the contour is known better than what lies beyond the sites, the scouts get more.
    share = max(usual, _MOST_SHARE * unseen / (unseen + error + _NEGLIGIBLE**2 * max(smaller, _LEAST_MASS)))
    # The farthest points lie on the faces and in the corners, which tell little of a set that is not rare.
    by_mass = rarity < 1 and unseen < error and step.outputs is Kind.NOISY
    if (wanted := share * units + step.rng.random()) < 1:
        return step.model.sites[:0]
    beyond = min(_NEGLIGIBLE * max(smaller, _LEAST_MASS), step.tolerance or 1.0)
    # Beside a large set, what is left unseen must be small beside the error too.
    beyond = beyond if smaller < RARE_MASS else min(beyond, max(error, _NEGLIGIBLE**2 * smaller))
    # A pass or a fail says nothing of how far past the edge it lies, so it must be sought near the edge.
    far = unseen > error and step.outputs is not Kind.TWO_VALUES
    outposts = _outposts(step, beyond, int(wanted - _INNER_SHARE * share * units) if far else 0)
    sites = np.concatenate([to_numpy(step.model.sites), outposts])
    points, places, gaps = _gaps(step, sites, beyond, by_mass)
    wanted -= len(outposts) + share * units * np.interp(gaps.max(initial=0), _GAPS, (1, 0))
    chosen = farthest_first(places, int(min(wanted, (gaps > 0).sum())), gaps**2)
    return step.tensor(np.concatenate([outposts, points[chosen]]))


def follow(step: Round, smaller: float, units: float) -> Tensor:
    """Points a step nearer the usual inputs than sites that may show an unknown failure mode."""
    if step.outputs is not Kind.NOISE_FREE:
        return step.model.sites[:0]
    found = [surprises(belief, step.measure, smaller) for belief in step.joint.beliefs]
    leads = np.concatenate([sites[toward] for sites, toward in found])
    if not len(leads):
        return step.model.sites[:0]
    chosen = step.rng.choice(leads, int(_FOLLOW_SHARE * units + step.rng.random()))
    scores = _FOLLOW_CORRELATION * ndtri(step.measure.to_unit(chosen).clip(1e-15, 1 - 1e-15))
    scores += (1 - _FOLLOW_CORRELATION**2) ** 0.5 * step.rng.standard_normal(scores.shape)
    points = step.measure.from_unit(ndtr(scores).clip(1e-13, 1 - 1e-13))
    return step.tensor(points[_runnable(step, points)])


def _runnable(step: Round, points: Array) -> BoolArray:
    allowed = step.measure.domain.allows(points)
    return (
        allowed if step.usable is None else allowed & to_numpy(step.usable(step.tensor(points))).astype(bool)
    )


def _outposts(step: Round, beyond: float, n: int) -> Array:
    """Up to `n` points, each within the most half-spaces of mass `beyond` that hold no site yet.

    A point near such a half-space's edge lies in few others, and the fewer the more inputs there are. So
    these lie farther out, in all inputs alike.
    """
    measure, tailed, needed = step.measure, tailed_inputs(step.measure), -ndtri(beyond)
    if n < 1:
        return np.empty((0, len(tailed)))
    directions, distances = reach(step.joint, measure, step.rng)
    directions = directions[distances < needed]
    scores = directions * max(tailed.sum() ** 0.5 / _ALIGNMENT, _PAST) * needed
    scores = scores.clip(-_FARTHEST * needed, _FARTHEST * needed)
    unit = np.where(tailed, ndtr(scores).clip(1e-13, 1 - 1e-13), step.rng.random(scores.shape))
    points, chosen = measure.from_unit(unit), list[int]()
    covers = (scores @ directions.T >= needed) & _runnable(step, points)[:, None]
    while len(chosen) < n and covers.any():
        chosen.append(int(covers.sum(axis=1).argmax()))
        covers = covers[:, ~covers[chosen[-1]]]
    return points[chosen]


def _gaps(step: Round, sites: Array, beyond: float, by_mass: bool) -> tuple[Array, Array, Array]:
    """Points to choose from, their places along the inputs that matter, and their gaps from the sites."""
    measure, active = step.measure, step.joint.active
    # An input that seems idle may yet start a failure mode of its own, so some rounds range over all.
    if not active.all() and not by_mass and step.rng.random() < _OVER_ALL_INPUTS:
        active = np.ones_like(active)
    if by_mass or not measure.has_quantiles:
        points = measure.draw(_DRAWS // 2 if by_mass else 8 * _DRAWS, step.rng)
        places = (measure if measure.has_quantiles else measure.domain).to_unit(
            np.concatenate([sites, points])
        )
    else:
        tailed = np.array([law is not None for law in measure.laws])
        radius = np.sqrt(chdtri(max((tailed & active).sum(), 1), beyond))
        points = _region(measure, tailed, active, radius, step.rng)
        unit = measure.to_unit(np.concatenate([sites, points]))
        places = np.where(tailed, ndtri(unit.clip(1e-15, 1 - 1e-15)) / (2 * radius), unit)
    allowed = _runnable(step, points)
    taken, places = places[: len(sites), active], places[len(sites) :, active][allowed]
    return points[allowed], places, vq(places, taken, check_finite=False)[1] if len(places) else np.empty(0)


def probe(step: Round, points: Tensor, masses: Array, total: float, units: float) -> Tensor:
    """Draws of points that the model only assumes to be settled, for their share of the `total` doubt."""
    wanted = min(masses.sum() / (total + 1e-300), _MOST_SHARE) * units
    if wanted < 0.01:
        return points[:0]
    return points[np.flatnonzero(resample(wanted * masses / masses.sum(), step.rng.random())).tolist()]


def _region(
    measure: Measure, tailed: BoolArray, active: BoolArray, radius: float, rng: np.random.Generator
) -> Array:
    """Points that fill a ball in the normal scores of the inputs with laws, and the range of the others.

    Many lie on its surface and by its faces, where no draw from the measure would. Inputs that are not
    `active` are plain draws.
    """
    unit = sobol(_DRAWS, len(tailed) + 1, rng)
    reach, unit = unit[:, :1], unit[:, 1:]
    tailed = tailed & active
    normal = ndtri(unit) * tailed
    lengths = np.linalg.norm(normal, axis=1, keepdims=True) + 1e-300
    normal *= radius * np.minimum(1.5 * reach, 1) ** (1 / min(max(tailed.sum(), 1), 3)) / lengths
    # They stay a little inside the faces, where a simulator may divide by zero or never end.
    inset = rng.uniform(0.002, 0.012, unit.shape)
    even = np.where(active, np.clip(1.2 * unit - 0.1, inset, 1 - inset), unit)
    return measure.from_unit(np.where(tailed, ndtr(normal).clip(1e-15, 1 - 1e-15), even))
