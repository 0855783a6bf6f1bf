"""Running a batch's calls, and handing over each output as it arrives."""

import numbers
import sys
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any

import numpy as np

from adabatch._checks import flag
from adabatch.batch import Batch
from adabatch.simulators.calls import Outputs, Task
from adabatch.simulators.command import Command
from adabatch.simulators.executors import DaskPool, ExecutorPool, ThreadPool
from adabatch.simulators.function import Function
from adabatch.simulators.inputs import Inputs, Kind
from adabatch.simulators.interrupts import Interrupts
from adabatch.simulators.pool import Died, Outcome, Pool
from adabatch.simulators.processes import ProcessPool
from adabatch.simulators.program import Program
from adabatch.simulators.seeding import preserved_globals
from adabatch.simulators.transport import Portable

__all__ = ["Outputs", "Runner"]

_POLL_SECONDS = 0.1
# How long running calls may still finish, and be recorded, once the run has to stop.
_GRACE_SECONDS = 1.0

Record = Callable[[Outputs], None]


class Runner:
    """Runs batches on a simulator, with the same values whatever the workers.

    It is a context manager, and closes only the pools that it made.

    Args:
        simulate: A function of a `(d,)` point or of the inputs by name, a `torch.nn.Module` or a `Command`.
        names: The inputs' names, for a function's parameters and a command's placeholders.
        kinds: For each input `float` (the default), `int`, or a tuple of the choices that it indexes.
        vectorized: Whether the function maps `(n, d)` points to `n` outputs. A module always does.
        chunk_size: Calls in each chunk that a vectorised simulator gets.
        workers: A process count, a `concurrent.futures.Executor` or a Dask client.
        catch: The exception type or types that count as a failed call.
        device: Where a module runs.
    """

    def __init__(
        self,
        simulate: Callable[..., Any] | Command,
        *,
        names: Sequence[str],
        kinds: Sequence[Kind] | None = None,
        vectorized: bool = False,
        chunk_size: int = 128,
        workers: Any = 1,
        catch: type[BaseException] | Sequence[type[BaseException]] = (),
        device: str = "cpu",
    ) -> None:
        inputs = Inputs(names, kinds)
        vectorized = flag(vectorized, "vectorized")
        chunk_size = _count("chunk_size", chunk_size, "a whole number of calls")
        caught = _exception_types(catch)
        self._device = str(device)
        self._evaluate: Function | Program
        if isinstance(simulate, Command):
            if vectorized:
                raise ValueError("vectorized is True, but a Command runs once per call: leave it False.")
            self._evaluate = Program(simulate, inputs)
        elif callable(simulate):
            self._evaluate = Function(simulate, inputs, vectorized, caught, self._device)
        else:
            raise TypeError(
                f"simulate is {simulate!r}: give a function, a torch.nn.Module or a simulators.Command."
            )
        self._chunk_size = chunk_size if self._evaluate.vectorized else 1
        self._pool = _make_pool(self._evaluate, workers)
        if self._pool is not None:
            # Python waits for its child processes at exit, and open workers would wait for Python.
            weakref.finalize(self, self._pool.close)

    @property
    def vectorized(self) -> bool:
        return self._evaluate.vectorized

    def __enter__(self) -> "Runner":
        if self._pool is not None:
            self._pool.warm_up()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the workers that this runner started."""
        if self._pool is not None:
            self._pool.close()

    def run(self, batch: Batch, record: Record) -> None:
        """Make every call of the batch.

        An exception that is not in `catch`, or Ctrl-C, is raised once the finished calls are recorded.

        Args:
            batch: The calls to make.
            record: Called in this thread as soon as a call, or a vectorised chunk, finishes.
        """
        calls = Task(np.asarray(batch.rows, dtype=np.float64), batch.ids, batch.seeds)
        tasks = (calls[start : start + self._chunk_size] for start in range(0, len(calls), self._chunk_size))
        with ExitStack() as stack:
            stack.enter_context(preserved_globals(self._device))
            interrupts = stack.enter_context(Interrupts())
            stack.enter_context(self._evaluate.supervised())
            if self._pool is None:
                for task in tasks:
                    outputs = self._evaluate(task)
                    interrupts.held = True
                    record(outputs)
                    interrupts.held = False
                    interrupts.check()
                return
            interrupts.held = True
            try:
                _Flight(self._pool, record, interrupts).run(tasks)
            except BaseException:
                # In this order, as the pool's threads wait for the programs that the stack kills.
                try:
                    stack.__exit__(*sys.exc_info())
                finally:
                    self._pool.close()
                raise


class _Flight:
    """One batch on a pool."""

    def __init__(self, pool: Pool, record: Record, interrupts: Interrupts) -> None:
        self._pool = pool
        self._record = record
        self._interrupts = interrupts
        self._ended: deque[tuple[Task, Outcome]] = deque()
        self._recording = False

    def run(self, tasks: Iterator[Task]) -> None:
        try:
            # A worker may die through no fault of its task, or of the memory that others took.
            suspects = self._spread(tasks, self._pool.capacity())
            for suspect, _ in suspects:
                for task, death in self._spread(iter([suspect]), 1):
                    self._deliver(task.failed(f"{death.cause}, also when the call was run again alone"))
        except BaseException as error:
            # A `record` that has failed, as on a full disk, would only fail again.
            if not (self._recording and isinstance(error, Exception)):
                self._salvage()
            raise

    def _spread(self, tasks: Iterator[Task], capacity: int) -> list[tuple[Task, Died]]:
        """Run the tasks, `capacity` at a time, and return those whose workers died."""
        deaths: list[tuple[Task, Died]] = []
        while True:
            self._interrupts.check()
            while len(self._pool) < capacity and (task := next(tasks, None)) is not None:
                self._pool.submit(task)
            if not len(self._pool):
                return deaths
            self._ended.extend(self._pool.collect(_POLL_SECONDS))
            while self._ended:
                task, outcome = self._ended.popleft()
                if isinstance(outcome, BaseException):
                    raise outcome
                if isinstance(outcome, Died):
                    deaths.append((task, outcome))
                else:
                    self._deliver(outcome)

    def _salvage(self) -> None:
        """Start nothing more, and record what has finished or is about to."""
        self._pool.cancel()
        deadline = time.monotonic() + _GRACE_SECONDS
        while self._ended or (len(self._pool) and time.monotonic() < deadline):
            if not self._ended:
                self._ended.extend(self._pool.collect(_POLL_SECONDS))
            elif isinstance(outcome := self._ended.popleft()[1], Outputs):
                self._deliver(outcome)

    def _deliver(self, outputs: Outputs) -> None:
        self._recording = True
        self._record(outputs)
        self._recording = False


def _make_pool(evaluate: Function | Program, workers: Any) -> Pool | None:
    """The pool that `workers` stands for, or `None` for calls in this thread."""
    simulator = Portable(evaluate)
    dask = sys.modules.get("distributed")
    if dask is not None and isinstance(workers, dask.Client):
        if workers.asynchronous or workers.status != "running":
            raise ValueError("workers is a closed or asynchronous Dask client: give an open, blocking one.")
        simulator.payload()
        return DaskPool(simulator, workers)
    if isinstance(workers, Executor):
        if isinstance(workers, ProcessPoolExecutor):
            simulator.payload()
        return ExecutorPool(simulator, workers)
    size = _count("workers", workers, "a process count, a concurrent.futures.Executor or a Dask client")
    if size == 1:
        return None
    return ThreadPool(simulator, size) if isinstance(evaluate, Program) else ProcessPool(simulator, size)


def _count(name: str, value: Any, expected: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}: give {expected}.")
    if int(value) < 1:
        raise ValueError(f"{name} is {value}: it must be at least 1.")
    return int(value)


def _exception_types(catch: Any) -> tuple[type[BaseException], ...]:
    kinds = tuple(catch) if isinstance(catch, Sequence) and not isinstance(catch, str) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in kinds):
        raise TypeError(f"catch is {catch!r}: give exception types, such as (ValueError, OSError).")
    if issubclass(KeyboardInterrupt, kinds):
        raise ValueError(f"catch is {catch!r}, which would swallow Ctrl-C: use Exception or narrower types.")
    return kinds
