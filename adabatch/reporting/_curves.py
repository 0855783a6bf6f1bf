"""Means over seeds along the runs: against calls, time and cost."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from adabatch._overhead import paper_coefficients, round_overhead
from adabatch.reporting._groups import Group
from adabatch.reporting._quantities import limits
from adabatch.reporting._statistics import mean_interval, share_interval
from adabatch.reporting.runs import Run, at_date

_POINTS = 60
#: A run's value at the end of each of its rounds.
Along = Callable[[Run], NDArray]


def column(name: str) -> Along:
    return lambda run: at_date(run, run.history)[name]


def measured_overhead(run: Run) -> NDArray:
    """The seconds outside the simulator. Its own are taken to be even over the calls."""
    history, inside = run.history, run.result.get("simulator_seconds")
    return history["seconds"] - (np.nan if inside is None else inside) * history["calls"] / max(
        run.result["calls"], 1
    )


def paper_overhead(run: Run) -> NDArray:
    """Each round after the initial design costs `θ₀ + θ₁k + θ₂k²`, at the `k` sites that it starts with."""
    theta = paper_coefficients(len(run.result.get("inputs") or run.design["sites"].T))
    return np.cumsum(np.r_[0, round_overhead(theta, run.history["sites"])])[:-1]


def cost(a_call: float, overhead: Along) -> Along:
    return lambda run: run.history["calls"] * a_call + overhead(run)


def _known(run: Run, x: Along, y: Along) -> NDArray:
    """The `2 x n` rounds at which both are known."""
    pair = np.array([x(run), y(run)], dtype=float)
    return pair[:, np.isfinite(pair).all(axis=0)]


def mean_curve(group: Group, x: Along, quantity: str, log: bool = False) -> tuple[NDArray, ...]:
    """A grid of `x`, the mean of a column of the history, and its interval's ends; empty if it is unknown."""
    curves = [known for run in group.runs if (known := _known(run, x, column(quantity))).size]
    if len(curves) < 2:
        return tuple(curves[0]) if curves else ()
    # A run that has ended keeps its last value, so that the curve ends at the table's mean.
    start, stop = np.median([curve[0, 0] for curve in curves]), max(curve[0, -1] for curve in curves)
    grid = (np.geomspace if log and start > 0 else np.linspace)(start, stop, _POINTS)
    mean, _, low, high = mean_interval(np.array([np.interp(grid, *curve) for curve in curves]))
    return grid, mean, *np.clip([low, high], *limits(quantity))


def calls_to_reach(run: Run, target: float) -> float:
    """The calls from which on its error rate stays at or below the target: a lucky round does not count."""
    calls, errors = _known(run, column("calls"), column("error_rate"))
    stays = np.maximum.accumulate(errors[::-1])[::-1] <= target
    return float(calls[stays.argmax()]) if stays.any() else np.inf


def share_reached(needs: Sequence[NDArray], grid: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The share of runs whose need is met by each point of the grid, and its interval's ends.

    `needs` has the runs of each problem. The problems count alike, however many seeds each has.
    """
    share = np.mean([(own[:, None] <= grid).mean(axis=0) for own in needs], axis=0)
    effective_runs = len(needs) ** 2 / sum(1 / len(own) for own in needs)
    return share, *share_interval(share, effective_runs)
