"""A result on grids, for its picture."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import ndtri

from adabatch._checks import Array
from adabatch.answers import sections
from adabatch.answers.analysis import Analysis
from adabatch.answers.pick import Pick, Picker
from adabatch.answers.summary import question
from adabatch.models import LinkedGP
from adabatch.plots.surface import Slice, Surface, resolution
from adabatch.question.cost import OutputCost
from adabatch.question.estimands.share import Share
from adabatch.question.limits import Goal
from adabatch.question.regions import Level
from adabatch.space.domain import Domain
from adabatch.space.measure import Measure

_PLOTTED_INPUTS = 3
# An input with no more values than this is drawn as cells.
_CELLS = 40
# An input that has only a law is shown until this much of its tail is left, or as far as the sites go.
_TAIL = 1e-4
_NEARLY_BEST = 0.1


def drawn(
    result: Analysis,
    pick: Pick | None,
    inputs: Sequence[str | int] | None = None,
    at: Any = None,
    truth: Callable[[Array], Array] | None = None,
    level: float = 0.95,
) -> Surface:
    """A result with no limit is drawn as the settings that cost nearly as little as its pick."""
    cost = result.context.cost
    if result.parts or not isinstance(cost, OutputCost):
        return surface(result, pick, inputs, at, truth, level)
    picker, points = Picker(result, cost), result.measure.draw(1024, np.random.default_rng(0))
    points = points if pick is None else np.vstack([points, pick.point])
    costs = picker.costs(points)
    value = float(np.quantile(costs, _NEARLY_BEST))
    digits = 2 + int(np.log10(max(abs(value), 1e-300) / (np.ptp(costs) + 1e-300) + 1))
    value = float(f"{value:.{digits}g}")
    limited = _with_limit(result, Level(float(cost.values_for(points[-1:], value)[0]), -cost.sign))
    if not result.draws_a_sum:
        return surface(limited, pick, inputs, at, truth, level)
    reach = float(ndtri(0.5 + level / 2))

    def layers(points: Array) -> dict[str, Array]:
        low, mean, high = (picker.costs(points, luck) for luck in (reach, 0.0, -reach))
        sd = (high - low) / (2 * reach) + 1e-300
        return {
            "mean": mean,
            "sd": sd,
            "margin": value - mean,
            "depth": (value - mean) / sd,
            "low": low,
            "high": high,
        }

    found = surface(limited, pick, inputs, at, None, level, layers)
    words = {"title": f"cost <= {value:g}", "output": "cost", "side": "below"}
    return replace(found, threshold=value, log_output=False, crossings=(), **words)  # type: ignore[arg-type]


def _with_limit(result: Analysis, level: Level) -> Analysis:
    """On its one output, which has none."""
    (part,) = result.unlimited
    goal = Goal(part.goal.estimand, level)
    posterior = part.posterior.against(goal.column_region.mapped(part.posterior.latent))
    over = part.over_conditions and part.over_conditions.against(
        goal.region.mapped(part.over_conditions.latent)
    )
    return Analysis(
        [replace(part, goal=goal, posterior=posterior, over_conditions=over)],
        result.told,
        result.context,
        None,
    )


def surface(
    result: Analysis,
    pick: Pick | None,
    inputs: Sequence[str | int] | None = None,
    at: Any = None,
    truth: Callable[[Array], Array] | None = None,
    level: float = 0.95,
    layers: Callable[[Array], dict[str, Array]] | None = None,
) -> Surface:
    """Along the one input shown, or over each pair of several. The others are held `at`.

    Args:
        layers: From points to the fields of a slice, in place of the set's own.
    """
    domain, parts = result.measure.domain, result.parts
    shown = (
        shown_inputs(result)
        if inputs is None
        else [domain.index(which, "inputs") for which in np.array(inputs, dtype=object, ndmin=1)]
    )
    if not domain.freedom:
        raise ValueError("Every controlled input is fixed, so there is no set to draw. See print(result).")
    if not shown or len(set(shown)) < len(shown) or any(domain.inputs[i].size == 1 for i in shown):
        raise ValueError(f"inputs is {inputs!r}: it must name distinct inputs that vary.")
    anchor = sections.held_point(domain, at, shown, default_anchor(result) if pick is None else pick.point)
    limit = result.sole_level
    single, label = limit is not None, parts[0].goal.estimand.name
    if single and isinstance(share := parts[0].goal.estimand, Share):
        # A chance is flat over most designs, so the picture shows the value that is met with that chance.
        chance, limit = parts[0].region.edges[0].threshold, parts[0].column_region.edges[0]
        label = share.output or "f"
        if parts[0].goal.source and parts[0].goal.source.level is not None:
            label = f"{label}, stretched about its limit"
        elif not share.misses_and_meets:
            label = f"{100 * (1 - chance if limit.sign > 0 else chance):.6g}% quantile of {label}"
    grids = {i: _grid(result.measure, i, resolution(len(shown)), result.sites[:, i]) for i in shown}
    if corners := _corners(domain, shown):
        shown = [int(corner[0]) for corner in corners[:2]]
        grids = {int(i): np.linspace(low, top, resolution(2)) for i, low, top in corners[:2]}
    elif len(shown) > 1 and np.count_nonzero(domain.shares) == 2 and domain.shares[shown].sum() == 2:
        shown.remove(np.flatnonzero(domain.shares)[-1])  # It follows from the other.

    def sample(axes: tuple[int, ...]) -> Slice:
        shape = [len(grids[i]) for i in axes]
        points = np.tile(anchor, (int(np.prod(shape)), 1))
        points[:, axes] = np.stack(np.meshgrid(*(grids[i] for i in axes), indexing="ij"), -1).reshape(
            -1, len(axes)
        )
        wanted, points = points, domain.in_proportion(domain.snap(points), axes)
        # A triangle may reach past a share's bounds.
        within = ~((wanted > domain.high + 1e-9 * domain.width) & domain.shares).any(axis=1) | (not corners)
        hidden = np.where(domain.allows(points) & within, 0, np.nan)
        values = layers(points) if layers else _layers(result, points, level, len(axes) == 1)
        if crashes := [crash for crash in result.joint.crashes if not crash.is_plateau]:
            values["crash"] = np.max(
                [crash.belief.region.margin(crash.belief.mean(points)) for crash in crashes], axis=0
            )
        if result.context.cost and len(axes) == 2:
            # A formula need have no value where a setting is not feasible.
            values["cost"] = hidden.copy()
            if (feasible := hidden == 0).any():
                values["cost"][feasible] = Picker(result, result.context.cost).costs(points[feasible])
        values |= {"truth": truth(points)} if truth else {}
        return Slice(
            axes, tuple(grids[i] for i in axes), **{k: (v + hidden).reshape(shape) for k, v in values.items()}
        )

    model, failed = parts[0].model, np.concatenate([part.told.crashed.points for part in parts])
    found = Surface(
        domain.names,
        limit.threshold if limit else 0.0,
        "below" if limit and limit.sign < 0 else "above",
        anchor,
        tuple(map(sample, combinations(shown, min(len(shown), 2)))),
        title=question(result),
        shares=np.flatnonzero(domain.shares).tolist(),
        corners=corners,
        pick=() if pick is None else pick.point.tolist(),
        failed=np.unique(result.designs_of(failed), axis=0).tolist(),
        output=label if single else "Least margin",
        log_output=single
        and not parts[0].goal.is_ratio
        and isinstance(model, LinkedGP)
        and model.link.name in ("log", "log_floor")
        and model.link.offset >= 0,
        log_inputs=tuple(
            i for i, warp in enumerate(result.measure.warps) if warp.log and _spans_decades(grids.get(i))
        ),
        choices={
            i: [str(v) for v in entry.kind]
            for i, entry in enumerate(domain.inputs)
            if isinstance(entry.kind, tuple)
        },
        limits=()
        if single
        else tuple(e.in_words(part.goal.estimand.name) for part in parts for e in part.region.edges),
    )
    if len(shown) > 1 or domain.inputs[shown[0]].warp.levels:
        return found
    return replace(found, crossings=tuple(result.crossings(shown[0], anchor, level)))


def _layers(result: Analysis, points: Array, level: float, with_band: bool) -> dict[str, Array]:
    parts = result.parts
    margin = result.joint.margin(points)
    values = {
        "mean": margin,
        "sd": np.zeros(len(points)),
        "margin": margin,
        "depth": result.quick.z_score(points),
    }
    if result.sole_level:
        belief, reach = parts[0].quick, ndtri(0.5 + level / 2)
        mean, sd = belief.marginals(points)
        low, values["mean"], high = parts[0].in_units(
            points, belief.output(np.array([mean - reach * sd, mean, mean + reach * sd]))
        )
        values |= {"sd": (high - low) / (2 * reach)} | ({"low": low, "high": high} if with_band else {})
    else:
        beliefs = [(part.quick.region, part.quick.marginals(points)) for part in parts]
        values["binding"] = np.argmin([e.depth(*at) for region, at in beliefs for e in region.edges], axis=0)
    return values


def _corners(domain: Domain, shown: list[int]) -> list[list[float]]:
    """For three shares that are shown alone: each one's index, its least, and its value at its corner."""
    polytope, shares = domain.polytope, np.flatnonzero(domain.shares)
    if polytope is None or polytope.equalities.sum() != 1 or len(shares) != 3 or set(shown) != set(shares):
        return []
    row, total = polytope.rows[polytope.equalities][0, shares], polytope.low[polytope.equalities][0]
    if (row < 0).any():
        return []
    high = domain.high[shares]
    low = np.maximum(domain.low[shares], high + (total - row @ high) / row)
    return np.column_stack([shares, low, low + (total - row @ low) / row]).tolist()


def _spans_decades(grid: Array | None) -> bool:
    return grid is not None and bool(0 < 10 * grid[0] < grid[-1])


def _grid(measure: Measure, index: int, n: int, sites: Array) -> Array:
    entry, warp = measure.domain.inputs[index], measure.warps[index]
    if entry.size <= _CELLS:
        values = entry.grid()
        half = np.diff(values).min() / 2
        return (values[:, None] + [-0.999 * half, 0.999 * half]).ravel()
    ends = np.array([entry.low, entry.high])
    if (law := entry.law()) is not None:
        ends = np.array(
            [
                min(law.quantile(np.array([_TAIL]))[0], sites.min()),
                max(law.quantile(np.array([1 - _TAIL]))[0], sites.max()),
            ]
        )
    return warp.between_values(ends, n)


def shown_inputs(result: Analysis, first: int | None = None) -> list[int]:
    """Those that matter most, of all or of the `first` few."""
    free = [i for i, entry in enumerate(result.measure.domain.inputs[:first]) if entry.size > 1]
    if len(tied := np.flatnonzero(result.measure.domain.shares)) == 3:
        return tied.tolist()
    if len(free) <= _PLOTTED_INPUTS:
        return free
    shares = list(map(result.importance().__getitem__, result.measure.domain.names))
    return sorted(sorted(free, key=lambda i: -shares[i])[:_PLOTTED_INPUTS])


def default_anchor(result: Analysis) -> Array:
    """The point of the contour that is nearest to the centre of its mass. Idle inputs take their medians."""
    draws, domain, active = result.integrals, result.measure.domain, result.joint.active
    near = np.argsort(np.abs(draws.z_score))[: max(1, len(draws.z_score) // 100)]
    unit = domain.to_unit(draws.points[near])
    center = np.average(unit, axis=0, weights=draws.weights[near] + 1e-300)
    anchor = draws.points[near[np.square(unit - center)[:, active].sum(axis=1).argmin()]]
    plain = np.sort(result.measure.draw(1025, np.random.default_rng(0)), axis=0)
    tidy = []
    for index, warp in enumerate(result.measure.warps):
        value, share = (anchor[index], 1e-3) if active[index] else (plain[512, index], 1e-2)
        # Round values are easier to read, and to give again as `at`.
        values = np.array([float(f"{value:.{digits}g}") for digits in range(1, 18)])
        places, spread = warp.unit(values), np.ptp(warp.unit(plain[[50, -50], index]))
        tidy.append(values[np.argmax(np.abs(places - places[-1]) <= share * spread)])
    tidied = domain.snap(np.array([tidy]))
    tidied = domain.onto_rules(tidied, typed=True) if domain.shares.any() else tidied
    return tidied[0] if domain.allows(tidied)[0] else anchor
