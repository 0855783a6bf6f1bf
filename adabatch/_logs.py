"""Noticing that the rows of another tool's log are steps of a run, or runs that never finished."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from adabatch._checks import Array, BoolArray, IntArray
from adabatch._text import column_key, counted, some_of

#: A column with more labels than this holds no states, unless its name says so.
MOST_STATES = 20

_NUMBER = "(?:id|number|num|no|nr|index|idx|name)?"
_RUN = re.compile(
    rf"(?:run|rep|replicate|replication|repetition|trial|seed|episode|sim|simulation|job){_NUMBER}"
)
_STEP = re.compile(
    rf"(?:(?:time|global)?step|tick|(?:sim)?time|t|epoch|trainingiteration|generation|period|day|week|month|year"
    rf"|customer|patient|entity|agent)s?{_NUMBER}"
)
_STATE = re.compile(r".*(?:state|status)")
_STOPPED = "pruned|crashed|killed|aborted|cancell?ed|timed?out|preempted|diverged|interrupted|oom|outofmemory"
_STOPPED_CELL = re.compile(rf"(?:trialstate)?(?:{_STOPPED})")
# Outside a column of states these may be outcomes, such as a part that failed.
_STOPPED_STATE = re.compile(
    rf"(?:trialstate)?(?:{_STOPPED}|crash|fail|error|running|waiting|pending|incomplete|abandoned|(?:early)?stopped).*"
)
_STOPPED_FLAG = re.compile(rf"(?:is|was)?(?:{_STOPPED})")
_FINISHED_FLAG = re.compile(r"(?:is|has)?(?:converged|completed?|finished)")
_EXIT_CODE = re.compile(r"(?:exit|return)(?:code|status)")
_FALSE, _TRUE = {"0", "false", "no"}, {"1", "true", "yes"}


class Steps(NamedTuple):
    """A sign that several rows belong to one run. `run` is the column that numbers the runs, if any does."""

    words: str
    run: str | None


class Unfinished(NamedTuple):
    """A column, and those of its values that mark a run which was cut short."""

    words: str
    column: str
    values: list[str]


def is_telling(name: str) -> bool:
    """Whether a column of this name may number runs or steps, or hold states."""
    return any(pattern.fullmatch(_key(name)) for pattern in (_RUN, _STEP, _STATE, _EXIT_CODE))


def groups(points: Array, *labels: np.ndarray) -> IntArray:
    """A number for each row, shared by those with the same point and labels, in the order of first rows."""
    keys = zip(*np.where(np.isnan(points), np.inf, points).T.tolist(), *labels, strict=True)
    numbers: dict[tuple[object, ...], int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)


def steps(points: Array, labels: Mapping[str, np.ndarray]) -> Steps | None:
    """For `n x d` points, and the `n` texts of each column that is neither an input nor an output."""
    runs, counters = ([name for name in labels if kind.fullmatch(_key(name))] for kind in (_RUN, _STEP))
    if not len(points) or not runs + counters:
        return None
    # A plain index or a replicate's number leaves each row alone in its group.
    group = groups(points, *(labels[name] for name in runs))
    if (n := int(group.max()) + 1) > 0.75 * len(points):
        return None
    step = next((name for name in counters if _counts_steps(labels[name], group, bool(runs))), None)
    run = max(runs, key=lambda name: len(set(labels[name])), default=None)
    # Batches joined end to end repeat their replicates' numbers too, but far apart.
    together = np.mean(group[1:] == group[:-1]) > 0.25
    if run is not None and (step or (together and len(set(labels[run])) > 1)):
        beside = f', and "{step}" moves on within each' if step else ""
        return Steps(f'"{run}" shows only {counted(n, "run")} in {len(points):,} rows{beside}', run)
    return Steps(f'"{step}" seems to count the steps of a run', None) if step else None


def unfinished(labels: Mapping[str, np.ndarray], usable: BoolArray) -> Iterator[Unfinished]:
    """The marks on the rows that have a `usable` output."""
    for name, column in labels.items():
        if _RUN.fullmatch(_key(name)) or _STEP.fullmatch(_key(name)):
            continue
        seen = dict.fromkeys(column)
        marks = _marks(_key(name), {value: _key(value.removesuffix(".0")) for value in seen if value})
        marked = [value for value in column[usable] if value in marks]
        if marked:
            values = list(dict.fromkeys(marked))
            words = f'"{name}" is {some_of(values, "or")} in {counted(len(marked), "row")} with an output'
            yield Unfinished(f"{words} (it has {some_of(seen)})", name, values)


def _key(text: str) -> str:
    return re.sub(r"[\W_]", "", column_key(text))


def _counts_steps(column: np.ndarray, group: IntArray, numbered: bool) -> bool:
    """Whether it rises within groups. Unless those are `numbered` runs, it must rise evenly and recur."""
    try:
        values = np.array([float(text.replace(",", ".") or "nan") for text in column])
    except ValueError:
        return False
    order = np.argsort(group, kind="stable")
    with np.errstate(invalid="ignore"):
        rises = np.diff(values[order])[np.diff(group[order]) == 0]
    if numbered:
        return bool(np.mean(rises > 0) > 0.9)
    even = np.mean((rises > 0) & np.isclose(rises, np.median(rises), rtol=1e-3, atol=0)) > 0.6
    return bool(even and len(set(column)) < len(column))


def _marks(name: str, keys: Mapping[str, str]) -> set[str]:
    """Of a column's values, which are given with their keys."""
    if _EXIT_CODE.fullmatch(name) and all(key.isdigit() for key in keys.values()):
        return {value for value, key in keys.items() if key not in _FALSE}
    for flag, bad in ((_STOPPED_FLAG, _TRUE), (_FINISHED_FLAG, _FALSE)):
        if flag.fullmatch(name) and set(keys.values()) <= _TRUE | _FALSE:
            return {value for value, key in keys.items() if key in bad}
    states = _STATE.fullmatch(name) and not {"pass", "passed"} & set(keys.values())
    return {v for v, key in keys.items() if (_STOPPED_STATE if states else _STOPPED_CELL).fullmatch(key)}
