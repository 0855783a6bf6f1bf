"""What a GPU would be given to do, counted on a simulated one; and a real GPU against the CPU."""

import time
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import adabatch
from adabatch import _device
from adabatch.core import tensors
from benchmarks import common
from tests.device import simulated_device

PROBLEM = adabatch.problems.hartman6()
LARGE = 10**6
# A guess at what a launch and a wait cost a GPU, in seconds, for the estimate alone.
LAUNCH, WAIT = 1e-5, 3e-5


def study(calls, device, seed=0):
    keywords = {"noise_variance": 1.0, "vectorized": True, "device": device, "seed": seed, "progress": False}
    return adabatch.estimate(PROBLEM, PROBLEM.bounds, PROBLEM.threshold, calls, **keywords)


def told(sites, device, seed=0):
    rng = np.random.default_rng(seed)
    rows = np.repeat(rng.random((sites, 6)), 5, axis=0)
    books = adabatch.Study(PROBLEM.bounds, PROBLEM.threshold, len(rows), device=device, seed=seed)
    books.tell(rows, PROBLEM(rows, rng))
    return books.result()


CASES = {
    "6,000 calls": (study, 6000),
    "30,000 calls": (study, 30_000),
    "300,000 calls": (study, 300_000),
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
    str(study(700, "cpu"))
    common.header(
        "Hartman-6, with `print`", "Seconds", "In large operations", "Operations", "Waits", "Their cost"
    )
    for name, (solve, size) in CASES.items():
        start = time.perf_counter()
        with mock.patch.object(tensors, "_CPU_CHUNK", tensors._DEVICE_CHUNK), LargeOperations() as large:
            str(solve(size, "cpu"))
        seconds = time.perf_counter() - start
        with simulated_device() as device:
            str(solve(size, "cuda"))
        cost = LAUNCH * device.operations + WAIT * device.waits
        share = f"{large.seconds / seconds:.0%}"
        common.row(
            name, f"{seconds:.1f}", share, f"{device.operations:,}", f"{device.waits:,}", f"{cost:.1f} s"
        )


def against_cpu(device, threads, seeds, cases=CASES):
    """Whether the two agree. Rounding can send two studies different ways, but not far."""
    torch.set_num_threads(threads)
    places, agreed = ("cpu", str(_device.parse_device(device))), True
    for place in places:
        str(told(50, place))
    common.header(
        "Hartman-6, with `print`", "CPU seconds", "GPU seconds", "Speed-up", "Sides that differ", ""
    )
    points = np.random.default_rng(0).random((4096, 6))
    for name, (solve, size) in cases.items():
        seconds, differing, allowed = np.zeros(2), 0.0, 0.0
        for seed in range(runs := seeds if size == 6000 else 1):
            results = []
            for index, place in enumerate(places):
                start = time.perf_counter()
                results.append(solve(size, place, seed))
                str(results[-1])
                seconds[index] += (time.perf_counter() - start) / runs
            differing += np.mean(results[0].contains(points) != results[1].contains(points)) / runs
            allowed += results[0].expected_error() * (2 if solve is study else 0.1) / runs
        agreed &= differing <= allowed
        figures = (f"{value:.2f}" for value in (*seconds, seconds[0] / seconds[1]))
        common.row(name, *figures, f"{differing:.2%}", "agree" if differing <= allowed else "DISAGREE")
    return agreed
