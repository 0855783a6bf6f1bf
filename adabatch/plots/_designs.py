"""Figures of how a budget was spent: on how many sites, and on which."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from adabatch.plots import _style


def design_sizes(
    schemes: Sequence[str],
    sizes: Sequence[ArrayLike],
    labels: Sequence[str] | None = None,
    *,
    title: str | None = None,
) -> Figure:
    """The final number of sites in each run, with quartiles where there are five runs or more.

    Args:
        schemes: The scheme of each row.
        sizes: For each row, the design sizes of its runs.
        labels: The rows' names, if not the schemes'.
        title: A heading.
    """
    figure, axes = _style.new_chart("Sites", "", title, height=max(2.3, 0.6 + 0.26 * len(schemes)))
    rows = [np.atleast_1d(np.asarray(values, dtype=float)) for values in sizes]
    for index, (scheme, values) in enumerate(zip(schemes, rows, strict=True)):
        marks = _style.marks(scheme, 3 if len(values) >= 5 else 5)
        if len(values) >= 5:
            low, median, high = np.percentile(values, [25, 50, 75])
            axes.barh(index, high - low, 0.6, low, color=marks["color"], alpha=0.25)
            axes.vlines(median, index - 0.35, index + 0.35, color=marks["color"], linewidth=1.5)
        spread = np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]
        axes.plot(values, index + spread, linestyle="", alpha=0.7, markeredgewidth=0, **marks)
    _style.name_rows(axes, labels or schemes)
    axes.use_sticky_edges = False
    _style.whole_ticks(axes.xaxis)
    _style.choose_scale(axes, "x", np.hstack([[], *rows]))
    axes.margins(x=0.06)
    return figure


def replicates_by_site(
    schemes: Sequence[str],
    counts: Sequence[ArrayLike],
    labels: Sequence[str] | None = None,
    *,
    title: str | None = None,
) -> Figure:
    """The replicates at each site, in the order in which the sites were added.

    Args:
        schemes: The scheme of each run.
        counts: For each run, its `(k,)` replicates.
        labels: The runs' names, if not the schemes'.
        title: A heading.
    """
    figure, axes = _style.new_chart("Site, in order of addition", "Replicates", title)
    runs = [np.atleast_1d(np.asarray(values, dtype=float)) for values in counts]
    entries: list[tuple[Artist, str]] = []
    styles = _style.line_styles([(name, list(schemes[:i]).count(name)) for i, name in enumerate(schemes)], 4)
    for values, name, style in zip(runs, labels or schemes, styles, strict=True):
        small = style | {"markersize": style["markersize"] * (0.65 if len(values) < 100 else 0.35)}
        axes.plot(np.arange(len(values)) + 1, values, linewidth=0.5, markeredgewidth=0.4, alpha=0.85, **small)
        entries.append((Line2D([], [], linewidth=0.8, **style), name))
    _style.whole_ticks(axes.xaxis)
    _style.whole_ticks(axes.yaxis)
    _style.choose_scale(axes, "y", np.hstack([[], *runs]))
    _style.choose_scale(axes, "x", lengths := [len(values) for values in runs])
    if axes.get_xscale() == "log":  # It starts at the first site, not at the shortest run's last.
        _style.log_ticks(axes.xaxis, max(lengths))
    _style.legend(figure, entries)
    return figure


def allocations(
    rounds: ArrayLike, sites: ArrayLike, counts: ArrayLike, *, title: str | None = None
) -> Figure:
    """Each site's replicates, stacked and coloured by the round that added them.

    Args:
        rounds: The `(n,)` rounds; 0, the initial design, is grey.
        sites: The `(n,)` sites' indices, from 0.
        counts: The `(n,)` replicates that were added.
        title: A heading.
    """
    table = np.array([rounds, sites, counts], dtype=int)
    when, site, count = table[:, np.lexsort(table[:2])]
    total = np.cumsum(count)
    top = total - (total - count)[np.searchsorted(site, site)]
    half = 0.42 if site.max(initial=0) < 80 else 0.5
    x = site[:, None] + 1 + np.array([-half, half, half, -half])
    y = np.column_stack([top - count, top - count, top, top])
    figure, axes = _style.new_chart("Site, in order of addition", "Replicates", title)
    # One collection, as thousands of separate bars take seconds to draw.
    bars = PolyCollection(
        list(np.stack([x, y], axis=-1)), array=when, cmap="viridis", lw=0, antialiased=False, rasterized=True
    )
    bars.set_cmap(bars.get_cmap().with_extremes(under="#B5B5B5"))
    bars.set_clim(0.5, when.max(initial=1) + 0.5)
    axes.add_collection(bars)
    axes.set(xlim=(0.3, site.max(initial=0) + 1.7), ylim=(0, 1.05 * top.max(initial=1)))
    bar = figure.colorbar(bars, ax=axes, label="Round (grey: initial design)", aspect=28, pad=0.02)
    bar.ax.tick_params(labelsize=7)
    bar.ax.yaxis.label.set_fontsize(axes.yaxis.label.get_fontsize())
    for axis in (axes.xaxis, axes.yaxis, bar.ax.yaxis):
        _style.whole_ticks(axis)
    return figure
