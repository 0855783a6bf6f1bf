"""What a run records of the software and the device that it ran on."""

import platform
import sys
from functools import cache
from typing import Any

import botorch
import gpytorch
import numpy as np
import scipy
import torch

from adabatch._device import parse_device


def versions() -> dict[str, str]:
    modules = sys.modules[__package__], torch, gpytorch, botorch, np, scipy
    return {module.__name__: str(module.__version__) for module in modules} | {
        "python": platform.python_version()
    }


@cache
def provenance(device: str) -> dict[str, Any]:
    where = parse_device(device)
    name = torch.cuda.get_device_name(where) if where.type == "cuda" else f"{platform.machine()} CPU"
    return {"versions": versions(), "device_name": name}
