"""Turning a table of outputs into one `tell`, or into corrections."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adabatch._checks import Array, BoolArray, IntArray
from adabatch._text import column_key, counted
from adabatch.cli.columns import RESERVED, heading, read_points, summary_headings
from adabatch.question.quantities import UNNAMED
from adabatch.records import intake
from adabatch.records.books import Books
from adabatch.records.told import Outputs, Rows, Told
from adabatch.tables.headers import MissingColumnError
from adabatch.tables.reader import Table


class _Output(NamedTuple):
    """One output in each row of a table: a value, or a summary's mean and sd, where it is `filled`."""

    values: Array
    sds: Array
    filled: BoolArray


def _read(books: Books, path: str, options: dict[str, Any], correct: bool) -> tuple[Table, Array]:
    question = books.question
    outputs = [heading(name) for name in question.outputs]
    means, sds = zip(*(summary_headings(name, question) for name in question.outputs), strict=True)
    # As in Python, outputs without a limit are kept where the outputs have names.
    options = options | {"others": question.outputs != [UNNAMED]}
    summaries = {"outputs": (*outputs, *means), "nullable": sds}
    try:
        return read_points(path, question.domain, True, optional=("id", "count"), **summaries, **options)
    except MissingColumnError as error:
        # An id stands for its site, so the inputs may be left out; and a correction names what it changes.
        try:
            required = ("id",) if correct else ("id", *outputs)
            return read_points(
                path, question.domain, False, required=required, optional=("count",), **summaries, **options
            )
        except MissingColumnError:
            raise error from None


def _outputs(table: Table, books: Books, correct: bool) -> tuple[dict[str, _Output], BoolArray]:
    """Those that the table has, and flags for its rows that are summaries."""
    question, absent = books.question, np.full(len(table), np.nan)

    def filled(key: str) -> BoolArray:
        return ~table.blank.get(key, np.ones(len(table), dtype=bool))

    headings = {name: heading(name) for name in question.outputs}
    taken = {column_key(key) for key in (*RESERVED, *question.domain.names, *headings.values())}
    known = {column_key(name): name for name in books.names.beside}
    for key in table.columns:
        stem = key.removesuffix(" mean").removesuffix(" sd") if "count" in table.columns else key
        if column_key(stem) not in taken and filled(key).any():
            headings[known.get(column_key(stem), stem)] = stem
    keys = {
        name: (key, *summary_headings(name if name in question.outputs else key, question))
        for name, key in headings.items()
    }
    # Beside an output, or with no count column, a mean is just another of the user's columns.
    summary = np.any([filled(keys[name][1]) for name in question.outputs], axis=0) & (
        "count" in table.columns
    )
    summary &= ~np.any([filled(keys[name][0]) for name in question.outputs], axis=0)
    found = {}
    for name, (own, mean, sd) in keys.items():
        if own in table.columns or {mean, "count"} <= table.columns.keys():
            single, means, sds = (table.columns.get(key, absent) for key in (own, mean, sd))
            found[name] = _Output(
                np.where(summary, means, single), sds, np.where(summary, filled(mean), filled(own))
            )
    if (missing := [name for name in question.outputs if name not in found]) and not (correct and found):
        own, mean, sd = keys[missing[0]]
        raise ValueError(
            f'{table.source} has no column "{own}", nor "{mean}", "count" and "{sd}" for summaries. If it '
            f"has another name there, add --column {own}=NAME."
        )
    return found, summary


def _within(table: Table, chosen: BoolArray) -> intake.Where:
    return lambda index, column: table.where(int(np.flatnonzero(chosen)[index]), column)


def tell_table(books: Books, path: str, options: dict[str, Any], correct: bool) -> str:
    """Tell all of a file or none of it, and say what it held.

    Args:
        correct: Whether an output that differs from the one kept for its id replaces it.
    """
    domain, ledger, limited = books.question.domain, books.ledger, books.question.outputs
    table, points = _read(books, path, options, correct)
    found, summary = _outputs(table, books, correct)
    ids, count = (table.columns.get(key, np.full(len(table), np.nan)) for key in ("id", "count"))
    # Another study's export has negative ids on the rows that it was told without any.
    has_id = ~np.isnan(ids) & (correct | ~(ids < -ledger.own_count) | np.isnan(points).any(axis=1))
    if (both := summary & has_id & (ids >= 0)).any():
        raise ValueError(
            f"{table.where(int(both.argmax()), 'id')}: an id is one call, so a summary cannot have one."
        )
    # A column without a limit may have been filled in before the call was run.
    filled = np.any(
        [
            part.filled
            for name, part in found.items()
            if name in limited or (name in books.names.beside and correct)
        ],
        axis=0,
    )
    answered, own, counts = has_id & filled, ~has_id & filled, np.where(summary, count, 1.0)
    if correct and own.any():
        raise ValueError(
            f"{table.where(int(own.argmax()), 'id')} is empty: a correction needs an id. "
            "`adabatch export` shows each row's."
        )

    def rows(part: _Output, chosen: BoolArray, at: Array) -> Rows:
        values, sds = part.values[chosen], np.where(part.filled, part.sds, 0.0)[chosen]
        checked = intake.checked_rows(
            at, np.where(part.filled[chosen], values, 0), counts[chosen], sds, domain, _within(table, chosen)
        )
        return replace(checked, values=intake.usable(values))

    where = _within(table, answered)
    calls = intake.checked_ids(ids[answered], points[answered], ledger, domain, where)
    by_id = {name: rows(part, answered, ledger.points_of(calls)) for name, part in found.items()}
    for part in by_id.values():
        _refuse_conflicts(calls, part.values, where)
    columns = {name: part.values for name, part in by_id.items()}
    tells = intake.by_id(calls, points[answered], columns, ledger, domain, where)
    tells[0] = {
        name: replace(tells[0][name], rows=rows(part, own, points[own])) for name, part in found.items()
    }

    before, failed, waiting = (
        ledger.calls,
        [len(part.failures) for part in (ledger, *books.ledgers)],
        ledger.waiting(),
    )
    new, *moved = (
        (books.tell(told) for told in tells)
        if _any_new(books, calls, found)
        else [Told(calls[:0], np.empty(0))]
    )
    matched = len(np.setdiff1d(waiting, calls)) - len(ledger.waiting())
    unasked = int(new.rows.counts.sum() if new.rows else 0) - matched
    repeated = int(own.sum()) - len(new.rows or ())
    changed = _changed(books, calls, by_id, {name: part.filled[answered] for name, part in found.items()})
    differing = np.any([flags for name, flags in changed.items() if correct or name in limited], axis=0)
    measured = [call for told in moved for call in told.closes]
    asides = {"failed": max(0, len(ledger.failures) - failed[0])}
    for goal, own_ledger, had in zip(books.question.modelled, books.ledgers, failed[1:], strict=True):
        if len(own_ledger.failures) - had > asides["failed"]:
            asides[f"failed for {heading(goal.quantity.output)}"] = len(own_ledger.failures) - had
    asides |= {
        "failures replaced by an output": max(0, failed[0] - len(ledger.failures)),
        "kept at the inputs told, which are not quite those asked for": len(measured),
        "matched to outstanding calls by their inputs": matched,
        "taken as your own data, as they have no id": unasked,
        "rows skipped, as told before": int((~np.isin(calls, [*new.ids, *measured]) & ~differing).sum())
        + repeated,
        "rows without an output yet": int((~answered & ~own).sum()),
    }
    lines = [
        f"Recorded {counted(ledger.calls - before, 'call')}.",
        *(f"  {what}: {n:,}" for what, n in asides.items() if n),
    ]
    if ledger.calls > before and (extra := [name for name in found if name not in limited]):
        lines.append(f"  also kept, as outputs without a limit: {', '.join(extra)}")
    if differing.any() and correct:
        first = np.flatnonzero(differing)[np.unique(calls[differing], return_index=True)[1]]
        books.correct(
            _corrections(books, calls[first], {n: (by_id[n][first], changed[n][first]) for n in found})
        )
        lines.append(f"Corrected {counted(len(first), 'call')}.")
    elif differing.any():
        row = int(differing.argmax())
        place = where(row, heading(next(name for name in limited if changed[name][row])))
        lines.append(
            f"  rows skipped, as their ids were told another output, which is kept: {differing.sum():,}; "
            f"the first is {place}. To replace them, tell the file again with --correct."
        )
    if (unasked or repeated) and len(books.outstanding()):
        lines.append("If those rows were meant to answer outstanding calls, keep the id column next time.")
    return "\n".join(lines)


def _any_new(books: Books, calls: IntArray, found: dict[str, _Output]) -> bool:
    """A correction of some of the outputs is no tell, unless it has a call that was never told."""
    whole = found.keys() >= set(books.question.outputs)
    return whole or bool(books.ledger.is_new(calls, np.full(len(calls), np.nan)).any())


def _kept(books: Books, calls: IntArray, name: str) -> Rows:
    """What the books hold of one output for these ids."""
    values, own = books.outputs()[1].get(name), calls < 0
    kept = Rows.single(
        books.ledger.points_of(calls), np.full(len(calls), np.nan) if values is None else values[calls]
    )
    if own.any():
        rows = books.own_rows(name)[-1 - calls[own]]
        kept.counts[own], kept.sum_squares[own] = rows.counts, rows.sum_squares
    return kept


def _changed(
    books: Books, calls: IntArray, told: dict[str, Rows], filled: dict[str, BoolArray]
) -> dict[str, BoolArray]:
    """For each output, flags for the rows that differ from what their ids were told."""
    known, changed = np.isin(calls, books.outputs()[0]), {}
    for name, rows in told.items():
        kept = _kept(books, calls, name)
        same = [
            np.isclose(getattr(rows, key), getattr(kept, key), rtol=1e-12, atol=0, equal_nan=True)
            for key in ("values", "counts", "sum_squares")
        ]
        changed[name] = filled[name] & known & ~np.all(same, axis=0)
    return changed


def _corrections(books: Books, calls: IntArray, told: dict[str, tuple[Rows, BoolArray]]) -> Outputs:
    """Each output's changed rows, beside the others as they are. A summary's count is that of all outputs."""
    kept = {
        name: _kept(books, calls, name)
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


def _refuse_conflicts(ids: np.ndarray, values: np.ndarray, where: intake.Where) -> None:
    _, first, group = np.unique(ids, return_index=True, return_inverse=True)
    clash = ~np.isclose(values, values[first[group]], rtol=0, atol=0, equal_nan=True)
    if clash.any():
        row = int(clash.argmax())
        raise ValueError(
            f"{where(row, 'id')}: id {ids[row]} stands twice in the file, with different outputs."
        )
