"""Whether a column that the study ignores tells which of two like rows has the higher output."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from adabatch._checks import Array, BoolArray, IntArray
from adabatch._text import some_of
from adabatch.logs.log import MOST_STATES, Fault, numbers_in, steps_of_runs, successive, unlike_rows
from adabatch.logs.nearby import Nearby, ranks_within
from adabatch.logs.order import run_column
from adabatch.logs.values import adjoin

# These were set on the logs of `benchmarks/faulty_logs.py`, seeds 0 to 999.
# The surprise, beyond the logarithm of the number of tests, that refuses a log.
_SURPRISE = 6.5
# A column of numbers is an output unless it has so few values, or values so far apart as codes are.
_FEW_VALUES, _FEW_CODES, _CODE_SPACING = 3, 8, 10
# A counter takes its usual step at this share of the rows.
_USUAL_STEP = 0.45
# A label's surprise counts in full if the inputs leave at least one part in so many of its variance.
_CHANCY = 1.5
# An effect that changes its sign needs so much more, and is sought along so many inputs.
_CROSSING, _MOST_SLOPES = 8.0, 12
_LEAST_ROWS = 4


class Verdicts(NamedTuple):
    """What a label may restate without harm.

    Attributes:
        outputs: Those that are modelled.
        sides: A number for each row, shared by those that meet the same limits; -1 where an output is at one.
    """

    outputs: Sequence[Array]
    sides: IntArray

    def follow_from(self, column: np.ndarray) -> bool:
        """Whether all rows with one value meet the same limits, as under a verdict or a mode of failure."""
        clear = self.sides >= 0
        cells = column[clear].tolist()
        return bool(clear.mean() > 0.5) and len(set(zip(cells, self.sides[clear], strict=True))) == len(
            set(cells)
        )

    def restated_by(self, flags: BoolArray) -> bool:
        return self.follow_from(flags) or any(_is_a_grade(flags, y) for y in self.outputs)


def _is_a_grade(flags: BoolArray, outputs: Array) -> bool:
    """Whether these are the rows whose outputs lie in one range, and the other outputs run on from that."""
    own, others = np.unique(outputs[flags]), np.unique(outputs[~flags])
    below, above = others[others <= own[0]], others[others >= own[-1]]
    if len(below) + len(above) != len(others) or (len(own) < 3 and np.isin(own, others).any()):
        return False
    return adjoin(below, own) and adjoin(own, above)


def telling_columns(
    nearby: Nearby, others: Mapping[str, np.ndarray], output: str, verdicts: Verdicts
) -> Iterator[Fault]:
    numbers = {name: numbers_in(column) for name, column in others.items()}
    counters = {name: own for name, own in numbers.items() if own is not None and _counts(own, nearby.site)}
    states = {
        name: [value for value, rows in Counter(column).most_common(MOST_STATES) if rows >= _LEAST_ROWS]
        for name, column in others.items()
        if _is_a_label(numbers[name]) or (name in counters and len(set(column)) <= MOST_STATES)
    }
    bar = _SURPRISE + math.log(max(len(counters) + sum(map(len, states.values())), 1))
    for name, counter in counters.items():
        if abs(surprise := nearby.surprise(ranks_within(counter, nearby.site))) > bar:
            words = (
                f'"{name}" seems to count the steps of a run ({some_of(others[name], most=4)}), and at one '
                f"setting {output} {'rises' if surprise > 0 else 'falls'} with it"
            )
            fault = steps_of_runs(words, run_column(nearby.site, others, but=name))
            yield fault._replace(by_file=f"{fault.by_file} To choose some of the rows, give --where.")
    # A column of words makes a clearer message than one of codes that says the same.
    for name in sorted(states, key=lambda name: numbers[name] is not None):
        if len(set(others[name])) <= MOST_STATES and verdicts.follow_from(others[name]):
            continue
        for value in reversed(states[name]):
            flags = others[name] == value
            if (effect := _effect(nearby, flags, bar)) and not verdicts.restated_by(flags):
                words = (
                    f'at like settings {output} is {effect} where "{name}" is {value!r} than in the other '
                    f"rows (it has {some_of(others[name])})"
                )
                yield unlike_rows(words, name)


def _effect(nearby: Nearby, flags: BoolArray, bar: float) -> str | None:
    """In words, if there is one. Two metrics may cross, so it may also change its sign along an input."""
    slopes = (nearby.unit - nearby.unit.mean(axis=0)).T[:_MOST_SLOPES]
    for index, weights in enumerate([1.0, *slopes]):
        least = bar + (_CROSSING + math.log(len(slopes)) if index else 0)
        if abs(surprise := nearby.surprise((flags - flags.mean()) * weights)) <= least:
            continue
        # Where the inputs nearly decide a label, what is left of it marks where the rough fit errs.
        unforeseen = nearby.unforeseen(flags)
        if (
            abs(nearby.surprise(unforeseen * weights)) * min(_CHANCY * unforeseen.var() / flags.var(), 1)
            > least
        ):
            return "here higher and there lower" if index else "higher" if surprise > 0 else "lower"
    return None


def _is_a_label(numbers: Array | None) -> bool:
    if numbers is None:
        return True
    values = np.unique(numbers[np.isfinite(numbers)])
    if len(values) <= _FEW_VALUES:
        return True
    apart = bool(np.ptp(values) > _CODE_SPACING * len(values))
    return len(values) <= _FEW_CODES and apart and not (values % 1).any()


def _counts(numbers: Array, site: IntArray) -> bool:
    """Whether its values recur, and come evenly: by one step at each point, or all as often."""
    if not np.isfinite(numbers).all():
        return False
    rows = np.unique(numbers, return_counts=True)[1]
    if not 1 < len(rows) <= len(numbers) / 2:
        return False
    earlier, later = successive(site)
    steps = Counter(f"{step:.3g}" for step in numbers[later] - numbers[earlier] if step)
    balanced = np.ptp(rows) <= 1 and len(rows) > _FEW_VALUES
    return bool(len(later) and (balanced or max(steps.values(), default=0) > _USUAL_STEP * len(later)))
