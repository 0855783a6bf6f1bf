"""The set along one input and over two, as numbers, and how far each input decides membership."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from adabatch._checks import Array
from adabatch.answers.integrals import Integrals
from adabatch.question.belief import Belief
from adabatch.question.joint import Joint
from adabatch.space.domain import Domain
from adabatch.space.measure import Measure
from adabatch.space.spacing import resample

_COARSE, _FINE, _PLANE = 1025, 400, 201
# An input gets between these many pairs, until the standard error of its share is under the third.
_FIRST_PAIRS, _PAIRS, _SHARE_ERROR = 64, 4096, 0.005


class Crossing(NamedTuple):
    """Where the set begins or ends along an input, with a credible interval."""

    estimate: float
    low: float
    high: float


def axis(measure: Measure, index: int, n: int) -> Array:
    """Up to `n` rising values of an input, even on the model's scale, over where its law has mass."""
    entry, warp, law = measure.domain.inputs[index], measure.warps[index], measure.laws[index]
    ends = np.array([entry.low, entry.high]) if law is None else law.quantile(np.array([1e-13, 1 - 1e-13]))
    return np.unique(entry.snap(warp.between_values(ends, n)))


def held_point(domain: Domain, at: Any, free: list[int], default: Array | None = None) -> Array:
    """The point that `at` gives. It may leave out the `free` inputs, and any for which there is a default."""
    if at is not None and (not hasattr(at, "keys") or hasattr(at, "columns")):
        return domain.points(at, "at")[0]
    given = {domain.names[domain.index(name, "at")]: at[name] for name in (() if at is None else at.keys())}
    spare = domain.columns(domain.low[None] if default is None else default[None])
    # Shares make up for those that vary in proportion, which needs no word if only one is left.
    left = domain.shares & ~np.isin(np.arange(domain.dimension), free)
    optional = [*free, *(np.flatnonzero(left) if left.sum() == 1 and domain.shares[free].any() else ())]
    known = {name: spare[name] for i, name in enumerate(domain.names) if i in optional or default is not None}
    if missing := [
        n
        for n, entry in zip(domain.names, domain.inputs, strict=True)
        if n not in known | given and entry.size > 1
    ]:
        raise ValueError(f"at must say where {', '.join(missing)} is held, as in at={{{missing[0]!r}: ...}}.")
    return domain.points(known | given, "at")[0]


def varying(domain: Domain, given: list[Any], method: str) -> list[int]:
    """The indices of the inputs to vary: those given, or all that vary if they are just so many."""
    free = [i for i, entry in enumerate(domain.inputs) if entry.size > 1]
    if domain.shares.any() and len(free) == len(given) + 1:
        free.remove(np.flatnonzero(domain.shares)[-1])
    if all(which is None for which in given) and len(free) == len(given):
        given = free
    if any(which is None for which in given):
        raise ValueError(f"{method} needs {len(given)} of the inputs {', '.join(domain.names)}, by name.")
    indices = [domain.index(which, "input") for which in given]
    if len(set(indices)) < len(indices) or any(domain.inputs[i].warp.levels for i in indices):
        raise ValueError(f"{method} needs distinct inputs that have an order: hold a choice with at=.")
    return indices


def _along(domain: Domain, anchor: Array, index: int, values: Array) -> Array:
    points = np.tile(anchor, (len(values), 1))
    points[:, index] = values
    return domain.in_proportion(points, index)


def crossings(
    joint: Joint, measure: Measure, index: int, anchor: Array, level: float, rng: np.random.Generator
) -> list[Crossing]:
    """Each owns the stretch up to half-way to its neighbours. In a draw it lies as far along that stretch
    as the draw stays on the first side, which is well defined even if the draw crosses thrice or never.
    """
    entry = measure.domain.inputs[index]
    warp = measure.warps[index]
    values = axis(measure, index, _COARSE)
    z_score = joint.z_score(_along(measure.domain, anchor, index, values))
    # The points go where the side is in doubt, or changes.
    density = np.exp(-0.125 * np.minimum(np.abs(z_score[1:]), np.abs(z_score[:-1])) ** 2) + (
        z_score[1:] * z_score[:-1] <= 0
    )
    marks = np.concatenate([[0], np.cumsum(density / (density.sum() or 1) + 0.2 / len(density))])
    fine = warp.value(np.interp(np.linspace(0, marks[-1], _FINE), marks, warp.unit(values)))
    values = values if len(values) <= _FINE else np.unique(entry.snap(fine))
    values = values[measure.domain.allows(_along(measure.domain, anchor, index, values))]
    if len(values) < 2:
        return []
    points, unit = _along(measure.domain, anchor, index, values), warp.unit(values)

    def shares(margins: Array) -> Array:
        """The share of each cell that is in the set."""
        left, right = margins[..., :-1], margins[..., 1:]
        ends = ((left >= 0) * 1.0 + (right >= 0)) / 2
        if entry.size < np.inf:
            return ends
        return np.divide(np.maximum(left, right), np.abs(left) + np.abs(right), out=ends, where=ends == 0.5)

    margin = joint.margin(points)
    draws = joint.draws(points, rng)
    cells = np.flatnonzero((margin[1:] >= 0) != (margin[:-1] >= 0))
    places = (unit[cells][1:] + unit[cells + 1][:-1]) / 2
    edges = [0, *np.clip(np.searchsorted(unit, places), cells[:-1] + 1, cells[1:]), len(unit) - 1]
    inside, found = shares(np.vstack([margin, draws])), []
    for cell, start, stop in zip(cells, edges, edges[1:], strict=False):
        first = inside[:, start:stop] if margin[cell] >= 0 else 1 - inside[:, start:stop]
        estimate, *drawn = unit[start] + first @ np.diff(unit)[start:stop]
        low, high = np.quantile(drawn, [0.5 - level / 2, 0.5 + level / 2])
        found.append(
            Crossing(*warp.value(np.array([estimate, min(low, estimate), max(high, estimate)])).tolist())
        )
    return found


def contour(joint: Joint, measure: Measure, indices: list[int], anchor: Array) -> list[Array]:
    """The lines of the estimated contour over two inputs, each `m x 2`."""
    from contourpy import contour_generator

    x, y = (axis(measure, index, _PLANE) for index in indices)
    points = np.tile(anchor, (len(x) * len(y), 1))
    points[:, indices] = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    points = measure.domain.in_proportion(points, indices)
    margin = np.ma.array(joint.margin(points), mask=~measure.domain.allows(points)).reshape(len(y), len(x))
    return [np.asarray(line) for line in contour_generator(x, y, margin, line_type="Separate").lines(0.0)]


def importance(integrals: Integrals, measure: Measure, rng: np.random.Generator) -> Array:
    """Each input's total effect on the chance of being in the set, as a share of their sum.

    That is the mean square change when the input alone is drawn anew. Pairs start on the smaller side,
    which suits a rare set, and are weighted back.
    """
    chances = ndtr(integrals.smaller_sign * integrals.z_score)
    if integrals.one_sided or not (mass := integrals.weights * chances).any():
        return np.zeros(measure.domain.dimension)
    chosen = rng.permutation(np.repeat(np.arange(len(mass)), resample(_PAIRS * mass / mass.sum(), 0.5)))
    others = rng.permutation(measure.draw(len(chosen), rng))
    changes = np.full((measure.domain.dimension, len(chosen)), np.nan)
    unsure, start = np.arange(len(changes)), 0
    stop = max(_FIRST_PAIRS, _PAIRS // len(changes))
    while len(unsure) and start < len(chosen):
        pairs = slice(start, stop)
        swaps = np.eye(len(changes), dtype=bool)[unsure, None]
        points = np.where(swaps, others[pairs], integrals.points[chosen[pairs]])
        points = np.concatenate(
            [measure.domain.in_proportion(*own) for own in zip(points, unsure, strict=True)]
        )
        before = np.tile(chances[chosen[pairs]], len(unsure))
        after = ndtr(integrals.smaller_sign * integrals.joint.z_score(points))
        change = (after - before) ** 2 / (after + before) * measure.domain.allows(points)
        changes[unsure, pairs] = change.reshape(len(unsure), -1)
        effects = np.nanmean(changes, axis=1)
        # A change is at most 1, so one that has not been seen yet counts for that much.
        errors = np.sqrt((np.nanvar(changes[unsure], axis=1) + 1 / stop) / stop)
        unsure, start, stop = unsure[errors > _SHARE_ERROR * effects.sum()], stop, 2 * stop
    return effects / (effects.sum() or 1.0)


def effects(beliefs: Sequence[Belief], measure: Measure, rng: np.random.Generator) -> Array:
    """Each input's total effect on a belief's mean, as a share of their sum, on average over the beliefs."""
    own, others, d = measure.draw(_PAIRS, rng), measure.draw(_PAIRS, rng), measure.domain.dimension
    points = np.where(np.eye(d + 1, d, dtype=bool)[:, None], others, own).reshape(-1, d)
    means = np.array([belief.mean(points).reshape(d + 1, -1) for belief in beliefs])
    totals = np.square(means[:, :-1] - means[:, -1:]).mean(axis=2)
    shares = (totals / totals.sum(axis=1, keepdims=True).clip(1e-300)).sum(axis=0)
    return shares / (shares.sum() or 1.0)
