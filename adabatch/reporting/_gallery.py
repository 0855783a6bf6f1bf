"""Choosing and drawing the figures of a problem, few enough for a page however large the sweep."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from adabatch import plots
from adabatch.reporting._groups import IDENTITY, SHARED_SECONDS, Group, Problem, hold, rank, split_by, varies
from adabatch.reporting._summary import QUANTITIES
from adabatch.reporting.runs import Run, at_date, picture

_MOST_LINES = 10
_MOST_MIXED_LINES = 6
_MOST_PANELS = 3
_MOST_KEYS = 4
_CURVE_POINTS = 60


@dataclass(frozen=True)
class Exhibit:
    """A figure with its `caption`, and the `section` of the page that it belongs in."""

    section: str
    caption: str
    figure: Figure


class _View:
    """The groups in one figure: which swept keys tell them apart, and which are held."""

    def __init__(self, groups: Sequence[Group], keys: Sequence[str]) -> None:
        self.groups = groups
        self.varying = [key for key in keys if varies(groups, key)]
        fixed = [key for key in keys if key not in self.varying]
        held = {key: group.text(key) for key in fixed for group in groups if key in group.settings}
        self.held = f" At {', '.join(f'{key}={value}' for key, value in held.items())}." if held else ""
        self._shared = f" {SHARED_SECONDS}" * any(group.shares_seconds for group in groups)

    def remarks(self, quantity: str) -> str:
        """What a caption ends with, for a figure of this quantity."""
        return self.held + self._shared * (quantity == "seconds")

    def series(self, group: Group, *points: ArrayLike) -> plots.Series:
        """A group's x, y and their errors, named by what sets it apart here."""
        shown = {key: group.text(key) for key in self.varying if key in group.settings}
        model = shown.pop("model", "")
        setting = ", ".join(f"{key}={value}" for key, value in shown.items())
        x, y, y_error, x_error = [*points, *[np.nan] * 4][:4]
        return plots.Series(group.text("scheme"), x, y, y_error, x_error, model, setting)

    def label(self, group: Group) -> str:
        """A group's name here."""
        return self.series(group).label


def exhibits(problem: Problem, room: int) -> Iterator[Exhibit]:
    """Draw the figures that apply, one at a time.

    Args:
        problem: Its runs.
        room: How many single runs may have figures of their own. Below six, comparisons are fewer too.
    """
    groups = [group for group in problem.groups if group.runs]
    if not groups:
        return
    if len(groups) == 1:
        single = [*_single_runs(groups, [], room)]
        spending = [exhibit for exhibit in single if exhibit.section == "Replicates"]
        drawn = [*single[len(spending) :], *_progress(_View(groups, []), ""), *spending]
        yield from (replace(exhibit, section="Figures") for exhibit in drawn)
        return
    keys = ["model"] * varies(groups, "model") + problem.keys
    known = [
        name for name in ("error_rate", "value", "expected_error") if any(g.values(name) for g in groups)
    ]
    panels = _MOST_PANELS if room >= 6 else 1
    # A key such as the noise level changes the problem, so schemes are compared at one value of it.
    variants = [key for key in keys if key.startswith("problem.")]
    central = hold(groups, variants)
    if known:
        parts = split_by(groups, variants)
        for part in parts if len(parts) <= 2 * panels else [central]:
            yield from _tradeoff(_View(part, keys), known[0])
    if len(central) > (_MOST_MIXED_LINES if varies(central, "scheme") else _MOST_LINES):
        central = hold(central, problem.keys)
    parts = split_by(central, ["model"]) if len(central) > _MOST_LINES else [central]
    for part in parts[:panels]:
        section = f"Progress with {part[0].text('model')}" if len(parts) > 1 else "Comparison"
        yield from _progress(_View(part[: 2 * _MOST_LINES], keys), section)
    for key in problem.keys[: _MOST_KEYS if room >= 6 else 2]:
        answer = ["volume", "inside"] * key.startswith("problem.threshold")
        yield from _sweep(groups, key, keys, [*answer, *known[:1], "sites", "seconds"])
    if len(central) > room:
        central = hold(central, problem.keys)
    if len(central) > room:
        central = [family[0] for family in split_by(central, ["scheme"])]
    yield from _single_runs(central[:_MOST_LINES], keys, room)


def _tradeoff(view: _View, quantity: str) -> Iterator[Exhibit]:
    keys, series = [key for key in view.varying if key != "model"], []
    for group in view.groups:
        (x, x_error), (y, y_error) = group.estimate("seconds"), group.estimate(quantity)
        if np.isfinite(x + y):
            values = ", ".join(filter(None, map(group.text, keys)))
            series.append(replace(view.series(group, x, y, y_error, x_error), setting=values))
    if len(series) > 1:
        name, labels = QUANTITIES[quantity], f" Labels give {', '.join(keys)}." if keys else ""
        figure = plots.error_against_time(series, quantity=name, maximize=quantity == "value")
        yield Exhibit(
            "Comparison",
            f"{name} against time, with the Pareto front.{labels}{view.remarks('seconds')}",
            figure,
        )


def _progress(view: _View, section: str) -> Iterator[Exhibit]:
    def curves(x: str, y: str) -> list[plots.Series]:
        found = ((group, _mean_curve(group, x, y)) for group in view.groups)
        return [view.series(group, *curve) for group, curve in found if curve]

    date = view.groups[0].runs[0].result.get("date")
    for against, name in (("calls", "simulator calls"), ("seconds", "time")):
        if series := curves(against, "error_rate"):
            yield Exhibit(
                section,
                f"Error rate against {name}.{view.remarks(against)}",
                plots.error_curves(series, against),
            )
    if series := curves("calls", "sites"):
        caption = f"Sites against simulator calls{'' if date is None else f', at date {date}'}.{view.held}"
        yield Exhibit(section, caption, plots.sites_against_calls(series))
    if sum(len(group.runs) for group in view.groups) > 1:
        schemes = [g.text("scheme") for g in view.groups]
        sizes = [g.values("sites") for g in view.groups]
        figure = plots.design_sizes(schemes, sizes, [view.label(group) for group in view.groups])
        yield Exhibit(section, f"Design sizes: a mark for each run.{view.held}", figure)


def _mean_curve(group: Group, x: str, y: str) -> tuple[NDArray, ...]:
    """A column of the history against another: the grid, the mean over the seeds and its standard error."""
    histories = (at_date(run, run.history) for run in group.runs)
    pairs = (np.array([history[x], history[y]], dtype=float) for history in histories)
    curves = [known for pair in pairs if (known := pair[:, np.isfinite(pair).all(axis=0)]).size]
    if len(curves) < 2:
        return tuple(curves[0]) if curves else ()
    # A run that has ended keeps its last value, so that the curve ends at the table's mean.
    start, stop = max(curve[0, 0] for curve in curves), max(curve[0, -1] for curve in curves)
    space = np.geomspace if x == "seconds" and start > 0 else np.linspace
    grid = space(start, stop, _CURVE_POINTS)
    values = np.array([np.interp(grid, *curve) for curve in curves])
    return grid, values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(curves))


def _sweep(
    groups: Sequence[Group], key: str, keys: Sequence[str], quantities: Sequence[str]
) -> Iterator[Exhibit]:
    others = [other for other in keys if other != key]
    groups = [group for group in groups if key in group.settings and key not in group.unused]
    if len(split_by(groups, [*IDENTITY, *others])) > _MOST_LINES:
        groups = hold(groups, [other for other in others if other != "model"])
    lines = split_by(groups, [*IDENTITY, *others])[: 2 * _MOST_LINES]
    if all(len(line) == 1 for line in lines):
        return
    view = _View([line[0] for line in lines], others)
    for quantity in quantities:
        series = []
        for line in lines:
            line.sort(key=lambda group: rank(group.settings[key]))
            mean, error = np.array([group.estimate(quantity) for group in line]).T
            if np.isfinite(mean).any():
                series.append(view.series(line[0], np.array([g.settings[key] for g in line]), mean, error))
        if series:
            name = QUANTITIES[quantity]
            figure = plots.against_key(series, key, name)
            yield Exhibit(f"Against {key}", f"{name} against {key}.{view.remarks(quantity)}", figure)


def _single_runs(groups: Sequence[Group], keys: Sequence[str], room: float) -> Iterator[Exhibit]:
    """Figures of each group's run with the lowest seed: a choice that cannot favour a scheme."""
    view = _View(groups, keys)
    shown = [(view.label(group), group.runs[0]) for group in groups]
    counts = [at_date(run, run.design)["count"] for _, run in shown]
    if any(map(len, counts)):
        figure = plots.replicates_by_site(
            [g.text("scheme") for g in groups], counts, [name for name, _ in shown]
        )
        yield Exhibit(
            "Replicates", f"Replicates by site, in the run with the lowest seed.{view.held}", figure
        )
    tables = [(name, run, at_date(run, run.allocations)) for name, run in shown]
    # Where no site is ever topped up, stacks only repeat the figure above.
    stacked = [(name, run, rows) for name, run, rows in tables if len(set(rows["site"])) < len(rows["site"])]
    for name, run, rows in stacked[: max(1, int(room / 2))] or tables[:1]:
        if len(rows["site"]):
            figure = plots.allocations(rows["round"], rows["site"], rows["count"], title=name)
            yield Exhibit(
                "Replicates", f"Allocations stacked by round: {_which(name, run)}.{view.held}", figure
            )
    for name, run in shown:
        if run.surface is not None and room > 0:
            room -= 1 if len(run.surface.slices) == 1 else 1.5
            section, what = (
                ("Exercise boundaries", "Exercise boundary")
                if "date" in run.result
                else ("Contours", "Contour")
            )
            yield Exhibit(section, f"{what} and design: {_which(name, run)}.{view.held}", picture(run, name))


def _which(name: str, run: Run) -> str:
    known = [key for key in ("seed", "date") if run.result.get(key) is not None]
    return ", ".join([name, *(f"{key} {run.result[key]}" for key in known)])
