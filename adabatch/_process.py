"""What a command may do to its own process, but the library may not do to a user's."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_NEW_OBJECTS = 200_000


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """torch loads a million objects that last. To search them for garbage takes much of a short run."""
    usual = gc.get_threshold()
    gc.set_threshold(_NEW_OBJECTS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
