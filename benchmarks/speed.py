"""Error, rounds, seconds and peak memory beside a plain BoTorch loop and `hetgpy`, on the same seeds."""

import subprocess
import sys
import time

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from adabatch import problems
from benchmarks import common, peers

BUDGETS = {"branin": 2000, "hartman6": 6000}
# Ours, the peer, the least speed-up, and whether the error must match. The model is `gp` unless named.
TARGETS = [
    ("hartman6", "MSA", "BoTorch 10", 50, True),
    ("hartman6", "MSA, auto", "BoTorch 10", 25, True),
    ("hartman6", "ADSA", "BoTorch 48", 2.5, True),
    ("hartman6", "ADSA", "hetgpy 48", 1, True),
    ("hartman6", "FB", "BoTorch 10", 5, False),
    *[("branin", scheme, "BoTorch 50", 3, False) for scheme in ("ABSUR", "RB", "MLB", "ADSA", "DDSA")],
]


def overrides(name, who, budget):
    scheme, _, model = who.partition(", ")
    return f"problem={name} scheme={scheme} model={model or 'gp'} budget={budget}"


def run(name, who, seed, device, budget):
    problem, start = getattr(problems, name)(), time.perf_counter()
    if who.startswith(("BoTorch", "hetgpy")):
        peer, replicates = who.split()
        arguments = (problem, budget, int(replicates), seed)
        contains, rounds = (
            peers.botorch_loop(*arguments, device) if peer == "BoTorch" else peers.hetgpy_loop(*arguments)
        )
        seconds = time.perf_counter() - start
    else:
        result, _, seconds = common.solve(overrides(name, who, budget) + f" device={device}", seed)
        contains, rounds = result.contains, result.rounds
    return problem.scorer().error_rate(contains), rounds, seconds


def measure(name, who, seeds, device, threads):
    """In a process of its own, after a short run that pays for the imports."""
    torch.set_num_threads(threads)
    run(name, who, 0, device, 700 * len(getattr(problems, name)().bounds) // 6 + 100)
    with threadpool_limits(threads):
        figures = np.array([run(name, who, seed, device, BUDGETS[name]) for seed in range(seeds)])
    return *figures.T, common.peak_megabytes()


def start_up(*words):
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run([sys.executable, *words], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return np.median(times)


def main():
    options = common.arguments(__doc__, device={"default": "cpu"}, threads={"type": int, "default": 1})
    contenders = {(name, who): None for name, *pair, _, _ in TARGETS for who in pair} | {
        ("branin", "hetgpy 50"): None
    }
    common.header("Problem", "Loop, replicates", "Seeds", "Error", "Rounds", "Seconds", "Peak MB")
    for name, who in sorted(contenders):
        seeds = 20 if name == "branin" else 5 if who in ("FB", "BoTorch 10") else 10
        seeds = min(seeds, options.seeds or seeds)
        errors, rounds, seconds, memory = common.alone(
            measure, name, who, seeds, options.device, options.threads
        )
        contenders[name, who] = errors, seconds.mean()
        common.row(
            name,
            who,
            seeds,
            common.mean(errors),
            f"{rounds.mean():.0f}",
            f"{seconds.mean():.2f}",
            f"{memory:.0f}",
        )
    common.header("Problem", "Ours", "Peer", "Speed-up", "Target", "")
    for name, ours, peer, target, same_error in TARGETS:
        (errors, seconds), (peer_errors, peer_seconds) = contenders[name, ours], contenders[name, peer]
        slack = 2 * np.hypot(*map(common.standard_error, (errors, peer_errors))) if "MSA" in ours else 0
        met = peer_seconds / seconds >= target and not (
            same_error and errors.mean() > peer_errors.mean() + slack
        )
        common.row(name, ours, peer, f"{peer_seconds / seconds:.1f}", target, common.verdict(met))
    print()
    for who in ("MSA", "MSA, auto"):
        count = common.count_operations(overrides("hartman6", who, BUDGETS["hartman6"]))
        print(f"torch operations of {who} on hartman6: {count:,}")
    print(f"import adabatch: {start_up('-c', 'import adabatch'):.2f} s")
    print(f"adabatch --help: {start_up('-m', 'adabatch', '--help'):.2f} s")


if __name__ == "__main__":
    main()
