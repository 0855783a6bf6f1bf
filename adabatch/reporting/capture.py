"""A result, a priced option or a journal as a `Run`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from adabatch._checks import Array
from adabatch.answers import summary
from adabatch.answers.picture import pictured, surface
from adabatch.answers.result import Result
from adabatch.answers.winners import Winners
from adabatch.bermudan import Priced
from adabatch.reporting.runs import FORMAT_VERSION, Run
from adabatch.study import stored
from adabatch.study.study import Study

Table = dict[str, Any]


def _tables(result: Result, progress: dict[int, tuple[float, float]]) -> tuple[Table, Table, Table]:
    """The design, the allocations and the history."""
    design, rounds = result.design, sorted(result.told.history)
    calls, sites = np.array([result.told.history[index] for index in rounds]).T
    seconds, errors = np.array([progress.get(index, (np.nan, np.nan)) for index in rounds]).T
    return (
        {"sites": design.sites, "count": design.counts, "mean": design.means, "sd": design.sds},
        dict(zip(("round", "site", "count"), result.told.allocations.T, strict=True)),
        {"round": np.array(rounds), "calls": calls, "sites": sites, "seconds": seconds, "error_rate": errors},
    )


def figures(result: Result) -> dict[str, Any]:
    """The keys of `result.json` that a result knows."""
    level = result.sole_level
    pick = result.own_pick
    found = {
        "calls": result.calls,
        "sites": len(result.design),
        "rounds": result.rounds,
        "failed": result.failed,
        "inputs": list(result.names),
        "choices": {
            name: list(kind) for name, kind in result.full.domain.kinds.items() if isinstance(kind, tuple)
        },
        "threshold": level and level.threshold,
        "side": level and result.side,
        "question": summary.question(result),
        "summary": summary.findings(result, pick),
        "stopped_by": result.stopped_by,
        "pick": pick and {name: value for name, value in vars(pick).items() if name != "point"},
    }
    if (conditions := result.context.conditions) is not None:
        found["conditions"] = conditions.names
    if any(part.goal.source for part in result.parts):
        found["derived"] = True
    if isinstance(result, Winners):
        shares = {name: result[name].volume()._asdict() for name in result.options.names}
        return found | {"check": result.check().messages, "shares": shares, "regret": result.regret()}
    if result.has_model:
        found |= {"check": result.check().messages, "importance": result.importance()}
    if result.parts:
        found |= {"volume": result.volume()._asdict(), "expected_error": result.expected_error()}
    return found


def capture(
    result: Result,
    labels: dict[str, Any],
    progress: dict[int, tuple[float, float]],
    truth: Callable[[Array], Array] | None = None,
) -> Run:
    """A level set's run. `progress` has the seconds and the error rate by round, where they are known."""
    pick = result.own_pick
    has_set = result.has_model and result.measure.domain.freedom
    drawn = surface(pictured(result, pick), pick, truth=truth) if has_set else None
    drawn = result.drawn() if isinstance(result, Winners) else drawn
    return Run(labels | figures(result), *_tables(result, progress), drawn)


def capture_option(priced: Priced, labels: dict[str, Any]) -> Run:
    """An option's run, with the boundary at the learnt date nearest to 60% of its life."""
    results, assets = priced.results, priced.policy.assets
    empty = np.empty(0, dtype=np.int64)
    tables: list[Table] = [
        {"sites": np.empty((0, assets))} | dict.fromkeys(("count", "mean", "sd", "date"), empty),
        dict.fromkeys(("round", "site", "count", "date"), empty),
        dict.fromkeys(("round", "calls", "sites", "seconds", "error_rate", "date"), empty),
    ]
    for date, result in results.items():
        for table, part in zip(tables, _tables(result, {}), strict=True):
            part["date"] = np.full(len(part["count" if "count" in part else "round"]), date)
            table |= {key: np.concatenate([table[key], part[key]]) for key in table}
    spent = [(result.calls, len(result.design), result.rounds) for result in results.values()]
    shown = min(results, key=lambda date: abs(date - 0.6 * priced.policy.dates), default=None)
    summary = {
        **dict(
            zip(("calls", "sites", "rounds"), np.mean(spent or [(0, 0, 0)], axis=0).tolist(), strict=True)
        ),
        **{name: getattr(priced, name) for name in ("value", "std_error", "seconds", "simulator_seconds")},
        **{name: getattr(priced, name) for name in ("upper_bound", "upper_std_error")},
        "failed": sum(result.failed for result in results.values()),
        "error_rate": None,
        "date": shown,
        "inputs": list(results[shown].names) if shown else [f"price {i + 1}" for i in range(assets)],
    }
    design, allocations, history = tables
    return Run(labels | summary, design, allocations, history, priced.surface(shown) if shown else None)


def study_labels(study: Study, journal: Path) -> dict[str, Any]:
    """The keys of `result.json` that say what a journal's study is."""
    description = stored.describe(study.loop.settings)
    names = {key: description[key].get("name") or description[key]["code"] for key in ("scheme", "model")}
    what = {"problem": journal.stem, **names, "seed": description["seed"]}
    unknown = {"error_rate": None, "seconds": None}
    return {"format_version": FORMAT_VERSION, **what, "device": str(study.loop.settings.device), **unknown}
