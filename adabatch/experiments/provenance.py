"""What a run records of the software and the device that it ran on."""

import platform
from functools import cache
from typing import Any

import botorch
import gpytorch
import numpy as np
import scipy
import torch

import adabatch
from adabatch._device import parse_device


@cache
def provenance(device: str) -> dict[str, Any]:
    versions = {
        module.__name__: str(module.__version__) for module in (adabatch, torch, gpytorch, botorch, np, scipy)
    }
    where = parse_device(device)
    name = torch.cuda.get_device_name(where) if where.type == "cuda" else f"{platform.machine()} CPU"
    return {"versions": versions | {"python": platform.python_version()}, "device_name": name}
