"""Process groups that end with this process, however it ends."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

from adabatch.simulators.pools import kill

# A process killed by SIGKILL cleans up nothing, so a second one holds the list. It also polls its
# parent's id, as a fork of the parent would keep the pipe open.
_WATCHDOG = """
import os, select, signal, sys
groups, rest = set(), b""
while True:
    if select.select([0], [], [], 0.5)[0]:
        if not (data := os.read(0, 4096)):
            break
        *lines, rest = (rest + data).split(b"\\n")
        for pid in map(int, lines):
            groups.add(pid) if pid > 0 else groups.discard(-pid)
    elif os.getppid() != int(sys.argv[1]):
        break
try:
    import runpy
    sys.path[:] = sys.argv[3:]
    runpy.run_path(sys.argv[2])["end_trees"](groups)
except Exception:
    for pid in groups:
        try:
            os.killpg(pid, signal.SIGKILL)
        except OSError:
            pass
"""


class ProcessGroups:
    """A thread-safe set of process groups, ended on `close` or when this process dies."""

    def __init__(self) -> None:
        self._leaders: set[int] = set()
        self._lock = threading.Lock()
        self._closed = False
        self._watchdog = None
        if sys.platform != "win32":
            self._watchdog = subprocess.Popen(
                [
                    sys.executable,
                    "-I",
                    "-S",
                    "-c",
                    _WATCHDOG,
                    str(os.getpid()),
                    kill.__file__,
                    *map(str, sys.path),
                ],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,
            )

    def add(self, pid: int) -> None:
        """Watch the group that `pid` leads. After `close`, end it at once."""
        with self._lock:
            if not self._closed:
                self._leaders.add(pid)
                self._tell_watchdog(pid)
                return
        kill.end_trees([pid])

    def end(self, *pids: int) -> None:
        """End watched leaders and all that they started, and forget them."""
        with self._lock:
            leaders = self._leaders.intersection(pids)
        kill.end_trees(leaders)
        for pid in leaders:
            self.release(pid)

    def release(self, pid: int) -> None:
        """Kill what a leader that has exited left in its group, and forget it."""
        with self._lock:
            if pid in self._leaders:
                kill.kill_group(pid)
                self._leaders.remove(pid)
                self._tell_watchdog(-pid)

    def close(self) -> None:
        """End every group, and the watchdog."""
        with self._lock:
            self._closed = True
            leaders, self._leaders = self._leaders, set()
        try:
            kill.end_trees(leaders)
        finally:
            with self._lock:
                if self._watchdog is not None:
                    with self._watchdog:
                        self._watchdog.kill()
                    self._watchdog = None

    def _tell_watchdog(self, number: int) -> None:
        if self._watchdog is not None and self._watchdog.stdin is not None:
            with suppress(BrokenPipeError):
                self._watchdog.stdin.write(b"%d\n" % number)


def describe_exit(code: int) -> str:
    """How a process ended, from a return code that is negative for a signal."""
    if code >= 0:
        return f"exited with status {code}"
    try:
        return f"was killed by {signal.Signals(-code).name}"
    except ValueError:
        return f"was killed by signal {-code}"
