"""The cheapest setting that passes a test, for any kind of input and with no gradient."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import differential_evolution

from adabatch._checks import Array
from adabatch._warnings import warn
from adabatch.space.measure import Measure, sobol

Score = Callable[[Array], Array]

_DRAWS = 1024
_POPULATION = 48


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


def cheapest(
    measure: Measure, cost: Score, slack: Score, hints: Array, rng: np.random.Generator, effort: int
) -> Array:
    """Some feasible points, the best first: the cheapest whose `slack` is not negative, or else the nearest.

    Args:
        hints: Points to start from, besides even draws.
        effort: Generations of the search, for each input and one more.
    """
    domain = measure.domain

    def loss(points: Array) -> Array:
        # Only the order counts: by cost where the slack is met, and after all of those by the slack.
        short = np.where(domain.allows(points), -slack(points), 1e300)
        losses = np.where(short <= 0, np.arcsinh(cost(points) / unit_cost), 1e4 + np.log1p(short.clip(0)))
        if (unknown := np.isnan(losses)).any():
            # To raise would lose the calls of a study that has no journal.
            warn(
                f"The search for the cheapest setting met NaN at {domain.in_words(points[unknown][0])}, so "
                "its pick may be too dear. Unless your cost is NaN there, this is a bug in adabatch."
            )
        return np.where(unknown, np.inf, losses)

    drawn = measure.draw(_DRAWS, rng)
    unit_cost = 1e-3 * np.abs(cost(drawn[:64])).mean() or 1.0
    if measure.listed is not None:
        points = measure.listed[0]
        return points[np.argsort(loss(points), kind="stable")[:_POPULATION]]
    starts = np.concatenate(
        [domain.to_unit(np.concatenate([drawn, hints])), sobol(_DRAWS // 4, domain.dimension, rng)]
    )
    unit = evolve(
        lambda unit: loss(domain.typed(unit)), starts.clip(0, 1), effort * (1 + min(domain.freedom, 30)), rng
    )
    points = domain.typed(unit)
    return np.concatenate([points[domain.allows(points)], drawn[:1]])
