"""The append-only file of a study: JSON lines, each with a checksum that chains to the one before."""

import contextlib
import errno
import json
import math
import os
import sys
import threading
import time
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

from adabatch.records.locks import LOCKS

FORMAT_VERSION = 5
_OPENING = b'{"format":"adabatch-journal",'
_CHECK = b',"check":"%08x"}'
_CHECK_SIZE = len(_CHECK % 0)
_SYNC_SECONDS = 0.5
_DISK_FAULTS = errno.EIO, errno.ENOSPC, errno.EDQUOT


class JournalError(ValueError):
    """A journal is damaged, too new, of another study, or being written by someone else."""


def version_of(record: dict[str, Any]) -> int | None:
    """That of the records which follow, if this is a header or the mark of an upgrade."""
    return record.get("format_version") or record.get("upgraded_to") or record.get("version")


def _flush(descriptor: int) -> None:
    """On macOS, `fsync` leaves the data in the drive's own cache."""
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            # Some file systems, such as network shares, lack the request.
            if error.errno in _DISK_FAULTS:
                raise
    os.fsync(descriptor)


def _sync_folder(folder: Path) -> None:
    """Make a new file's name durable, where the system can."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError:
        return
    try:
        _flush(descriptor)
    except OSError as error:
        if error.errno in _DISK_FAULTS:
            raise
    finally:
        os.close(descriptor)


class Journal:
    """Reads a journal, and appends to it. Nothing on disk changes until a record is appended."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal must be a path, not {path!r}.")
        self.path = Path(path).expanduser().absolute()
        self._file: BinaryIO | None = None
        self._identity = (0, 0)  # the open file's device and inode
        self._check = 0
        self._end = 0  # of the last whole record
        self._size = 0  # of the file when last seen
        self._unterminated = False
        self._synced = -math.inf
        self._unsynced = False
        self._timer: threading.Timer | None = None
        self._syncing = threading.Lock()

    @property
    def is_begun(self) -> bool:
        return self.path.is_file() and self.path.stat().st_size > 0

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
                self._check_version(record := json.loads(text))
                yield record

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
        self._check_version(header)

    def _check_version(self, record: dict[str, Any]) -> None:
        if isinstance(version := version_of(record), int) and version > FORMAT_VERSION:
            raise JournalError(
                f"{self.path} has format version {version}, newer than the {FORMAT_VERSION} that this "
                "release reads. Upgrade adabatch."
            )

    def claim(self) -> BinaryIO:
        """Become the only writer, or raise.

        The lock does not bind this process, nor exist on every file system, so the file's size is
        checked as well.
        """
        if self._file is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("ab", buffering=0)
            status = os.fstat(self._file.fileno())
            self._identity = status.st_dev, status.st_ino
        try:
            LOCKS.join(self._identity, self.path, id(self))
        except BlockingIOError:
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
        line = (b"\n" if self._unterminated else b"") + body + _CHECK % check + b"\n"
        file = self.claim()
        due = time.monotonic() - self._synced > _SYNC_SECONDS
        try:
            if self._size > self._end:
                file.truncate(self._end)
            unwritten = memoryview(line)
            while unwritten:
                unwritten = unwritten[file.write(unwritten) :]
            if due:
                self._sync()
            if not self._end:
                _sync_folder(self.path.parent)
        except BaseException as error:
            with contextlib.suppress(OSError):
                file.truncate(self._end)
                _flush(file.fileno())
            self._size = os.fstat(file.fileno()).st_size
            if isinstance(error, OSError):
                cause = (
                    f"{error.strerror}. All that was saved is intact; make room or mend the disk, and resume"
                )
                raise OSError(error.errno, cause, str(self.path)) from error
            raise
        self._size = self._end = self._end + len(line)
        self._check, self._unterminated = check, False
        LOCKS.take_over(self._identity, id(self))
        if not due:
            self._sync_later()

    def _sync(self) -> None:
        with self._syncing:
            if self._file is not None:
                self._synced = -math.inf  # After a failure, a record is accepted only once it is synced.
                _flush(self._file.fileno())
                self._synced, self._unsynced = time.monotonic(), False

    def _sync_later(self) -> None:
        """The next record may be hours away, so a timer syncs this one."""
        with self._syncing:
            self._unsynced = True
            if self._timer is None:
                self._timer = threading.Timer(_SYNC_SECONDS, self._sync_accepted)
                self._timer.daemon = True
                self._timer.start()

    def _sync_accepted(self) -> None:
        """Sync records that already count. An error would invite telling them twice, so this warns."""
        self._timer = None
        try:
            if self._unsynced:
                self._sync()
        except OSError as error:
            warnings.warn(
                f"{self.path} could not be synced to disk ({error.strerror}). Its last records count, so do "
                "not tell them again, but they may be lost: copy the journal to another disk.",
                RuntimeWarning,
                stacklevel=1,
            )

    def close(self) -> None:
        """Sync, and let other processes write. A later append claims the file again."""
        if (timer := self._timer) is not None:
            timer.cancel()
        try:
            self._sync_accepted()
        finally:
            with self._syncing:
                file, self._file = self._file, None
            if file is not None:
                LOCKS.leave(self._identity, id(self))
                file.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A study with a journal cannot be pickled or copied. Pass the journal's path instead, and call "
            f"Study.load({str(self.path)!r}) where the study is needed."
        )

    def __del__(self) -> None:
        if getattr(self, "_file", None) is not None:
            self.close()
