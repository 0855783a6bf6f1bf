"""All the tests of a log, the clearest first."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch.logs import columns, names, order
from adabatch.logs.log import SAMPLE, Fault, Log
from adabatch.logs.nearby import Nearby

# Fewer rows than this could not refuse a log.
_LEAST_ROWS = 16
# Runs are sought by name in so many stretches of a long log, which together have so many rows.
_STRETCHES, _STRETCH_ROWS = 64, 256


@dataclass(frozen=True)
class Reading:
    """How a study reads a log.

    Attributes:
        to_unit: From points to the unit cube.
        margins: From a log, how far each row's outputs lie past each limit.
    """

    to_unit: Callable[[Array], Array]
    margins: Callable[[Log], Sequence[Array]]


def named_steps(log: Log) -> Iterator[Fault]:
    starts = np.linspace(0, max(len(log) - _STRETCH_ROWS, 0), _STRETCHES).astype(int)
    rows = np.unique(starts[:, None] + np.arange(min(len(log), _STRETCH_ROWS)))
    telling = {name: cells for name, cells in log.others.items() if names.is_telling(name)}
    if telling and len(log):
        some = Log(log.points, {}, telling).sample(rows)
        yield from names.steps(some.points, some.others)


def hidden_in(log: Log, reading: Reading) -> Iterator[Fault]:
    """What the rows themselves show, whatever their columns are called."""
    for output, values in log.outputs.items():
        for rows in _samples(np.flatnonzero(np.isfinite(values))):
            some = log.sample(rows)
            nearby = Nearby(reading.to_unit(some.points), some.outputs[output])
            name = output or "the output"
            verdicts = columns.Verdicts(list(some.outputs.values()), _sides(reading.margins(some), len(some)))
            yield from columns.telling_columns(nearby, some.others, name, verdicts)
            yield from order.runs_that_differ(nearby, some.others, name)
            yield from order.rows_that_follow(nearby, name)


def _samples(rows: IntArray) -> Iterator[IntArray]:
    """The first rows, in which runs are whole; and of a long log, some from all over."""
    if len(rows) >= _LEAST_ROWS:
        yield rows[: max(np.searchsorted(rows, SAMPLE), _LEAST_ROWS)]
    if len(rows) >= _LEAST_ROWS and rows[-1] >= SAMPLE:
        yield np.sort(np.random.default_rng(0).choice(rows, min(SAMPLE, len(rows)), replace=False))


def _sides(margins: Sequence[Array], n: int) -> IntArray:
    signs = np.sign(np.nan_to_num(np.column_stack([np.ones(n), *margins]), nan=1))
    return np.where(signs.all(axis=1), np.unique(signs, axis=0, return_inverse=True)[1], -1)
