"""The calling thread's loop: get tasks, have them run, and record their outputs."""

import time
from collections.abc import Callable
from contextlib import nullcontext

from adabatch.simulators.calls.task import Evaluate, Outputs, Task
from adabatch.simulators.pools.base import Pool
from adabatch.simulators.scheduling.backlog import Backlog, Pace
from adabatch.simulators.scheduling.dispatch import Dispatcher
from adabatch.simulators.scheduling.interrupts import Interrupts
from adabatch.simulators.scheduling.timing import Usage, timed

# From a number of tasks to at most that many new ones.
Supply = Callable[[int], list[Task]]
Record = Callable[[Outputs], None]


def run_here(
    evaluate: Evaluate, supply: Supply, record: Record, interrupts: Interrupts, usage: Usage
) -> None:
    """Run tasks in this thread until the supply has none."""
    pace = Pace()
    backlog = Backlog(pace)
    while True:
        start = time.perf_counter()
        if not (tasks := supply(backlog.wanted_in_turn())):
            return
        backlog.paused(time.perf_counter() - start)
        pace.update(running=0, ended=0)
        for task in tasks:
            finished = timed(evaluate, task)
            with interrupts.holding(True):
                usage.add(finished.seconds, 1)
                record(finished.outputs)
        pace.update(running=1, ended=len(tasks))


class Flight:
    """One batch or stream on a pool."""

    def __init__(self, pool: Pool, record: Record, interrupts: Interrupts, usage: Usage) -> None:
        self._pool = pool
        self._record = record
        self._interrupts = interrupts
        self._dispatcher = Dispatcher(pool, usage)
        self._backlog = Backlog(self._dispatcher.pace)
        self._unrecorded = 0
        self._recording = False

    def run(self, supply: Supply, overlap: bool) -> None:
        """Run tasks until the supply has none and all are recorded.

        Args:
            supply: Gives the tasks.
            overlap: Whether the supply plans them on request. The workers are then fed meanwhile.
        """
        with self._interrupts.holding(True):
            try:
                with self._dispatcher.in_background() if overlap else nullcontext():
                    self._loop(supply, overlap)
            except BaseException as error:
                # A `record` that has failed, as on a full disk, would only fail again.
                if not (self._recording and isinstance(error, Exception)):
                    for outputs in self._dispatcher.salvage():
                        self._record(outputs)
                raise

    def _loop(self, supply: Supply, overlap: bool) -> None:
        dispatcher = self._dispatcher
        # A supply that had nothing may have more only once another output is recorded.
        dry = False
        while True:
            start = time.perf_counter()
            while dispatcher.finished:
                self._deliver(dispatcher.finished.popleft())
                dry = False
            self._interrupts.check()
            dispatcher.check()
            if not dry and (wanted := self._wanted(overlap)):
                with self._interrupts.holding(False):
                    tasks = supply(wanted)
                dispatcher.put(tasks)
                self._unrecorded += len(tasks)
                if tasks:
                    self._backlog.paused(time.perf_counter() - start)
                dry = not tasks
            elif dry and not self._unrecorded:
                return
            else:
                dispatcher.wait()

    def _wanted(self, overlap: bool) -> int:
        if not overlap:
            return max(0, self._pool.capacity() - self._dispatcher.queued)
        unfinished = self._unrecorded - len(self._dispatcher.finished)
        return 0 if self._dispatcher.clearing else self._backlog.wanted(max(1, self._pool.size()), unfinished)

    def _deliver(self, outputs: Outputs) -> None:
        self._unrecorded -= 1
        self._recording = True
        self._record(outputs)
        self._recording = False
