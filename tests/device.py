"""A simulated GPU. Its tensors live on the CPU, but obey the rules of `"cuda"`, and their use is counted."""

import contextlib
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _device
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)
# The host must wait for these: they read a value, or their shape or their error depends on one.
_WAITS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose", "nonzero"}
_WAITS |= {"unique", "masked_select", "linalg_cholesky", "linalg_solve", "linalg_eigh", "linalg_eigvalsh"}
_WAITS |= {"cholesky_inverse", "linalg_svd", "linalg_inv", "bincount", "repeat_interleave"}
_INDEXING = {"__getitem__", "__setitem__"}
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as"}
_COPIES = {"as_tensor", "tensor", "new_tensor"}


class DeviceError(RuntimeError):
    """What CUDA would refuse."""


def _tensors(value):
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, torch.Tensor)]


def _on_device(tensor):
    return hasattr(tensor.untyped_storage(), "simulated")


def _placed(result):
    for tensor in _tensors(result):
        tensor.untyped_storage().simulated = True
    return result


class SimulatedDevice(TorchFunctionMode):
    """Tags the storage of each tensor that is made on, or from tensors on, the device.

    Attributes:
        operations: Those that gave a tensor on the device.
        waits: Reads of its values by the host.
    """

    operations = waits = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__" and func.__self__ is torch.Tensor.device:
            return CUDA if _on_device(args[0]) else func(*args)
        if name in ("to", "cpu", "cuda"):
            return self._move(name, *args, **kwargs)
        tensors = _tensors((args, kwargs))
        there = any(map(_on_device, tensors))
        if func in _device._device_constructors() and kwargs.get("device") is None:
            kwargs["device"] = _device.CURRENT_DEVICE or (CUDA if there else "cpu")
        if kwargs.get("device") is not None:
            wanted = torch.device(kwargs["device"]).type == "cuda"
            result = func(*args, **kwargs | {"device": "cpu"})
            if name in _COPIES and wanted != there:
                self.waits += there
                result = result.clone()
            return self._counted(result) if wanted else result
        if not there:
            return func(*args, **kwargs)
        self._check(name, args, tensors)
        result = func(*args, **kwargs)
        return result if name == "copy_" else self._counted(result)

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__"):
            raise DeviceError("A device tensor cannot become an array: copy it to the host first.")
        if name in _INDEXING:
            self.waits += any(index.dtype == torch.bool for index in _tensors(args[1]))
            tensors = [args[0], *_tensors(args[2:])]  # The indices of a device tensor may be anywhere.
        if name not in _MAY_MIX | _COPIES and any(t.ndim and not _on_device(t) for t in tensors):
            raise DeviceError(f"{name} mixes tensors of the host and of the device.")
        self.waits += name in _WAITS

    def _move(self, name, tensor, *args, **kwargs):
        device, dtype = (
            (torch.device(name), None) if name != "to" else torch._C._nn._parse_to(*args, **kwargs)[:2]
        )
        if args and isinstance(args[0], torch.Tensor):
            device = CUDA if _on_device(args[0]) else device
        there = _on_device(tensor)
        wanted = there if device is None else device.type == "cuda"
        self.waits += there and not wanted
        result = tensor.to(dtype or tensor.dtype, copy=wanted != there)
        return self._counted(result) if wanted else result

    def _counted(self, result):
        self.operations += bool(_tensors(result))
        return _placed(result)


@contextlib.contextmanager
def simulated_device():
    """Within this, `device="cuda"` is the simulated device."""
    generator, parse = torch.Generator, torch._C._nn._parse_to

    def parse_to(*args, **kwargs):  # `Module.to` reads a tensor's device with this, out of a mode's sight.
        device, *rest = parse(*args, **kwargs)
        return args[0].device if args and isinstance(args[0], torch.Tensor) else device, *rest

    with (
        mock.patch("torch.cuda.device_count", return_value=1),
        mock.patch("torch.Generator", side_effect=lambda device="cpu": generator()),
        mock.patch("torch._C._nn._parse_to", parse_to),
        SimulatedDevice() as device,
    ):
        yield device
