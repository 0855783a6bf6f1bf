"""Our own pool of worker processes.

Each worker has its own pipe and one task at a time. An executor would fail every task in flight
when one worker dies; here the others carry on, and the task to blame is known.
"""

import os
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import Pipe
from multiprocessing.connection import wait
from typing import Any

import loky
from loky.backend import get_context

from adabatch.simulators.calls.task import Task
from adabatch.simulators.pools import worker
from adabatch.simulators.pools.base import Died, Outcome
from adabatch.simulators.pools.groups import ProcessGroups
from adabatch.simulators.pools.transport import Portable, received

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)

# Windows waits for at most 63 handles at once.
_MAX_HANDLES = 60


@dataclass
class _Worker:
    pid: int | None = None
    task: Task | None = None


class ProcessPool:
    """A `Pool` of `size` loky processes, replaced when they die and sent the simulator once."""

    def __init__(self, simulator: Portable, size: int) -> None:
        self._payload = simulator.payload()
        self._size = size
        self._queued: deque[Task] = deque()
        self._workers: dict[Any, _Worker] = {}
        self._processes: list[Any] = []
        self._groups: ProcessGroups | None = None
        self._woken, self._waker = Pipe(duplex=False)

    def __len__(self) -> int:
        return len(self._queued) + sum(state.task is not None for state in self._workers.values())

    def size(self) -> int:
        return self._size

    def capacity(self) -> int:
        return self._size

    def warm_up(self) -> None:
        self._grow(self._size)

    def submit(self, task: Task) -> None:
        self._queued.append(task)
        self._dispatch()

    def collect(self, timeout: float) -> list[tuple[Task, Outcome]]:
        if self._queued:
            self._grow(min(self._size, len(self)))
        self._dispatch()
        ready = _wait([self._woken, *self._workers], timeout)
        if self._woken in ready:
            ready.remove(self._woken)
            self._woken.recv_bytes()
        return [pair for pair in map(self._receive, ready) if pair is not None]

    def wake(self) -> None:
        self._waker.send_bytes(b".")

    def cancel(self) -> None:
        self._queued.clear()

    def close(self) -> None:
        self.cancel()
        if self._groups is None:
            return
        workers, groups, processes = self._workers, self._groups, self._processes
        self._workers, self._processes, self._groups = {}, [], None
        for connection in workers:
            connection.close()
        groups.end(*(state.pid for state in workers.values() if state.pid and state.task is not None))
        # Idle workers exit by themselves, so that a simulator's files are flushed and its `atexit`
        # handlers run. The caller need not wait for that; Python will, as the thread is no daemon.
        try:
            threading.Thread(target=_reap, args=(processes, groups), daemon=False).start()
        except RuntimeError:  # The interpreter is already shutting down.
            _reap(processes, groups)

    def _grow(self, size: int) -> None:
        if (missing := size - len(self._workers)) > 0:
            for count in [missing] if worker.FORKS else [1] * missing:
                self._start(count)

    def _start(self, count: int) -> None:
        self._groups = self._groups or ProcessGroups()
        threads = os.environ.get("OMP_NUM_THREADS") or str(max(1, loky.cpu_count() // self._size))
        env = {name: os.environ.get(name, threads) for name in _THREAD_VARIABLES}
        ours, theirs = zip(*(Pipe() for _ in range(count)), strict=True)
        process = get_context("loky").Process(target=worker.start, args=(list(theirs),), env=env)
        process.start()
        self._processes = [*(other for other in self._processes if other.is_alive()), process]
        self._workers |= {connection: _Worker() for connection in ours}
        for connection in theirs:
            connection.close()

    def _dispatch(self) -> None:
        for connection, state in self._workers.items():
            if self._queued and state.pid is not None and state.task is None:
                state.task = self._queued.popleft()
                with suppress(OSError):  # The death is seen when the pipe is next read.
                    connection.send(state.task)

    def _receive(self, connection: Any) -> tuple[Task, Outcome] | None:
        assert self._groups is not None
        state = self._workers[connection]
        try:
            message = connection.recv()
        except (EOFError, OSError):
            message = Died("its worker died")
        if isinstance(message, int):
            state.pid = message
            self._groups.add(message)
            with suppress(OSError):
                connection.send_bytes(self._payload)
            return None
        if isinstance(message, Died):
            del self._workers[connection]
            connection.close()
            if state.pid is None:
                error = RuntimeError("A worker process could not start: see stderr, or pass workers=1.")
                return (self._queued.popleft(), error) if self._queued else None
            self._groups.end(state.pid)
        task, state.task = state.task, None
        if task is None:
            return None
        return task, received(message)


def _wait(connections: list[Any], timeout: float) -> list[Any]:
    """The connections that can be read, waiting up to `timeout` seconds for the first."""
    if sys.platform != "win32" or len(connections) <= _MAX_HANDLES:
        return wait(connections, timeout)
    groups = [connections[start : start + _MAX_HANDLES] for start in range(0, len(connections), _MAX_HANDLES)]
    deadline = time.monotonic() + timeout
    while True:
        ready = [connection for group in groups for connection in wait(group, 0)]
        if ready or time.monotonic() >= deadline:
            return ready
        time.sleep(0.001)


def _reap(processes: list[Any], groups: ProcessGroups) -> None:
    """Give closed workers a moment to exit, then kill what is left of them and their children."""
    try:
        for process in processes:
            process.join(2)
    finally:
        groups.close()
        for process in processes:
            process.join(1)
            process.terminate()
            process.join()
