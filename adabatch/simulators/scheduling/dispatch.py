"""Getting queued tasks to a pool's workers, and their outputs back."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from adabatch.simulators.calls.task import Outputs, Task
from adabatch.simulators.pools.base import Died, Pool
from adabatch.simulators.scheduling.backlog import Pace
from adabatch.simulators.scheduling.timing import Finished, Usage

_POLL_SECONDS = 0.1
# How long running calls may still finish, and be recorded, once the run has to stop.
_GRACE_SECONDS = 1.0


class Dispatcher:
    """Feeds a pool: while the caller waits, or all the time inside `in_background`.

    Attributes:
        finished: Outputs for the caller to take from the left.
        pace: How fast the tasks end.
    """

    def __init__(self, pool: Pool, usage: Usage) -> None:
        self.finished: deque[Outputs] = deque()
        self.pace = Pace()
        self._pool = pool
        self._usage = usage
        self._queued: deque[Task] = deque()
        # A worker may die through no fault of its task, or of the memory that others took.
        self._suspects: deque[Task] = deque()
        self._retrying = False
        self._error: BaseException | None = None
        self._background = False
        self._news = threading.Event()

    @property
    def queued(self) -> int:
        """Tasks that have yet to go to the pool."""
        return len(self._queued)

    @property
    def clearing(self) -> bool:
        """Whether a task whose worker died needs the pool to itself."""
        return self._retrying or bool(self._suspects)

    def put(self, tasks: Iterable[Task]) -> None:
        self._queued.extend(tasks)
        if self._background:
            self._pool.wake()

    def wait(self) -> None:
        """Return once a task has ended, or after a moment."""
        if self._background:
            self._news.wait(_POLL_SECONDS)
            self._news.clear()
        else:
            self._step(self._pool.capacity())

    def check(self) -> None:
        """Raise the first exception of a task or the pool, if any."""
        if self._error is not None:
            raise self._error

    @contextmanager
    def in_background(self) -> Iterator[None]:
        """Leave the pool to a thread, so that the workers do not wait for the caller."""
        thread = threading.Thread(target=self._serve, name="adabatch-dispatch", daemon=True)
        self._background = True
        try:
            thread.start()
            yield
        finally:
            self._background = False
            self._pool.wake()
            if thread.is_alive():
                thread.join()

    def salvage(self) -> Iterator[Outputs]:
        """Start nothing more, and give what has finished or is about to."""
        self._pool.cancel()
        deadline = time.monotonic() + _GRACE_SECONDS
        while self.finished or (len(self._pool) and time.monotonic() < deadline):
            if self.finished:
                yield self.finished.popleft()
            else:
                self._collect()

    def _serve(self) -> None:
        try:
            while self._background and self._error is None:
                # Dask ties a task to a worker early, so the backlog is kept here, for whichever is free
                # first. The few extra tasks hide the round trip, and let an adaptive cluster grow.
                size = self._pool.size()
                self._step(size + 1 + size // 4)
                if self.finished:
                    self._news.set()
        except BaseException as error:
            self._error = error
        finally:
            self._news.set()

    def _step(self, capacity: int) -> None:
        self.pace.update(min(len(self._pool), self._pool.size()), 0)
        while self._queued and not self._retrying and len(self._pool) < capacity:
            self._pool.submit(self._queued.popleft())
        if self._suspects and not len(self._pool):
            self._retrying = True
            self._pool.submit(self._suspects.popleft())
        self._collect()

    def _collect(self) -> None:
        running = min(len(self._pool), self._pool.size())
        ended = self._pool.collect(_POLL_SECONDS)
        self.pace.update(running, len(ended))
        for task, outcome in ended:
            if isinstance(outcome, Finished):
                self._usage.add(outcome.seconds, self._pool.size())
                self.finished.append(outcome.outputs)
            elif not isinstance(outcome, Died):
                self._error = outcome if self._error is None else self._error
            elif self._retrying:
                self.finished.append(task.failed(f"{outcome.cause}, also when the call was run again alone"))
            else:
                self._suspects.append(task)
            self._retrying = False
