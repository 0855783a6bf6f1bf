"""One writer for each journal, across processes."""

import contextlib
import os
import sys
import threading
from pathlib import Path
from typing import BinaryIO

from filelock import lock_descriptor, unlock_descriptor

# A lock on Windows keeps readers out too, so there it is put on a file beside the journal.
_LOCK_BESIDE = sys.platform == "win32"


class _Lock:
    """This process's lock on one journal, which keeps other processes out and dies with this one.

    It belongs to a descriptor of its own, so closing another one, as a reader does, leaves it in place.

    Attributes:
        holders: The ids of the `Journal` objects that share it.

    Raises:
        BlockingIOError: Another process has it.
    """

    def __init__(self, journal: Path) -> None:
        self.holders: set[int] = set()
        self._beside = Path(f"{journal.resolve()}.lock") if _LOCK_BESIDE else None
        self._file: BinaryIO | None = None
        free = True
        # An error is from a file system without locks, as some clusters have.
        with contextlib.suppress(OSError):
            self._file = self._beside.open("ab", buffering=0) if self._beside else journal.open("r+b", 0)
            free = lock_descriptor(self._file.fileno(), blocking=False)
        if not free:
            self.abandon()
            raise BlockingIOError

    def abandon(self) -> None:
        """Close the descriptor without unlocking it, which in a forked child would unlock the parent."""
        if self._file is not None:
            self._file.close()

    def release(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                unlock_descriptor(self._file.fileno())
        self.abandon()
        if self._beside is not None:
            # Windows refuses while another process has the file open, so no one's lock is deleted.
            with contextlib.suppress(OSError):
                self._beside.unlink()


class _Locks:
    """The locks of this process, by each journal's device and inode."""

    def __init__(self) -> None:
        self._locks: dict[tuple[int, int], _Lock] = {}
        self._mutex = threading.RLock()  # The garbage collector may close a journal at any point.
        if sys.platform != "win32":
            os.register_at_fork(
                before=self._mutex.acquire, after_in_parent=self._mutex.release, after_in_child=self._abandon
            )

    def join(self, file: tuple[int, int], path: Path, holder: int) -> None:
        with self._mutex:
            lock = self._locks[file] = self._locks.get(file) or _Lock(path)
            lock.holders.add(holder)

    def take_over(self, file: tuple[int, int], holder: int) -> None:
        """Drop the other holders: once one has written they are stale, and must not keep the lock alive."""
        with self._mutex:
            self._locks[file].holders = {holder}

    def leave(self, file: tuple[int, int], holder: int) -> None:
        with self._mutex:
            if (lock := self._locks.get(file)) is not None and holder in lock.holders:
                lock.holders.remove(holder)
                if not lock.holders:
                    self._locks.pop(file).release()

    def _abandon(self) -> None:
        """A forked worker must not keep the locks alive after its parent."""
        while self._locks:
            self._locks.popitem()[1].abandon()
        self._mutex.release()


LOCKS = _Locks()
