"""Figures that compare schemes: by their ends, along their runs, and against a swept key."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike, NDArray

from adabatch.plots import _style

_MOST_NOTES = 12
# More would overlap into one shade, so each curve gets bars at its markers.
_MOST_BANDS = 2


@dataclass(frozen=True)
class Series:
    """Points of one scheme.

    Attributes:
        scheme: Its name, which decides colour and marker.
        x: A value or `(n,)` values.
        y: As many.
        y_error: Their standard errors, NaN where unknown.
        x_error: Likewise; only `error_against_time` draws them.
        model: The model's name, if several are compared.
        setting: What else sets this series apart, such as `"c_bt=10"`.
        interval: The low and the high ends of `y`'s intervals, which are drawn in place of `y_error`.
    """

    scheme: str
    x: ArrayLike
    y: ArrayLike
    y_error: ArrayLike | None = None
    x_error: ArrayLike | None = None
    model: str = ""
    setting: str = ""
    interval: tuple[ArrayLike, ArrayLike] | None = None

    @property
    def label(self) -> str:
        """Its name in a legend."""
        return ", ".join(filter(None, (self.scheme, self.model, self.setting)))


def error_against_time(
    series: Sequence[Series],
    *,
    quantity: str = "Error rate",
    maximize: bool = False,
    title: str | None = None,
) -> Figure:
    """Final error (`y`) against seconds (`x`), with a Pareto front for each model.

    Args:
        series: Usually a point for each scheme, model and setting. Settings are written beside
            their points; among many, only beside those on a front.
        quantity: The name of `y`.
        maximize: Whether more of it is better, as of an option's value.
        title: A heading.
    """
    figure, axes = _style.new_chart("Seconds", quantity, title)
    schemes = dict.fromkeys(one.scheme for one in series)
    entries: list[tuple[Artist, str]] = [(Line2D([], [], ls="", **_style.marks(s, 5)), s) for s in schemes]
    for index, model in enumerate(dict.fromkeys(one.model for one in series)):
        members = [one for one in series if one.model == model]
        fill = _style.FILLS[index % len(_style.FILLS)]
        for scheme in dict.fromkeys(one.scheme for one in members):
            x, y, *y_error, x_error = np.hstack([_arrays(one) for one in members if one.scheme == scheme])
            marks = _style.marks(scheme, 5 if len(series) < 40 else 3)
            axes.errorbar(x, y, y_error, x_error, linestyle="", elinewidth=0.6, fillstyle=fill, **marks)
        x, y = np.hstack([_arrays(one) for one in members])[:2]
        front = _pareto_front(x, -y if maximize else y)
        line: dict[str, Any] = {
            "color": "#888888",
            "lw": 0.9,
            "ls": _style.DASHES[index % len(_style.DASHES)],
        }
        axes.plot(x[front], y[front], drawstyle="steps-post", zorder=1, gid="pareto", **line)
        handle = Line2D([], [], marker="o" if model else "", fillstyle=fill, markersize=5, **line)
        entries.append((handle, f"{model} front" if model else "Pareto front"))
        for one in members:
            at = _arrays(one)[:2, -1]
            if one.setting and (len(series) <= _MOST_NOTES or at[0] in x[front]):
                note = _style.wrap(one.setting, 26)
                axes.annotate(note, tuple(at), (4, 3), textcoords="offset points", size=6.5, **_style.PLAIN)
    axes.margins(0.1)
    _scale(axes, series, "x" if maximize else "xy")
    _style.legend(figure, entries)
    return figure


def scores(series: Sequence[Series], quantity: str, *, title: str | None = None) -> Figure:
    """A row for each series, with its one `y` and that one's interval. `quantity` names them."""
    figure, axes = _style.new_chart(quantity, "", title, height=0.7 + 0.26 * len(series))
    for row, (one, style) in enumerate(zip(series, _line_styles(series), strict=True)):
        _, mean, *error, _ = _arrays(one)
        axes.errorbar(mean, [row], xerr=error, elinewidth=0.9, **style)
    _style.name_rows(axes, [one.label for one in series])
    return figure


def error_curves(series: Sequence[Series], against: str = "calls", *, title: str | None = None) -> Figure:
    """The error rate (`y`) as runs go on, against `"calls"` or `"seconds"` (`x`)."""
    if against not in ("calls", "seconds"):
        raise ValueError(f'against is {against!r}: it must be "calls" or "seconds".')
    figure, axes = _style.new_chart(
        "Simulator calls" if against == "calls" else "Seconds", "Error rate", title
    )
    _draw_curves(figure, axes, series)
    if against == "calls":
        _style.whole_ticks(axes.xaxis)
    _scale(axes, series, "y" if against == "calls" else "xy")
    return figure


def error_against_cost(series: Sequence[Series], cost: str = "Cost", *, title: str | None = None) -> Figure:
    """The error rate (`y`) as runs go on, against what they have cost (`x`), which `cost` names."""
    figure, axes = _style.new_chart(cost, "Error rate", title)
    _draw_curves(figure, axes, series)
    _scale(axes, series, "xy")
    return figure


def shares_reached(
    series: Sequence[Series],
    share: str = "Share of runs",
    budget: str = "Simulator calls",
    *,
    title: str | None = None,
) -> Figure:
    """The share of runs (`y`) that have reached some error by each budget (`x`). The texts name the axes."""
    figure, axes = _style.new_chart(budget, share, title)
    _draw_curves(figure, axes, series)
    axes.set_ylim(-0.03, 1.03)
    return figure


def sites_against_calls(series: Sequence[Series], *, title: str | None = None) -> Figure:
    """The design's size (`y`) against simulator calls (`x`)."""
    figure, axes = _style.new_chart("Simulator calls", "Sites", title)
    _draw_curves(figure, axes, series)
    _style.whole_ticks(axes.xaxis)
    _style.whole_ticks(axes.yaxis)
    _scale(axes, series, "y")
    return figure


def against_key(series: Sequence[Series], key: str, quantity: str, *, title: str | None = None) -> Figure:
    """A quantity (`y`), such as error, sites or time, against the values (`x`) of a swept key.

    Args:
        series: A line each. If any `x` is text, all are placed as categories, in the order given.
        key: The name of `x`.
        quantity: The name of `y`.
        title: A heading.
    """
    figure, axes = _style.new_chart(key, quantity, title)
    columns = [np.atleast_1d(one.x) for one in series]
    numeric = all(column.dtype.kind in "iuf" for column in columns)
    if not numeric:
        columns = [column.astype(str) for column in columns]
    values = list(dict.fromkeys(value for column in columns for value in column.tolist()))
    entries: list[tuple[Artist, str]] = []
    # Among categories, each line stands a little apart, so that its bars show.
    offsets = np.linspace(-0.08, 0.08, len(series) + 2)[1:-1]
    for one, column, style, offset in zip(series, columns, _line_styles(series), offsets, strict=True):
        x = column if numeric else offset + np.array([values.index(value) for value in column])
        order = np.argsort(x)
        _, y, *error, _ = _arrays(replace(one, x=x))[:, order]
        axes.errorbar(x[order], y, error, elinewidth=0.6, **style)
        entries.append((Line2D([], [], **style), one.label))
    if numeric:
        _style.choose_scale(axes, "x", values if values and max(values) >= 10 * min(values) else [])
        if len(values) <= 7:
            axes.set_xticks(values, [_style.number(value) for value in values])
            axes.set_xticks([], minor=True)
    else:
        names = [_style.wrap(value, max(6, 44 // len(values)), 3) for value in values]
        axes.set_xticks(range(len(values)), names, **_style.PLAIN)
    _style.choose_scale(axes, "y", np.hstack([[], *(one.y for one in series)]))
    _style.legend(figure, entries)
    return figure


def _arrays(one: Series) -> NDArray:
    """The `(5, n)` x, y, how far y may lie below and above, and x's error."""
    x, y = (np.atleast_1d(np.asarray(a, dtype=float)) for a in (one.x, one.y))
    y_error, x_error = (np.asarray(a, dtype=float) for a in (one.y_error, one.x_error))
    below, above = (
        (y_error, y_error)
        if one.interval is None
        else (abs(y - end) for end in map(np.asarray, one.interval))
    )
    return np.array(np.broadcast_arrays(x, y, below, above, x_error))


def _pareto_front(x: NDArray, y: NDArray) -> NDArray:
    """The indices, by rising `x`, of the points that no other beats in both."""
    order = np.lexsort((y, x))
    order = order[np.isfinite(x + y)[order]]
    return order[y[order] < np.minimum.accumulate(np.r_[np.inf, y[order]])[:-1]]


def _scale(axes: Axes, series: Sequence[Series], which: str) -> None:
    for name in which:
        _style.choose_scale(axes, name, np.hstack([[], *(getattr(one, name) for one in series)]))


def _line_styles(series: Sequence[Series]) -> list[dict[str, Any]]:
    names = [(one.scheme, (one.model, one.setting)) for one in series]
    return [style | {"lw": 1.1, "markeredgewidth": 0.7} for style in _style.line_styles(names, 4)]


def _draw_curves(figure: Figure, axes: Axes, series: Sequence[Series]) -> None:
    entries: list[tuple[Artist, str]] = []
    for index, (one, style) in enumerate(zip(series, _line_styles(series), strict=True)):
        points = _arrays(one)
        x, y, below, above, _ = points[:, np.isfinite(points[:2]).all(axis=0)]
        # Staggered markers keep curves that coincide visible.
        step = max(1, len(x) // 5)
        marked = slice(index * step // len(series), None, step)
        (line,) = axes.plot(x, y, markevery=marked, **style)
        # An interval that reached zero would run off a log axis.
        low, high = np.maximum(y - below, y / 10), y + above
        if np.isfinite(below).any() and len(series) <= _MOST_BANDS:
            axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
        elif np.isfinite(below).any():
            axes.vlines(x[marked], low[marked], high[marked], color=style["color"], alpha=0.6, linewidth=0.6)
        entries.append((line, one.label))
    _style.legend(figure, entries)
