"""Pictures of a level set: the contour, its band, the truth and the design."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import binary_dilation

from adabatch._text import digits_of_range
from adabatch.plots import _style, _triangle, _winners
from adabatch.plots.surface import Slice, Surface
from adabatch.question.regions import SIGNS, Level
from adabatch.space.spacing import even_keys

_SET, _CONTOUR, _TRUTH, _UNDEFINED = "#CDE3F3", "#0B4F86", "#C44E00", "#E6E6E6"
_BAND: dict[str, Any] = {"alpha": 0.35, "zorder": 1.5}
_BAND_COLOUR = "#E6B422"
_LIMITS = ("#0B4F86", "#C2185B", "#00796B", "#6A3D9A", "#8C510A")
_CROSSING: dict[str, Any] = {"color": "black", "marker": "D", "markersize": 5, "capsize": 4, "linewidth": 1.2}
_CRASH: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": "#8A8A8A",
    "hatch": "//",
    "linewidth": 0,
    "zorder": 2,
}
_FAILED: dict[str, Any] = {"color": "#B00020", "marker": "x", "markersize": 4, "linestyle": "", "zorder": 3.5}
_PICK: dict[str, Any] = {"color": "#E4003A", "marker": "*", "markersize": 15, "markeredgecolor": "white"}
_PICK |= {"linestyle": "", "zorder": 7}
_COST, _COST_WIDTH = "#666666", 0.7
_REPLICATES = "viridis_r"
_MOST_IN_TITLE = 4


def _pretty(text: str) -> str:
    return text.replace(" >= ", " ≥ ").replace(" <= ", " ≤ ")


_MOST_DOTS = 2000


def contour(
    surface: Surface,
    sites: ArrayLike,
    counts: ArrayLike,
    means: ArrayLike | None = None,
    *,
    level: float = 0.95,
    title: str | None = None,
) -> Figure:
    """The estimated set, its contour and credible band, the truth if known, and the design.

    Args:
        surface: The posterior, from `sample_surface`.
        sites: The `(k, d)` design. In a slice, every site is projected on the plane.
        counts: The `(k,)` replicates, shown by size and colour.
        means: The `(k,)` sample means: the sites' heights, where there is one input.
        level: The probability of the pointwise credible band.
        title: A heading.
    """
    plain = f"f {'≥' if surface.side == 'above' else '≤'} {surface.threshold:.10g}"
    name = "All limits hold" if surface.limits else f"Set {_pretty(surface.title) or plain}"
    notes = ("The estimated set is empty", "The estimated set is everything")
    return _picture(
        surface,
        sites,
        counts,
        means,
        level,
        title,
        (name, "Contour", "Not feasible" if surface.title else "Undefined"),
        notes,
    )


def exercise_boundary(
    surface: Surface, sites: ArrayLike, counts: ArrayLike, date: int, *, title: str | None = None
) -> Figure:
    """Where an option is exercised at a date, with the 95% band of the boundary and the design.

    Args:
        surface: The posterior of the payoff less the continuation value; NaN out of the money.
        sites: The `(k, d)` design at that date.
        counts: The `(k,)` replicates.
        date: The date's number.
        title: A heading, which the date follows.
    """
    title = f"{title or 'Exercise boundary'} at date {date}"
    names, notes = ("Exercise", "Boundary", "Out of the money"), ("Never exercise", "Always exercise")
    figure = _picture(surface, sites, counts, None, 0.95, title, names, notes)
    if len(surface.slices[0].axes) == 1:
        figure.axes[0].set_ylabel("Payoff less continuation value")
    return figure


def _picture(
    surface: Surface,
    sites: ArrayLike,
    counts: ArrayLike,
    means: ArrayLike | None,
    level: float,
    title: str | None,
    names: Sequence[str],
    notes: Sequence[str],
) -> Figure:
    """Lay out the panels. `names` are of the set, its edge and the undefined; `notes` say empty, full."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}: it must be between 0 and 1.")
    points, replicates = np.asarray(sites, dtype=float), np.asarray(counts, dtype=float)
    if points.shape != (replicates.size, len(surface.names)):
        raise ValueError(f"sites has shape {points.shape}: it needs a row per count and a column per input.")
    if len(points) > _MOST_DOTS:
        shown = np.sort(np.argsort(even_keys(np.maximum(replicates, 1)))[:_MOST_DOTS])
        sample = f"The dots are {_MOST_DOTS:,} of {len(points):,} sites. "
        points, replicates = points[shown], replicates[shown]
        means = None if means is None else np.asarray(means)[shown]
    else:
        sample = ""
    if surface.corners:
        surface, points = _triangle.flattened(surface, points)
    z = NormalDist().inv_cdf((1 + level) / 2)
    panels, curve = len(surface.slices), len(surface.slices[0].axes) == 1
    columns = min(panels, 3)
    rows = -(-panels // columns)
    size = (5.4, 4.2) if panels == 1 else (3.1 * columns + 0.8, 2.9 * rows + 0.6)
    figure = _style.new_figure(title, *size)
    for index, piece in enumerate(surface.slices):
        axes = figure.add_subplot(rows, columns, index + 1)
        margin = Level(surface.threshold, SIGNS[surface.side]).margin(piece.mean)
        margin = margin if piece.margin is None else piece.margin
        x, projected = points[:, piece.axes[0]], _projected(surface, piece, points)
        if surface.options:
            _winners.draw(axes, surface, piece, z)
        if curve:
            if not surface.options:
                _draw_curve(axes, surface, piece, margin, z)
            on_curve = means is not None and not projected
            y = np.asarray(means, dtype=float) if on_curve else np.full_like(x, surface.threshold)
        else:
            _draw_plane(axes, surface, piece, margin, z)
            y = points[:, piece.axes[1]]
        dots = _draw_design(axes, x, y, replicates, faint=projected)
        _draw_failures(axes, surface, piece)
        if len(surface.pick):
            axes.plot(*[*np.take(surface.pick, piece.axes), surface.threshold][:2], clip_on=False, **_PICK)
        if surface.corners:
            _triangle.frame(axes, surface, _UNDEFINED)
        else:
            _scale_inputs(axes, surface, piece)
        _draw_costs(axes, piece)
        _annotate(axes, surface, piece, margin, notes)
    if replicates.size and np.ptp(replicates) > 0:
        bar = figure.colorbar(dots, ax=figure.axes, label="Replicates", aspect=28 * rows, pad=0.02)
        ratio = replicates.max() / max(replicates.min(), 1)
        _style.log_ticks(bar.ax.yaxis, ratio)
        if ratio < 4:
            _style.whole_ticks(bar.ax.yaxis)
        bar.minorticks_off()
        bar.ax.tick_params(labelsize=9)
    others = _held_throughout(surface)
    note = f"The other {len(others)} inputs are held at {_held(surface, others)}" if others else ""
    _style.legend(figure, _key(surface, points, replicates, level, names), (sample + note).strip())
    return figure


def _draw_curve(axes: Axes, surface: Surface, piece: Slice, margin: NDArray, z: float) -> None:
    (x,) = piece.grids
    for where, colour in ((margin >= 0, _SET), (np.isnan(margin), _UNDEFINED)):
        axes.fill_between(x, 0, 1, where=where, color=colour, lw=0, transform=axes.get_xaxis_transform())
    low, high = piece.mean - z * piece.sd, piece.mean + z * piece.sd
    if piece.low is not None and piece.high is not None:
        low, high = piece.low, piece.high
    if surface.limits and piece.depth is not None:
        doubt, frame = np.abs(piece.depth) < z, axes.get_xaxis_transform()
        axes.fill_between(x, 0, 1, where=doubt, color=_BAND_COLOUR, lw=0, transform=frame, **_BAND)
    axes.fill_between(x, low, high, color=_BAND_COLOUR, linewidth=0, **_BAND)
    for at, start, stop in surface.crossings:
        axes.errorbar(at, surface.threshold, xerr=[[at - start], [stop - at]], zorder=6, **_CROSSING)
    if surface.log_output:
        axes.set_yscale("log")
    axes.axhline(surface.threshold, color="#555555", linewidth=1, linestyle=":")
    for colour, where in _by_limit(surface, piece):
        axes.plot(x, np.where(where, piece.mean, np.nan), color=colour, linewidth=1.8, zorder=4)
    if piece.truth is not None:
        axes.plot(x, piece.truth, color=_TRUTH, linewidth=1.5, linestyle="--", zorder=5)
    if surface.log_output:
        _fill_decades(axes.yaxis)
    axes.set_xlim(x[0], x[-1])
    _style.label(axes, surface.names[piece.axes[0]], _pretty(surface.output))


def _draw_plane(axes: Axes, surface: Surface, piece: Slice, margin: NDArray, z: float) -> None:
    x, y = piece.grids
    known = np.isfinite(margin)
    if not known.all():
        axes.set_facecolor(_UNDEFINED)
    if surface.options:
        margin = margin * np.nan
    elif known.any():
        scale = float(np.abs(margin[known]).max()) or 1.0
        # The tiny step keeps a mean that equals the threshold inside the set.
        axes.contourf(x, y, margin.T / scale, levels=[-2, -1e-300, 2], colors=["white", _SET])
        # Interpolating the z-score finds a band that is thinner than the grid.
        score = margin / np.maximum(piece.sd, 1e-9 * scale) if piece.depth is None else piece.depth
        axes.contourf(x, y, score.T, levels=[-z, z], colors=[_BAND_COLOUR], **_BAND)
    truth = None if piece.truth is None else piece.truth - surface.threshold
    lines = [
        (np.where(where, margin, np.nan), colour, "solid") for colour, where in _by_limit(surface, piece)
    ]
    for values, colour, dash in (*lines, (truth, _TRUTH, "dashed")):
        if values is not None and (values < 0).any() and (values > 0).any():
            axes.contour(x, y, values.T, levels=[0], colors=colour, linestyles=dash, linewidths=1.5, zorder=4)
    if surface.corners:
        return
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    axes.locator_params(nbins=5)
    _style.label(axes, surface.names[piece.axes[0]], surface.names[piece.axes[1]], width=32)


def _cost_levels(piece: Slice) -> NDArray:
    """A few round costs within those of the slice; none if it has only one."""
    known = np.empty(0) if piece.cost is None else piece.cost[np.isfinite(piece.cost)]
    if not known.size or np.ptp(known) <= 1e-9 * np.abs(known).max():
        return np.empty(0)
    levels = np.asarray(MaxNLocator(6).tick_values(known.min(), known.max()))
    return levels[(known.min() < levels) & (levels < known.max())]


def _draw_costs(axes: Axes, piece: Slice) -> None:
    """Once the axes have their scales, as the labels are set along the lines."""
    if piece.cost is not None and len(levels := _cost_levels(piece)):
        style: dict[str, Any] = {"colors": _COST, "linewidths": _COST_WIDTH, "linestyles": "solid"}
        lines = axes.contour(*piece.grids, piece.cost.T, levels=levels, zorder=2.5, **style)
        axes.clabel(lines, fmt=lambda cost: f"{cost:,.12g}", fontsize=7.5)


def _draw_failures(axes: Axes, surface: Surface, piece: Slice) -> None:
    frame = axes.get_xaxis_transform()
    if piece.crash is not None and (piece.crash > 0).any():
        if len(piece.axes) == 1:
            axes.fill_between(piece.grids[0], 0, 1, where=piece.crash > 0, transform=frame, **_CRASH)
        else:
            levels = [0, np.nanmax(piece.crash)]
            axes.contourf(*piece.grids, piece.crash.T, levels=levels, colors="none", hatches=["//"]).set(
                **_CRASH
            )
    if len(surface.failed):
        x, *y = np.array(surface.failed)[:, piece.axes].T
        place: dict[str, Any] = {} if y else {"transform": frame}
        axes.plot(x, y[0] if y else np.full_like(x, 0.03), scalex=False, scaley=False, **_FAILED, **place)


def _by_limit(surface: Surface, piece: Slice) -> list[tuple[str, Any]]:
    """Each limit's colour, and the grid points at or beside which it is the one that binds."""
    if piece.binding is None or surface.options:
        return [(_CONTOUR, True)]
    beside = np.ones((3,) * piece.binding.ndim, dtype=bool)
    return [
        (_LIMITS[i % len(_LIMITS)], binary_dilation(piece.binding == i, beside))
        for i in range(len(surface.limits))
    ]


def _scale_inputs(axes: Axes, surface: Surface, piece: Slice) -> None:
    for which, index, grid in zip("xy", piece.axes, piece.grids, strict=False):
        axis = getattr(axes, f"{which}axis")
        if index in surface.log_inputs:
            axes.set(**{f"{which}scale": "log"})
            _fill_decades(axis, crowded=which == "x" and len(surface.slices) > 1)
        elif index in surface.choices:
            axis.set_ticks(
                range(len(texts := surface.choices[index])),
                [_style.wrap(t, 14, 1) for t in texts],
                **_style.PLAIN,
            )
        elif np.allclose(np.diff(grid)[::2], 0.999):
            _style.whole_ticks(axis)


def _fill_decades(axis: Axis, crowded: bool = False) -> None:
    """Over a short range, the powers of ten are too few to read a log axis by."""
    low, high = axis.get_view_interval()
    if (ratio := high / low) < 1000:
        _style.log_ticks(axis, 1000 if crowded else ratio)


def _draw_design(axes: Axes, x: NDArray, y: NDArray, counts: NDArray, faint: bool) -> PathCollection:
    # The largest go first, so that they hide none of the smallest.
    order = np.argsort(-counts, kind="stable")
    counts = np.maximum(counts[order], 1)
    least, most = (counts[-1], counts[0]) if counts.size else (1, 1)
    area = 12 + 70 * np.sqrt((counts - least) / most) if most > least else np.full(counts.size, 20.0)
    area *= np.clip(120 / max(counts.size, 1), 0.25, 1) * (0.5 if faint else 1)
    colour: dict[str, Any] = {"color": "#444444"}
    if most > least:
        colour = {"c": counts, "cmap": _REPLICATES, "norm": LogNorm(least, most)}
    edge: dict[str, Any] = {"edgecolors": "#333333", "linewidths": 0.3}
    return axes.scatter(x[order], y[order], area, alpha=0.6 if faint else 0.9, zorder=3, **edge, **colour)


def _held(surface: Surface, indices: Iterable[int]) -> str:
    """Where these inputs are held. A fold never parts a name from its value."""
    widths = {
        index: np.ptp(grid)
        for each in surface.slices
        for index, grid in zip(each.axes, each.grids, strict=True)
    }

    def shown(index: int) -> str:
        if index in surface.choices:
            return surface.choices[index][int(surface.anchor[index])]
        return digits_of_range(surface.anchor[index], widths.get(index, 0), 4 if index in widths else 12)

    indices = list(indices)
    text = ", ".join(
        f"{_style.wrap(surface.names[index], 18, 1)}\xa0=\xa0{shown(index)}" for index in indices
    )
    scaled = set(surface.shares) & set(indices) and set(surface.shares) & set(widths)
    return text + (", with shares scaled to their total" if scaled else "")


def _not_shown(surface: Surface, piece: Slice) -> list[int]:
    """The inputs that a slice holds. A last share follows from the others."""
    left = set(surface.shares) - set(piece.axes)
    shown = {*piece.axes, *(left if len(left) == 1 else ())}
    return [index for index in range(len(surface.names)) if index not in shown]


def _projected(surface: Surface, piece: Slice, sites: NDArray) -> bool:
    """Whether any site lies off the slice. None does in an input that is fixed."""
    held = _not_shown(surface, piece)
    return bool((sites[:, held] != surface.anchor[held]).any())


def _held_throughout(surface: Surface) -> list[int]:
    """The inputs that no panel varies, if there are too many to state over each."""
    varied = {index for piece in surface.slices for index in piece.axes}
    others = [index for index in range(len(surface.names)) if index not in varied]
    return others if len(others) > _MOST_IN_TITLE else []


def _annotate(axes: Axes, surface: Surface, piece: Slice, margin: NDArray, notes: Sequence[str]) -> None:
    """State the held inputs, and say so where there is no contour to see."""
    held = _not_shown(surface, piece)
    if own := [index for index in held if index not in _held_throughout(surface)]:
        text = _style.wrap(f"at {_held(surface, own)}", 42, 5)
        axes.set_title(text, fontsize=8.5, color="#444444", **_style.PLAIN)
    inside = margin[np.isfinite(margin)] >= 0
    if inside.size and not surface.options and inside.all() == inside.any():
        note = notes[int(inside.all())] + ("\nin this slice" if held else " in this range")
        box = {"facecolor": "white", "edgecolor": "#999999", "boxstyle": "round", "alpha": 0.92}
        axes.text(
            0.5, 0.95, note, transform=axes.transAxes, ha="center", va="top", size=9, bbox=box, zorder=6
        )


def _undefined(surface: Surface, piece: Slice) -> NDArray:
    """Half of a triangle's grid lies beyond it."""
    flags = np.isnan(piece.mean)
    return np.triu(flags[:, ::-1]) if surface.corners else flags


def _band_over(ground: str) -> tuple[float, float, float]:
    alpha = _BAND["alpha"]
    return to_rgb(alpha * np.array(to_rgb(_BAND_COLOUR)) + (1 - alpha) * np.array(to_rgb(ground)))


def _key(
    surface: Surface, sites: NDArray, counts: NDArray, level: float, names: Sequence[str]
) -> list[_style.Entry]:
    first = surface.slices[0]
    curve = len(first.axes) == 1
    edges = [f"Edge set by {_pretty(limit)}" for limit in surface.limits] or [
        "Estimate" if curve else names[1]
    ]
    entries: list[_style.Entry] = [
        (Patch(color=_SET), names[0]),
        *(
            (Line2D([], [], color=colour), text)
            for (colour, _), text in zip(_by_limit(surface, first), edges, strict=True)
        ),
        (
            tuple(Patch(color=_band_over(ground), linewidth=0) for ground in (_SET, "white")),
            f"{100 * level:g}% band",
        ),
    ]
    if surface.options:
        entries = _winners.key(surface, level)
    elif curve:
        entries.append((Line2D([], [], color="#555555", linestyle=":", linewidth=1), "Threshold"))
    if surface.crossings:
        entries.append(
            (Line2D([], [], color="black", marker="D", markersize=5), "Crossing, with its interval")
        )
    if first.truth is not None:
        entries.append((Line2D([], [], color=_TRUTH, linestyle="--"), "Truth"))
    if any(_undefined(surface, piece).any() for piece in surface.slices):
        entries.append((Patch(color=_UNDEFINED), names[2]))
    if any(piece.crash is not None for piece in surface.slices):
        entries.append((Patch(**_CRASH), "Calls always fail"))
    if any(len(_cost_levels(piece)) for piece in surface.slices):
        entries.append((Line2D([], [], color=_COST, linewidth=_COST_WIDTH), "Equal cost"))
    if len(surface.pick):
        entries.append((Line2D([], [], **_PICK), "Cheapest setting"))
    if len(surface.failed):
        entries.append((Line2D([], [], **_FAILED), "Failed calls"))
    if counts.size:
        text = "Sites, projected" if _projected(surface, first, sites) else "Sites"
        text += f" (r = {counts[0]:g})" if np.ptp(counts) == 0 else ""
        colour = "#444444" if np.ptp(counts) == 0 else colormaps[_REPLICATES](0.5)
        entries.append((Line2D([], [], color=colour, marker="o", markersize=4, linestyle=""), text))
    return entries
