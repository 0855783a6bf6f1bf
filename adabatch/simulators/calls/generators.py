"""Finding a random generator that a simulator keeps for itself."""

import random
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_DEPTH, _MOST_PARTS = 4, 100


def holds_generator(value: Any, depth: int = _DEPTH) -> bool:
    """The global ones do not count, as those are seeded for each call."""
    kinds = (np.random.Generator, np.random.RandomState, random.Random)
    if isinstance(value, (*kinds, getattr(sys.modules.get("torch"), "Generator", random.Random))):
        return value is not np.random.mtrand._rand and not isinstance(value, random.SystemRandom)  # noqa: SLF001
    return depth > 0 and any(holds_generator(part, depth - 1) for part in islice(_parts(value), _MOST_PARTS))


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, FunctionType):
        yield from (value.__globals__.get(name) for name in value.__code__.co_names)
        yield from value.__defaults__ or ()
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # An empty cell.
                yield cell.cell_contents
    elif isinstance(value, MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, dict | list | tuple):
        yield from value.values() if isinstance(value, dict) else value
    elif not isinstance(value, ModuleType | type):
        yield from getattr(value, "__dict__", {}).values()
