"""A pool on the user's Dask client.

The scheduler's metadata holds the simulator, which each worker fetches once, and a mark for each task begun.
"""

import functools
import threading
import time
import uuid
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any

from adabatch.simulators.calls.task import Task
from adabatch.simulators.pools.base import Outcome
from adabatch.simulators.pools.executors import DASK_DEATH, ExecutorPool
from adabatch.simulators.pools.transport import Portable, Remote, received

_RECOUNT_SECONDS = 1.0
_FETCH_SECONDS = 10
_TIMEOUT_SETTING = "distributed.scheduler.no-workers-timeout"
# Long enough for a nanny to restart its worker.
_DEFAULT_TIMEOUT = "30s"

_fetching = threading.Lock()


def simulate(store: str, attempt: str, task: Task) -> Any:
    """Run a task on a worker. Dask's dashboard shows this function's name."""
    # Dask moves a dead worker's task to another, up to `allowed-failures` times, and it would kill each.
    if _on_scheduler("get_metadata", keys=[store, "begun", attempt], default=False):
        return DASK_DEATH
    with _fetching:
        simulator = _fetch(store)
    _on_scheduler("set_metadata", keys=[store, "begun", attempt], value=True)
    return simulator(task)


@functools.lru_cache(maxsize=4)
def _fetch(store: str) -> Remote:
    return Remote(_on_scheduler("get_metadata", keys=[store, "simulator"]))


def _on_scheduler(operation: str, **arguments: Any) -> Any:
    """Use the worker's own connection: `get_client` would start a client in every worker."""
    from distributed import get_worker
    from distributed.utils import sync

    worker = get_worker()
    return sync(worker.loop, getattr(worker.scheduler, operation), **arguments)


class DaskPool(ExecutorPool):
    """A `Pool` on the user's Dask client."""

    def __init__(self, simulator: Portable, client: Any) -> None:
        super().__init__(simulator, client)
        self._payload = simulator.payload()
        self._store: str | None = None
        self._had_workers = False
        self._empty_since: float | None = None
        self._count_threads()

    def size(self) -> int:
        return self._threads

    def capacity(self) -> int:
        # An adaptive cluster grows only if it sees a backlog.
        return max(2 * self._threads, 256)

    def collect(self, timeout: float) -> list[tuple[Task, Outcome]]:
        ended = super().collect(timeout)
        if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            # A closed client ends its futures, and is reported through them.
            with suppress(Exception):
                self._count_threads()
            if self._deserted():
                ended += [(task, _no_workers()) for task in self._drop(list(self._tasks))]
        return ended

    def cancel(self) -> None:
        # Dask would discard a running task too, and does not say which run. By priority, the oldest do.
        self._drop([future for future in self._tasks if not future.done()][self._threads :])

    def close(self) -> None:
        self._drop(list(self._tasks))
        self._empty_since = None
        store, self._store = self._store, None
        if store is not None and self._executor.status == "running":
            with suppress(OSError, RuntimeError):
                self._executor.set_metadata(store, {})

    def _drop(self, futures: list[Any]) -> list[Task]:
        if futures and self._executor.status == "running":
            self._executor.cancel(futures)
        return [self._tasks.pop(future) for future in futures]

    def _submit(self, task: Task) -> Any:
        if self._executor.status in ("closing", "closed"):
            raise RuntimeError("the client is closed")
        if self._store is None:
            self._store = f"adabatch-{uuid.uuid4().hex}"
            self._executor.set_metadata(self._store, {"simulator": self._payload})
        # A pure task would be answered from the cache, with its old error if it is a rerun.
        return self._executor.submit(
            simulate, self._store, uuid.uuid4().hex, task, pure=False, priority=-int(task.ids[0])
        )

    def _outcomes(self, futures: list[Any]) -> dict[Any, Outcome]:
        outcomes = super()._outcomes(
            [future for future in futures if future.status in ("error", "cancelled")]
        )
        rest = [future for future in futures if future not in outcomes]
        # Results lie on the workers. One request for each would cap the rate of calls, and one without a
        # timeout would never return if the last worker died with its results.
        gather = functools.partial(self._executor.gather, rest, asynchronous=True)
        try:
            results = self._executor.sync(gather, callback_timeout=_FETCH_SECONDS) if rest else []
        except Exception as error:
            if not isinstance(error, TimeoutError) and all(future.status == "finished" for future in rest):
                return outcomes | dict.fromkeys(rest, error)
            for future in rest:
                future.add_done_callback(self._ended.put)
            return outcomes
        return outcomes | dict(zip(rest, map(received, results), strict=True))

    def _count_threads(self) -> None:
        self._counted_at = time.monotonic()
        self._threads: int = sum(self._executor.nthreads().values())
        self._had_workers |= self._threads > 0
        # A job in a queue may take hours to become a worker, and so may a new cluster's first.
        if self._threads or not self._had_workers or getattr(self._executor.cluster, "requested", None):
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = self._counted_at

    def _deserted(self) -> bool:
        """Whether the cluster had workers, and has long been without any or the prospect of any."""
        import dask

        timeout = dask.utils.parse_timedelta(dask.config.get(_TIMEOUT_SETTING, None) or _DEFAULT_TIMEOUT)
        return self._empty_since is not None and self._counted_at > self._empty_since + timeout


def _no_workers() -> BrokenExecutor:
    return BrokenExecutor(
        "The Dask cluster given as workers has no worker left. Finished calls were recorded. Start workers "
        f"with a nanny, which replaces dead ones, or set Dask's {_TIMEOUT_SETTING} to wait longer."
    )
