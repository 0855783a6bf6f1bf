"""The cheapest setting that passes a test, for any kind of input."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import LinearConstraint, differential_evolution, minimize

from adabatch._checks import Array, BoolArray, IntArray
from adabatch._warnings import warn
from adabatch.space.dimension import are_many
from adabatch.space.measure import Measure, sobol

Score = Callable[[Array], Array]

_DRAWS = 1024
_POPULATION = 48
# Differential evolution loses its way in more inputs than this. Gradients do the rest.
_MOST_EVOLVED = 12
# An input alone is tried at so many values.
_GRID = 9
_STEP = 1e-4
# SLSQP's first step is as long as the gradient, and one tolerance serves both its cost and its constraints.
# So they are scaled: to step this share of the ranges, and to miss the slack by no more than it aims inside.
_FIRST_STEP, _TOLERANCE, _INSIDE = 0.1, 1e-5, 0.005
# The least loss of a point whose slack is not met.
_UNMET = 1e4
# Two descents have met if their losses differ by less than this share of what they gained.
_MET = 0.02
# Starts that are this close in every input are one.
_SAME = 1e-3
_NEAREST_ROUNDS, _LEADS = 4, 4


def evolve(loss: Score, starts: Array, generations: int, rng: np.random.Generator) -> Array:
    """The best of `starts` in the unit cube, improved by differential evolution, and sorted by `loss`."""
    starts = starts[np.argsort(loss(starts), kind="stable")[:_POPULATION]]
    # The search may step past the faces, so that it can land on them.
    found = differential_evolution(
        lambda unit: loss(unit.T.clip(0, 1)),
        [(-0.1, 1.1)] * starts.shape[1],
        strategy="currenttobest1bin",
        maxiter=generations,
        tol=0,
        mutation=(0.4, 0.9),
        recombination=0.9,
        rng=rng,
        polish=False,
        init=starts,
        updating="deferred",
        vectorized=True,
    )
    population: Array = found.population[np.argsort(found.population_energies, kind="stable")].clip(0, 1)
    return population


@dataclass(frozen=True)
class Search:
    """For the cheapest settings whose `slack` is not negative, among those that the measure `can_set`.

    Attributes:
        effects: Gives each input's share in what the models say. It is 0 for one that is idle.
    """

    measure: Measure
    cost: Score
    slack: Score
    effects: Callable[[], Array]
    rng: np.random.Generator

    @cached_property
    def _drawn(self) -> Array:
        return self.measure.draw(_DRAWS, self.rng)

    @cached_property
    def _unit_cost(self) -> float:
        return float(1e-3 * np.abs(self.cost(self._drawn[:64])).mean()) or 1.0

    def _loss(self, points: Array) -> Array:
        """Only the order counts: by cost where the slack is met, and after all of those by the slack."""
        short = np.where(self.measure.can_set(points), -self.slack(points), 1e300)
        costs = np.arcsinh(self.cost(points) / self._unit_cost)
        losses = np.where(short <= 0, costs, _UNMET + np.log1p(short.clip(0)))
        if (unknown := np.isnan(losses)).any():
            # To raise would lose the calls of a study that has no journal.
            where = self.measure.domain.in_words(points[unknown][0])
            warn(
                f"The search for the cheapest setting met NaN at {where}, so its pick may be too dear. "
                "Unless your cost is NaN there, this is a bug in adabatch."
            )
        return np.where(unknown, np.inf, losses)

    def _ranked(self, points: Array) -> Array:
        return points[np.argsort(self._loss(points), kind="stable")[:_POPULATION]]

    def run(self, hints: Array, effort: int) -> Array:
        """Some feasible points, the best first: the cheapest whose slack is met, or else the nearest.

        Args:
            hints: Points to start from, besides even draws.
            effort: Generations of the search, for each input and one more.
        """
        measure, domain = self.measure, self.measure.domain
        if measure.listed is not None:
            return self._ranked(measure.listed[0])
        if measure.settings is not None:
            return self._among(measure.settings)
        starts = np.concatenate(
            [
                self._to_unit(np.concatenate([self._drawn, hints])),
                sobol(_DRAWS // 4, domain.dimension, self.rng),
            ]
        )
        if are_many(domain.freedom):
            points = self._in_many_inputs(starts, effort)
        else:
            unit = evolve(
                lambda unit: self._loss(self._typed(unit)), starts, effort * (1 + domain.freedom), self.rng
            )
            points = self._typed(unit)
        return np.concatenate([points[measure.can_set(points)], self._drawn[:1]])

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        """The low corner and the widths of what can be set, on the inputs' own scales."""
        low, high = self.measure.domain.to_unit(self.measure.central_box)
        return low, np.where(high > low, high - low, 1e-300)

    def _to_unit(self, points: Array) -> Array:
        return (self.measure.domain.to_unit(points) - self._box[0]).clip(0, self._box[1]) / self._box[1]

    def _typed(self, unit: Array) -> Array:
        domain, unit = self.measure.domain, self._box[0] + unit * self._box[1]
        return (
            domain.onto_rules(domain.from_unit(unit), typed=True) if self.measure.thin else domain.typed(unit)
        )

    def _among(self, points: Array) -> Array:
        """Some are tried, and then those nearest to the best so far."""
        unit, losses = self.measure.domain.to_unit(points), np.full(len(points), np.inf)
        new = np.arange(min(2 * _DRAWS, len(points)))
        for _ in range(_NEAREST_ROUNDS):
            losses[new] = self._loss(points[new])
            leads = unit[np.argsort(losses)[:_LEADS]]
            gaps = (np.square(leads).sum(axis=1) - 2 * unit @ leads.T).min(axis=1) + np.square(unit).sum(
                axis=1
            )
            untried = np.flatnonzero(losses == np.inf)
            if not len(new := untried[np.argsort(gaps[untried])[:_DRAWS]]):
                break
        return points[np.argsort(losses, kind="stable")[:_POPULATION]]

    def _in_many_inputs(self, starts: Array, effort: int) -> Array:
        """Idle inputs go to their cheapest values, the foremost others evolve, and all follow gradients.

        Continuous inputs evolve only briefly, if gradients then lead from two starts to the same cost.
        """
        effects, starts = self.effects(), starts[np.argsort(self._loss(self._typed(starts)), kind="stable")]
        best = self._to_unit(self._typed(starts[:1]))[0]
        # No share is idle, as it takes from the others.
        effects = effects + 1e-9 * self._rules.any(axis=0)
        evolved = np.zeros(len(effects), dtype=bool)
        evolved[np.argsort(-effects, kind="stable")[:_MOST_EVOLVED]] = True
        evolved &= (effects > 0) | (not effects.any())
        base = self._one_by_one(best, effects == 0, self._cost_alone)

        def whole(part: Array) -> Array:
            unit = np.tile(base, (len(part), 1))
            unit[:, evolved] = part
            return unit

        def advanced(population: Array, inputs: BoolArray) -> tuple[Array, Array]:
            """The population after the generations that these inputs get, and where its best descends to."""
            generations = effort * (1 + int(inputs.sum()))
            found = whole(
                evolve(
                    lambda part: self._loss(self._typed(whole(part))),
                    population[:, evolved],
                    generations,
                    self.rng,
                )
            )
            lead = self._to_unit(self._typed(found[:1]))[0] if self.measure.thin else found[0]
            return found, self._descend(lead, 5 * effort)

        found, end = advanced(starts[: 4 * _POPULATION], evolved & ~self._continuous)
        # Far from every site an idle input adds doubt, so the search also starts from where the calls were.
        other = best if np.abs(best - found[0]).max() > _SAME else found[-1]
        ends = [end, self._descend(other, 5 * effort)]
        sloped = evolved & self._continuous
        before, after = self._loss(self._typed(np.array([found[0], other, *ends]))).reshape(2, 2)
        met = before.max() < _UNMET and np.ptp(after) < _MET * (before.max() - after.min())
        if sloped.any() and not met:
            found, end = advanced(found, sloped)
            ends.append(end)
        lead = self._to_unit(self._ranked(self._typed(np.array([*ends, found[0], best])))[:1])[0]
        last = self._one_by_one(lead, np.ones(len(lead), dtype=bool), self._loss)
        return self._ranked(self._typed(np.concatenate([[last, *ends, best], found])))

    @cached_property
    def _continuous(self) -> BoolArray:
        return np.array([entry.size == np.inf for entry in self.measure.domain.inputs])

    @cached_property
    def _rules(self) -> Array:
        """The rows of those linear rules that the search must mind."""
        domain = self.measure.domain
        return (
            domain.polytope.rows if self.measure.thin and domain.polytope else np.zeros((0, domain.dimension))
        )

    def _linear_constraints(self, start: Array, free: IntArray) -> list[LinearConstraint]:
        """Those rules, on some coordinates of the unit cube."""
        domain = self.measure.domain
        if not len(self._rules) or (polytope := domain.polytope) is None:
            return []
        rows, point = (polytope.rows * domain.width)[:, free], domain.from_unit(start[None])[0]
        others = polytope.rows @ point - rows @ start[free]
        return [
            LinearConstraint(rows[own], (polytope.low - others)[own], (polytope.high - others)[own])
            for kind in (polytope.equalities, ~polytope.equalities)
            if (own := kind & rows.any(axis=1)).any()
        ]

    def _cost_alone(self, points: Array) -> Array:
        return np.where(self.measure.can_set(points), self.cost(points), np.inf)

    def _one_by_one(self, unit: Array, inputs: BoolArray, loss: Score) -> Array:
        """Each of these inputs in turn takes its best value, if it would gain from that on its own."""
        sizes = [entry.warp.levels or _GRID for entry in self.measure.domain.inputs]
        moves = {i: np.linspace(0, 1, sizes[i]) for i in np.flatnonzero(inputs).tolist()}

        def moved(unit: Array, i: int) -> Array:
            trials = np.tile(unit, (len(moves[i]) + 1, 1))
            trials[1:, i] = moves[i]
            return trials

        if not moves:
            return unit
        losses = loss(self._typed(np.concatenate([moved(unit, i) for i in moves])))
        least = np.minimum.reduceat(losses, np.cumsum([0, *(len(grid) + 1 for grid in moves.values())])[:-1])
        for i in np.array(list(moves))[
            np.argsort(least, kind="stable")[: np.count_nonzero(least < losses[0])]
        ]:
            trials = moved(unit, i)
            unit = trials[loss(self._typed(trials)).argmin()]
        return unit

    def _descend(self, start: Array, steps: int) -> Array:
        """By sequential quadratic programming in the continuous inputs, with differences for gradients."""
        domain = self.measure.domain
        free = np.flatnonzero(self._continuous)
        if not len(free):
            return start
        known: dict[bytes, tuple[Array, Array]] = {}

        def at(values: Array) -> tuple[Array, Array]:
            """The cost and the slack, and their gradients."""
            if values.tobytes() not in known:
                unit, step = np.tile(start, (len(free) + 1, 1)), np.where(values > 0.5, -_STEP, _STEP)
                unit[:, free] = values.clip(0, 1)
                unit[1 + np.arange(len(free)), free] += step
                points = domain.from_unit(self._box[0] + unit * self._box[1])
                with np.errstate(invalid="ignore"):
                    both = np.nan_to_num(
                        [self.cost(points), self.slack(points).clip(-40, 40)], posinf=0, neginf=0
                    )
                known[values.tobytes()] = both[:, 0], (both[:, 1:] - both[:, :1]) / step
            return known[values.tobytes()]

        scale = (np.abs(at(start[free])[1][0]).max() or 1.0) / _FIRST_STEP
        weight = _TOLERANCE / _INSIDE
        found = minimize(
            lambda values: (at(values)[0][0] / scale, at(values)[1][0] / scale),
            start[free],
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(free),
            constraints=[
                {
                    "type": "ineq",
                    "fun": lambda v: weight * (at(v)[0][1] - _INSIDE),
                    "jac": lambda v: weight * at(v)[1][1],
                },
                *self._linear_constraints(start, free),
            ],
            options={"maxiter": steps, "ftol": _TOLERANCE},
        )
        end = start.copy()
        end[free] = np.nan_to_num(found.x).clip(0, 1)
        # It may end a little outside, and it knows nothing of what is feasible, so it can be drawn back.
        line = end + np.append(0, np.geomspace(1e-4, 1, 63))[:, None] * (start - end)
        best: Array = line[self._loss(self._typed(line)).argmin()]
        return best
