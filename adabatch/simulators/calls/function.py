"""Calling a Python simulator."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from adabatch._secrets import masked
from adabatch.simulators.calls import modules
from adabatch.simulators.calls.generators import holds_generator
from adabatch.simulators.calls.inputs import Inputs
from adabatch.simulators.calls.returns import read
from adabatch.simulators.calls.seeding import seed_globals
from adabatch.simulators.calls.signature import POINT, convention
from adabatch.simulators.calls.task import Outputs, Task, join

_MAX_CAUSE_CHARACTERS = 2000


class Function:
    """A callable or a `torch.nn.Module`, as a function from a task to its outputs."""

    def __init__(
        self,
        simulate: Any,
        inputs: Inputs,
        vectorized: bool,
        catch: tuple[type[BaseException], ...],
        device: str,
    ) -> None:
        self._is_module = modules.is_module(simulate)
        self._simulate = modules.on_device(simulate, device) if self._is_module else simulate
        self._convention = convention(self._simulate.forward if self._is_module else simulate, inputs)
        self.doubt = self._convention.doubt
        self._inputs = inputs
        self._catch = catch
        self._device = device
        self.vectorized = vectorized or self._is_module

    @property
    def draws_on_its_own(self) -> bool:
        """Whether it takes no `rng` but keeps a generator, of which every process would get a copy."""
        return "rng" not in self._convention and holds_generator(self._simulate)

    def supervised(self) -> AbstractContextManager[None]:
        """On leaving, a module is as it was found."""
        return modules.preserved_buffers(self._simulate) if self._is_module else nullcontext()

    def __call__(self, task: Task) -> Outputs:
        seed = int(task.seeds[0])
        seed_globals(seed)
        arguments = self._arguments(task, seed)
        try:
            with sys.modules["torch"].no_grad() if self._is_module else nullcontext():
                returned = self._convention.call(self._simulate, arguments)
        except self._catch as error:
            if len(task) == 1:
                return task.failed(masked(f"{type(error).__name__}: {error}")[:_MAX_CAUSE_CHARACTERS])
        else:
            return read(task, returned, self.vectorized)
        # Bisection finds the rows that raise, and keeps the others.
        return join([self(task[: len(task) // 2]), self(task[len(task) // 2 :])])

    def _arguments(self, task: Task, seed: int) -> dict[str, Any]:
        arguments: dict[str, Any]
        if POINT in self._convention:
            arguments = {POINT: (task.rows if self.vectorized else task.rows[0]).copy()}
        elif self.vectorized:
            arguments = self._inputs.columns(task.rows)
        else:
            arguments = self._inputs.values(task.rows[0])
        if self._is_module:
            arguments = {k: modules.as_input(v, self._simulate, self._device) for k, v in arguments.items()}
        return {"rng": np.random.default_rng(seed), **arguments} if "rng" in self._convention else arguments
