"""A batch to outputs: in process, in a pool, on Dask, or by a command.

Workers import this package, so nothing in it may import torch.
"""

from adabatch.simulators.calls.task import SimulatorError
from adabatch.simulators.command import Command

__all__ = ["Command", "SimulatorError"]
