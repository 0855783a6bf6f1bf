"""The global generators that a simulator may draw from."""

import importlib.util
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

# NumPy and torch run the same Mersenne Twister, so equal seeds would correlate their draws.
_TORCH_OFFSET = 2**31

_latest = (0, "cpu")


def seed_globals(seed: int, device: str) -> None:
    """Seed Python's and NumPy's global generators, and torch's if it is imported."""
    global _latest
    _latest = seed, device
    random.seed(seed)
    np.random.seed(seed)
    _seed_torch(seed, device)


def _seed_torch(seed: int, device: str) -> None:
    torch = sys.modules.get("torch")
    # Another thread may be halfway through the import.
    if torch is not None and hasattr(torch, "default_generator"):
        torch.default_generator.manual_seed(seed + _TORCH_OFFSET)
        if device.startswith("cuda"):
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed + _TORCH_OFFSET)


@contextmanager
def preserved_globals(device: str) -> Iterator[None]:
    """Put back the states that `seed_globals` overwrites."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            if device.startswith("cuda"):
                stack.callback(torch.cuda.set_rng_state, torch.cuda.get_rng_state(device), device)
        yield


class _TorchFinder:
    """An import hook that seeds torch as soon as it has loaded."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name != "torch":
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_seed(module: ModuleType) -> None:
                execute(module)
                _seed_torch(*_latest)

            spec.loader.exec_module = execute_and_seed
        return spec


def seed_torch_on_import() -> None:
    """Cover a simulator that first imports torch inside a call, as happens in a fresh worker."""
    if "torch" not in sys.modules and not any(isinstance(hook, _TorchFinder) for hook in sys.meta_path):
        sys.meta_path.insert(0, _TorchFinder())
