"""Refusing rows that are not what a study would take them for: finished, independent calls."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adabatch._checks import Array, BoolArray
from adabatch._frames import aligned, columns_of_table, labelled_columns
from adabatch._text import same_name
from adabatch.design import hashes
from adabatch.logs import faults, names, values
from adabatch.logs.log import SAMPLE, Fault, Log
from adabatch.question.estimands.share import Share
from adabatch.records.admission import Admission
from adabatch.records.matching import answers_outstanding
from adabatch.records.question import Question
from adabatch.records.store import Records
from adabatch.records.told import Rows

# Copies are sought among the rows at a share of the points, which has about so many.
_SOUGHT = 8 * SAMPLE
# So many rows are also set against those that were told before.
_LEAST_ROWS = 20


class Sheet(NamedTuple):
    """All the rows of a file or a frame.

    Attributes:
        own: Flags for those that are single calls, and have no id to say so.
        file: Its name, if it is one.
        chosen: The condition that chose its rows.
        grouped: Whether each row stands for a run already.
    """

    log: Log
    own: BoolArray
    file: str | None = None
    chosen: str = ""
    grouped: bool = False


def refuse_faults(sheet: Sheet, admission: Admission, records: Records) -> None:
    """Only new rows are refused, so a script that tells an old log again still runs."""
    if admission.entry and (fault := next(_faults(sheet, admission, records), None)):
        raise fault.refusal(sheet.file)


def _faults(sheet: Sheet, admission: Admission, records: Records) -> Iterator[Fault]:
    log, entry, question = sheet.log, admission.entry, records.question
    usable = np.any([np.zeros(len(log), dtype=bool), *map(np.isfinite, log.outputs.values())], axis=0)
    yield from names.unfinished(log.others, usable, sheet.chosen)
    own = log if sheet.own.all() else _rows_of(log, sheet.own)
    if not sheet.grouped:
        yield from faults.named_steps(own)
    rows, unasked = entry.rows, False
    if rows and len(own):
        waiting = len(records.calls.requests.waiting())
        unasked = len(rows) > waiting or not answers_outstanding(rows, records.calls, question.domain)
    if unasked:
        yield from faults.hidden_in(own, faults.Reading(question.domain.to_unit, partial(_margins, question)))
    for name, outputs in log.outputs.items():
        yield from values.codes(outputs, name or "y", asked=not unasked)
    if rows and unasked and not records.said_exact:
        yield from _copies(rows, records, own.outputs.keys())


def _rows_of(log: Log, chosen: BoolArray) -> Log:
    return Log(
        log.points[chosen],
        {name: outputs[chosen] for name, outputs in log.outputs.items()},
        {name: cells[chosen[: len(cells)]] for name, cells in log.others.items()},
    )


def _margins(question: Question, log: Log) -> list[Array]:
    margins = []
    for goal in question.goals:
        if log.outputs.keys() >= set(goal.reads):
            edges = [goal.estimand.level] if isinstance(goal.estimand, Share) else goal.column_region.edges
            with np.errstate(all="ignore"):
                margins += [edge.margin(goal.column(log.outputs)) for edge in edges]
    return margins


def _copies(rows: Rows, records: Records, outputs: Collection[str]) -> Iterator[Fault]:
    """Among the new rows, and between those and the earlier ones at their points."""
    calls, stride = records.calls, 1 + len(rows) // _SOUGHT
    rows = rows[hashes(rows.points) >> np.uint64(32) <= 2**32 // stride] if stride > 1 else rows
    if len(rows) >= _LEAST_ROWS and len(calls):
        earlier = np.flatnonzero(np.isin(calls["site"], calls.find(rows.points)))
        rows = Rows.join([rows, calls.read(earlier, rows.values)])
    rows = rows[np.all([np.isfinite(rows.values[name]) for name in outputs], axis=0)] if outputs else rows
    if len(rows) and outputs:
        yield from values.copies(rows.points, [rows.values[name] for name in outputs])


def in_python(
    rows: Any, outputs: Any, points: Array | None, found: Mapping[str, Array], question: Question
) -> Sheet:
    """
    Args:
        rows: As told, and so are the `outputs`.
        points: Of the rows, unless they have ids, which say what a call is.
        found: The outputs, by name.
    """
    n, question = len(next(iter(found.values()), ())), question.seeing(found)
    beside, known = columns_of_table(outputs) or {}, {*question.domain.names, *question.outputs}
    known |= {str(getattr(outputs, "name", ""))}  # A frame's own column may be told as the output.
    # Numbers that come as outputs alone, and not as part of the whole log, are outputs.
    if not any(same_name(str(name), question.domain.names) for name in beside):
        beside = {name: own for name, own in beside.items() if name not in found or names.may_mark(str(name))}
    others = {}
    for name, column in (beside | (labelled_columns(rows) or {})).items():
        if same_name(str(name), known) or isinstance(column, str) or not hasattr(column, "__len__"):
            continue
        cells = aligned(column, rows)
        if getattr(cells, "ndim", 1) == 1 and len(cells) == n:
            listed = not hasattr(cells, "to_numpy") and not isinstance(cells, np.ndarray)
            others[str(name)] = np.fromiter(cells, object, n) if listed else np.asarray(cells)
    limited = {name: found[name] for name in question.outputs if name in found}
    log = Log(np.empty((n, 0)) if points is None else points, limited, others)
    return Sheet(log, np.full(n, points is not None))
