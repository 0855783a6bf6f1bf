"""Proper scores of the answers' doubt, which reward sharpness as well as coverage.

The doubt changes no design, so each study is fitted once and stored, and a change is scored in minutes.
"""

import json
import pickle
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest import mock

import cloudpickle
import numpy as np

from adabatch.models.doubt.error_model import ErrorModel
from benchmarks import common, kinds

_RISK = 0.05
#: Each row's kind of problem, how many, and the factor on their budgets.
ROWS = {
    "family": ("family", 200, 1),
    "family, ten times the budget": ("family", 20, 10),
    "steps": ("steps", 100, 1),
    "saws": ("saws", 100, 1),
    "hills": ("hills", 20, 1),
    "ratios": ("ratios", 100, 1),
    "logs in 12 inputs": ("logs in 12 inputs", 40, 1),
}


def interval_score(low, high, truth):
    """Gneiting and Raftery's: the width, and 40 times any miss."""
    return high - low + 2 / _RISK * max(low - truth, truth - high, 0)


def _crossing_score(result, case):
    """Along the first input, through the centre. A true crossing that is not found has the whole range."""
    if not hasattr(case.simulate, "truth"):
        return np.nan
    grid = np.full((4097, len(case.bounds)), 0.5)
    grid[:, 0] = np.linspace(0, 1, len(grid))
    inside = case.simulate.truth(grid) >= case.threshold
    true = grid[1:, 0][inside[1:] != inside[:-1]] - 0.5 / (len(grid) - 1)
    found = result.crossings(0, at=dict.fromkeys(result.names[1:], 0.5)) or [(0.5, 0, 1)]
    nearest = [min(found, key=lambda own, at=at: abs(own[0] - at)) for at in true]
    return np.mean([interval_score(*own[1:], at) for own, at in zip(nearest, true, strict=True)] or [np.nan])


def stored(folder, row, seed):
    """The problem, and a result that has answered nothing yet."""
    kind, _, factor = ROWS[row]
    file = folder / f"{kind}-{factor}-{seed}.pickle"
    if not file.exists():
        case = kinds.KINDS[kind](seed)
        if isinstance(case, kinds.Log):  # It would take hundreds of megabytes.
            return case, case.solve(seed)
        file.write_bytes(cloudpickle.dumps((case, replace(case, budget=factor * case.budget).solve(seed))))
    case, result = pickle.loads(file.read_bytes())
    for part in result.parts:
        vars(part.posterior).pop("error_model", None)
    return case, result


def scores(case, result):
    estimate, low, high = result.volume()
    slack = 2**-17  # The truth is itself a sum over points.
    return {
        "volume": interval_score(low - slack, high + slack, case.volume),
        "crossings": _crossing_score(result, case),
        "brier": np.mean((result.probability(case.points) - case.inside) ** 2),
        "width": high - low,
        "miss": estimate - case.volume,
        "covered": low - slack <= case.volume <= high + slack,
        "unsafe": result.in_conservative_set(case.points[~case.inside]).any(),
    }


def _without(names):
    whole = ErrorModel.of

    def of(*arguments):
        return ErrorModel(tuple(term for term in whole(*arguments).terms if term.name not in names))

    return mock.patch.object(ErrorModel, "of", of)


def _setting(assignment):
    """Such as `treads._ODDS=2`."""
    name, value = assignment.split("=")
    return mock.patch(f"adabatch.models.doubt.{name}", float(value))


def judge(job, index):
    folder, row, first, dropped, assignments = job
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        study = stored(folder, row, first + index)
        for change in (_without(dropped), *map(_setting, assignments)):
            stack.enter_context(change)
        return {name: float(value) for name, value in scores(*study).items()}


def _mean(own, base):
    """Or its ratio to the other's, over the problems that both have."""
    both = np.array(list(zip(own, base or np.ones(len(own)), strict=False)))
    both = both[~np.isnan(both).any(axis=1)]
    return f"{both[:, 0].sum() / both[:, 1].sum():.3g}" if len(both) else ""


def main():
    options = common.arguments(
        __doc__,
        store={"type": Path, "required": True, "help": "a folder for the studies, of one release"},
        first={
            "type": int,
            "default": 1000,
            "help": "the first problem's seed; constants were set on 0 to 509",
        },
        rows={"nargs": "*", "default": list(ROWS), "choices": list(ROWS)},
        without={"nargs": "*", "default": [], "help": "terms to leave out, such as shift or rough"},
        set={"nargs": "*", "default": [], "help": "constants to change, such as treads._ODDS=2"},
        save={"type": Path, "help": "a file for every run's scores"},
        against={
            "type": Path,
            "help": "such a file, by whose means the three scores are divided in the rows that it has",
        },
    )
    options.store.mkdir(parents=True, exist_ok=True)
    base, found = json.loads(options.against.read_text()) if options.against else {}, {}
    common.header(
        "Problems", "Runs", "Volume", "Crossings", "Brier", "Coverage", "Unsafe", "Width", "Over need"
    )
    for row in options.rows:
        job = options.store, row, options.first, options.without, options.set
        runs = common.over_seeds(options, judge, job, ROWS[row][1])
        found[row] = {name: own.tolist() for name, own in runs.items()}
        means = (_mean(runs[name], base.get(row, {}).get(name)) for name in ("volume", "crossings", "brier"))
        shares = (f"{runs[name].mean():.1%}" for name in ("covered", "unsafe"))
        width, need = runs["width"].mean(), 3.92 * np.sqrt(np.mean(runs["miss"] ** 2))
        common.row(row, len(runs["miss"]), *means, *shares, f"{width:.3g}", f"{width / need:.2f}")
        if options.save:
            options.save.write_text(json.dumps(found))


if __name__ == "__main__":
    main()
