"""Turning a table of outputs into one `tell`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from adabatch._checks import BoolArray
from adabatch.cli.headers import MissingColumnError
from adabatch.cli.tables import Table, read_table
from adabatch.design import row_keys
from adabatch.study import intake
from adabatch.study.ledger import Rows, Told
from adabatch.study.study import Study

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
    domain, ledger = study._settings.domain, study._ledger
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
    rows = rows[~_told_before(rows, ledger.own_rows)]

    new = len(np.unique(calls[ledger.is_new(calls, values)])) + len(rows.values)
    before, failed = study.calls, len(ledger.failures)
    study._accept(Told(calls, values, rows=rows))
    said = [f"Recorded {study.calls - before:,} calls"]
    asides = {
        "of them failed": max(0, len(ledger.failures) - failed),
        "failed calls now have an output": max(0, failed - len(ledger.failures)),
        "rows had no id, and count as your own data": len(rows.values),
        "rows were told before, and keep their first output": int(answered.sum() + own.sum()) - new,
        "rows have no output yet": int((~answered & ~own).sum()),
    }
    return "; ".join(said + [f"{n:,} {what}" for what, n in asides.items() if n]) + "."


def _refuse_conflicts(ids: np.ndarray, values: np.ndarray, where: intake.Where) -> None:
    _, first, group = np.unique(ids, return_index=True, return_inverse=True)
    clash = ~np.isclose(values, values[first[group]], rtol=0, atol=0, equal_nan=True)
    if clash.any():
        row = int(clash.argmax())
        raise ValueError(
            f"{where(row, 'id')}: id {ids[row]} stands twice in the file, with different outputs."
        )


def _fingerprints(rows: Rows) -> np.ndarray:
    """A number for each row, and for which of its equal copies it is.

    Twelve digits count, so that a file still matches itself after a spreadsheet has cut it to 15.
    """
    table = np.column_stack([rows.points, np.nan_to_num(rows.values, nan=np.inf), rows.counts])
    fraction, exponent = np.frexp(table)
    keys = row_keys(np.ldexp(np.round(fraction, 12), exponent))
    hashes = np.fromiter(map(hash, keys), dtype=np.int64, count=len(keys))
    order = np.argsort(hashes, kind="stable")
    copies = np.arange(len(order)) - np.searchsorted(hashes[order], hashes[order])
    hashes[order] += copies
    return hashes


def _told_before(rows: Rows, earlier: Sequence[Rows]) -> BoolArray:
    """Flags for rows without ids that repeat an earlier table.

    That takes a table which holds all of an earlier one, or lies wholly within those before it. Files
    that only share some rows, as discrete outputs do by chance, are separate data.
    """
    repeated = np.zeros(len(rows.values), dtype=bool)
    if not len(repeated) or not earlier:
        return repeated
    here = _fingerprints(rows)
    if np.isin(here, _fingerprints(Rows.join(earlier))).all():
        return ~repeated
    held = [part for part in earlier if np.isin(_fingerprints(part), here).all()]
    return np.isin(here, _fingerprints(Rows.join(held))) if held else repeated
