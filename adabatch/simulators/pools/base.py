"""What the runner needs of a pool of workers."""

from dataclasses import dataclass
from typing import Protocol

from adabatch.simulators.calls.task import Task
from adabatch.simulators.scheduling.timing import Finished


@dataclass(frozen=True)
class Died:
    """The worker died with this task in flight."""

    cause: str


Outcome = Finished | Died | BaseException


class Pool(Protocol):
    """Runs tasks elsewhere. One thread uses it at a time, but any may call `size` and `wake`."""

    def __len__(self) -> int:
        """Tasks submitted and not yet collected."""

    def size(self) -> int:
        """How many tasks can run at once, as far as is known."""

    def capacity(self) -> int:
        """How many of a batch's tasks to keep in flight."""

    def warm_up(self) -> None:
        """Start the workers that the pool owns, without waiting for them."""

    def submit(self, task: Task) -> None:
        """Start or queue a task."""

    def collect(self, timeout: float) -> list[tuple[Task, Outcome]]:
        """The tasks that have ended, waiting up to `timeout` seconds for the first."""

    def wake(self) -> None:
        """Make the current or the next `collect` return at once."""

    def cancel(self) -> None:
        """Drop the tasks that have not started."""

    def close(self) -> None:
        """Give up the tasks in flight and release what the pool owns. It can be used again."""
