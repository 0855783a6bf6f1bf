"""What goes to a simulator and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


class SimulatorError(RuntimeError):
    """The simulator gave no usable output, so the study cannot start."""


@dataclass(frozen=True)
class Outputs:
    """Finished calls.

    Attributes:
        ids: `n` ids of the calls.
        values: `n` outputs, NaN where the call failed.
        causes: Why each failed call failed, by id.
    """

    ids: NDArray[np.int64]
    values: NDArray[np.float64]
    causes: dict[int, str]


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

    def __getitem__(self, part: slice) -> "Task":
        return Task(self.rows[part], self.ids[part], self.seeds[part])

    def __len__(self) -> int:
        return len(self.ids)

    def failed(self, cause: str) -> Outputs:
        """The outputs if every call failed for this cause."""
        return Outputs(self.ids, np.full(len(self), np.nan), dict.fromkeys(self.ids.tolist(), cause))


Evaluate = Callable[[Task], Outputs]
