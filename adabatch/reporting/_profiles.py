"""Over several problems or a family: the share of runs that reach an error rate by each budget."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from adabatch import plots
from adabatch._config_keys import changes_the_problem
from adabatch._text import counted
from adabatch.reporting._curves import calls_to_reach, share_reached
from adabatch.reporting._gallery import MOST_LINES, Exhibit, View
from adabatch.reporting._groups import Group, Problem, split

_POINTS = 200


def profiles(problems: Sequence[Problem], target: float | None) -> Iterator[Exhibit]:
    """One for each comparison that has several tasks, or a family. A task is a variant of a problem."""
    for own in split(problems, lambda problem: problem.comparison):
        tasks = [
            [g for g in part if g.values("error_rate")] for problem in own for part in problem.variants()
        ]
        tasks = [task for task in tasks if task]
        if len(tasks) > 1 or any(task[0].runs[0].result.get("family") for task in tasks):
            keys = dict.fromkeys(
                key for problem in own for key in problem.keys if not changes_the_problem(key)
            )
            yield from _profile(tasks, ["model", *keys], target, own[0].comparison)


def _profile(tasks: list[list[Group]], keys: list[str], target: float | None, name: str) -> Iterator[Exhibit]:
    # A key that only follows the problem, as its default, does not make another method.
    keys = [key for key in keys if key == "model" or any(key in g.overrides for task in tasks for g in task)]
    keys = [key for key in keys if key == "model" or any(View(task, [key]).varying for task in tasks)]

    def method(group: Group) -> tuple[object, ...]:
        return tuple(group.settings.get(key) for key in ("scheme", *keys))

    unique = [{method(same[0]): same[0] for same in split(task, method) if len(same) == 1} for task in tasks]
    rows = [[own[one] for own in unique] for one in unique[0] if all(one in own for own in unique)]
    if not rows:
        return
    columns = list(zip(*rows, strict=True))
    targets = [
        target or float(f"{np.median([e for g in own for e in g.values('error_rate')]):.2g}")
        for own in columns
    ]
    budgets = np.array([max(max(group.values("calls")) for group in own) for own in columns])
    units = budgets if np.ptp(budgets) else np.ones(len(budgets))
    grid = np.linspace(0, (budgets / units).max(), _POINTS)
    view, series = View([row[0] for row in rows], keys), []
    for row in rows:
        needs = [
            np.array([calls_to_reach(run, level) for run in group.runs]) / unit
            for group, level, unit in zip(row, targets, units, strict=True)
        ]
        share, low, high = share_reached(needs, grid)
        series.append(replace(view.series(row[0], grid, share), interval=(low, high)))
    best = sorted(series, key=lambda one: -np.mean(one.y))[:MOST_LINES]  # type: ignore[arg-type]
    level = f"{targets[0]:g}" if len(set(targets)) == 1 else "its problem's median"
    caption = f"The share of runs whose error rate has come down to {level} and stays there, by each budget"
    caption += f", over {counted(len(tasks), 'problem')}." if len(tasks) > 1 else ", over the family's draws."
    if target is None:
        caption += " The target is the median final error of the runs shown."
    if len(rows) < max(map(len, tasks)):
        caption += " Only settings that ran on every problem are shown."
    if len(best) < len(series):
        caption += f" These are the best {len(best)} of {len(series)}."
    figure = plots.shares_reached(
        [one for one in series if any(one is kept for kept in best)],
        f"Share at error ≤ {level}" if len(set(targets)) == 1 else "Share at the target error",
        "Share of the budget" if np.ptp(budgets) else "Simulator calls",
    )
    section = f"Over the problems of {name}" if name else "Over the problems"
    yield Exhibit(section, f"{name}-shares".lstrip("-"), f"{caption} With Wilson's 95% intervals.", figure)
