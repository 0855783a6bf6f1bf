"""Running a round's calls for all the seeds of a batch."""

from dataclasses import replace

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch.records.intake import usable
from adabatch.records.store import call_seeds
from adabatch.seeds.table import Calls
from adabatch.simulators.calls.task import STUDY_SPAN, Outputs, Task, join
from adabatch.simulators.runner import Runner
from adabatch.study.outage import trial_calls


class NoCallWorked(Exception):
    """The first calls of a batch's first seed all failed, so the others' were not made."""


def simulate(
    runner: Runner, calls: Calls, rows: np.ndarray, keys: IntArray, output: str
) -> tuple[Array, dict[int, Outputs]]:
    """Each call's value, just as its own study would get it.

    Args:
        rows: The point of each call.
        keys: `3 x b`, from which each seed's calls get their own seeds.
        output: The name of the one that is modelled.

    Returns:
        The values, which are not finite where a call failed; and for each seed whose outputs were more than
        those values, all of them.

    Raises:
        NoCallWorked: In the initial design.
    """
    ids = calls.members * STUDY_SPAN + calls.ids
    every = Task(rows, ids, call_seeds(calls.ids, keys[:, calls.members]))
    ends = (np.flatnonzero(np.diff(calls.members, append=-1)) + 1).tolist()
    parts: list[Outputs] = []
    groups = [every[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    if calls.ids[0] == 0:
        # A simulator that never works is found out as early as in one study. A chunk must stay whole.
        lengths = np.diff(calls.starts[calls.starts < ends[0]], append=ends[0])
        tried = trial_calls(lengths)[0] | runner.vectorized
        runner.run_each([groups[0][tried]], parts.append)
        if not any(np.isfinite(_values(part, output)).any() for part in parts):
            raise NoCallWorked
        groups[0] = groups[0][~tried]
    runner.run_each(groups, parts.append)
    parts.sort(key=lambda part: part.ids[0])
    values = np.concatenate([_values(part, output) for part in parts])
    odd = {int(part.ids[0]) // STUDY_SPAN: list[Outputs]() for part in parts if not _is_plain(part)}
    for part in parts if odd else ():
        odd.get(int(part.ids[0]) // STUDY_SPAN, []).append(part)
    return usable(values), {member: _with_own_ids(join(own)) for member, own in odd.items()}


def _values(outputs: Outputs, name: str) -> Array:
    """Items change what a study models, so they count as failed here, and the seed goes on alone."""
    if outputs.items:
        return np.full(len(outputs.ids), np.nan)
    return outputs.named.get(name, outputs.values)


def _is_plain(outputs: Outputs) -> bool:
    return not (outputs.causes or outputs.named or outputs.unread or outputs.units or outputs.items)


def _with_own_ids(outputs: Outputs) -> Outputs:
    causes = {call % STUDY_SPAN: cause for call, cause in outputs.causes.items()}
    return replace(outputs, ids=outputs.ids % STUDY_SPAN, causes=causes)
