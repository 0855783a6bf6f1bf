"""Error, rounds, seconds and peak memory beside a plain BoTorch loop and `hetgpy`, on the same seeds.

With `--device cuda` it sets that GPU against the CPU instead, for results and for time.
"""

import subprocess
import sys
import tempfile
import time

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import adabatch
from adabatch import problems
from benchmarks import common, devices, peers

BUDGETS = {"branin": 2000, "hartman6": 6000}
# Ours, the peer, the least speed-up, and whether the error must match. The model is `gp` unless named.
TARGETS = [
    ("hartman6", "MSA", "BoTorch 10", 50, True),
    ("hartman6", "MSA, auto", "BoTorch 10", 45, True),
    ("hartman6", "MSA, auto, printed", "BoTorch 10", 35, True),
    ("hartman6", "ADSA", "BoTorch 48", 4, True),
    ("hartman6", "ADSA", "hetgpy 48", 1, True),
    ("hartman6", "FB", "BoTorch 10", 5, False),
    *[("branin", scheme, "BoTorch 50", 3, False) for scheme in ("ABSUR", "RB", "MLB", "ADSA", "DDSA")],
]


def overrides(name, who, budget):
    scheme, _, model = who.removesuffix(", printed").partition(", ")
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
        contains, rounds, start = result.contains, result.rounds, time.perf_counter()
        if who.endswith("printed"):
            str(result)
            seconds += time.perf_counter() - start
    return problem.scorer().error_rate(contains), rounds, seconds


def measure(name, who, seeds, device, threads):
    """In a process of its own, after a short run that pays for the imports."""
    torch.set_num_threads(threads)
    run(name, who, 0, device, 700 * len(getattr(problems, name)().bounds) // 6 + 100)
    with threadpool_limits(threads):
        figures = np.array([run(name, who, seed, device, BUDGETS[name]) for seed in range(seeds)])
    return *figures.T, common.peak_megabytes()


def start_up(*words, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, *words], check=True, capture_output=True, cwd=folder)
        times.append(time.perf_counter() - start)
    return np.median(times)


def beside_peers(options):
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


def commands(_):
    print(f"\nimport adabatch: {start_up('-c', 'import adabatch'):.2f} s")
    print(f"adabatch --help: {start_up('-m', 'adabatch', '--help'):.2f} s")
    imports = start_up("-c", "import botorch, hydra, matplotlib.pyplot")
    whole = start_up("-m", "adabatch.run", "scheme=ADSA", "problem=hartman6")
    print(f"ADSA on hartman6 by Hydra: {whole:.1f} s, or {whole / imports:.2f} times importing what it needs")


def _study_alone(seeds):
    return np.median([common.solve("scheme=ADSA", seed)[2] for seed in range(seeds)])


def sweep(_):
    times = [
        start_up("-m", "adabatch.run", "-m", "scheme=ADSA", f"seed=range({n})", repeats=2) for n in (2, 22)
    ]
    each, study = (times[1] - times[0]) / 20, common.alone(_study_alone, 21)
    print(f"\nA further run of ADSA on branin: {each:.2f} s, or {each / study:.1f} times its study alone")


def chance_limit(options):
    common.header("A 95% chance limit on one input", "Miss of the crossing", "Coverage", "Sites", "Seconds")
    found = common.over_seeds(options, _chance_limit, None, 10)
    means = (f"{found[key].mean():.3g}" for key in ("sites", "seconds"))
    common.row(
        "20,000 calls, with `print`", common.mean(found["miss"]), f"{found['covered'].mean():.0%}", *means
    )


def _chance_limit(_, seed):
    def wait(load, rng):
        return rng.exponential(1 / (1 - load[:, 0]))

    start, exact = time.perf_counter(), 1 - np.log(20) / 10
    limit = adabatch.Below(10, probability=0.95)
    str(result := adabatch.estimate(wait, [(0.1, 0.99)], limit, 20_000, vectorized=True, seed=seed))
    seconds, (estimate, low, high) = time.perf_counter() - start, result.crossings()[0]
    return {
        "miss": abs(estimate - exact),
        "covered": low <= exact <= high,
        "sites": len(result.design),
        "seconds": seconds,
    }


PARTS = {
    "peers": beside_peers,
    "commands": commands,
    "sweep": sweep,
    "chance": chance_limit,
    "counts": devices.counts,
}


def main():
    options = common.arguments(
        __doc__,
        device={"default": "cpu"},
        threads={"type": int, "default": 1},
        parts={"nargs": "*", "default": list(PARTS), "choices": list(PARTS)},
    )
    if options.device != "cpu":
        sys.exit(0 if devices.against_cpu(options.device, options.threads, options.seeds or 3) else 1)
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
