"""Running a batch's calls, and handing over each output as it arrives."""

import numbers
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from itertools import chain, islice
from typing import Any

import numpy as np

from adabatch._checks import flag
from adabatch._warnings import warn
from adabatch.batch import Batch
from adabatch.simulators.calls.function import Function
from adabatch.simulators.calls.inputs import Inputs, Kind
from adabatch.simulators.calls.program import Program
from adabatch.simulators.calls.seeding import preserved_globals
from adabatch.simulators.calls.task import Outputs, Task
from adabatch.simulators.command import Command
from adabatch.simulators.pools.base import Pool
from adabatch.simulators.pools.cluster import DaskPool
from adabatch.simulators.pools.executors import ExecutorPool, ThreadPool
from adabatch.simulators.pools.processes import ProcessPool
from adabatch.simulators.pools.transport import Portable
from adabatch.simulators.scheduling.interrupts import Interrupts
from adabatch.simulators.scheduling.loop import Flight, Record, Supply, run_here
from adabatch.simulators.scheduling.timing import Usage

__all__ = ["Outputs", "Runner"]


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
        resumed: Whether a journal holds earlier calls. Its function then gets the inputs as it did in those.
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
        resumed: bool = False,
    ) -> None:
        inputs = Inputs(names, kinds)
        vectorized = flag(vectorized, "vectorized")
        chunk_size = _count("chunk_size", chunk_size, "a whole number of calls")
        caught = _exception_types(catch)
        self._evaluate: Function | Program
        if isinstance(simulate, Command):
            if vectorized:
                raise ValueError("vectorized is True, but a Command runs once per call: leave it False.")
            self._evaluate = Program(simulate, inputs)
        elif callable(simulate):
            self._evaluate = Function(simulate, inputs, vectorized, caught, str(device))
        else:
            raise TypeError(
                f"simulate is {simulate!r}: give a function, a torch.nn.Module or a simulators.Command."
            )
        self._chunk_size = chunk_size if self._evaluate.vectorized else 1
        self._usage = Usage()
        if isinstance(self._evaluate, Function) and (doubt := self._evaluate.doubt):
            if not resumed:
                raise ValueError(doubt)
            warn(doubt)
        self._pool = _make_pool(self._evaluate, workers)
        if self._pool is not None:
            # Python waits for its child processes at exit, and open workers would wait for Python.
            weakref.finalize(self, self._pool.close)
            if (
                not isinstance(workers, ThreadPoolExecutor)
                and isinstance(self._evaluate, Function)
                and self._evaluate.draws_on_its_own
            ):
                raise ValueError(
                    "simulate keeps its own random generator, so each worker would get a copy and draw the "
                    "same numbers. Give it a parameter named rng and draw from that, or give workers=1."
                )

    @property
    def vectorized(self) -> bool:
        return self._evaluate.vectorized

    @property
    def workers(self) -> int:
        """How many calls or chunks can run at once: for an executor that does not say, the workers seen."""
        return 1 if self._pool is None else max(1, self._pool.size())

    @property
    def busy_share(self) -> float | None:
        """The share of the workers' time since the first call that went on calls, once one has finished."""
        return self._usage.busy_share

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
        self.run_each([_calls(batch)], record)

    def run_each(self, groups: Iterable[Task], record: Record) -> None:
        """`run` for several studies' calls. No chunk mixes two groups."""
        tasks = chain.from_iterable(map(self._tasks, groups))
        self._fly(lambda count: list(islice(tasks, count)), record, overlap=False)

    def stream(self, ask: Callable[[int], Batch], record: Record) -> None:
        """Make calls as they are planned, so that no worker waits for the end of a round.

        It ends when `ask` has no calls and every output is recorded, and stops as `run` does. A few calls
        are kept queued, which free workers take also while `ask` or `record` runs.

        Args:
            ask: Called in this thread, from `n` to at most `n` new calls. After an empty batch, it is next
                called once another output is recorded.
            record: As for `run`.
        """
        self._fly(
            lambda count: list(self._tasks(_calls(ask(count * self._chunk_size)))), record, overlap=True
        )

    def _tasks(self, calls: Task) -> Iterator[Task]:
        return (calls[start : start + self._chunk_size] for start in range(0, len(calls), self._chunk_size))

    def _fly(self, supply: Supply, record: Record, overlap: bool) -> None:
        self._usage.start()
        try:
            with preserved_globals(), Interrupts() as interrupts, self._evaluate.supervised():
                if self._pool is None:
                    run_here(self._evaluate, supply, record, interrupts, self._usage)
                else:
                    Flight(self._pool, record, interrupts, self._usage).run(supply, overlap)
        except BaseException:
            # Only now, as the pool's threads wait for the programs that `supervised` ends.
            self.close()
            raise


def _calls(batch: Batch) -> Task:
    return Task(np.repeat(batch.sites, batch.counts, axis=0).astype(np.float64), batch.ids, batch.seeds)


def _make_pool(evaluate: Function | Program, workers: Any) -> Pool | None:
    """The pool that `workers` stands for, or `None` for calls in this thread."""
    simulator = Portable(evaluate)
    dask = sys.modules.get("distributed")
    if dask is not None and isinstance(workers, dask.Client):
        if workers.asynchronous or workers.status != "running":
            raise ValueError("workers is a closed or asynchronous Dask client: give an open, blocking one.")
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
