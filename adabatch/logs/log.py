"""A log's rows, and what can be wrong with them."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from adabatch._checks import Array, IntArray

#: The tests take so many rows at a time.
SAMPLE = 4096
#: A column with more values than this holds no states, unless its name says so.
MOST_STATES = 20


@dataclass(frozen=True)
class Log:
    """
    Attributes:
        points: `n x d`.
        outputs: The `n` values of each output that is modelled, by name.
        others: The cells of each column that is neither. One of many values may hold only the first rows.
    """

    points: Array
    outputs: Mapping[str, Array]
    others: Mapping[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.points)

    def sample(self, rows: IntArray) -> "Log":
        """These rising rows, with the other columns that reach so far as text."""
        return Log(
            self.points[rows],
            {name: values[rows] for name, values in self.outputs.items()},
            {
                name: texts(cells[rows])
                for name, cells in self.others.items()
                if len(cells) > rows.max(initial=-1)
            },
        )


def texts(cells: np.ndarray) -> np.ndarray:
    return np.array([text_of(cell) for cell in cells.tolist()], dtype=object)


def text_of(cell: Any) -> str:
    text = str(getattr(cell, "name", cell))  # A state may be the member of an enum.
    return "" if text in ("None", "nan", "<NA>") else text.removesuffix(".0")


def numbers_in(column: np.ndarray) -> Array | None:
    """Of a column of texts, with NaN for an empty one; `None` if some text is no number."""
    try:
        return np.array([float(text.replace(",", ".") or "nan") for text in column])
    except ValueError:
        return None


def groups(points: np.ndarray, *labels: np.ndarray) -> IntArray:
    """A number for each row, shared by those with the same point and labels, in the order of first rows."""
    keys = zip(*np.where(np.isnan(points), np.inf, points).T.tolist(), *labels, strict=True)
    numbers: dict[tuple[object, ...], int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)


def successive(group: IntArray) -> tuple[IntArray, IntArray]:
    """Each row that has a later one in its group, and the next such."""
    order = np.argsort(group, kind="stable")
    same = np.diff(group[order]) == 0
    return order[:-1][same], order[1:][same]


class Fault(NamedTuple):
    """What the rows show, and the way out for a file and for Python."""

    words: str
    by_file: str
    in_python: str

    def refusal(self, file: str | None) -> ValueError:
        """`file` is the name of the one that was told, if any."""
        advice, as_is = (self.in_python, "as_is=True") if file is None else (self.by_file, "--as-is")
        return ValueError(
            f"{file or 'In these rows'}: {self.words}. Nothing was recorded. {advice} If every row is one "
            f"finished, independent call, say {as_is}."
        )


def unlike_rows(words: str, column: str, unfinished: Sequence[str] = ()) -> Fault:
    """Rows of several kinds. Only the user can say which count, unless some values mark them `unfinished`."""
    name = column if column.isidentifier() else f"`{column}`"
    constants = ", ".join(value if value.isdigit() else f'"{value}"' for value in unfinished)
    test = f"{name} not in ({constants})" if unfinished else f'{name} == "VALUE"'
    cause = "If some rows were cut short, or measure something else,"
    chance = (
        "" if unfinished else " Keep them all if it is chance to average over, such as a seed or the weather."
    )
    return Fault(
        words,
        f"{cause} choose the others, as with --where {shlex.quote(test)}.{chance}",
        f"{cause} leave those out, or tell NaN for them.{chance}",
    )


def steps_of_runs(words: str, run: str | None) -> Fault:
    """Several rows to a call. `run` is the column that numbers the runs, if one is known."""
    unknown = "" if run else " COLUMN numbers the runs; if each setting has one run, name any input."
    return Fault(
        words,
        f"If a run has several rows, give --run {shlex.quote(run or 'COLUMN')} for their mean, and --last "
        f"too for the last alone.{unknown}",
        f"If a run has several rows, tell one for each run: group by {repr(run) if run else 'the run'} and "
        "the inputs, and take the last or the mean.",
    )
