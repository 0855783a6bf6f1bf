"""Turning a table of outputs into one `tell`, or into corrections."""

from typing import Any

import numpy as np

from adabatch._checks import Array, BoolArray
from adabatch._text import counted
from adabatch.cli.columns import heading, read_points
from adabatch.records import intake
from adabatch.records.books import Books
from adabatch.records.told import Told
from adabatch.tables.headers import MissingColumnError
from adabatch.tables.reader import Table


def _read(books: Books, path: str, options: dict[str, Any]) -> tuple[Table, Array]:
    domain, outputs = books.question.domain, [heading(name) for name in books.question.outputs]
    summaries = {"optional": ("id", "count"), "outputs": (*outputs, "mean"), "nullable": ("sd",)}
    try:
        return read_points(path, domain, True, **summaries, **options)
    except MissingColumnError as error:
        # An id stands for its site, so the inputs may be left out.
        try:
            return read_points(path, domain, False, required=("id", *outputs), outputs=outputs, **options)
        except MissingColumnError:
            raise error from None


def tell_table(books: Books, path: str, options: dict[str, Any], correct: bool) -> str:
    """Tell all of a file or none of it, and say what it held.

    Args:
        correct: Whether an output that differs from the one kept for its id replaces it.
    """
    domain, names = books.question.domain, books.question.outputs
    table, points = _read(books, path, options)
    summaries = len(names) == 1 and {"mean", "count"} <= table.columns.keys()
    if not summaries and (missing := [heading(name) for name in names if heading(name) not in table.columns]):
        raise ValueError(
            f'{table.source} has no column "{missing[0]}", nor "mean", "count" and "sd" for summaries. If it '
            f"has another name there, add --column {missing[0]}=NAME."
        )
    absent = np.full(len(table), np.nan)
    ids, mean, count, sd = (table.columns.get(name, absent) for name in ("id", "mean", "count", "sd"))
    has_id, has_mean, *filled = (
        ~table.blank.get(key, np.isnan(absent)) for key in ("id", "mean", *map(heading, names))
    )
    has_y, ledger = np.any(filled, axis=0), books.ledger
    # Another study's export has negative ids on the rows that it was told without any.
    has_id &= correct | ~(ids < -ledger.own_count) | np.isnan(points).any(axis=1)
    # Beside an output, or with no count column, a mean is just another of the user's columns.
    summary = has_mean & ~has_y & summaries
    columns = {name: np.where(summary, mean, table.columns.get(heading(name), absent)) for name in names}
    if (both := summary & has_id & (ids >= 0)).any():
        raise ValueError(
            f"{table.where(int(both.argmax()), 'id')}: an id is one call, so a summary cannot have one."
        )

    def within(chosen: BoolArray) -> intake.Where:
        return lambda index, column: table.where(int(np.flatnonzero(chosen)[index]), column)

    answered, own = has_id & (has_y | summary), ~has_id & (has_y | summary)
    if correct and own.any():
        raise ValueError(
            f"{table.where(int(own.argmax()), 'id')} is empty: a correction needs an id. "
            "`adabatch export` shows each row's."
        )
    calls = intake.checked_ids(ids[answered], points[answered], ledger, domain, within(answered))
    counts, outputs = np.where(summary, count, 1.0)[own], {}
    for name, y in columns.items():
        _refuse_conflicts(calls, values := intake.usable(y[answered]), within(answered))
        rows = intake.checked_rows(points[own], y[own], counts, sd[own], domain, within(own))
        outputs[name] = Told(calls, values, rows=rows)

    before, failed, waiting = ledger.calls, len(ledger.failures), ledger.waiting()
    new = books.tell(outputs)
    matched = len(np.setdiff1d(waiting, calls)) - len(ledger.waiting())
    unasked = int(new.rows.counts.sum() if new.rows else 0) - matched
    repeated = int(own.sum()) - len(new.rows or ())
    told, kept = books.outputs()
    changed = {
        name: (flags | summary)[answered]
        & np.isin(calls, told)
        & ~np.isclose(outputs[name].values, kept[name][calls], rtol=1e-12, atol=0, equal_nan=True)
        for name, flags in zip(names, filled, strict=True)
    }
    differing = np.any(list(changed.values()), axis=0)
    asides = {
        "failed": max(0, len(ledger.failures) - failed),
        "failures replaced by an output": max(0, failed - len(ledger.failures)),
        "matched to outstanding calls by their inputs": matched,
        "taken as your own data, as they have no id": unasked,
        "rows skipped, as told before": int((~np.isin(calls, new.ids) & ~differing).sum()) + repeated,
        "rows without an output yet": int((~answered & ~own).sum()),
    }
    lines = [
        f"Recorded {counted(ledger.calls - before, 'call')}.",
        *(f"  {what}: {n:,}" for what, n in asides.items() if n),
    ]
    if differing.any() and correct:
        first = np.flatnonzero(differing)[np.unique(calls[differing], return_index=True)[1]]
        books.correct(
            {
                name: Told(
                    calls[first], np.where(changed[name], outputs[name].values, kept[name][calls])[first]
                )
                for name in names
            }
        )
        lines.append(f"Corrected {counted(len(first), 'call')}.")
    elif differing.any():
        row = int(differing.argmax())
        place = within(answered)(row, heading(next(name for name in names if changed[name][row])))
        lines.append(
            f"  rows skipped, as their ids were told another output, which is kept: {differing.sum():,}; "
            f"the first is {place}. To replace them, tell the file again with --correct."
        )
    if (unasked or repeated) and len(books.outstanding()):
        lines.append("If those rows were meant to answer outstanding calls, keep the id column next time.")
    return "\n".join(lines)


def _refuse_conflicts(ids: np.ndarray, values: np.ndarray, where: intake.Where) -> None:
    _, first, group = np.unique(ids, return_index=True, return_inverse=True)
    clash = ~np.isclose(values, values[first[group]], rtol=0, atol=0, equal_nan=True)
    if clash.any():
        row = int(clash.argmax())
        raise ValueError(
            f"{where(row, 'id')}: id {ids[row]} stands twice in the file, with different outputs."
        )
