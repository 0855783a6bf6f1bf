"""Choosing and drawing the figures of a problem, few enough for a page however large the sweep."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from adabatch import plots
from adabatch.reporting import _curves
from adabatch.reporting._groups import (
    IDENTITY,
    Group,
    Problem,
    hold,
    rank,
    short,
    split_by,
    timed_alike,
    timing_notes,
    varies,
    worded,
)
from adabatch.reporting._quantities import RANKING, title
from adabatch.reporting.runs import Run, at_date, picture

MOST_LINES = 10
_MOST_PANELS = 3
_MOST_KEYS = 4
_OVERHEADS = {
    "measured": (_curves.measured_overhead, "as measured, in seconds outside the simulator"),
    "modelled": (_curves.paper_overhead, "by the paper's model, 3d(θ₀ + θ₁k + θ₂k²) a round"),
}


@dataclass(frozen=True)
class Exhibit:
    """A figure with its `caption`, its `section` of the page, and a `name` for its file."""

    section: str
    name: str
    caption: str
    figure: Figure


class View:
    """The groups in one figure: which swept keys tell them apart, and which are held."""

    def __init__(self, groups: Sequence[Group], keys: Sequence[str]) -> None:
        self.groups = groups
        self.varying = [key for key in keys if varies(groups, key)]
        fixed = [key for key in keys if key not in self.varying]
        held = {key: group.text(key) for key in fixed for group in groups if key in group.settings}
        self.held = f" At {', '.join(f'{key}={value}' for key, value in held.items())}." if held else ""
        self.suffix = ", ".join(worded(key, value) for key, value in held.items())
        self._timing = "".join(f" {note}" for note in timing_notes(groups))
        self._intervals = " Means, with 95% intervals." * any(len(group.runs) > 1 for group in groups)

    def remarks(self, timed: bool) -> str:
        """What a caption ends with, for a figure of means that may show measured time."""
        return self.held + self._intervals + self._timing * timed

    def series(self, group: Group, x: ArrayLike = (), y: ArrayLike = (), *ends: ArrayLike) -> plots.Series:
        """A group's points and the ends of `y`'s intervals, named by what sets it apart here."""
        shown = {key: group.text(key) for key in self.varying if key in group.settings}
        model = shown.pop("model", "")
        setting = ", ".join(worded(key, value) for key, value in shown.items())
        interval = (ends[0], ends[1]) if ends else None
        return plots.Series(group.text("scheme"), x, y, model=model, setting=setting, interval=interval)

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
        drawn = [*single[len(spending) :], *_progress(View(groups, []), ""), *spending]
        yield from (replace(exhibit, section="Figures") for exhibit in drawn)
        return
    keys = ["model"] * varies(groups, "model") + problem.keys
    known = [name for name in RANKING if any(group.values(name) for group in groups)]
    panels = _MOST_PANELS if room >= 6 else 1
    # A key such as the noise level changes the problem, so schemes are compared at one value of it.
    variants = problem.variant_keys
    central = hold(groups, variants)
    if known:
        parts = split_by(groups, variants)
        for part in parts if len(parts) <= 2 * panels else [central]:
            yield from _tradeoff(View(part, keys), known[0])
    for part in _panels(problem)[:panels]:
        view = View(part, keys)
        section = f"Progress at {view.suffix}" if view.suffix else "Comparison"
        yield from _scores(
            view, section, list(dict.fromkeys([*known[:1], *problem.metrics]))[: 2 * panels - 1]
        )
        yield from _progress(view, section)
        yield from _costs(part, keys, section, panels)
    for key in problem.keys[: _MOST_KEYS if room >= 6 else 2]:
        answer = ["volume", "inside"] * key.startswith("problem.threshold")
        yield from _sweep(groups, key, keys, [*answer, *known[:1], "sites", "seconds"])
    if len(central) > room:
        central = hold(central, problem.keys)
    if len(central) > room:
        central = [family[0] for family in split_by(central, ["scheme"])]
    yield from _single_runs(central[:MOST_LINES], keys, room)


def _panels(problem: Problem) -> list[list[Group]]:
    """Sets of groups whose curves fit one figure: of each of a few variants, or else of the middle one."""
    groups = [group for group in problem.groups if group.runs]
    variants = split_by(groups, problem.variant_keys)
    panels = []
    for part in variants if len(variants) <= _MOST_PANELS else [hold(groups, problem.variant_keys)]:
        parts = split_by(part, ["model"]) if len(part) > MOST_LINES else [part]
        panels += [hold(own, problem.keys) if len(own) > MOST_LINES else own for own in parts]
    return [panel[: 2 * MOST_LINES] for panel in panels]


def _tradeoff(view: View, quantity: str) -> Iterator[Exhibit]:
    keys, series = [key for key in view.varying if key != "model"], []
    for group in view.groups:
        x, y = group.estimate("seconds"), group.estimate(quantity)
        if np.isfinite(x.mean + y.mean):
            values = ", ".join(filter(None, map(group.text, keys)))
            series.append(replace(view.series(group, x.mean, y.mean, y.low, y.high), setting=values))
    # Each model has a front of its own.
    if len(series) > 1 and all(map(timed_alike, split_by(view.groups, ["model"]))):
        name, labels = title(quantity), f" Labels give {', '.join(keys)}." if keys else ""
        figure = plots.error_against_time(series, quantity=name, maximize=quantity == "value")
        caption = f"{name} against time, with the Pareto front.{labels}{view.remarks(True)}"
        yield Exhibit("Comparison", f"front {view.suffix}", caption, figure)


def _scores(view: View, section: str, quantities: Sequence[str]) -> Iterator[Exhibit]:
    for quantity in quantities:
        found = ((group, group.estimate(quantity)) for group in view.groups)
        series = [
            view.series(group, np.nan, own.mean, own.low, own.high) for group, own in found if own.n > 1
        ]
        if len(series) > 1:
            caption = f"{title(quantity)} at the end.{view.remarks(False)}"
            yield Exhibit(
                section, f"{quantity} {view.suffix}", caption, plots.scores(series, title(quantity))
            )


def _mean_curves(view: View, x: _curves.Along, quantity: str, log: bool = False) -> list[plots.Series]:
    found = ((group, _curves.mean_curve(group, x, quantity, log)) for group in view.groups)
    return [view.series(group, *curve) for group, curve in found if curve]


def _progress(view: View, section: str) -> Iterator[Exhibit]:
    date = view.groups[0].runs[0].result.get("date")
    for against, name in (("calls", "simulator calls"), ("seconds", "time")):
        timed = against == "seconds"
        if series := _mean_curves(view, _curves.column(against), "error_rate", timed):
            caption = f"Error rate against {name}.{view.remarks(timed)}"
            yield Exhibit(
                section, f"error {against} {view.suffix}", caption, plots.error_curves(series, against)
            )
    if series := _mean_curves(view, _curves.column("calls"), "sites"):
        when = "" if date is None else f", at date {date}"
        caption = f"Sites against simulator calls{when}.{view.remarks(False)}"
        yield Exhibit(section, f"sites calls {view.suffix}", caption, plots.sites_against_calls(series))
    if sum(len(group.runs) for group in view.groups) > 1:
        schemes = [g.text("scheme") for g in view.groups]
        sizes = [g.values("sites") for g in view.groups]
        figure = plots.design_sizes(schemes, sizes, [view.label(group) for group in view.groups])
        yield Exhibit(
            section, f"sizes {view.suffix}", f"Design sizes: a mark for each run.{view.held}", figure
        )


def _price(group: Group) -> float | None:
    """The `T_sim` of its scheme or, if that has none, of its config."""
    settings = group.runs[0].result.get("settings") or {}
    price = settings.get("scheme.T_sim", settings.get("T_sim"))
    return price if isinstance(price, int | float) and price > 0 else None


def _costs(groups: Sequence[Group], keys: Sequence[str], section: str, most: int) -> Iterator[Exhibit]:
    """At each price of a call: the settings that planned for it, and those that plan for none."""
    groups = [group for group in groups if group.values("error_rate")]
    planned = [group for group in groups if "scheme.T_sim" in group.settings]
    prices = sorted({price for group in planned or groups if (price := _price(group))})
    for index in np.unique(np.linspace(0, len(prices) - 1, min(most, len(prices))).round().astype(int)):
        price = prices[index]
        view = View([g for g in groups if g not in planned or _price(g) in (price, None)], keys)
        for kind, (overhead, words) in _OVERHEADS.items():
            if len(series := _mean_curves(view, _curves.cost(price, overhead), "error_rate", log=True)) > 1:
                caption = f"Error rate against cost: calls × {price:g}, plus the overhead {words}."
                figure = plots.error_against_cost(series, f"Calls × {price:g} + {kind} overhead")
                name = f"error cost {kind} {view.suffix}"
                yield Exhibit(section, name, caption + view.remarks(kind == "measured"), figure)


def _sweep(
    groups: Sequence[Group], key: str, keys: Sequence[str], quantities: Sequence[str]
) -> Iterator[Exhibit]:
    others = [other for other in keys if other != key]
    groups = [group for group in groups if key in group.settings and key not in group.unused]
    if len(split_by(groups, [*IDENTITY, *others])) > MOST_LINES:
        groups = hold(groups, [other for other in others if other != "model"])
    lines = split_by(groups, [*IDENTITY, *others])[: 2 * MOST_LINES]
    if all(len(line) == 1 for line in lines):
        return
    view = View([line[0] for line in lines], others)
    for quantity in quantities:
        series = []
        for line in lines:
            line.sort(key=lambda group: rank(group.settings[key]))
            mean, _, low, high, _ = np.array([group.estimate(quantity) for group in line]).T
            if np.isfinite(mean).any():
                series.append(
                    view.series(line[0], np.array([g.settings[key] for g in line]), mean, low, high)
                )
        if series:
            caption = f"{title(quantity)} against {key}.{view.remarks(quantity == 'seconds')}"
            figure = plots.against_key(series, short(key), title(quantity))
            yield Exhibit(f"Against {key}", f"{quantity} against {short(key)}", caption, figure)


def _single_runs(groups: Sequence[Group], keys: Sequence[str], room: float) -> Iterator[Exhibit]:
    """Figures of each group's run with the lowest seed: a choice that cannot favour a scheme."""
    view = View(groups, keys)
    shown = [(view.label(group), group.runs[0]) for group in groups]
    counts = [at_date(run, run.design)["count"] for _, run in shown]
    if any(map(len, counts)):
        figure = plots.replicates_by_site(
            [g.text("scheme") for g in groups], counts, [name for name, _ in shown]
        )
        yield Exhibit(
            "Replicates",
            "replicates",
            f"Replicates by site, in the run with the lowest seed.{view.held}",
            figure,
        )
    tables = [(name, run, at_date(run, run.allocations)) for name, run in shown]
    # Where no site is ever topped up, stacks only repeat the figure above.
    stacked = [(name, run, rows) for name, run, rows in tables if len(set(rows["site"])) < len(rows["site"])]
    for name, run, rows in stacked[: max(1, int(room / 2))] or tables[:1]:
        if len(rows["site"]):
            figure = plots.allocations(rows["round"], rows["site"], rows["count"], title=name)
            yield Exhibit(
                "Replicates",
                f"allocations {name}",
                f"Allocations stacked by round: {_which(name, run)}.{view.held}",
                figure,
            )
    for name, run in shown:
        if run.surface is not None and room > 0:
            room -= 1 if len(run.surface.slices) == 1 else 1.5
            section, what = (
                ("Exercise boundaries", "Exercise boundary")
                if "date" in run.result
                else ("Contours", "Contour")
            )
            yield Exhibit(
                section,
                f"{what} {name}",
                f"{what} and design: {_which(name, run)}.{view.held}",
                picture(run, name),
            )


def _which(name: str, run: Run) -> str:
    known = [key for key in ("seed", "date") if run.result.get(key) is not None]
    return ", ".join([name, *(f"{key} {run.result[key]}" for key in known)])
