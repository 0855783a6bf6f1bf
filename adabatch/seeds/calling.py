"""Running a round's calls for all the seeds of a batch."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch._secrets import masked
from adabatch._warnings import warn
from adabatch.records.intake import usable
from adabatch.records.store import call_seeds
from adabatch.seeds.table import Calls
from adabatch.simulators.calls.task import STUDY_SPAN, Outputs, Task, join
from adabatch.simulators.runner import Runner


class Simulated(NamedTuple):
    """
    Attributes:
        values: Each call's, which is not finite if it failed.
        unusual: By member, all its outputs if those were more than their values.
        raised: By member, what its simulator raised.
    """

    values: Array
    unusual: dict[int, Outputs]
    raised: dict[int, Exception]


def simulate(
    runners: Sequence[Runner],
    calls: Calls,
    rows: np.ndarray,
    keys: IntArray,
    output: str,
    known: Sequence[Outputs],
) -> Simulated:
    """Each call's value, just as its own study would get it.

    Args:
        runners: Each member's simulator.
        rows: The point of each call.
        keys: `3 x b`, from which each seed's calls get their own seeds.
        output: The name of the one that is modelled.
        known: The first member's calls that have been made already.
    """
    ids = calls.members * STUDY_SPAN + calls.ids
    every = Task(rows, ids, call_seeds(calls.ids, keys[:, calls.members]))
    parts, raised = list(known), {}
    try:
        for runner, own in groupby(_still_to_make(every, parts).items(), lambda item: runners[item[0]]):
            runner.run_each((task for _, task in own), parts.append)
    except Exception as error:
        # Only by running each seed's calls apart can one tell whose it was.
        for member, task in _still_to_make(every, parts).items():
            try:
                runners[member].run_each([task], parts.append)
            except Exception as again:
                raised[member] = again
        if not raised:
            warn(masked(f"A call raised {error!r}. It worked when it was made again."))
    values = np.full(len(ids), np.nan)
    if parts:
        made = np.searchsorted(ids, np.concatenate([part.ids for part in parts]))
        values[made] = np.concatenate([values_of(part, output) for part in parts])
    odd = {int(part.ids[0]) // STUDY_SPAN: list[Outputs]() for part in parts if not _is_plain(part)}
    for part in sorted(parts, key=lambda part: part.ids[0]) if odd else ():
        odd.get(int(part.ids[0]) // STUDY_SPAN, []).append(part)
    return Simulated(
        usable(values), {member: _with_own_ids(join(own)) for member, own in odd.items()}, raised
    )


def _still_to_make(calls: Task, made: Sequence[Outputs]) -> dict[int, Task]:
    """By member."""
    if made:
        calls = calls[~np.isin(calls.ids, np.concatenate([part.ids for part in made]))]
    members = calls.ids // STUDY_SPAN
    starts = np.flatnonzero(np.diff(members, prepend=-1)).tolist()
    return {int(members[start]): calls[start:end] for start, end in pairwise([*starts, len(calls)])}


def values_of(outputs: Outputs, name: str) -> Array:
    """Items change what a study models, so they count as failed here, and the seed goes on alone."""
    if outputs.items:
        return np.full(len(outputs.ids), np.nan)
    return outputs.named.get(name, outputs.values)


def _is_plain(outputs: Outputs) -> bool:
    return not (outputs.causes or outputs.named or outputs.unread or outputs.units or outputs.items)


def _with_own_ids(outputs: Outputs) -> Outputs:
    causes = {call % STUDY_SPAN: cause for call, cause in outputs.causes.items()}
    return replace(outputs, ids=outputs.ids % STUDY_SPAN, causes=causes)
