"""Turning a table of outputs into one `tell`, or into corrections."""

from dataclasses import replace
from typing import Any

import numpy as np

from adabatch._checks import Array, BoolArray
from adabatch._text import counted
from adabatch.cli.columns import heading
from adabatch.cli.correcting import changes, corrections
from adabatch.cli.outputs import outputs_of, read_outputs_table
from adabatch.cli.runs import by_run
from adabatch.logs.log import Log
from adabatch.outputs.items import own_columns
from adabatch.records import intake
from adabatch.records.admission import Admission
from adabatch.records.requests import NONE
from adabatch.records.screening import Sheet, refuse_faults
from adabatch.records.store import Records
from adabatch.records.told import NO_IDS, Entry, Rows, Told
from adabatch.tables.reader import Table

_MATCHED = "matched to outstanding calls by their inputs"
_UNASKED = "taken as your own data, as they have no id"


def _within(table: Table, chosen: BoolArray) -> intake.Where:
    return lambda index, column: table.where(int(np.flatnonzero(chosen)[index]), column)


def tell_table(
    records: Records, path: str, options: dict[str, Any], correct: bool, last: bool, as_is: bool
) -> str:
    """Tell all of a file or none of it, and say what it held.

    Args:
        correct: Whether an output that differs from the one kept for its id replaces it.
        last: Whether a run's output is its last row's, where the `options` name a column of runs.
        as_is: Whether the user says that every row is one finished, independent call.
    """
    domain, calls = records.question.domain, records.calls
    table, points = read_outputs_table(records, path, options, correct)
    limited = records.question.seeing(table.columns).outputs
    found, counts, summary = outputs_of(table, records, correct)
    read = len(table)
    if (run_column := options["run"]) is not None:
        if summary.any():
            raise ValueError(
                f"{table.where(int(summary.argmax()), 'count')}: a summary is of several calls, so it cannot "
                "be part of a run. Leave out --run."
            )
        table, points = by_run(table, points, records.question, run_column, last)
        found, counts, summary = outputs_of(table, records, correct)
    ids = table.columns.get("id", np.full(len(table), np.nan))
    # Another study's export has negative ids on the rows that it was told without any.
    has_id = ~np.isnan(ids) & (correct | ~(ids < -len(calls.own_rows)) | np.isnan(points).any(axis=1))
    if (both := summary & has_id & (ids >= 0)).any():
        raise ValueError(
            f"{table.where(int(both.argmax()), 'id')}: an id is one call, so a summary cannot have one."
        )
    # A column without a limit may have been filled in before the call was run.
    run = correct and np.isin(ids, np.append(calls["id"], list(calls.known_as.values())))
    filled = np.any([part.filled & (name in limited or run) for name, part in found.items()], axis=0)
    answered, own = has_id & filled, ~has_id & filled
    if correct and own.any():
        raise ValueError(
            f"{table.where(int(own.argmax()), 'id')} is empty: a correction needs an id. "
            "`adabatch export` shows each row's."
        )

    def rows(chosen: BoolArray, at: Array) -> Rows:
        where = _within(table, chosen)
        # A summary's mean must be finite, unless it is absent or is being withdrawn.
        means = {
            name: np.where(part.filled & ~has_id, part.values, 0)[chosen] for name, part in found.items()
        }
        sds = {name: np.where(part.filled, part.sds, 0.0)[chosen] for name, part in found.items()}
        checked = intake.checked_summaries(
            intake.checked_points(at, domain, where), means, counts[chosen], sds, where
        )
        return replace(
            checked, values={name: intake.usable(part.values[chosen]) for name, part in found.items()}
        )

    where = _within(table, answered)
    ids = intake.checked_ids(ids[answered], points[answered], calls, domain, where)
    by_id = rows(answered, calls.points_of(ids))
    for name in by_id.values.keys() & limited:
        _refuse_conflicts(ids, by_id.values[name], where)
    run_at = intake.run_at(ids, points[answered], calls, domain, where)
    told, kept = Told(ids, by_id.values, rows=rows(own, points[own]), points=run_at), calls.rows_of(ids)
    # A correction of some of the outputs is no tell, unless it has a call that was never told.
    if not found.keys() >= set(limited) and (kept != NONE).all():
        told = Told(NO_IDS, dict.fromkeys(limited, np.empty(0)))
    admission = records.admit(told)
    if not as_is:
        outputs = {
            name: np.where(found[name].filled, found[name].values, np.nan)
            for name in limited
            if name in found
        }
        # An export gives each call an id of its own.
        single = own & ~summary & np.isnan(table.columns.get("id", np.nan))
        sheet = Sheet(
            Log(points, outputs, table.labels),
            single,
            table.source,
            options["where"] or "",
            run_column is not None,
        )
        refuse_faults(sheet, admission, records)
    if admission.entry:
        records.note_booleans(name for name in found if heading(name) in table.booleans)

    taken = np.isin(ids, told.ids[admission.new])
    old = np.flatnonzero((kept != NONE) & ~taken)
    changed = {name: np.zeros(len(ids), dtype=bool) for name in found}
    for name, flags in changes(records, kept[old], by_id[old]).items():
        changed[name][old] = flags & found[name].filled[answered][old]
    differing = np.any([flags for name, flags in changed.items() if correct or name in limited], axis=0)
    first = np.flatnonzero(differing)[np.unique(kept[differing], return_index=True)[1]]
    mended = None
    if correct and len(first):
        mended = corrections(
            records, ids[first], by_id[first], {name: flags[first] for name, flags in changed.items()}
        )

    asides = _keep(records, admission, mended) | {
        "rows skipped, as told before": int((~taken & ~differing).sum()) + admission.repeated,
        "rows kept though they equal earlier ones, as chance could explain that": admission.alike,
        "rows without an output yet": int((~answered & ~own).sum()),
    }
    recorded = len(np.unique(ids[taken & (kept == NONE)])) + asides[_MATCHED] + asides[_UNASKED]
    lines = [
        f"Recorded {counted(recorded, 'call')}.",
        *(f"  {what}: {n:,}" for what, n in asides.items() if n),
    ]
    if table.left_out:
        lines.append(f"  rows left out by --where: {table.left_out}")
    if run_column is not None:
        how = "by its last row" if last else "with its rows as items"
        lines.append(f"  {counted(read, 'row')} taken as {counted(len(table), 'run')}, each {how}")
    if recorded and (extra := [name for name in own_columns(found) if name not in limited]):
        lines.append(f"  also kept, as outputs without a limit: {', '.join(extra)}")
    if recorded and table.passed_over:
        lines.append(f"  columns passed over, as they hold text: {', '.join(table.passed_over)}")
    if mended:
        lines.append(f"Corrected {counted(len(first), 'call')}.")
    elif differing.any():
        row = int(differing.argmax())
        place = where(row, heading(next(name for name in limited if changed[name][row])))
        lines.append(
            f"  rows skipped, as their ids were told another output, which is kept: {differing.sum():,}; "
            f"the first is {place}. To replace them, tell the file again with --correct."
        )
    if (asides[_UNASKED] or admission.repeated) and len(records.outstanding()):
        lines.append("If those rows were meant to answer outstanding calls, keep the id column next time.")
    return "\n".join(lines)


def _keep(records: Records, admission: Admission, mended: Entry | None) -> dict[str, int]:
    """Write them, and count the kinds of new call."""
    calls, entry, start = records.calls, admission.entry, len(records.calls)
    retries = np.count_nonzero(calls.rows_of(entry.ids) != NONE)
    records.keep(entry, mended)
    new = np.arange(start, len(calls))
    own = new[calls["id"][new] < 0]
    own = own[: len(own) - entry.measured]
    matched = int(np.isin(calls.requests.answers, own).sum())
    failed = [int((~np.isfinite(view.values(new))).sum()) for view in (records.overall, *records.views)]
    asides = {"failed": failed[0]}
    for goal, count in zip(records.question.modelled, failed[1:], strict=True):
        if count > failed[0]:
            asides[f"failed for {heading(goal.estimand.output)}"] = count
    return asides | {
        "failures replaced by an output": int(retries),
        "kept at the inputs told, which are not quite those asked for": entry.measured,
        _MATCHED: matched,
        _UNASKED: int(calls["count"][own].sum()) - matched,
    }


def _refuse_conflicts(ids: np.ndarray, values: np.ndarray, where: intake.Where) -> None:
    _, first, group = np.unique(ids, return_index=True, return_inverse=True)
    clash = ~np.isclose(values, values[first[group]], rtol=0, atol=0, equal_nan=True)
    if clash.any():
        row = int(clash.argmax())
        raise ValueError(
            f"{where(row, 'id')}: id {ids[row]} stands twice in the file, with different outputs. If "
            "those rows are steps of one call, give --run id, and --last if only the last counts."
        )
