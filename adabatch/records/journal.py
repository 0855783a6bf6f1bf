"""The append-only file of a study: JSON lines, each with a checksum that chains to the one before."""

import contextlib
import errno
import json
import os
import sys
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

if sys.platform != "win32":
    import fcntl

FORMAT_VERSION = 1
_OPENING = b'{"format":"adabatch-journal",'
_CHECK = b',"check":"%08x"}'
_CHECK_SIZE = len(_CHECK % 0)
_SYNC_SECONDS = 0.5


class JournalError(ValueError):
    """A journal is damaged, too new, of another study, or being written by someone else."""


class Journal:
    """Reads a journal, and appends to it. Nothing on disk changes until a record is appended."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal must be a path, not {path!r}.")
        self.path = Path(path).expanduser().absolute()
        self._file: BinaryIO | None = None
        self._check = 0
        self._end = 0  # of the last whole record
        self._size = 0  # of the file when last seen
        self._unterminated = False
        self._synced = 0.0
        self._timer: threading.Timer | None = None
        self._syncing = threading.Lock()

    def read(self) -> Iterator[dict[str, Any]]:
        """The header, then each record. A torn last line is left out."""
        with self.path.open("rb") as file:
            for number, line in enumerate(file, start=1):
                self._size += len(line)
                text, whole = line.rstrip(b"\r\n"), line.endswith(b"\n")
                if whole and not text.strip() and self._end:
                    self._end = self._size
                    continue
                if number == 1:
                    text = text.removeprefix(b"\xef\xbb\xbf")
                    self._check_header(text, whole)
                check = zlib.crc32(text[:-_CHECK_SIZE], self._check)
                if text[-_CHECK_SIZE:] != _CHECK % check:
                    if not whole and b"\r" not in text:
                        return
                    raise JournalError(
                        f"{self.path} is damaged at line {number}: it fails its checksum, so it was changed "
                        "or a line before it is missing. Restore a copy, or keep only the lines before it."
                    )
                self._check, self._end, self._unterminated = check, self._size, not whole
                yield json.loads(text)

    def _check_header(self, text: bytes, whole: bool) -> None:
        try:
            header = json.loads(text)
            ours = header["format"] == "adabatch-journal"
        except (ValueError, TypeError, KeyError):
            if text.startswith(_OPENING) or (not whole and _OPENING.startswith(text)):
                return
            ours = False
        if not ours:
            raise JournalError(f"{self.path} is not an adabatch journal, or its first line is damaged.")
        if isinstance(version := header.get("format_version"), int) and version > FORMAT_VERSION:
            raise JournalError(
                f"{self.path} has format version {version}, newer than the {FORMAT_VERSION} that this "
                "release reads. Upgrade adabatch."
            )

    def claim(self) -> BinaryIO:
        """Become the only writer, or raise.

        A POSIX lock keeps other processes out, dies with this one and is not inherited by workers. It
        does not bind this process, nor exist on Windows, so the file's size is checked as well.
        """
        if self._file is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("ab", buffering=0)
        if sys.platform != "win32":
            try:
                fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # Any other error is from a file system without locks, as some clusters have.
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    self.close()
                    raise JournalError(
                        f"{self.path} is in use: another process is writing to it. Wait for it, or stop it."
                    ) from None
        if os.fstat(self._file.fileno()).st_size != self._size:
            self.close()
            raise JournalError(f"{self.path} was changed by another writer since it was read. Load it again.")
        return self._file

    def begin(self, header: dict[str, Any]) -> None:
        self.append({"format": "adabatch-journal", "format_version": FORMAT_VERSION, **header})

    def append(self, record: dict[str, Any]) -> None:
        """Write one record, whole or not at all."""
        body = json.dumps(record, separators=(",", ":"), allow_nan=False).encode()[:-1]
        check = zlib.crc32(body, self._check)
        line = b"\n" * self._unterminated + body + _CHECK % check + b"\n"
        file = self.claim()
        try:
            if self._size > self._end:
                file.truncate(self._end)
            unwritten = memoryview(line)
            while unwritten:
                unwritten = unwritten[file.write(unwritten) :]
        except BaseException as error:
            with contextlib.suppress(OSError):
                file.truncate(self._end)
            self._size = os.fstat(file.fileno()).st_size
            if isinstance(error, OSError):
                cause = f"{error.strerror}. All that was saved is intact; make room and resume"
                raise OSError(error.errno, cause, str(self.path)) from error
            raise
        self._size = self._end = self._end + len(line)
        self._check, self._unterminated = check, False
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            self._sync()
        elif self._timer is None:
            # The next record may be hours away, so a timer syncs this one.
            self._timer = timer = threading.Timer(_SYNC_SECONDS, self._sync)
            timer.daemon = True
            timer.start()

    def _sync(self) -> None:
        with self._syncing:
            self._timer, self._synced = None, time.monotonic()
            if self._file is not None:
                os.fsync(self._file.fileno())

    def close(self) -> None:
        """Sync, and let other processes write. A later append claims the file again."""
        if (timer := self._timer) is not None:
            timer.cancel()
        self._sync()
        with self._syncing:
            if self._file is not None:
                self._file.close()
                self._file = None

    def __del__(self) -> None:
        if getattr(self, "_file", None) is not None:
            self.close()
