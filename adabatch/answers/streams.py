"""Each answer has random numbers of its own, so the order in which they are asked for changes none."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    THRESHOLD, POINTS, VOLUMES, CONSERVATIVE, CROSSINGS, IMPORTANCE, SKETCH, PICK, RANGES, NODES = range(
        1, 11
    )


Streams = Callable[[Stream], np.random.Generator]
