"""What the benchmarks share: runs from the project's configs, seeds over processes, and tables."""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import adabatch
from adabatch.experiments.objects import build, level_set

CONFIGS = Path(__file__).resolve().parents[1] / "configs"


def arguments(description, **extra):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, help="at most this many seeds in each row, for a quick look")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes, of one thread each")
    for name, options in extra.items():
        parser.add_argument(f"--{name}", **options)
    return parser.parse_args()


@cache
def config(overrides):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return OmegaConf.to_container(compose("config", overrides.split()), resolve=True)


def keywords(overrides):
    """What `estimate` and `bermudan.price` both take from a config."""
    settings = config(overrides)
    names = ("budget", "initial_sites", "initial_replicates", "refit_every", "device", "scheme", "model")
    return {name: build(settings[name], name) for name in names}


def solve(overrides, seed):
    """The result that `python -m adabatch.run` gives for these overrides, its problem, and its seconds."""
    running, defining, problem = level_set(config(overrides)["problem"])
    options = keywords(overrides)
    start = time.perf_counter()
    result = adabatch.estimate(**running, **defining, **options, seed=seed, progress=False)
    return result, problem, time.perf_counter() - start


def solve_many(overrides, seeds):
    """The results of `estimate_many` for these overrides, and its seconds for each seed."""
    running, defining, _ = level_set(config(overrides)["problem"])
    options = keywords(overrides)
    start = time.perf_counter()
    results = adabatch.estimate_many(**running, **defining, **options, seeds=seeds, progress=False)
    return results, (time.perf_counter() - start) / len(results)


def problem_of(overrides):
    return level_set(config(overrides)["problem"])[2]


def _score_many(overrides, seeds):
    results, seconds = solve_many(overrides, seeds)
    scorer = problem_of(overrides).scorer()
    return [(scorer.error_rate(own.contains), len(own.design), own.rounds, seconds) for own in results]


def score_many(options, overrides, seeds):
    """What `over_seeds` gives for `score`, from seeds that advance together where they can."""
    seeds = np.arange(min(seeds, options.seeds or seeds))
    parts = [part.tolist() for part in np.array_split(seeds, options.jobs) if len(part)]
    rows = [
        row for part in processes(options.jobs).map(partial(_score_many, overrides), parts) for row in part
    ]
    return dict(zip(("error", "sites", "rounds", "seconds"), np.transpose(rows), strict=True))


def score(overrides, seed):
    result, problem, seconds = solve(overrides, seed)
    error = problem.scorer().error_rate(result.contains)
    return {"error": error, "sites": len(result.design), "rounds": result.rounds, "seconds": seconds}


@cache
def processes(jobs):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    return ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,))


def over_seeds(options, function, case, seeds):
    """Each figure of `function(case, seed)`, as an array over the seeds."""
    rows = list(
        processes(options.jobs).map(
            partial(function, case), range(min(seeds, options.seeds or seeds)), chunksize=1 + seeds // 200
        )
    )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def alone(function, *args):
    """Call `function` in a new process, so that its peak memory is its own."""
    processes(1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's peak too.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def standard_error(values):
    return np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


def mean(values, digits=4):
    return f"{np.mean(values):.{digits}f} ± {standard_error(values):.{digits}f}"


def verdict(met):
    return "met" if met else "MISSED"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
