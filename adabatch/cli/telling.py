"""Turning a table of outputs into one `tell`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from adabatch._checks import BoolArray
from adabatch._text import counted
from adabatch.records import intake
from adabatch.records.ledger import Told
from adabatch.study.study import Study
from adabatch.tables.headers import MissingColumnError
from adabatch.tables.reader import Table, read_table

OUTPUT_COLUMNS = ("y", "mean", "count", "sd")


def _read(path: str, names: Sequence[str], options: dict[str, Any]) -> Table:
    try:
        return read_table(
            path, required=names, optional=("id", "count"), outputs=("y", "mean", "sd"), **options
        )
    except MissingColumnError as error:
        # An id stands for its site, so the inputs may be left out.
        try:
            return read_table(path, required=("id", "y"), optional=names, outputs=("y",), **options)
        except MissingColumnError:
            raise error from None


def tell_table(study: Study, path: str, options: dict[str, Any]) -> str:
    """Tell all of a file or none of it, and say what it held."""
    domain, ledger = study.loop.settings.domain, study.loop.ledger
    table = _read(path, domain.names, options)
    if "y" not in table.columns and not {"mean", "count"} <= table.columns.keys():
        raise ValueError(f'{table.source} has no column "y", nor "mean", "count" and "sd" for summaries.')
    absent = np.full(len(table), np.nan)
    ids, y, mean, count, sd = (table.columns.get(name, absent) for name in ("id", *OUTPUT_COLUMNS))
    points = np.column_stack([table.columns.get(name, absent) for name in domain.names])
    has_id, has_y, has_mean = (~table.blank.get(name, np.isnan(absent)) for name in ("id", "y", "mean"))
    # Beside a y, or with no count column, a mean is just another of the user's columns.
    summary = has_mean & ~has_y & ("count" in table.columns)
    if (both := summary & has_id).any():
        raise ValueError(
            f"{table.where(int(both.argmax()), 'id')}: an id is one call, so a summary cannot have one."
        )

    def within(chosen: BoolArray) -> intake.Where:
        return lambda index, column: table.where(int(np.flatnonzero(chosen)[index]), column)

    answered, own = has_id & has_y, ~has_id & (has_y | summary)
    calls = intake.checked_ids(ids[answered], points[answered], ledger, domain, within(answered))
    values = intake.usable(y[answered])
    _refuse_conflicts(calls, values, within(answered))
    counts = np.where(summary, count, 1.0)
    rows = intake.checked_rows(
        points[own], np.where(summary, mean, y)[own], counts[own], sd[own], domain, within(own)
    )
    new, waiting = ledger.is_new(calls, values), ledger.outstanding()[2]
    differing = ~new & ~np.isclose(values, ledger.outputs_of(calls), rtol=1e-12, atol=0, equal_nan=True)
    before, failed = study.calls, len(ledger.failures)
    kept = study.loop.tell(Told(calls, values, rows=rows)).rows or rows[:0]
    repeated = len(rows) - len(kept)

    matched = len(np.setdiff1d(waiting, calls)) - len(ledger.outstanding()[2])
    unasked = int(kept.counts.sum()) - matched
    asides = {
        "failed": max(0, len(ledger.failures) - failed),
        "failures replaced by an output": max(0, failed - len(ledger.failures)),
        "matched to outstanding calls by their inputs": matched,
        "taken as your own data, as they have no id": unasked,
        "rows skipped, as told before": int((~new & ~differing).sum()) + repeated,
        "rows without an output yet": int((~answered & ~own).sum()),
    }
    lines = [f"Recorded {counted(study.calls - before, 'call')}."]
    lines += [f"  {what}: {n:,}" for what, n in asides.items() if n]
    if differing.any():
        lines.append(
            f"  rows skipped, as their ids were told another output, which is kept: {differing.sum():,}; "
            f"the first is {within(answered)(int(differing.argmax()), 'y')}"
        )
    if (unasked or repeated) and ledger.waiting:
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
