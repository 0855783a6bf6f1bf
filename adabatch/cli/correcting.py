"""Setting the rows of a table against what their ids were told."""

import numpy as np

from adabatch._checks import BoolArray, IntArray
from adabatch.records.books import Books
from adabatch.records.told import Outputs, Rows, Told


def kept_rows(books: Books, calls: IntArray, name: str) -> Rows:
    """What the books hold of one output for these ids."""
    values, own = books.outputs()[1].get(name), calls < 0
    kept = Rows.single(
        books.ledger.points_of(calls), np.full(len(calls), np.nan) if values is None else values[calls]
    )
    if own.any():
        rows = books.own_rows(name)[-1 - calls[own]]
        kept.counts[own], kept.sum_squares[own] = rows.counts, rows.sum_squares
    return kept


def changes(
    books: Books, calls: IntArray, told: dict[str, Rows], filled: dict[str, BoolArray]
) -> dict[str, BoolArray]:
    """For each output, flags for the rows that differ from what their ids were told."""
    known, changed = np.isin(calls, books.outputs()[0]), {}
    for name, rows in told.items():
        kept = kept_rows(books, calls, name)
        same = [
            np.isclose(getattr(rows, key), getattr(kept, key), rtol=1e-12, atol=0, equal_nan=True)
            for key in ("values", "counts", "sum_squares")
        ]
        changed[name] = filled[name] & known & ~np.all(same, axis=0)
    return changed


def corrections(books: Books, calls: IntArray, told: dict[str, tuple[Rows, BoolArray]]) -> Outputs:
    """Each output's changed rows, beside the others as they are. A summary's count is that of all outputs."""
    kept = {
        name: kept_rows(books, calls, name)
        for name in dict.fromkeys([*books.question.outputs, *books.names.beside, *told])
    }
    counts = next(iter(kept.values())).counts
    summaries = (counts > 1).any()
    for rows, changed in told.values():
        counts = np.where(changed, rows.counts, counts)
    if (counts > 1).any() and not books.question.takes_summaries:
        raise ValueError("A limit with a probability needs each output: a summary cannot serve.")
    mended = {}
    for name, old in kept.items():
        rows, changed = told.get(name, (old, np.zeros(len(calls), dtype=bool)))
        values = np.where(changed, rows.values, old.values)
        squares = np.where(
            changed, rows.sum_squares, old.sum_squares * (counts - 1) / np.maximum(old.counts - 1, 1)
        )
        spreads = Rows(old.points, values, counts, squares) if summaries or (counts > 1).any() else None
        mended[name] = Told(calls, values, rows=spreads)
    return mended
