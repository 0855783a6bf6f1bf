"""Choosing a device, and calling a user's function there."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from adabatch.core.tensors import like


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


def called(function: Callable[[Any], Any], points: Tensor) -> Tensor:
    """A user's function of a copy of the points, as a tensor like them."""
    try:
        return like(function(points.clone()), points)
    except (RuntimeError, TypeError, AttributeError):
        # One written with NumPy takes neither gradients nor a GPU's tensors, and may need an array's methods.
        on_host = points.detach().cpu()
    try:
        return like(function(on_host.clone()), points)
    except (TypeError, AttributeError):
        return like(function(on_host.numpy().copy()), points)


def expect_large_arrays() -> None:
    """Make and drop one array, which is never touched.

    glibc hands freed memory back to the system in step with the largest block that it has freed, up to 32 MB.
    Until it has seen one that large, every round must fault its arrays' pages in anew.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
