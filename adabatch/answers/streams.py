"""Each answer has random numbers of its own, so the order in which they are asked for changes none."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    THRESHOLD, POINTS, VOLUMES, CONSERVATIVE, CROSSINGS, IMPORTANCE = range(1, 7)
    SKETCH, PICK, RANGES, NODES, CELLS = range(7, 12)


Streams = Callable[[Stream], np.random.Generator]
