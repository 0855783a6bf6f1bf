"""The life of a worker process in our own pool."""

import ctypes
import faulthandler
import gc
import os
import signal
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

import numpy.random  # noqa: F401  (NumPy loads it lazily, so each fork would otherwise import it.)

import adabatch.simulators.calls.function  # noqa: F401  (Likewise, when it unpickles the simulator.)
from adabatch.simulators.pools.base import Died
from adabatch.simulators.pools.groups import describe_exit
from adabatch.simulators.pools.kill import kill_group
from adabatch.simulators.pools.transport import load

# macOS's system libraries do not survive a fork, and Windows has none.
FORKS = sys.platform == "linux"


def start(connections: list[Connection]) -> None:
    """Serve each connection from a process of its own: this one, or with `FORKS` a fork of it.

    Forks share one start of Python and NumPy. The simulator is loaded after the fork, so workers
    share none of the threads, files or generators that its modules create.
    """
    if not FORKS:
        _serve(*connections)
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A collection would copy every shared page into every fork.
    gc.freeze()
    children = {}
    for connection in connections:
        if pid := os.fork():
            children[pid] = connection
            continue
        for other in connections:
            if other is not connection:
                other.close()
        _serve(connection)
        return
    while children:
        pid, status = os.wait()
        kill_group(pid)
        with suppress(OSError), children.pop(pid) as connection:
            connection.send(Died(f"its worker {describe_exit(os.waitstatus_to_exitcode(status))}"))


def _detach(connection: Connection) -> None:
    """Keep Ctrl-C, which is for the runner, from this process and the simulator's children."""
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, True)
    else:
        # The session also tells which processes to end with this one.
        os.setsid()
        # A child that held the pipe open would hide this process's death.
        os.set_inheritable(connection.fileno(), False)
    signal.signal(signal.SIGINT, lambda *_: None)


def _serve(connection: Connection) -> None:
    """Send the process id, receive the simulator, then answer tasks until the pipe closes."""
    _detach(connection)
    with suppress(RuntimeError, ValueError):
        faulthandler.enable()
    with suppress(EOFError, ConnectionError):
        connection.send(os.getpid())
        evaluate = load(connection.recv_bytes())
        while True:
            outcome = evaluate(connection.recv())
            if sys.stdout is not None:
                sys.stdout.flush()
            connection.send(outcome)
