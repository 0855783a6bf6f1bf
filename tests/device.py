"""A simulated GPU. Its tensors live on the CPU, but obey the rules of `"cuda"`, and their use is counted."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _device
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)
# The host must wait for these: they read a value, or their shape or their error depends on one.
_WAITS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose", "nonzero"}
_WAITS |= {"unique", "masked_select", "linalg_cholesky", "linalg_solve", "linalg_eigh", "linalg_eigvalsh"}
_WAITS |= {"cholesky_inverse", "linalg_svd", "linalg_inv", "bincount", "repeat_interleave", "cholesky_solve"}
# On CUDA their sums run in an order that varies, so a seed would not repeat its result.
_UNREPEATABLE = {"index_add", "index_add_", "scatter_add", "scatter_add_"}
_INDEXING = {"__getitem__", "__setitem__"}
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as"}
_COPIES = {"as_tensor", "tensor", "new_tensor"}


class DeviceError(RuntimeError):
    """CUDA's refusal to mix tensors of the host and of the device."""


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
        waits: Transfers, for which the host must stop: reads of the device's values, and uploads.
        uploads: Those alone.
        unrepeatable: The names of the operations whose results could differ between runs on CUDA.
    """

    operations = waits = uploads = 0

    def __init__(self):
        super().__init__()
        self.unrepeatable = set()

    def _transfer(self, up):
        self.waits += 1
        self.uploads += up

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
            if name in _COPIES and wanted != any(map(_on_device, _tensors(args[name == "new_tensor" :]))):
                self._transfer(up=wanted)
                result = result.clone()
            return self._counted(result) if wanted else result
        if not there:
            return func(*args, **kwargs)
        self._check(name, args, tensors)
        result = func(*args, **kwargs)
        return result if name == "copy_" else self._counted(result)

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("A device tensor cannot become an array: copy it to the host first.")
        if name == "new_tensor" or (name == "copy_" and _on_device(args[0]) != _on_device(args[1])):
            self._transfer(up=_on_device(args[0]))
        if name in _UNREPEATABLE and args[2].numel() > len(args[2].unique()):
            self.unrepeatable.add(name)
        if name == "cumsum" and args[0].is_floating_point() and args[0].numel() == args[0].shape[args[1]]:
            self.unrepeatable.add(name)
        if name in _INDEXING:
            self.waits += any(index.dtype == torch.bool for index in _tensors(args[1]))
            for index in args[1] if isinstance(args[1], tuple) else args[1:2]:
                on_host = torch.is_tensor(index) and index.ndim and not _on_device(index)
                if on_host or isinstance(index, list | np.ndarray):
                    self._transfer(up=True)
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
        if there != wanted:
            self._transfer(up=wanted)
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
        given = args[0] if args else kwargs.get("device")
        if isinstance(given, torch.Tensor):
            return given.device, *rest
        return torch.device(given) if isinstance(given, str | torch.device) else device, *rest

    with (
        mock.patch("torch.cuda.device_count", return_value=1),
        mock.patch("torch.cuda.get_device_properties", return_value=SimpleNamespace(total_memory=80 * 2**30)),
        mock.patch("torch.Generator", side_effect=lambda device="cpu": generator()),
        mock.patch("torch._C._nn._parse_to", parse_to),
        SimulatedDevice() as device,
    ):
        yield device
