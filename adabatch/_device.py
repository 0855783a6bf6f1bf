"""Choosing a device, and moving arrays to and from it."""

from typing import Any

import torch
from torch import Tensor

from adabatch._checks import Array

# A CPU is quickest within its cache, and a GPU with few, large operations.
_CPU_CHUNK, _DEVICE_CHUNK = 2**19, 2**23


def parse_device(device: Any) -> torch.device:
    """Read the `device` keyword."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        parsed = torch.device(device)
    except (RuntimeError, TypeError):
        parsed = None
    if parsed is None or parsed.type not in ("cpu", "cuda"):
        raise ValueError(f'device is {device!r}: choose "cpu", "cuda", "cuda:1" and so on, or "auto".')
    if parsed.type == "cuda" and (parsed.index or 0) >= (gpus := torch.cuda.device_count()):
        found = f"only {gpus} CUDA GPU(s)" if gpus else "no CUDA GPU"
        raise ValueError(f'device is "{parsed}", but torch finds {found} here. Use "cpu" or "auto".')
    return parsed


def like(values: Any, reference: Tensor) -> Tensor:
    """`values` as a tensor with the dtype and device of `reference`."""
    return torch.as_tensor(values, dtype=reference.dtype, device=reference.device)


def to_numpy(tensor: Tensor) -> Array:
    return (tensor.detach() if tensor.requires_grad else tensor).cpu().numpy()


def chunk_entries(reference: Tensor) -> int:
    """The most entries of a matrix to work on at once, on that tensor's device."""
    return _CPU_CHUNK if reference.device.type == "cpu" else _DEVICE_CHUNK
