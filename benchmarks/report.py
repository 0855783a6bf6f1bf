"""The seconds that a report of 5,000 runs takes. They are copies of a few real ones, under other labels."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import common

_RUNS = 5000
_SCHEMES = "scheme=FB,MLB,ABSUR,ADSA,DDSA"


def _copies(overrides, root, copies, relabel):
    words = ["-m", "adabatch.run", "-m", _SCHEMES, *overrides.split(), f"hydra.sweep.dir={root / 'real'}"]
    subprocess.run([sys.executable, *words], check=True, capture_output=True)
    for file in (root / "real").glob("*/result.json"):
        for index in range(copies):
            folder = root / "all" / f"{index},{file.parent.name}"
            shutil.copytree(file.parent, folder, copy_function=os.link)
            result = json.loads(file.read_text())
            relabel(result, index)
            (folder / "result.json").unlink()
            (folder / "result.json").write_text(json.dumps(result))
    return root / "all"


def _another_setting(result, index):
    result["settings"] |= {"refit_every": 1 + index % 5, "problem.noise_variance": 1 + index // 5}
    result["overrides"] += ["refit_every", "problem.noise_variance"]


def _another_problem(result, index):
    result["problem"] = result["settings"]["problem"] = f"problem {index}"


def _another_seed(result, index):
    result["seed"] = result["settings"]["seed"] = index


def main():
    common.arguments(__doc__)
    common.header("5,000 runs, as", "Seconds")
    for name, case in {
        "100 settings of 50 seeds": ("seeds=50", _RUNS // 250, _another_setting),
        "20 problems with 5 settings of 50 seeds": ("seeds=50", _RUNS // 250, _another_problem),
        "a folder for each seed": ("seed=0", _RUNS // 5, _another_seed),
    }.items():
        with tempfile.TemporaryDirectory() as root:
            folder = _copies(case[0], Path(root), *case[1:])
            start = time.perf_counter()
            subprocess.run(
                [Path(sys.executable).with_name("adabatch"), "report", folder],
                check=True,
                capture_output=True,
            )
            common.row(name, f"{time.perf_counter() - start:.0f}")


if __name__ == "__main__":
    main()
