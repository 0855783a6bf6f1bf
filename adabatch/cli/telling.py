"""Turning a table of outputs into one `tell`, or into corrections."""

from dataclasses import replace
from typing import Any

import numpy as np

from adabatch._checks import Array, BoolArray, IntArray
from adabatch._text import counted
from adabatch.cli.columns import heading
from adabatch.cli.correcting import changes, corrections
from adabatch.cli.outputs import Output, outputs_of, read_outputs_table
from adabatch.records import intake
from adabatch.records.books import Books
from adabatch.records.told import Rows, Told
from adabatch.tables.reader import Table


def _within(table: Table, chosen: BoolArray) -> intake.Where:
    return lambda index, column: table.where(int(np.flatnonzero(chosen)[index]), column)


def tell_table(books: Books, path: str, options: dict[str, Any], correct: bool) -> str:
    """Tell all of a file or none of it, and say what it held.

    Args:
        correct: Whether an output that differs from the one kept for its id replaces it.
    """
    domain, ledger, limited = books.question.domain, books.ledger, books.question.outputs
    table, points = read_outputs_table(books, path, options, correct)
    found, counts, summary = outputs_of(table, books, correct)
    ids = table.columns.get("id", np.full(len(table), np.nan))
    # Another study's export has negative ids on the rows that it was told without any.
    has_id = ~np.isnan(ids) & (correct | ~(ids < -ledger.own_count) | np.isnan(points).any(axis=1))
    if (both := summary & has_id & (ids >= 0)).any():
        raise ValueError(
            f"{table.where(int(both.argmax()), 'id')}: an id is one call, so a summary cannot have one."
        )
    # A column without a limit may have been filled in before the call was run.
    run = correct & np.isin(ids, [*books.outputs()[0], *ledger.aliases])
    filled = np.any([part.filled & (name in limited or run) for name, part in found.items()], axis=0)
    answered, own = has_id & filled, ~has_id & filled
    if correct and own.any():
        raise ValueError(
            f"{table.where(int(own.argmax()), 'id')} is empty: a correction needs an id. "
            "`adabatch export` shows each row's."
        )

    def rows(part: Output, chosen: BoolArray, at: Array) -> Rows:
        values, sds = part.values[chosen], np.where(part.filled, part.sds, 0.0)[chosen]
        # A summary's mean must be finite, unless it is absent or is being withdrawn.
        means = np.where(part.filled[chosen] & ~has_id[chosen], values, 0)
        checked = intake.checked_rows(at, means, counts[chosen], sds, domain, _within(table, chosen))
        return replace(checked, values=intake.usable(values))

    where = _within(table, answered)
    calls = intake.checked_ids(ids[answered], points[answered], ledger, domain, where)
    by_id = {name: rows(part, answered, ledger.points_of(calls)) for name, part in found.items()}
    for name in by_id.keys() & limited:
        _refuse_conflicts(calls, by_id[name].values, where)
    columns = {name: part.values for name, part in by_id.items()}
    tells = intake.by_id(calls, points[answered], columns, ledger, domain, where)
    tells[0] = {
        name: replace(tells[0][name], rows=rows(part, own, points[own])) for name, part in found.items()
    }

    before, waiting = ledger.calls, ledger.waiting()
    failed = [len(part.failures) for part in (ledger, *books.ledgers)]
    nothing = [Told(calls[:0], np.empty(0))]
    new, *moved = map(books.tell, tells) if _any_new(books, calls, found) else nothing
    matched = len(np.setdiff1d(waiting, calls)) - len(ledger.waiting())
    unasked = int(new.rows.counts.sum() if new.rows else 0) - matched
    repeated = int(own.sum()) - len(new.rows or ())
    changed = changes(books, calls, by_id, {name: part.filled[answered] for name, part in found.items()})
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
    if ledger.calls > before and table.passed_over:
        lines.append(f"  columns passed over, as they hold text: {', '.join(table.passed_over)}")
    if differing.any() and correct:
        first = np.flatnonzero(differing)[np.unique(calls[differing], return_index=True)[1]]
        books.correct(
            corrections(books, calls[first], {n: (by_id[n][first], changed[n][first]) for n in found})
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


def _any_new(books: Books, calls: IntArray, found: dict[str, Output]) -> bool:
    """A correction of some of the outputs is no tell, unless it has a call that was never told."""
    whole = found.keys() >= set(books.question.outputs)
    return whole or bool(books.ledger.is_new(calls, np.full(len(calls), np.nan)).any())


def _refuse_conflicts(ids: np.ndarray, values: np.ndarray, where: intake.Where) -> None:
    _, first, group = np.unique(ids, return_index=True, return_inverse=True)
    clash = ~np.isclose(values, values[first[group]], rtol=0, atol=0, equal_nan=True)
    if clash.any():
        row = int(clash.argmax())
        raise ValueError(
            f"{where(row, 'id')}: id {ids[row]} stands twice in the file, with different outputs."
        )
