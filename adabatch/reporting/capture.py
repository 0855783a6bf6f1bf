"""A result, a priced option or a journal as a `Run`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from adabatch._checks import Array, IntArray
from adabatch.answers import summary
from adabatch.answers.picture import drawn
from adabatch.answers.result import Result
from adabatch.answers.winners import Winners
from adabatch.bermudan import Priced
from adabatch.design import Design
from adabatch.plots.surface import Surface
from adabatch.reporting.runs import FORMAT_VERSION, Run
from adabatch.study import stored
from adabatch.study.study import Study

Table = dict[str, Any]


def tables(result: Result, progress: dict[int, tuple[float, float]]) -> tuple[Table, Table, Table]:
    return tables_of(result.design, result.told.allocations, result.told.history, progress)


def tables_of(
    design: Design,
    allocations: IntArray,
    history: dict[int, tuple[int, int]],
    progress: dict[int, tuple[float, float]],
) -> tuple[Table, Table, Table]:
    """The design, the allocations and the history of a `Run`, from those of a `Snapshot`."""
    rounds = sorted(history)
    calls, sites = np.array([history[index] for index in rounds]).T
    seconds, errors = np.array([progress.get(index, (np.nan, np.nan)) for index in rounds]).T
    return (
        {"sites": design.sites, "count": design.counts, "mean": design.means, "sd": design.sds},
        dict(zip(("round", "site", "count"), allocations.T, strict=True)),
        {"round": np.array(rounds), "calls": calls, "sites": sites, "seconds": seconds, "error_rate": errors},
    )


def layout(result: Result) -> dict[str, Any]:
    """The keys of `result.json` that say how to read the tables and the picture."""
    found: dict[str, Any] = {
        "inputs": list(result.names),
        "choices": {
            name: list(kind) for name, kind in result.full.domain.kinds.items() if isinstance(kind, tuple)
        },
    }
    if (conditions := result.context.conditions) is not None:
        found["conditions"] = conditions.names
    if any(part.goal.source for part in result.parts) or result.draws_a_sum:
        found["derived"] = True
    return found


def outline(result: Result) -> dict[str, Any]:
    """Those that need no integral and no check."""
    level = result.sole_level
    pick = result.own_pick
    return {
        "calls": result.calls,
        "sites": len(result.design),
        "rounds": result.rounds,
        "failed": result.failed,
        "threshold": level and level.threshold,
        "side": level and result.side,
        "stopped_by": result.stopped_by,
        "pick": pick and {name: value for name, value in vars(pick).items() if name != "point"},
    }


def figures(result: Result) -> dict[str, Any]:
    """All that a result knows."""
    found = outline(result) | layout(result)
    found |= {"question": summary.question(result), "summary": summary.findings(result, result.own_pick)}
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
    facts: Mapping[str, str] | None = None,
) -> Run:
    """A level set's run. `progress` has the seconds and the error rate by round, where they are known.

    `facts` are further ones that are needed to repeat it.
    """
    return Run(
        labels | figures(result) | {"account": result.account(facts)},
        *tables(result, progress),
        drawing(result, truth),
    )


def drawing(result: Result, truth: Callable[[Array], Array] | None) -> Surface | None:
    """The final posterior on the grids of its picture, if it has one."""
    if isinstance(result, Winners):
        return result.drawn()
    if not (result.has_model and result.measure.domain.freedom):
        return None
    return drawn(result, result.own_pick, truth=truth)


def capture_option(priced: Priced, labels: dict[str, Any], drawn: bool = True) -> Run:
    """An option's run, with the boundary at the learnt date nearest to 60% of its life."""
    results, names, pictured = priced.results, priced.follower.names, priced.policy.view.pictured
    empty = np.empty(0, dtype=np.int64)
    joined: list[Table] = [
        {"sites": np.empty((0, len(names)))} | dict.fromkeys(("count", "mean", "sd", "date"), empty),
        dict.fromkeys(("round", "site", "count", "date"), empty),
        dict.fromkeys(("round", "calls", "sites", "seconds", "error_rate", "date"), empty),
    ]
    for date, result in results.items():
        for table, part in zip(joined, tables(result, {}), strict=True):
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
        "inputs": names[pictured],
    }
    design, allocations, history = joined
    design["sites"] = design["sites"][:, pictured]
    return Run(
        labels | summary, design, allocations, history, priced.surface(shown) if shown and drawn else None
    )


def study_labels(study: Study, journal: Path) -> dict[str, Any]:
    """The keys of `result.json` that say what a journal's study is."""
    description = stored.describe(study.loop.settings)
    names = {key: description[key].get("name") or description[key]["code"] for key in ("scheme", "model")}
    what = {"problem": journal.stem, **names, "seed": description["seed"]}
    unknown = {"error_rate": None, "seconds": None}
    return {"format_version": FORMAT_VERSION, **what, "device": str(study.loop.settings.device), **unknown}
