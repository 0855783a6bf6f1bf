"""What a GPU would be given to do, counted on a simulated one."""

import time
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from adabatch.bermudan.averages import mean_and_error
from adabatch.core import tensors
from benchmarks import common
from benchmarks.gpu import default, told
from benchmarks.options import priced
from tests.device import simulated_device

LARGE = 10**6
# A guess at what a launch and a wait cost a GPU, in seconds, for the estimate alone.
LAUNCH, WAIT = 1e-5, 3e-5


CASES = {
    "6,000 calls": (default, 6000),
    "30,000 calls": (default, 30_000),
    "300,000 calls": (default, 300_000),
    "9,000 told sites": (told, 9000),
}


class LargeOperations(TorchFunctionMode):
    """Times those that read or give a tensor of over a million numbers."""

    seconds = 0.0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        start = time.perf_counter()
        result = func(*args, **kwargs or {})
        seconds = time.perf_counter() - start
        if seconds > 1e-4 and any(
            torch.is_tensor(part) and part.numel() > LARGE for part in tree_leaves((args, result))
        ):
            self.seconds += seconds
        return result


def counts(options):
    """Each case is timed on the CPU in a device's chunks, and counted on the simulated device."""
    torch.set_num_threads(options.threads)
    default(700, "cpu")
    common.header(
        "Hartman-6, with `print`", "Seconds", "In large operations", "Operations", "Waits", "Their cost"
    )
    for name, (solve, size) in CASES.items():
        start = time.perf_counter()
        with mock.patch.object(tensors, "_CPU_CHUNK", tensors._DEVICE_CHUNK), LargeOperations() as large:
            solve(size, "cpu")
        seconds = time.perf_counter() - start
        with simulated_device() as device:
            solve(size, "cuda")
        cost = LAUNCH * device.operations + WAIT * device.waits
        share = f"{large.seconds / seconds:.0%}"
        common.row(
            name, f"{seconds:.1f}", share, f"{device.operations:,}", f"{device.waits:,}", f"{cost:.1f} s"
        )


def option_paths(_):
    """Pricing alone, once the policy is learnt."""
    common.header("A million paths over 10 dates", "Operations", "Waits")
    for name in ("geometric5d", "heston problem.option.dates=10"):
        with simulated_device() as device:
            paths = priced(name, "device=cuda budget=200", 0, paths=2, progress=False).follower
            operations, waits = device.operations, device.waits
            mean_and_error(paths.continuation(0, paths.market.spots(1_000_000), np.random.default_rng(0)))
        common.row(name.split()[0], f"{device.operations - operations:,}", device.waits - waits)


def seeds_in_step(_):
    """ADSA with `gp`, from the arguments to the final fits."""
    common.header(
        "Problem", "Seeds", "Operations", "Over one seed's", "Waits", "Of them uploads", "Waits a round"
    )
    for name in ("hartman6", "branin"):
        alone = 0
        for seeds in (1, 200):
            with simulated_device() as device:
                results, _ = common.solve_many(f"problem={name} scheme=ADSA device=cuda", seeds)
            alone = alone or device.operations
            rounds = max(len(outcome.trace.ends) - 1 for outcome in results._outcomes)
            counts = (
                f"{device.operations:,}",
                f"{device.operations / alone:.2f}",
                device.waits,
                device.uploads,
            )
            common.row(name, seeds, *counts, f"{device.waits / rounds:.1f}")
