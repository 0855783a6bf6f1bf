"""Safe operating ranges: a box that lies wholly inside the set.

A box is sought that passes at a few *probes*. Its worst points then join those, until none fails.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from adabatch._checks import Array, BoolArray
from adabatch.question.joint import Joint
from adabatch.question.optimum import evolve
from adabatch.space.measure import Measure, sobol

_ROUNDS, _GENERATIONS = 6, 8
_NEW_PROBES = 4
_DRAWS, _JOINT_POINTS, _MOST_OUTSIDE = 4096, 600, 400
# The first box lies this many sds deeper than one point would have to.
_HEADROOM = 0.6
_TOUCHING = 0.02
_PAIRS = 1024


Flags = Callable[[Array], BoolArray]


class Boxes(NamedTuple):
    """`p` boxes: their `p x d` ends, and for each choice's index, `p x levels` flags for its values."""

    low: Array
    high: Array
    chosen: dict[int, BoolArray]


class _Search:
    """A box's code has two ends for each input, and then a switch for each value of a choice."""

    def __init__(
        self, joint: Joint, barred: Flags, measure: Measure, around: Array | None, rng: np.random.Generator
    ) -> None:
        self.joint, self.domain, self.around, self.rng = joint, measure.domain, around, rng
        self._barred = barred
        d = self.domain.dimension
        draws = (
            measure.from_unit(sobol(_DRAWS, d, rng)) if measure.has_quantiles else measure.draw(_DRAWS, rng)
        )
        self.sorted = np.sort(draws, axis=0)
        self.levels = {
            i: int(entry.size) for i, entry in enumerate(self.domain.inputs) if entry.warp.levels > 1
        }
        self.idle = ~joint.active & ~_constrained(measure, draws)
        switches = [np.full(levels, self.idle[i]) for i, levels in self.levels.items()]
        #: Flags for the parts of a code that keep an idle input's whole range, and their values then.
        self.held = np.concatenate([self.idle, self.idle, *switches])
        self.whole = (np.arange(len(self.held)) >= d) * 1.0

    def z_score(self, points: Array) -> Array:
        allowed = self.domain.allows(points) & ~self._barred(points)
        return np.where(allowed, self.joint.z_score(points).clip(-30, 30), -30.0)

    def boxes(self, codes: Array) -> Boxes:
        d = self.domain.dimension
        one, other = self.domain.typed(codes[:, :d]), self.domain.typed(codes[:, d : 2 * d])
        ends = np.broadcast_arrays(one, other, one if self.around is None else self.around)
        low, high, chosen, start = np.min(ends, axis=0), np.max(ends, axis=0), {}, 2 * d
        for i, levels in self.levels.items():
            always = ends[2][:, i, None] == np.arange(levels)
            chosen[i], start = (codes[:, start : start + levels] > 0.5) | always, start + levels
            low[:, i], high[:, i] = 0, levels - 1
        return Boxes(low, high, chosen)

    def about(self, points: Array, sizes: Array) -> Array:
        """The codes of boxes about some points."""
        unit = self.domain.to_unit(points)
        switches = sizes * 2 * self.rng.random((len(points), sum(self.levels.values())))
        lower, upper = sizes * self.rng.random((2, *unit.shape))
        ends = [
            np.where(np.isin(np.arange(unit.shape[1]), list(self.levels)), unit, unit - lower),
            unit + upper,
        ]
        return np.hstack([*ends, switches]).clip(0, 1)

    def widened(self, code: Array) -> Array:
        """An end that all but touches its bound moves onto it."""
        d = self.domain.dimension
        ends, near = code[: 2 * d], np.tile(_TOUCHING * np.abs(code[:d] - code[d : 2 * d]), 2)
        return np.append(np.where(ends < near, 0, np.where(1 - ends < near, 1, ends)), code[2 * d :])

    def log_mass(self, boxes: Boxes) -> Array:
        """As if the inputs were independent."""
        total = np.zeros(len(boxes.low))
        for i, (entry, values) in enumerate(zip(self.domain.inputs, self.sorted.T, strict=True)):
            if i in self.levels:
                count = boxes.chosen[i] @ np.bincount(values.astype(int), minlength=self.levels[i])
            else:
                count = np.searchsorted(values, boxes.high[:, i], "right") - np.searchsorted(
                    values, boxes.low[:, i]
                )
            total += np.log(
                count + 1e-3 + entry.warp.unit(boxes.high[:, i]) - entry.warp.unit(boxes.low[:, i])
            )
        return total

    def at(self, boxes: Boxes, probes: Array) -> Array:
        """`p x m x d` points. A probe is a place in any box: from 0 to 1 along each input."""
        low, high = (self.domain.to_unit(end)[:, None] for end in (boxes.low, boxes.high))
        unit = low + probes * (high - low)
        points = self.domain.from_unit(unit.reshape(-1, unit.shape[2])).reshape(unit.shape)
        points = points.clip(boxes.low[:, None], boxes.high[:, None])
        for i, chosen in boxes.chosen.items():
            gaps = np.abs(points[..., i, None] - np.arange(self.levels[i]))
            points[..., i] = np.where(chosen[:, None], gaps, np.inf).argmin(axis=2)
        return points

    def holds(self, boxes: Boxes, points: Array) -> BoolArray:
        """`p x n` flags."""
        inside: Any = ((points >= boxes.low[:, None]) & (points <= boxes.high[:, None])).all(axis=2)
        for i, chosen in boxes.chosen.items():
            inside &= chosen[:, points[:, i].astype(int)]
        return inside

    def worst(self, box: Boxes) -> tuple[Array, Array, Array]:
        """Probes of one box, their points and their z-scores, the least deep first. Many lie on its faces."""
        d = self.domain.dimension
        probes = np.concatenate(
            [(sobol(_DRAWS // 4, d, self.rng) - 0.5) * wide + 0.5 for wide in (1.2, 2, 1e3)]
        ).clip(0, 1)
        found = evolve(lambda probes: self.z_score(self.at(box, probes)[0]), probes, 2 * (1 + d), self.rng)
        probes = np.concatenate([found[:8], probes])
        points, first = np.unique(self.at(box, probes)[0], axis=0, return_index=True)
        order = np.argsort(z_score := self.z_score(points), kind="stable")
        return probes[first][order], points[order], z_score[order]

    def needed(self, points: Array, z_score: Array, level: float) -> tuple[float, float]:
        """The chance that all of a box is inside; and how deep it must lie for that to be `level`."""
        chosen = np.unique(np.geomspace(1, len(points), _JOINT_POINTS).astype(int) - 1)
        points, z_score = points[chosen], z_score[chosen]
        if z_score[0] < 0:
            return 0.0, float(ndtri(level)) + _HEADROOM
        chance = float(self.joint.inside_draws(points, self.rng).all(axis=1).mean())
        return chance, float(np.clip(z_score[0] - ndtri(min(chance, 0.999)), 0, 2) + ndtri(level))


def _constrained(measure: Measure, draws: Array) -> BoolArray:
    """Flags for the inputs on which it depends whether a point is feasible."""
    domain = measure.domain
    if domain.feasible is None:
        return np.zeros(domain.dimension, dtype=bool)
    some, allowed = draws[:_PAIRS], domain.allows(draws[:_PAIRS])
    ends = (np.where(own, end, some) for own in np.eye(domain.dimension, dtype=bool) for end in domain.box)
    changed = np.array([(domain.allows(points) != allowed).any() for points in ends])
    return changed[::2] | changed[1::2]


def ranges(
    joint: Joint,
    barred: Flags,
    measure: Measure,
    level: float,
    around: Array | None,
    rng: np.random.Generator,
) -> dict[str, Any] | None:
    """`barred` flags the points that the box must not hold, whatever the `joint` says."""
    search, domain = _Search(joint, barred, measure, around, rng), measure.domain
    points = np.concatenate([measure.draw(_DRAWS, rng), joint.beliefs[0].sites])
    z_score, least = search.z_score(points), float(ndtri(level)) + _HEADROOM
    deepest = points[[z_score.argmax()]] if around is None else around
    if search.z_score(deepest)[0] < ndtri(level):
        return None
    seeds = np.concatenate([deepest, points[z_score > least]]) if around is None else around
    codes = search.about(seeds[rng.integers(len(seeds), size=256)], 0.8 * rng.random((256, 1)) ** 2)
    codes, varied = (
        codes[:, ~search.held],
        domain.freedom - np.count_nonzero(search.idle & (domain.width > 0)),
    )
    outside = points[z_score < least][np.argsort(-z_score[z_score < least])[:_MOST_OUTSIDE]]
    probes = np.concatenate(
        [np.full((1, domain.dimension), 0.5), rng.integers(2, size=(4, domain.dimension))]
    )

    def whole(parts: Array) -> Array:
        codes = np.tile(search.whole, (len(parts), 1))
        codes[:, ~search.held] = parts
        return codes

    def loss(parts: Array) -> Array:
        boxes = search.boxes(codes := whole(parts))
        z_scores = search.z_score(search.at(boxes, probes).reshape(-1, domain.dimension)).reshape(
            len(codes), -1
        )
        faults = np.maximum(least - z_scores.min(axis=1), 0) + search.holds(boxes, outside).sum(axis=1)
        return np.where(faults > 0, 1e3 + faults, -search.log_mass(boxes))

    for _ in range(_ROUNDS):
        codes = evolve(loss, codes, _GENERATIONS * (1 + min(int(varied), 12)), rng)
        code = search.widened(whole(codes[:1])[0])
        found, worst, z_score = search.worst(search.boxes(code[None]))
        chance, least = search.needed(worst, z_score, level)
        if level <= chance < level + (1 - level) / 2 or (chance >= level and z_score[0] > least + 1):
            break
        failing = np.flatnonzero(z_score < least)
        failing = (
            failing[np.unique(np.geomspace(1, len(failing), _NEW_PROBES).astype(int) - 1)]
            if len(failing)
            else failing
        )
        probes = np.concatenate([probes, found[failing]])
        outside = np.concatenate([outside, worst[z_score < ndtri(level)][:16]])
        codes = np.concatenate([codes, (codes + 0.03 * rng.standard_normal(codes.shape)).clip(0, 1)])
    # Whatever the search has missed, the box shrinks toward its deepest point until it passes as a whole.
    centre = search.about(
        worst[-1:] if around is None and z_score[-1] > least else deepest, np.zeros((1, 1))
    )[0]
    for share in (1, 0.99, 0.97, 0.94, 0.9, 0.83, 0.7, 0.5, 0.25, 0.1):
        box = search.boxes(np.where(search.held, code, centre + share * (code - centre))[None])
        if (chance if share == 1 else search.needed(*search.worst(box)[1:], level)[0]) >= level:
            return by_name(box, measure)
    return by_name(search.boxes(search.about(deepest, np.zeros((1, 1)))), measure)


def by_name(box: Boxes, measure: Measure) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for i, (name, entry) in enumerate(zip(measure.domain.names, measure.domain.inputs, strict=True)):
        if isinstance(entry.kind, tuple):
            found[name] = entry.decode(
                np.flatnonzero(box.chosen[i][0] if i in box.chosen else [True]) * 1.0
            ).tolist()
        else:
            found[name] = tuple(entry.decode(np.array([box.low[0, i], box.high[0, i]])).tolist())
    return found
