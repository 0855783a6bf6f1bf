"""The global generators that a simulator may draw from."""

import functools
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from adabatch._imports import after_import

# NumPy and torch run the same Mersenne Twister, so equal seeds would correlate their draws.
_TORCH_OFFSET = 2**31

_latest = 0
_latest_in_torch: int | None = None


def seed_globals(seed: int) -> None:
    """Seed Python's and NumPy's global generators, and torch's if it is imported."""
    global _latest
    _latest = seed
    random.seed(seed)
    np.random.seed(seed)
    _seed_torch(seed)


def _seed_torch(seed: int) -> None:
    global _latest_in_torch
    torch = sys.modules.get("torch")
    # Another thread may be halfway through the import.
    if torch is not None and hasattr(torch, "default_generator") and hasattr(torch, "cuda"):
        undisturbed = torch.default_generator.initial_seed() == _latest_in_torch
        _latest_in_torch = seed + _TORCH_OFFSET
        # `torch.manual_seed` takes longer than many a call.
        torch.default_generator.manual_seed(_latest_in_torch)
        # A simulator may use any GPU, whichever device the model is on.
        if not _has_gpu(torch.cuda):
            return
        if torch.cuda.is_initialized() or not hasattr(torch.cuda, "_lazy_call"):
            torch.cuda.manual_seed_all(_latest_in_torch)
        elif not undisturbed:
            # Until CUDA starts, torch keeps one request to seed it, and is slow to take another. Ours serves
            # whichever call starts it, unless someone else has seeded torch since.
            torch.cuda._lazy_call(functools.partial(_seed_gpus_as_cpu, torch), seed_all=True)  # noqa: SLF001


def _seed_gpus_as_cpu(torch: Any) -> None:
    for generator in torch.cuda.default_generators:
        generator.manual_seed(torch.default_generator.initial_seed())


@functools.cache
def _has_gpu(cuda: Any) -> bool:
    # Unlike `is_available`, this leaves CUDA usable in a fork.
    return cuda.device_count() > 0


@contextmanager
def preserved_globals() -> Iterator[None]:
    """Put back the states that `seed_globals` overwrites."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            if torch.cuda.is_initialized():
                stack.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
            elif _has_gpu(torch.cuda):
                # Reading the state would start CUDA. Unused, it is the seed that `torch.manual_seed` gave.
                stack.callback(torch.cuda.manual_seed_all, torch.initial_seed())
        yield


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """So that code which draws from the global generators repeats, and leaves them as they were."""
    with preserved_globals():
        seed_globals(seed)
        yield


def _seed_torch_as_last() -> None:
    _seed_torch(_latest)


def seed_torch_on_import() -> None:
    """Cover a simulator that first imports torch inside a call, as happens in a fresh worker."""
    if "torch" not in sys.modules:
        after_import("torch", _seed_torch_as_last)
