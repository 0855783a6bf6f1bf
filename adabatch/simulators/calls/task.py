"""What goes to a simulator and what comes back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from adabatch.outputs.items import Items

#: Where several studies share a run, the ids of each start at their own multiple of this.
STUDY_SPAN = 2**32


class SimulatorError(RuntimeError):
    """The simulator gave no usable output, so the study cannot start."""


@dataclass(frozen=True)
class Outputs:
    """Finished calls.

    Attributes:
        ids: `n` ids of the calls.
        values: `n` outputs, not finite where the call failed or gave its outputs by name.
        causes: Why each call that gave no usable number failed, by id.
        named: `n` outputs for each name that the simulator returned, NaN where that one is missing.
        unread: As text, what the simulator returned under a name if that was not one number for each call.
        units: Those that the outputs carried, by name; an output without a name has an empty one.
        items: Each call's, for the outputs that came as `Items`. Their means stand among the others.
        booleans: The names of those that came as booleans.
    """

    ids: NDArray[np.int64]
    values: NDArray[np.float64]
    causes: dict[int, str]
    named: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    units: dict[str, set[str]] = field(default_factory=dict)
    items: dict[str, list[Items | None]] = field(default_factory=dict)
    booleans: frozenset[str] = frozenset()


def join(parts: Sequence[Outputs]) -> Outputs:
    """The parts' calls in order, with every name that any of them has."""
    names = dict.fromkeys(name for part in parts for name in part.named)
    return Outputs(
        np.concatenate([part.ids for part in parts]),
        np.concatenate([part.values for part in parts]),
        {call: cause for part in parts for call, cause in part.causes.items()},
        {
            name: np.concatenate([part.named.get(name, np.full(len(part.ids), np.nan)) for part in parts])
            for name in names
        },
        {name: text for part in parts for name, text in part.unread.items()},
        {name: {u for p in parts for u in p.units.get(name, ())} for part in parts for name in part.units},
        {name: [own for p in parts for own in _items(p, name)] for part in parts for name in part.items},
        frozenset(name for part in parts for name in part.booleans),
    )


def _items(part: Outputs, name: str) -> list[Items | None]:
    values = part.named.get(name, np.full(len(part.ids), np.nan)) if name else part.values
    return part.items.get(name) or [Items([value]) for value in values]


@dataclass(frozen=True, eq=False)
class Task:
    """One call, or one chunk of calls to a vectorised simulator.

    Attributes:
        rows: `n x d` points.
        ids: `n` ids.
        seeds: `n` seeds.
    """

    rows: NDArray[np.float64]
    ids: NDArray[np.int64]
    seeds: NDArray[np.int64]

    def __getitem__(self, part: slice | NDArray[np.bool_]) -> "Task":
        return Task(self.rows[part], self.ids[part], self.seeds[part])

    def __len__(self) -> int:
        return len(self.ids)

    def failed(self, cause: str) -> Outputs:
        """The outputs if every call failed for this cause."""
        return Outputs(self.ids, np.full(len(self), np.nan), dict.fromkeys(self.ids.tolist(), cause))


Evaluate = Callable[[Task], Outputs]
