"""Setting the rows of a table against what their ids were told."""

import numpy as np

from adabatch._checks import BoolArray, IntArray
from adabatch.records.store import Records
from adabatch.records.told import Entry, Rows


def changes(records: Records, rows: IntArray, told: Rows) -> dict[str, BoolArray]:
    """For each output, flags for where it differs from these rows of the table of calls."""
    kept = records.calls.read(rows, told.values)
    return {
        name: (told.counts != kept.counts)
        | ~np.isclose(
            [told.values[name], told.sum_squares[name]],
            [kept.values[name], kept.sum_squares[name]],
            rtol=1e-12,
            atol=0,
            equal_nan=True,
        ).all(axis=0)
        for name in told.values
    }


def corrections(records: Records, ids: IntArray, told: Rows, changed: dict[str, BoolArray]) -> Entry:
    """Each output's changed rows, beside the others as they are. A summary's count is that of all outputs."""
    names = dict.fromkeys([*records.question.outputs, *records.names.beside, *told.values])
    kept = records.calls.read(records.calls.rows_of(ids), names)
    counts = np.where(np.any(list(changed.values()), axis=0), told.counts, kept.counts)
    if (counts > 1).any() and (refusal := records.question.refuses_summaries):
        raise ValueError(f"{refusal}: a summary cannot serve.")
    values, growth = dict(kept.values), (counts - 1) / np.maximum(kept.counts - 1, 1)
    squares = {name: old * growth for name, old in kept.sum_squares.items()}
    for name, flags in changed.items():
        values[name] = np.where(flags, told.values[name], values[name])
        squares[name] = np.where(flags, told.sum_squares[name], squares[name])
    summaries = max(counts.max(), kept.counts.max()) > 1
    return Entry(ids, values, rows=Rows(kept.points, values, counts, squares) if summaries else None)
