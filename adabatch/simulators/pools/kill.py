"""Ending a process with everything that it started.

The watchdog runs this file by its path, so it imports nothing from the package.
"""

import os
import signal
import sys
import time
from collections.abc import Collection, Iterable
from contextlib import suppress

import psutil

# How long a program has to clean up, as `mpirun` must to stop its ranks on other hosts.
GRACE_SECONDS = 2.0


def kill_group(leader: int) -> None:
    """Kill at once what is left of a process group. Windows has none."""
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def end_trees(leaders: Collection[int]) -> None:
    """Send SIGTERM to these leaders of sessions and all that they started, and after a grace, SIGKILL."""
    if not leaders:
        return
    processes = _with_descendants(_members(leaders))
    try:
        for process in processes:
            with suppress(psutil.Error):
                process.terminate()
        deadline = time.monotonic() + GRACE_SECONDS
        # `psutil.wait_procs` would reap our children, whose exit status others wait for.
        while any(map(_alive, processes)) and time.monotonic() < deadline:
            time.sleep(0.01)
    finally:
        for process in _with_descendants([*processes, *_members(leaders)]):
            with suppress(psutil.Error):
                process.kill()
        for leader in leaders:
            kill_group(leader)


def _members(leaders: Collection[int]) -> list[psutil.Process]:
    """The processes in these sessions, which an orphan stays in. Windows knows only the leaders."""
    members = []
    for pid in leaders if sys.platform == "win32" else psutil.pids():
        with suppress(OSError, psutil.Error):
            if sys.platform == "win32" or os.getsid(pid) in leaders:
                members.append(psutil.Process(pid))
    return members


def _with_descendants(processes: Iterable[psutil.Process]) -> set[psutil.Process]:
    found: set[psutil.Process] = set()
    for process in processes:
        if process not in found and _alive(process):
            with suppress(psutil.Error):
                found |= {process, *process.children(recursive=True)}
    return found


def _alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
