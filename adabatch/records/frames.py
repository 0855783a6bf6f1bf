"""Warnings about a data frame whose rows may not be finished calls."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from adabatch._checks import Array
from adabatch._frames import aligned, labelled_columns
from adabatch._logs import MOST_STATES, is_telling, steps, unfinished
from adabatch._text import same_name
from adabatch.records.question import Question


def warn_of_log(
    rows: Any, outputs: Any, points: Array | None, values: Mapping[str, Array], question: Question
) -> None:
    """
    Args:
        rows: As told, and so are the `outputs`.
        points: Of the rows, unless they have ids, which say what a call is.
        values: The outputs, by name.
    """
    limited = [values[name] for name in question.outputs if name in values]
    if not limited or not (labels := _labels(rows, outputs, len(limited[0]), question)):
        return
    if points is not None and (sign := steps(points, labels)):
        question.domain.warn_once(
            "steps",
            f"The column {sign.words}, but each row counts as a call. If a run has several rows, tell one "
            f"for each run: group by {repr(sign.run) if sign.run else 'the run'} and the inputs, and take "
            "the last or the mean.",
        )
    for words, name, _ in unfinished(labels, np.any([np.isfinite(y) for y in limited], axis=0)):
        question.domain.warn_once(
            ("unfinished", name),
            f"The column {words}. Those outputs count. If their runs were cut short, leave the rows out.",
        )


def _labels(rows: Any, outputs: Any, n: int, question: Question) -> dict[str, np.ndarray]:
    """The other columns that may say what a row is, as text."""
    known = {*question.domain.names, *question.outputs}
    columns = (labelled_columns(outputs) or {}) | (labelled_columns(rows) or {})
    labels = {}
    for name, column in columns.items():
        if same_name(str(name), known) or isinstance(column, str) or not hasattr(column, "__len__"):
            continue
        cells = aligned(column, rows)
        if getattr(cells, "ndim", 1) != 1:
            continue
        texts = [_text(cell) for cell in (cells.tolist() if hasattr(cells, "tolist") else cells)]
        if len(texts) == n and (is_telling(str(name)) or len(set(texts)) <= MOST_STATES):
            labels[str(name)] = np.array(texts, dtype=object)
    return labels


def _text(cell: Any) -> str:
    text = str(getattr(cell, "name", cell))  # A state may be the member of an enum.
    return "" if text in ("None", "nan", "<NA>") else text.removesuffix(".0")
