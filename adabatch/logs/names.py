"""What a log says by name. A dozen rows cannot show that some were pruned, or are the steps of a run."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from adabatch._checks import Array, BoolArray, IntArray
from adabatch._text import column_key, counted, some_of
from adabatch.logs.log import (
    MOST_STATES,
    SAMPLE,
    Fault,
    groups,
    numbers_in,
    steps_of_runs,
    successive,
    text_of,
    texts,
    unlike_rows,
)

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


def is_telling(name: str) -> bool:
    """Whether a column of this name may number runs or steps, or hold states."""
    return any(pattern.fullmatch(_key(name)) for pattern in (_RUN, _STEP, _STATE, _EXIT_CODE))


def may_mark(name: str) -> bool:
    """Whether numbers under this name may say what a row is, and be no output."""
    return is_telling(name) or any(flag.fullmatch(_key(name)) for flag in (_STOPPED_FLAG, _FINISHED_FLAG))


def steps(points: Array, labels: Mapping[str, np.ndarray]) -> Iterator[Fault]:
    """For `n x d` points, and the `n` texts of each column that is neither an input nor an output."""
    runs, counters = ([name for name in labels if kind.fullmatch(_key(name))] for kind in (_RUN, _STEP))
    # A plain index or a replicate's number leaves each row alone in its group.
    group = groups(points, *(labels[name] for name in runs))
    if (n := int(group.max()) + 1) > 0.75 * len(points):
        return
    step = next((name for name in counters if _counts_steps(labels[name], group, bool(runs))), None)
    run = max(runs, key=lambda name: len(set(labels[name])), default=None)
    # Batches joined end to end repeat their replicates' numbers too, but far apart.
    together = np.mean(group[1:] == group[:-1]) > 0.25
    if run is not None and (step or (together and len(set(labels[run])) > 1)):
        beside = f', and "{step}" moves on within each' if step else ""
        yield steps_of_runs(f'"{run}" shows only {counted(n, "run")} in {len(points):,} rows{beside}', run)
    elif step:
        yield steps_of_runs(f'"{step}" seems to count the steps of a run', None)


def unfinished(others: Mapping[str, np.ndarray], usable: BoolArray, chosen: str = "") -> Iterator[Fault]:
    """The marks on the rows that have a `usable` output.

    Args:
        chosen: The condition that chose the rows. If it names a column and its marks, it has heeded them.
    """
    for name, cells in others.items():
        if len(cells) < len(usable) or _RUN.fullmatch(_key(name)) or _STEP.fullmatch(_key(name)):
            continue
        if not is_telling(name) and len(set(texts(cells[:SAMPLE]))) > MOST_STATES:
            continue
        seen = {cell: text_of(cell) for cell in _distinct(cells)}
        marks = _marks(_key(name), {text: _key(text) for text in seen.values() if text})
        marked = [text for text in texts(cells[usable]) if text in marks] if marks else []
        values = list(dict.fromkeys(marked))
        if marked and not all(column_key(text) in column_key(chosen) for text in (name, *values)):
            words = f'"{name}" is {some_of(values, "or")} in {counted(len(marked), "row")} with an output'
            yield unlike_rows(f"{words} (it has {some_of(seen.values())})", name, values)


def _distinct(cells: np.ndarray) -> list[object]:
    if cells.dtype.kind in "biuf":
        return list(np.unique(cells).tolist())
    try:
        return list(dict.fromkeys(cells.tolist()))
    except TypeError:  # A cell may hold a whole list.
        return []


def _key(text: str) -> str:
    return re.sub(r"[\W_]", "", column_key(text))


def _counts_steps(column: np.ndarray, group: IntArray, numbered: bool) -> bool:
    """Whether it rises within groups. Unless those are `numbered` runs, it must rise evenly and recur."""
    if (values := numbers_in(column)) is None:
        return False
    earlier, later = successive(group)
    with np.errstate(invalid="ignore"):
        rises = values[later] - values[earlier]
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
