"""A `torch.nn.Module` as a simulator. Whoever made the module has imported torch."""

import copy
import functools
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from numpy.typing import NDArray


def is_module(simulate: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(simulate, torch.nn.Module)


def on_device(module: Any, device: str) -> Any:
    """The module, or a copy if it has to move: `Module.to` would change the user's object."""
    target = sys.modules["torch"].empty(0, device=device).device
    if all(tensor.device == target for tensor in [*module.parameters(), *module.buffers()]):
        return module
    return copy.deepcopy(module).to(target)


def as_input(array: NDArray[Any], module: Any, device: str) -> Any:
    """The array as the module takes it. Text has no tensor, and stays as it is."""
    if array.dtype.kind not in "biuf":
        return array
    tensor = sys.modules["torch"].from_numpy(array)
    return tensor.to(device, _input_dtype(module) if tensor.is_floating_point() else None)


@contextmanager
def preserved_buffers(module: Any) -> Iterator[None]:
    """Let layers in train mode, such as BatchNorm, update copies of their statistics.

    `module.eval()` would spare them too, but it turns off dropout, which may be the simulator's noise.
    """
    is_lazy = sys.modules["torch"].nn.parameter.is_lazy
    with ExitStack() as stack:
        for layer in module.modules():
            for name, buffer in list(layer.named_buffers(recurse=False)):
                if layer.training and not is_lazy(buffer):
                    stack.callback(setattr, layer, name, buffer)
                    setattr(layer, name, buffer.clone())
        yield


def _input_dtype(module: Any) -> Any:
    """float64, unless the module's weights are narrower: its layers would refuse doubles."""
    torch = sys.modules["torch"]
    dtypes = [t.dtype for t in list(module.parameters()) or module.buffers() if t.is_floating_point()]
    return functools.reduce(torch.promote_types, dtypes) if dtypes else torch.float64
