"""How many tasks a stream plans ahead: enough to keep the workers busy, and no more, as plans go stale."""

import math
import time
from collections import deque

# A lone worker waits while calls are planned, so it gets work for this many times the planning.
_WORK_PER_PAUSE = 9


class Pace:
    """The seconds for which a task holds a worker, lately.

    Running tasks count too. Short ones end first, so the finished alone would overstate the rate.
    """

    def __init__(self) -> None:
        self.tasks = 0
        self.seconds: float | None = None
        self._held = 0.0
        self._ended = 0.0
        self._latest = time.perf_counter()

    def update(self, running: int, ended: int) -> None:
        """Since the last update, `running` workers were held and `ended` tasks ended."""
        now = time.perf_counter()
        self._held += running * (now - self._latest)
        self._latest = now
        self._ended += ended
        self.tasks += ended
        if self._ended > 4 * running + 32:
            self._held, self._ended = self._held / 2, self._ended / 2
        if self._ended and self._held:
            self.seconds = self._held / self._ended


class Backlog:
    """Sizes each request from the workers' pace and the recent pauses to record and plan."""

    def __init__(self, pace: Pace) -> None:
        self._pace = pace
        self._pauses: deque[float] = deque([0.0], maxlen=8)

    def paused(self, seconds: float) -> None:
        self._pauses.append(seconds)

    def wanted(self, workers: int, unfinished: int) -> int:
        """Tasks to ask for now, if the workers go on with the `unfinished` ones meanwhile."""
        if self._pace.seconds is None:
            used, reserve = 0.0, math.ceil(workers / 2)
        else:
            used = self._ending_within(max(self._pauses), workers)
            # Tasks end about as a Poisson process does, so this lasts through all but 2% of the pauses.
            reserve = max(1, math.ceil(used + 2 * math.sqrt(used)))
        short = workers + reserve - unfinished
        # The answer comes a pause from now, and must leave the reserve whole.
        return short + math.floor(used) if short > 0 else 0

    def wanted_in_turn(self) -> int:
        """Tasks to ask for now, if the thread that asks is also the only worker."""
        return max(1, math.floor(self._ending_within(_WORK_PER_PAUSE * max(self._pauses), 1)))

    def _ending_within(self, seconds: float, workers: int) -> float:
        if self._pace.seconds is None:
            return 0.0
        # A fast simulator would otherwise have most of its budget planned on next to no data.
        return min(workers * seconds / self._pace.seconds, max(2 * workers, self._pace.tasks / 8))
