"""An array that is added to at a steady cost, and moves to a temporary file once it is large."""

import contextlib
import tempfile
from typing import Any

import numpy as np

_MOST_BYTES_HELD = 2**26


class Growing:
    """
    Attributes:
        array: The entries so far. It is a view, so writing to it changes them.
    """

    def __init__(self, dtype: Any, *shape: int) -> None:
        self.array = self._room = np.empty((0, *shape), dtype)

    def __len__(self) -> int:
        return len(self.array)

    def grow(self, n: int) -> np.ndarray:
        """Add `n` entries, and return them to be filled in."""
        start = len(self.array)
        if start + n > len(self._room):
            self._room = _allocate((max(start + n, 2 * start, 64), *self._room.shape[1:]), self._room.dtype)
            self._room[:start] = self.array
        self.array = self._room[: start + n]
        return self.array[start:]

    def extend(self, entries: Any) -> None:
        self.grow(len(entries))[:] = entries

    def __getstate__(self) -> dict[str, np.ndarray]:
        return dict.fromkeys(("array", "_room"), np.array(self.array))


def _allocate(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if (size := int(np.prod(shape)) * dtype.itemsize) > _MOST_BYTES_HELD:
        # Without room on the disk they stay in memory. The map outlives the file's handle.
        with contextlib.suppress(OSError), tempfile.TemporaryFile() as file:
            # A sparse file would put off a full disk until the map is written to, which kills the process.
            for start in range(0, size, 2**20):
                file.write(bytes(min(size - start, 2**20)))
            file.flush()
            return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
    return np.empty(shape, dtype)
