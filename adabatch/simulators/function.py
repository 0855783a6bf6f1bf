"""Calling a Python simulator and checking what it returns."""

import copy
import functools
import inspect
import math
import numbers
import reprlib
import sys
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adabatch.simulators.calls import Outputs, Task
from adabatch.simulators.seeding import seed_globals

_MAX_CAUSE_CHARACTERS = 2000


class Function:
    """A callable or a `torch.nn.Module`, as a function from a task to its outputs."""

    def __init__(
        self,
        simulate: Any,
        vectorized: bool,
        catch: tuple[type[BaseException], ...],
        device: str,
    ) -> None:
        torch = sys.modules.get("torch")
        self._is_module = torch is not None and isinstance(simulate, torch.nn.Module)
        self._simulate = _on_device(simulate, device) if self._is_module else simulate
        self._rng_parameter = _rng_parameter(self._simulate.forward if self._is_module else simulate)
        self._catch = catch
        self._device = device
        self.vectorized = vectorized or self._is_module

    def __call__(self, task: Task) -> Outputs:
        seed = int(task.seeds[0])
        seed_globals(seed, self._device)
        try:
            returned = self._call((task.rows if self.vectorized else task.rows[0]).copy(), seed)
        except self._catch as error:
            if len(task) == 1:
                return task.failed(f"{type(error).__name__}: {error}"[:_MAX_CAUSE_CHARACTERS])
        else:
            return self._outputs(task, returned)
        # Bisection finds the rows that raise, and keeps the others.
        first, second = self(task[: len(task) // 2]), self(task[len(task) // 2 :])
        return Outputs(task.ids, np.concatenate([first.values, second.values]), first.causes | second.causes)

    def _call(self, x: Any, seed: int) -> Any:
        if not self._is_module:
            return self._pass_rng(x, seed)
        torch = sys.modules["torch"]
        with torch.no_grad():
            x = torch.from_numpy(x).to(self._device, _input_dtype(self._simulate))
            return self._pass_rng(x, seed)

    def _pass_rng(self, x: Any, seed: int) -> Any:
        if self._rng_parameter is None:
            return self._simulate(x)
        rng = np.random.default_rng(seed)
        if self._rng_parameter.kind is inspect.Parameter.POSITIONAL_ONLY:
            return self._simulate(x, rng)
        return self._simulate(x, rng=rng)

    def _outputs(self, task: Task, returned: Any) -> Outputs:
        n = len(task)
        if isinstance(returned, float) and not self.vectorized and math.isfinite(returned):
            return Outputs(task.ids, np.array([returned]), {})
        if returned is None:
            return task.failed("the simulator returned None")
        values = _real_array(returned)
        if values is None:
            raise TypeError(f"simulate returned {reprlib.repr(returned)}: {self._expected(task)}.")
        if (values.shape not in ((n,), (n, 1))) if self.vectorized and n > 1 else values.size != 1:
            raise ValueError(f"simulate returned shape {values.shape}: {self._expected(task)}.")
        values = values.reshape(n)
        failed = np.flatnonzero(~np.isfinite(values))
        causes = {int(task.ids[i]): f"the simulator returned {values[i]}" for i in failed}
        values[failed] = np.nan
        return Outputs(task.ids, values, causes)

    def _expected(self, task: Task) -> str:
        if self.vectorized:
            return (
                f"expected real numbers of shape ({len(task)},) or ({len(task)}, 1), "
                f"one for each row of its input of shape {task.rows.shape}"
            )
        return "expected one real number, shape (), for one point (vectorized=True passes many at once)"


def _real_array(returned: Any) -> NDArray[np.float64] | None:
    """A float64 copy with NaN for `None` and masked entries, or `None` if these are not real numbers."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(returned, torch.Tensor):
        return None if returned.is_complex() else returned.detach().cpu().double().numpy().copy()
    if isinstance(returned, list | tuple) and torch is not None:
        returned = [_real_array(item) if isinstance(item, torch.Tensor) else item for item in returned]
    try:
        array = np.asanyarray(returned)
    except ValueError:
        return None
    real = numbers.Real | np.bool_ | Decimal | None
    if array.dtype.kind in "biuf" or (array.dtype == object and all(isinstance(v, real) for v in array.flat)):
        return np.array(np.ma.filled(array.astype(np.float64), np.nan))
    return None


def _rng_parameter(simulate: Callable[..., Any]) -> inspect.Parameter | None:
    """The parameter named `rng`, after checking that nothing but it and the point is needed."""
    if inspect.iscoroutinefunction(simulate):
        raise TypeError("simulate is a coroutine function: wrap it in a function that calls asyncio.run.")
    try:
        signature = inspect.signature(simulate)
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return None
    rng = signature.parameters.get("rng")
    if rng is not None and rng.kind in (rng.VAR_POSITIONAL, rng.VAR_KEYWORD):
        rng = None
    try:
        # A decorator may supply arguments of the function that it wraps.
        outer = inspect.signature(simulate, follow_wrapped=False)
    except ValueError:
        return rng
    try:
        if rng is None:
            outer.bind("x")
        elif rng.kind is rng.POSITIONAL_ONLY:
            outer.bind("x", "rng")
        else:
            outer.bind("x", rng="rng")
    except TypeError as error:
        if hasattr(simulate, "__wrapped__"):
            return outer.parameters.get("rng")
        raise TypeError(
            f"simulate{signature} cannot be called as simulate(x) or simulate(x, rng): {error}. "
            "It gets the whole point as one array; bind other arguments with functools.partial."
        ) from None
    return rng


def _tensors(module: Any) -> list[Any]:
    return [*module.parameters(), *module.buffers()]


def _on_device(module: Any, device: str) -> Any:
    """The module, or a copy if it has to move: `Module.to` would change the user's object."""
    target = sys.modules["torch"].empty(0, device=device).device
    if all(tensor.device == target for tensor in _tensors(module)):
        return module
    return copy.deepcopy(module).to(target)


def _input_dtype(module: Any) -> Any:
    """float64, unless the module's weights are narrower: its layers would refuse doubles."""
    torch = sys.modules["torch"]
    dtypes = [t.dtype for t in list(module.parameters()) or module.buffers() if t.is_floating_point()]
    return functools.reduce(torch.promote_types, dtypes) if dtypes else torch.float64
