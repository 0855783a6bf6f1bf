"""The outputs in a table: single ones, and summaries."""

from typing import Any, NamedTuple

import numpy as np

from adabatch._checks import Array, BoolArray
from adabatch._text import column_key
from adabatch.cli.columns import RESERVED, heading, read_points, summary_headings
from adabatch.question.estimands.base import UNNAMED
from adabatch.records.store import Records
from adabatch.tables.headers import MissingColumnError
from adabatch.tables.reader import Table


class Output(NamedTuple):
    """One output in each row of a table: a value, or a summary's mean and sd, where it is `filled`."""

    values: Array
    sds: Array
    filled: BoolArray


def read_outputs_table(
    records: Records, path: str, options: dict[str, Any], correct: bool
) -> tuple[Table, Array]:
    question = records.question
    outputs = [heading(name) for name in question.outputs]
    means, sds = zip(*(summary_headings(name, question) for name in question.outputs), strict=True)
    # As in Python, outputs without a limit are kept where the outputs have names.
    options = options | {"others": question.outputs != [UNNAMED]}
    summaries = {"outputs": [*dict.fromkeys([*outputs, *question.formulas])], "means": means, "nullable": sds}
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


def outputs_of(table: Table, records: Records, correct: bool) -> tuple[dict[str, Output], Array, BoolArray]:
    """Those that the table has, each row's count of calls, and flags for the rows that are summaries."""
    question, absent = records.question.seeing(table.columns), np.full(len(table), np.nan)

    def filled(key: str) -> BoolArray:
        return ~table.blank.get(key, np.ones(len(table), dtype=bool))

    headings = {name: heading(name) for name in question.outputs}
    taken = {column_key(key) for key in (*RESERVED, *question.domain.names, *headings.values())}
    known = {column_key(name): name for name in records.names.beside}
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
    ids, count = (table.columns.get(key, absent) for key in ("id", "count"))
    counts, found = np.where(summary, count, 1.0), {}
    # A summary that is corrected keeps whatever its row leaves out.
    calls = records.calls
    mended = np.flatnonzero(correct & (ids < 0) & (ids >= -len(calls.own_rows)))
    mended = mended[calls["count"][calls.rows_of(ids[mended].astype(int))] > 1]
    kept = calls.read(calls.rows_of(ids[mended].astype(int)), keys)
    for name, (own, mean, sd) in keys.items():
        named = table.columns.keys() & {own, mean, sd, "count"}
        if own in named or {mean, "count"} <= named or (named and len(mended)):
            single, means, sds = (table.columns.get(key, absent).copy() for key in (own, mean, sd))
            values, given = np.where(summary, means, single), np.where(summary, filled(mean), filled(own))
            values[mended] = np.select(
                [filled(own)[mended], filled(mean)[mended]],
                [single[mended], means[mended]],
                kept.values[name],
            )
            sds[mended] = np.where(
                filled(sd)[mended], sds[mended], np.sqrt(kept.sum_squares[name] / (kept.counts - 1))
            )
            counts[mended] = np.where(filled("count")[mended], count[mended], kept.counts)
            given[mended] = np.any([filled(key)[mended] for key in named], axis=0)
            found[name] = Output(values, sds, given)
    if (missing := [name for name in question.outputs if name not in found]) and not (correct and found):
        own, mean, sd = keys[missing[0]]
        raise ValueError(
            f'{table.source} has no column "{own}", nor "{mean}", "count" and "{sd}" for summaries. If it '
            f"has another name there, add --column {own}=NAME."
        )
    return found, counts, summary
