"""Error, rounds, seconds and peak memory beside a plain BoTorch loop, `hetgpy` and `gpflash`."""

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
PEERS = {"BoTorch": peers.botorch_loop, "hetgpy": peers.hetgpy_loop, "gpflash": peers.gpflash_loop}
TOGETHER = 50
# Ours, the peer, the least speed-up, and whether the error must match. The model is `gp` unless named.
TARGETS = [
    ("hartman6", "MSA", "BoTorch 10", 50, True),
    ("hartman6", "MSA, auto", "BoTorch 10", 45, True),
    ("hartman6", "MSA, auto, printed", "BoTorch 10", 35, True),
    ("hartman6", "ADSA", "BoTorch 48", 5, True),
    ("hartman6", "ADSA in step", "BoTorch 48", 7, True),
    ("hartman6", "ADSA in step", "gpflash 48", 1, True),
    ("branin", "ADSA in step", "BoTorch 50", 40, False),
    ("branin", "ADSA in a sweep", "BoTorch 50", 25, False),
    ("hartman6", "ADSA", "hetgpy 48", 1, True),
    ("hartman6", "FB", "BoTorch 10", 5, False),
    *[("branin", scheme, "BoTorch 50", 3, False) for scheme in ("ABSUR", "RB", "MLB", "ADSA", "DDSA")],
]


def overrides(name, who, budget):
    scheme, _, model = who.removesuffix(", printed").partition(", ")
    return f"problem={name} scheme={scheme} model={model or 'gp'} budget={budget}"


def run(name, who, seed, budget):
    problem, start = getattr(problems, name)(), time.perf_counter()
    if (peer := PEERS.get(who.split()[0])) is not None:
        contains, rounds = peer(problem, budget, int(who.split()[1]), seed)
        seconds = time.perf_counter() - start
    else:
        result, _, seconds = common.solve(overrides(name, who, budget), seed)
        contains, rounds, start = result.contains, result.rounds, time.perf_counter()
        if who.endswith("printed"):
            str(result)
            seconds += time.perf_counter() - start
    return problem.scorer().error_rate(contains), rounds, seconds


def in_step(name, who, budget):
    """The time includes each seed's final fit, but not the building of its `Result`."""
    results, seconds = common.solve_many(overrides(name, who.split()[0], budget), TOGETHER)
    scorer = getattr(problems, name)().scorer()
    return [(scorer.error_rate(result.contains), result.rounds, seconds) for result in results]


def in_a_sweep(name, who, budget):
    """The whole command's time for each seed past the first batch's, with its scoring and its files."""
    words = ["-m", "adabatch.run", *overrides(name, who.split()[0], budget).split()]
    few, more = (start_up(*words, f"seeds={n}", repeats=3) for n in (TOGETHER, 9 * TOGETHER))
    return [(np.nan, np.nan, (more - few) / (8 * TOGETHER))]


def measure(name, who, seeds, threads):
    """In a process of its own, after a short run that pays for the imports."""
    torch.set_num_threads(threads)
    scheme, _, how = who.partition(" in ")
    run(name, scheme, 0, 700 * len(getattr(problems, name)().bounds) // 6 + 100)
    with threadpool_limits(threads):
        if how:
            figures = (in_step if how == "step" else in_a_sweep)(name, who, BUDGETS[name])
        else:
            figures = [run(name, who, seed, BUDGETS[name]) for seed in range(seeds)]
    return *np.transpose(figures), common.peak_megabytes()


def start_up(*words, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, *words], check=True, capture_output=True, cwd=folder)
        times.append(time.perf_counter() - start)
    return np.median(times)


def beside_peers(options):
    targets = [target for target in TARGETS if options.only in target[1]]
    contenders = {(name, who): None for name, *pair, _, _ in targets for who in pair}
    contenders["branin", "hetgpy 50"] = contenders["branin", "gpflash 50"] = None
    common.header("Problem", "Loop, replicates", "Seeds", "Error", "Rounds", "Seconds", "Peak MB")
    for name, who in sorted(contenders):
        seeds = 20 if name == "branin" else 5 if who in ("FB", "BoTorch 10") else 10
        seeds = min(seeds, options.seeds or seeds)
        errors, rounds, seconds, memory = common.alone(measure, name, who, seeds, options.threads)
        contenders[name, who] = errors, seconds.mean()
        common.row(
            name,
            who,
            len(errors),
            common.mean(errors),
            f"{rounds.mean():.0f}",
            f"{seconds.mean():.3g}",
            f"{memory:.0f}",
        )
    common.header("Problem", "Ours", "Peer", "Speed-up", "Target", "")
    for name, ours, peer, target, same_error in targets:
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


def _thousand(name):
    results, seconds = common.solve_many(f"problem={name} scheme=ADSA", 1000)
    start = time.perf_counter()
    list(results[:20])
    return seconds * 1000, common.peak_megabytes(), (time.perf_counter() - start) / 20


def thousand(_):
    common.header("1,000 seeds of ADSA", "Seconds", "Peak MB", "Seconds to read one result")
    for name in BUDGETS:
        seconds, memory, reading = common.alone(_thousand, name)
        common.row(name, f"{seconds:.0f}", f"{memory:.0f}", f"{reading:.3f}")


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
    "thousand": thousand,
    "chance": chance_limit,
    "counts": devices.counts,
    "paths": devices.option_paths,
    "seeds": devices.seeds_in_step,
}


def main():
    options = common.arguments(
        __doc__,
        only={"default": "", "help": "of our loops beside the peers, those with this in their names"},
        threads={"type": int, "default": 1},
        parts={"nargs": "*", "default": list(PARTS), "choices": list(PARTS)},
    )
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
