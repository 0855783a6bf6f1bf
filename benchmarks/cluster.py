"""Rounds that overlap: how busy they keep 64 workers, what they cost in error, and what survives a kill."""

import logging
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

import adabatch
from adabatch import problems
from benchmarks import common

WORKERS, SECONDS, BRANIN = 64, 0.8, problems.branin()


def duration(rng):
    return SECONDS * rng.lognormal(-0.5, 1)


def slow(x, rng):
    start = time.time()
    time.sleep(duration(rng))
    return {"y": BRANIN(x[None], rng)[0], "start": start, "end": time.time()}


@contextmanager
def dask(threads):
    from distributed import Client, LocalCluster

    options = {"dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=4, threads_per_worker=threads // 4, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def busy(kind, budget, overlap):
    """The calls' seconds over the workers', from the first call's start to the last one's end."""
    with (
        (ThreadPoolExecutor if kind == "threads" else dask)(WORKERS) as workers,
        tempfile.TemporaryDirectory() as folder,
    ):
        given = {"workers": workers, "overlap": overlap, "journal": Path(folder, "j")}
        adabatch.estimate(slow, BRANIN.bounds, {"y": adabatch.Above(0)}, budget, **given)
        calls = adabatch.Study.load(given["journal"]).loop.calls
    start, end = (calls.values(name, np.arange(len(calls))) for name in ("start", "end"))
    return (end - start).sum() / (WORKERS * (end.max() - start.min()))


def errors(_, seed):
    """With the workers' clock simulated, so that planning takes no time and the calls cost none."""
    study, flying, now = adabatch.Study(BRANIN.bounds, 0, 2000, seed=seed), [], 0.0
    while not study.done:
        batch = study.ask(WORKERS + WORKERS // 4 - len(flying))
        for call, row, rng in zip(
            batch.ids, batch.rows, map(np.random.default_rng, batch.seeds), strict=True
        ):
            flying.append((now + duration(rng), call, BRANIN(row[None], rng)[0]))
        flying.sort()
        (ends, ids, outputs), flying = zip(*flying[:8], strict=True), flying[8:]
        study.tell(None, outputs, ids=ids)
        now = ends[-1]
    plain = adabatch.estimate(BRANIN, BRANIN.bounds, 0, 2000, vectorized=True, seed=seed)
    return {
        "with": BRANIN.scorer().error_rate(study.result().contains),
        "without": BRANIN.scorer().error_rate(plain.contains),
    }


def _victim(journal, log, budget):
    def simulate(x, rng):
        output = x[0] + rng.normal()
        os.write(log, f"{output!r}\n".encode())
        time.sleep(0.004 * rng.lognormal())
        return output

    with adabatch.Study([(0, 1)], 0.5, budget, model="gp", journal=journal) as study:
        if len(ids := np.sort(study.loop.calls["id"])):
            study.correct(ids[-1:], [0.25])
    with ThreadPoolExecutor(8) as pool:
        adabatch.estimate(simulate, [(0, 1)], 0.5, budget, workers=pool, overlap=True, journal=journal)


def kills(n, budget=600):
    """Kill `n` runs at random moments. Returns how many saved calls were lost, run again or miscounted."""
    rng, faults, saved = np.random.default_rng(0), 0, {}
    with tempfile.TemporaryDirectory() as folder:
        journal, log = Path(folder, "j"), Path(folder, "log")
        while n:
            descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND)
            if not (child := os.fork()):
                try:
                    _victim(journal, descriptor, budget)
                finally:
                    os._exit(int(sys.exc_info()[0] is not None))
            time.sleep(rng.uniform(0, 0.3))
            os.kill(child, signal.SIGKILL)
            status = os.waitpid(child, 0)[1]
            os.close(descriptor)
            n, faults = n - (status == signal.SIGKILL), faults + (status not in (0, signal.SIGKILL))
            if not journal.exists() or not journal.read_bytes().count(b"\n"):
                continue
            study = adabatch.Study.load(journal)
            calls = study.loop.calls
            now = dict(
                zip(calls["id"].tolist(), calls.values("", np.arange(len(calls))).tolist(), strict=True)
            )
            faults += sum(now.get(call) not in (output, 0.25) for call, output in saved.items())
            faults += len({repr(np.float64(y)) for y in saved.values()} & set(log.read_text().split()))
            faults += abs(study.calls - len(now)) + abs(
                study.loop.records.overall.design().counts.sum() - len(now)
            )
            saved = now
            if study.done:
                journal.unlink()
                saved = {}
    return int(faults)


def heavy_megabytes():
    """The peak of the driver, which holds the scheduler too, with a simulator of 50 MB."""
    table = np.random.default_rng(0).random(50 * 2**17)
    with dask(4) as client, warnings.catch_warnings(action="ignore"):
        adabatch.estimate(
            lambda x, rng: x[0] + table[rng.integers(len(table))], [(0, 1)], 1, 300, workers=client
        )
    return common.peak_megabytes()


def command_seconds():
    def seconds(*words):
        start = time.perf_counter()
        subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as folder:
        found = {
            "init": seconds(
                *["-m", "adabatch", "init", "s", "--input", "a=0:1", "--threshold", "1", "--budget", "99"]
            )
        }
        seconds("-m", "adabatch", "ask", "s")
        Path(folder, "t.csv").write_text("id,y\n0,1\n")
        found |= {
            line.split()[0]: seconds("-m", "adabatch", *line.split())
            for line in ("tell s t.csv", "ask s", "export s")
        }
        torch_seconds = min(seconds("-c", "import torch") for _ in range(3))
    return ", ".join(f"{name} {value / torch_seconds:.2f}" for name, value in found.items())


def main():
    parts = ["busy", "error", "kills", "memory", "commands"]
    options = common.arguments(__doc__, parts={"nargs": "*", "default": parts, "choices": parts})
    torch.set_num_threads(1)
    if "kills" in options.parts:
        adabatch.estimate(
            lambda x, rng: rng.normal(), [(0, 1)], 0, 60, model="gp"
        )  # Loads what the children need.
        print(f"200 kills: {kills(200)} saved calls lost, repeated or counted twice.", flush=True)
    if "busy" in options.parts:
        for kind in ("threads", "Dask"):
            print(
                f"64 workers on {kind}, 6,000 calls: busy {busy(kind, 6000, True):.0%} of the time.",
                flush=True,
            )
    if "error" in options.parts:
        found = common.over_seeds(options, errors, None, 20)
        print(
            f"Error with overlap {common.mean(found['with'])}, and without {common.mean(found['without'])}."
        )
    if "memory" in options.parts:
        print(
            "A simulator of 50 MB on Dask: "
            f"{common.alone(heavy_megabytes):.0f} MB in the driver and the scheduler."
        )
    if "commands" in options.parts:
        print(f"Over the time of `import torch`: {command_seconds()}.")


if __name__ == "__main__":
    main()
