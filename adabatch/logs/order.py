"""Whether rows that belong together, by their order or by a column, are more alike than calls would be."""

from collections.abc import Iterator, Mapping

import numpy as np

from adabatch._checks import IntArray
from adabatch._text import counted, some_of
from adabatch.logs.log import Fault, groups, steps_of_runs, successive
from adabatch.logs.nearby import Nearby, ranks_within

# These were set on the logs of `benchmarks/faulty_logs.py`, seeds 0 to 999.
# The order is tested in every tell, also of plain arrays in a loop, so its z-score must be the higher.
_OF_RUNS, _OF_ORDER = 3.7, 4.8
# The least correlation of a row with the next: at one point, and where the points jump about.
_AT_ONE_POINT, _BETWEEN_POINTS = 0.1, 0.7
# Points jump about if, in every input, the next is on average this share as far as any other.
_JUMPING = 0.8
# Of the runs that share a point with another, this share may be in several stretches of the log. Or else the
# runs' lengths vary by no more than the second share.
_SCATTERED, _UNEVEN = 0.1, 0.25
# So many steps are even if one is typically under this many times the next.
_LEAST_STEPS, _EVEN_RATIO = 100, 2.0


def _runs(site: IntArray, column: np.ndarray) -> IntArray | None:
    """A number for each row's run, if the column could say which that is."""
    run = groups(site[:, None], column)
    sizes, stretches = np.bincount(run), 1 + np.count_nonzero(np.diff(run))
    splits = len(sizes) - (site.max() + 1)
    together = stretches - len(sizes) <= _SCATTERED * splits
    even = 3 * splits >= len(sizes) and sizes.std() < _UNEVEN * sizes.mean()
    several_rows = np.mean(sizes > 1) > 1 - _UNEVEN
    return run if (together or even) and several_rows and len(set(column)) > 1 else None


def run_column(site: IntArray, others: Mapping[str, np.ndarray], but: str) -> str | None:
    """The one that seems to number the runs whose steps another counts, as none repeats within them."""
    for name, column in others.items():
        if (run := _runs(site, column)) is not None and groups(run[:, None], others[but]).max() + 1 == len(
            run
        ):
            return name
    return None


def runs_that_differ(nearby: Nearby, others: Mapping[str, np.ndarray], output: str) -> Iterator[Fault]:
    """Kruskal and Wallis's test of the runs at each point, summed over the points."""
    site, scores = nearby.site, nearby.site_scores
    for name, column in others.items():
        if (run := _runs(site, column)) is None:
            continue
        varied = scores != 0
        dof = len(set(run[varied])) - len(set(site[varied]))
        rows = np.bincount(site)[site]
        chi_squared = (np.bincount(run, scores * np.sqrt(1 - 1 / rows)) ** 2 / np.bincount(run)).sum()
        # Wilson and Hilferty's normal score.
        if dof > 0 and (chi_squared / dof) ** (1 / 3) - 1 + 2 / (9 * dof) > _OF_RUNS * (2 / (9 * dof)) ** 0.5:
            yield steps_of_runs(
                f'"{name}" ({some_of(column, most=4)}) splits {counted(len(run), "row")} into '
                f"{counted(int(run.max()) + 1, 'run')}, between which {output} differs more than by chance",
                name,
            )


def rows_that_follow(nearby: Nearby, output: str) -> Iterator[Fault]:
    """The correlation of each row's rank with the next one's, at one point or else between points."""
    if _follow_at_one_point(nearby) or _follow_between_points(nearby):
        words = (
            f"{output} is more like the next row's than chance explains, as steps or a running average are"
        )
        fault = steps_of_runs(words, None)
        own = " A running average or total must be turned back into each row's own value."
        yield Fault(words, fault.by_file + own, fault.in_python + own)


def _is_sorted(steps: np.ndarray) -> bool:
    """People sort a log by its output, and its order then says nothing."""
    return bool((steps >= 0).all() or (steps <= 0).all())


def _are_even(steps: np.ndarray) -> bool:
    """As those of a running total are. Of two gaps between sorted draws, one is about thrice the other."""
    if len(steps) < _LEAST_STEPS or np.mean(steps == 0) > _SCATTERED:
        return False
    return bool(np.median(np.abs(np.diff(np.log(np.abs(steps[steps != 0]))))) < np.log(_EVEN_RATIO))


def _follow_at_one_point(nearby: Nearby) -> bool:
    site, scores = nearby.site, nearby.site_scores
    earlier, later = successive(site)
    steps = nearby.values[later] - nearby.values[earlier]
    if _is_sorted(steps) and not _are_even(steps):
        return False
    rows, squares = np.bincount(site), np.bincount(site, scores**2)
    products = scores[earlier] * scores[later]
    # Scores that sum to 0 are a little unlike each other, even in a random order.
    excess = products.sum() + (squares / rows).sum()
    variance = ((squares / rows) ** 2 * (rows - 2).clip(0) ** 2 / rows.clip(2)).sum()
    # Where outputs tie, a few large products could pass for many.
    variance = max(variance, np.sum((products[rows[site[later]] > 2]) ** 2) / 2)
    return bool(excess > max(_OF_ORDER * variance**0.5, _AT_ONE_POINT * squares.sum()))


def _follow_between_points(nearby: Nearby) -> bool:
    unit, values = nearby.unit, nearby.values
    if not unit.shape[1] or _is_sorted(np.diff(values)):
        return False
    to_any = np.abs(unit - np.random.default_rng(0).permutation(unit)).mean(axis=0)
    if (np.abs(np.diff(unit, axis=0)).mean(axis=0) < _JUMPING * to_any).any():
        return False
    ranks = ranks_within(values, 0 * nearby.site)
    products = ranks[1:] * ranks[:-1]
    return bool(products.sum() > max(_BETWEEN_POINTS * ranks @ ranks, _OF_ORDER * np.linalg.norm(products)))
