"""Pools that run on futures: the user's executor, and our own threads."""

import queue
import sys
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from adabatch.simulators.calls.task import Task
from adabatch.simulators.pools.base import Died, Outcome
from adabatch.simulators.pools.transport import Portable, received
from adabatch.simulators.scheduling.timing import Finished

# An executor that does not tell its size may stand for a whole cluster.
_UNKNOWN_SIZE = 512

DASK_DEATH = Died("its Dask worker died")


def simulate(simulator: Portable, task: Task) -> Any:
    """Run a task. An executor's logs show this function's name."""
    return simulator(task)


class ExecutorPool:
    """A `Pool` on an executor that belongs to the user, and is never shut down."""

    def __init__(self, simulator: Portable, executor: Any) -> None:
        self._simulator = simulator
        self._executor = executor
        self._size: int | None = getattr(executor, "_max_workers", None)
        self._seen: set[tuple[str, int, int]] = set()
        self._tasks: dict[Any, Task] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._tasks)

    def size(self) -> int:
        return self._size or max(1, len(self._seen))

    def capacity(self) -> int:
        return 2 * (self._size or _UNKNOWN_SIZE)

    def warm_up(self) -> None:
        """The executor starts its own workers."""

    def submit(self, task: Task) -> None:
        try:
            future = self._submit(task)
        except RuntimeError as error:
            raise _unusable(error) from error
        self._tasks[future] = task
        future.add_done_callback(self._ended.put)

    def collect(self, timeout: float) -> list[tuple[Task, Outcome]]:
        futures = []
        with suppress(queue.Empty):
            futures.append(self._ended.get(timeout=timeout))
            while True:
                futures.append(self._ended.get_nowait())
        outcomes = self._outcomes([future for future in futures if future in self._tasks])
        return [(self._tasks.pop(future), outcome) for future, outcome in outcomes.items()]

    def wake(self) -> None:
        self._ended.put(None)

    def cancel(self) -> None:
        self._tasks = {future: task for future, task in self._tasks.items() if not future.cancel()}

    def close(self) -> None:
        tasks, self._tasks = self._tasks, {}
        for future in tasks:
            future.cancel()

    def _submit(self, task: Task) -> Any:
        return self._executor.submit(simulate, self._simulator, task)

    def _outcomes(self, futures: list[Any]) -> dict[Any, Outcome]:
        return {future: self._outcome(future) for future in futures}

    def _outcome(self, future: Any) -> Outcome:
        try:
            result = future.result()
        except BaseException as error:
            dask = sys.modules.get("distributed")
            if dask is not None and isinstance(error, dask.KilledWorker):
                return DASK_DEATH
            return _unusable(error) if isinstance(error, BrokenExecutor | CancelledError) else error
        if isinstance(result, Finished) and len(self._seen) < _UNKNOWN_SIZE:
            self._seen.add(result.worker)
        return received(result)


class ThreadPool(ExecutorPool):
    """A `Pool` of our own threads, for simulators that only wait for a program."""

    def __init__(self, simulator: Portable, size: int) -> None:
        super().__init__(simulator, ThreadPoolExecutor(size, "adabatch"))

    def capacity(self) -> int:
        return self.size()

    def close(self) -> None:
        super().close()
        self._executor.shutdown()
        self._executor = ThreadPoolExecutor(self.size(), "adabatch")


def _unusable(cause: BaseException) -> BrokenExecutor:
    error = BrokenExecutor(
        f"The executor or client given as workers can run no more calls ({type(cause).__name__}: {cause}). "
        "Finished calls were recorded. Pass a new one, or a process count, which replaces dead workers."
    )
    error.__cause__ = cause
    return error
