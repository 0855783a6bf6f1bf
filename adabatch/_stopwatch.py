"""Wall time and CPU time, taken together."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from adabatch._checks import Array


def _now() -> Array:
    programs = os.times()
    cpu = time.process_time() + programs.children_user + programs.children_system
    return np.array([time.perf_counter(), cpu])


class Stopwatch:
    """It runs from when it is made. CPU time is that of this process and of the programs that it ran."""

    def __init__(self) -> None:
        self._start = _now()

    @property
    def seconds(self) -> float:
        return float((_now() - self._start)[0])

    @property
    def cpu_seconds(self) -> float:
        return float((_now() - self._start)[1])

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = _now()
        try:
            yield
        finally:
            self._start += _now() - before
