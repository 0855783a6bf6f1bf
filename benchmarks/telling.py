"""The cost of one `tell`, at the start and at the end of 50,000."""

import tempfile
import time
from pathlib import Path

import numpy as np

import adabatch
from benchmarks import common

TELLS, TIMED = 50_000, 1000


def milliseconds(study, with_ids, count, rng):
    """Of each of so many single tells."""
    ids, sites = study.ask().ids if with_ids else None, rng.random((200, 2))
    times = []
    for i in range(count):
        start = time.perf_counter()
        if with_ids:
            study.tell(None, [rng.normal()], ids=ids[i : i + 1])
        else:
            study.tell(sites[i % 200], [rng.normal()])
        times.append(1000 * (time.perf_counter() - start))
    return np.array(times)


def main():
    common.arguments(__doc__)
    common.header("Median ms", "First 1,000", "Last 1,000", "After reopening")
    for with_ids in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            path, rng = Path(folder, "study.jsonl"), np.random.default_rng(0)
            with adabatch.Study([(0, 1)] * 2, 0, 10**6, initial_replicates=3000, journal=path) as study:
                times = milliseconds(study, with_ids, TELLS, rng)
            with adabatch.Study.load(path) as study:
                parts = times[:TIMED], times[-TIMED:], milliseconds(study, with_ids, TIMED, rng)
        common.row("with ids" if with_ids else "without", *(f"{np.median(part):.2f}" for part in parts))


if __name__ == "__main__":
    main()
