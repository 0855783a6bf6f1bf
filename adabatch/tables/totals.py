"""Noticing rows of totals, whose numbers would pass for data."""

import re
from collections.abc import Iterable, Iterator, Sequence

from adabatch.tables.numerals import Cell

_LABEL = re.compile(r"\s*(?:(?:grand |sub)?totals?|sum|average|avg|mean)\s*:?\s*", re.IGNORECASE)


def refuse_totals(
    rows: Iterable[tuple[int, Sequence[Cell]]], source: str
) -> Iterator[tuple[int, Sequence[Cell]]]:
    """The same rows, and an error if the last ones, and no others, begin with a word such as `Total`."""
    first: tuple[int, int, str] | None = None
    count = labelled = 0
    for count, (number, cells) in enumerate(rows, 1):
        if isinstance(label := cells[0], str) and _LABEL.fullmatch(label):
            first, labelled = first or (count, number, label), labelled + 1
        yield number, cells
    if first is not None and 1 < first[0] == count - labelled + 1:
        raise ValueError(
            f"{source}, row {first[1]}: {first[2]!r} marks a row of totals. "
            "Delete the row or, if it is data, change that word."
        )
