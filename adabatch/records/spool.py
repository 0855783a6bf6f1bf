"""A list that only grows, and moves to a temporary file once it is large."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Any, Generic, TypeVar

Item = TypeVar("Item")

# In the units of `append`'s sizes.
_MOST_HELD = 2**21


class Spool(Generic[Item]):
    """Only this process ever reads what it pickles: the file has no name, and goes with the object."""

    def __init__(self) -> None:
        self._held: list[tuple[Item, int]] = []
        self._size = 0
        self._file: IO[bytes] | None = None
        self._offsets: list[int] = []

    def append(self, item: Item, size: int) -> None:
        self._held.append((item, size))
        self._size += size
        if self._size > _MOST_HELD:
            self._spill()

    def _spill(self) -> None:
        self._size = 0
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, os.SEEK_END)
            pickle.dump(self._held, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError:
            return  # Without room on the disk they stay in memory, and are tried again later.
        self._offsets.append(offset)
        self._held = []

    def _sized(self) -> Iterator[tuple[Item, int]]:
        for offset in self._offsets:
            assert self._file is not None
            self._file.seek(offset)
            yield from pickle.load(self._file)
        yield from self._held

    def __iter__(self) -> Iterator[Item]:
        return (item for item, _ in self._sized())

    def __getstate__(self) -> dict[str, Any]:
        return {"_held": list(self._sized()), "_size": self._size, "_file": None, "_offsets": []}
