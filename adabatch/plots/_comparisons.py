"""Figures that compare schemes: by their ends, along their runs, and against a swept key."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike, NDArray

from adabatch.plots import _style

_FILLS = ("full", "none", "left", "top")
_MOST_NOTES = 12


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
    """

    scheme: str
    x: ArrayLike
    y: ArrayLike
    y_error: ArrayLike | None = None
    x_error: ArrayLike | None = None
    model: str = ""
    setting: str = ""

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
    entries: list[tuple[Artist, str]] = [(Line2D([], [], ls="", **_style.marks(s)), s) for s in schemes]
    for index, model in enumerate(dict.fromkeys(one.model for one in series)):
        members = [one for one in series if one.model == model]
        fill: Any = _FILLS[index % len(_FILLS)]
        for scheme in dict.fromkeys(one.scheme for one in members):
            x, y, y_error, x_error = np.hstack([_arrays(one) for one in members if one.scheme == scheme])
            marks = _style.marks(scheme, 7 if len(series) < 40 else 4)
            axes.errorbar(x, y, y_error, x_error, linestyle="", elinewidth=0.8, fillstyle=fill, **marks)
        x, y = np.hstack([_arrays(one) for one in members])[:2]
        front = _pareto_front(x, -y if maximize else y)
        line: dict[str, Any] = {
            "color": "#888888",
            "lw": 1.2,
            "ls": _style.DASHES[index % len(_style.DASHES)],
        }
        axes.plot(x[front], y[front], drawstyle="steps-post", zorder=1, gid="pareto", **line)
        handle = Line2D([], [], marker="o" if model else "", fillstyle=fill, **line)
        entries.append((handle, f"{model} front" if model else "Pareto front"))
        for one in members:
            at = _arrays(one)[:2, -1]
            if one.setting and (len(series) <= _MOST_NOTES or at[0] in x[front]):
                note = _style.wrap(one.setting, 26)
                axes.annotate(note, tuple(at), (5, 4), textcoords="offset points", size=8, **_style.PLAIN)
    axes.margins(0.1)
    _scale(axes, series, "x" if maximize else "xy")
    _style.legend(figure, entries)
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
    for one, column, style in zip(series, columns, _line_styles(series), strict=True):
        x = column if numeric else np.array([values.index(value) for value in column])
        order = np.argsort(x)
        y, error = (np.broadcast_to(np.asarray(a, dtype=float), x.shape)[order] for a in (one.y, one.y_error))
        axes.errorbar(x[order], y, error, elinewidth=0.8, **style)
        entries.append((Line2D([], [], **style), one.label))
    if numeric:
        _style.choose_scale(axes, "x", values if values and max(values) >= 10 * min(values) else [])
        if len(values) <= 7:
            axes.set_xticks(values, [_style.number(value) for value in values])
            axes.set_xticks([], minor=True)
    else:
        names = [_style.wrap(value, max(6, 50 // len(values)), 3) for value in values]
        axes.set_xticks(range(len(values)), names, **_style.PLAIN)
    _style.choose_scale(axes, "y", np.hstack([[], *(one.y for one in series)]))
    _style.legend(figure, entries)
    return figure


def _arrays(one: Series) -> NDArray:
    """The `(4, n)` x, y, y's error and x's."""
    parts = (np.atleast_1d(np.asarray(a, dtype=float)) for a in (one.x, one.y, one.y_error, one.x_error))
    return np.array(np.broadcast_arrays(*parts))


def _pareto_front(x: NDArray, y: NDArray) -> NDArray:
    """The indices, by rising `x`, of the points that no other beats in both."""
    order = np.lexsort((y, x))
    order = order[np.isfinite(x + y)[order]]
    return order[y[order] < np.minimum.accumulate(np.r_[np.inf, y[order]])[:-1]]


def _scale(axes: Axes, series: Sequence[Series], which: str) -> None:
    for name in which:
        _style.choose_scale(axes, name, np.hstack([[], *(getattr(one, name) for one in series)]))


def _line_styles(series: Sequence[Series]) -> list[dict[str, Any]]:
    """Colour and marker tell the scheme; dashes tell the rest, if a scheme comes more than once."""
    repeated = len({one.scheme for one in series}) < len(series)
    variants = [(one.model, one.setting) if repeated else None for one in series]
    distinct = list(dict.fromkeys(variants))
    return [
        _style.marks(one.scheme, 5) | {"lw": 1.5, "ls": _style.DASHES[distinct.index(v) % len(_style.DASHES)]}
        for one, v in zip(series, variants, strict=True)
    ]


def _draw_curves(figure: Figure, axes: Axes, series: Sequence[Series]) -> None:
    entries: list[tuple[Artist, str]] = []
    for index, (one, style) in enumerate(zip(series, _line_styles(series), strict=True)):
        points = _arrays(one)
        x, y, error, _ = points[:, np.isfinite(points[:2]).all(axis=0)]
        # Staggered markers keep curves that coincide visible.
        step = max(1, len(x) // 5)
        (line,) = axes.plot(x, y, markevery=(index * step // len(series), step), **style)
        if np.isfinite(error).any():
            # A band that reached zero would run off a log axis.
            low = np.maximum(y - error, y / 10)
            axes.fill_between(x, low, y + error, color=style["color"], alpha=0.15, linewidth=0)
        entries.append((line, one.label))
    _style.legend(figure, entries)
