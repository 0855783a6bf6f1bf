"""What each rule is worth: every problem is solved with all the rules, and again with one turned off.

The part `guards` checks that each rule's test fails without it.
"""

import copy
import io
import json
import os
import sys
import time
import traceback
from collections import defaultdict
from concurrent.futures import as_completed
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks import common
from benchmarks.kinds import KINDS
from benchmarks.rules import BY_NAME, GUARDS, RULES

FIRST_SEED = int(os.environ.get("FIRST_SEED", 1000))  # Develop on seeds from 0.
SEEDS = defaultdict(lambda: 10, {"family": 16, "steps": 16, "idle inputs": 8, "loud corners": 30})
SEEDS |= dict.fromkeys(("hartman6", "picks", "wide logs"), 6)
# The search for the conservative set would take most of the time, so it is made on a third of its points.
_JOINT_POINTS = 700
# Smaller errors and widths count as this, so that a ratio of two that are all but zero decides nothing.
_SLIGHT = 1e-3


@patch("adabatch.answers.integrals._JOINT_POINTS", _JOINT_POINTS)
def paired(kind, seed, names):
    """The figures by the rule that is off, with those of all the rules under the empty name."""
    case = KINDS[kind](seed)

    def timed(result=None, seconds=0.0):
        start = time.process_time()
        result = case.solve(seed) if result is None else result
        seconds, unasked = seconds + time.process_time() - start, copy.deepcopy(result)
        start = time.process_time()
        return case.score(result) | {"seconds": seconds + time.process_time() - start}, unasked, seconds

    figures, result, seconds = timed()
    found = {"": figures}
    for name in names:
        with BY_NAME[name].off():
            found[name] = (timed(copy.deepcopy(result), seconds) if BY_NAME[name].afterward else timed())[0]
    return {"kind": kind, "seed": seed, "figures": found}


def runs(options):
    """Those in the log, and then any that it lacks, which are added as they end."""
    log = Path(options.log or os.devnull)
    done = [json.loads(line) for line in log.read_text().splitlines()] if log.is_file() else []
    known = {(run["kind"], run["seed"], name) for run in done for name in run["figures"]}
    waiting = []
    for index in range(options.seeds or max(SEEDS[kind] for kind in KINDS)):
        for kind in KINDS:
            seed = FIRST_SEED + index
            names = [n for n in options.rules if kind in BY_NAME[n].kinds and (kind, seed, n) not in known]
            if names and index < SEEDS[kind]:
                waiting.append(common.processes(options.jobs).submit(paired, kind, seed, names))
    with log.open("a", buffering=1) as file:
        for future in as_completed(waiting):
            if error := future.exception():
                traceback.print_exception(error)
                continue
            done.append(future.result())
            print(json.dumps(done[-1]), file=file)
    return done


def _ratio(pairs, key, slight=_SLIGHT):
    """The change in the geometric mean, with its standard error."""
    logs = [np.log((off[key] + slight) / (on[key] + slight)) for on, off in pairs if key in on]
    return f"{np.expm1(np.mean(logs)):+.0%} ± {100 * common.standard_error(logs):.0f}" if np.any(logs) else ""


def _counts(pairs, key):
    counts = np.sum([(on[key], off[key]) for on, off in pairs if key in on], axis=0)
    return f"{counts[0]} → {counts[1]}" if np.ndim(counts) else ""


def table(options):
    done = runs(options)
    common.header("Without", "Problems", "Runs", "Error", "Covered", "Width", "Unsafe", "Confirmed", "Time")
    for title, group in RULES.items():
        common.row(f"**{title}**", *[""] * 8)
        for name in (name for name in group if name in options.rules):
            pairs = [(run["figures"][""], run["figures"][name]) for run in done if name in run["figures"]]
            common.row(
                name,
                ", ".join(group[name].kinds),
                len(pairs),
                _ratio(pairs, "error"),
                _counts(pairs, "covered"),
                _ratio(pairs, "width"),
                _counts(pairs, "unsafe"),
                _counts(pairs, "confirmed"),
                "" if group[name].afterward else _ratio(pairs, "seconds", 0),
            )


def _guard_fails(name):
    import pytest

    (file,) = (file for file, guards in GUARDS.items() if name in guards)
    with BY_NAME[name].off(), redirect_stdout(io.StringIO()):
        return pytest.main(["-qx", f"tests/{file}", "-k", GUARDS[file][name]]) == pytest.ExitCode.TESTS_FAILED


def guards(options):
    failed = common.processes(options.jobs).map(_guard_fails, options.rules)
    unguarded = [name for name, fails in zip(options.rules, failed, strict=True) if not fails]
    if unguarded:
        sys.exit(f"Their tests do not fail without these rules: {', '.join(unguarded)}.")
    print(f"Each of the {len(options.rules)} rules has a test that fails without it.")


if __name__ == "__main__":
    parts = {"table": table, "guards": guards}
    options = common.arguments(
        __doc__,
        parts={"nargs": "+", "choices": parts, "default": parts},
        rules={"nargs": "+", "choices": BY_NAME, "default": list(BY_NAME), "metavar": "RULE"},
        log={"help": "a file that keeps the runs, so that a stopped benchmark goes on"},
    )
    for name in options.parts:
        parts[name](options)
