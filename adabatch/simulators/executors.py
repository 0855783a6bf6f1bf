"""Pools that run on futures: the user's executor or Dask client, and our own threads."""

import queue
import sys
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from adabatch.simulators.calls import Task
from adabatch.simulators.pool import Died, Outcome
from adabatch.simulators.transport import Portable, Raised

# An executor that does not tell its size may stand for a whole cluster.
_UNKNOWN_SIZE = 512


def simulate(simulator: Portable, task: Task) -> Any:
    """Run a task. Dask's dashboard shows this function's name."""
    return simulator(task)


class ExecutorPool:
    """A `Pool` on an executor that belongs to the user, and is never shut down."""

    def __init__(self, simulator: Portable, executor: Any) -> None:
        self._simulator = simulator
        self._executor = executor
        self._tasks: dict[Any, Task] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._tasks)

    def capacity(self) -> int:
        return 2 * (getattr(self._executor, "_max_workers", None) or _UNKNOWN_SIZE)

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
        return [
            (self._tasks.pop(future), self._outcome(future)) for future in futures if future in self._tasks
        ]

    def cancel(self) -> None:
        self._tasks = {future: task for future, task in self._tasks.items() if not future.cancel()}

    def close(self) -> None:
        tasks, self._tasks = self._tasks, {}
        for future in tasks:
            future.cancel()

    def _submit(self, task: Task) -> Any:
        return self._executor.submit(simulate, self._simulator, task)

    def _outcome(self, future: Any) -> Outcome:
        try:
            result = future.result()
        except BaseException as error:
            dask = sys.modules.get("distributed")
            if dask is not None and isinstance(error, dask.KilledWorker):
                return Died("its Dask worker died")
            return _unusable(error) if isinstance(error, BrokenExecutor | CancelledError) else error
        return result.rebuild() if isinstance(result, Raised) else result


class ThreadPool(ExecutorPool):
    """A `Pool` of our own threads, for simulators that only wait for a program."""

    def __init__(self, simulator: Portable, size: int) -> None:
        super().__init__(simulator, ThreadPoolExecutor(size, "adabatch"))
        self._size = size

    def capacity(self) -> int:
        return self._size

    def close(self) -> None:
        super().close()
        self._executor.shutdown()
        self._executor = ThreadPoolExecutor(self._size, "adabatch")


class DaskPool(ExecutorPool):
    """A `Pool` on the user's Dask client."""

    _threads = 0

    def capacity(self) -> int:
        self._threads = sum(self._executor.nthreads().values())
        # An adaptive cluster grows only if it sees a backlog.
        return max(2 * self._threads, 256)

    def cancel(self) -> None:
        # Dask would discard a running task too, and does not say which run. By priority, the oldest do.
        waiting = [future for future in self._tasks if not future.done()][self._threads :]
        self._executor.cancel(waiting)
        for future in waiting:
            del self._tasks[future]

    def _submit(self, task: Task) -> Any:
        # A pure task would be answered from the cache, with its old error if it is a rerun.
        return self._executor.submit(simulate, self._simulator, task, pure=False, priority=-int(task.ids[0]))


def _unusable(cause: BaseException) -> BrokenExecutor:
    error = BrokenExecutor(
        f"The executor or client given as workers can run no more calls ({type(cause).__name__}: {cause}). "
        "Finished calls were recorded. Pass a new one, or a process count, which replaces dead workers."
    )
    error.__cause__ = cause
    return error
