"""How long calls take where they run, and how busy that keeps the workers."""

import os
import platform
import threading
import time
from dataclasses import dataclass

from adabatch.simulators.calls.task import Evaluate, Outputs, Task


@dataclass(frozen=True)
class Finished:
    """A task's outputs, the seconds that they took, and the host, process and thread that made them."""

    outputs: Outputs
    seconds: float
    worker: tuple[str, int, int]


def timed(evaluate: Evaluate, task: Task) -> Finished:
    start = time.perf_counter()
    outputs = evaluate(task)
    seconds = time.perf_counter() - start
    return Finished(outputs, seconds, (platform.node(), os.getpid(), threading.get_ident()))


class Usage:
    """The workers' time from the first call to the latest, the gaps between rounds included."""

    def __init__(self) -> None:
        self._busy = 0.0
        self._available = 0.0
        self._latest: float | None = None

    def start(self) -> None:
        if self._latest is None:
            self._latest = time.perf_counter()

    def add(self, seconds: float, workers: int) -> None:
        """Count a task that has finished, and the time that these workers had since the one before."""
        assert self._latest is not None
        now = time.perf_counter()
        self._busy += seconds
        self._available += workers * (now - self._latest)
        self._latest = now

    @property
    def busy_share(self) -> float | None:
        return min(1.0, self._busy / self._available) if self._available else None
