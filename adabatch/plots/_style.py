"""The look that all figures share, set on each figure so that no global state changes."""

import io
import textwrap
import zlib
from collections.abc import Hashable, Sequence
from itertools import count
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

# The palettes of Okabe and Ito, and of Paul Tol; the markers tell schemes apart in grey too.
_SCHEMES = {
    "fb": ("#333333", "o"),
    "mlb": ("#E69F00", "s"),
    "rb": ("#56B4E9", "^"),
    "absur": ("#009E73", "D"),
    "adsa": ("#D55E00", "v"),
    "ddsa": ("#0072B2", "P"),
    "fdsa": ("#CC79A7", "X"),
    "cimspe": ("#999933", "p"),
    "msa": ("#882255", "*"),
}
_SPARE_COLOURS = ("#332288", "#44AA99", "#117733", "#CC6677", "#AA4499", "#888888", "#663333")
_SPARE_MARKERS = ("<", ">", "h", "d", "H")

# For figures in which a scheme comes more than once.
_PALETTE = (
    *(("#332288", "o"), ("#D55E00", "s"), ("#009E73", "^"), ("#CC79A7", "D"), ("#333333", "v")),
    *(("#E69F00", "P"), ("#0072B2", "X"), ("#882255", "<"), ("#56B4E9", "p"), ("#999933", ">")),
)
FILLS: tuple[Any, ...] = ("full", "none", "left", "top", "right", "bottom")
_SHADES = (1, 0.55, 0.8, 0.35)

DASHES: tuple[Any, ...] = (
    "-",
    "--",
    ":",
    "-.",
    (0, (7, 2)),
    (0, (4, 1, 1, 1, 1, 1)),
    (0, (1, 3)),
    (0, (3, 4)),
)
# Users' names are shown as typed: "$" starts no formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
WIDTH = 5.0
#: A journal's column, and both columns together, in inches. Charts are drawn at the first.
COLUMN, _BOTH_COLUMNS = 3.4, 7.0
_CHART_TYPE = 8
#: A legend's swatch, or several side by side, and its text.
Entry = tuple[Artist | tuple[Artist, ...], str]


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        # A notebook learns to show figures from pyplot, which may never have been imported.
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def scheme_style(scheme: str) -> tuple[str, str]:
    """The colour and the marker of a scheme, the same in every figure and every process."""
    name = scheme.casefold()
    code = zlib.crc32(name.encode(errors="replace"))
    spare = _SPARE_COLOURS[code % len(_SPARE_COLOURS)], _SPARE_MARKERS[code % len(_SPARE_MARKERS)]
    return _SCHEMES.get(name, spare)


def scheme_order(scheme: str) -> tuple[int, str]:
    """A sort key: the paper's order, then other schemes by name."""
    name = scheme.casefold()
    return list(_SCHEMES).index(name) if name in _SCHEMES else len(_SCHEMES), scheme


def marks(scheme: str, size: float = 6) -> dict[str, Any]:
    """The keywords that draw a line's markers as a scheme's."""
    colour, marker = scheme_style(scheme)
    return {"color": colour, "marker": marker, "markersize": size * (1.5 if marker == "*" else 1)}


def line_styles(names: Sequence[tuple[str, Hashable]], size: float) -> list[dict[str, Any]]:
    """The keywords of a line for each scheme and variant. No two are alike, in grey either.

    Colour and marker tell the scheme. Where one comes more than once, dashes tell the variant, and each line
    gets a colour and a marker of its own or, if there are too many for that, a shade and a fill.
    """
    markers = [scheme_style(scheme)[1] for scheme, _ in names]
    if len(set(markers)) == len(names):
        return [marks(scheme, size) | {"ls": "-"} for scheme, _ in names]
    styles, taken = [], set()
    variants = list(dict.fromkeys(variant for _, variant in names))
    for line, ((scheme, variant), marker) in enumerate(zip(names, markers, strict=True)):
        # Schemes of users' own may share a marker.
        index = next(i for i in count(variants.index(variant)) if (marker, i) not in taken)
        taken.add((marker, index))
        style = marks(scheme, size) | {"ls": DASHES[index % len(DASHES)]}
        if len(names) <= len(_PALETTE):
            colour, marker = _PALETTE[line]
            style |= {"color": colour, "marker": marker, "markersize": size}
        else:
            shade = tuple(_SHADES[index % len(_SHADES)] * part for part in to_rgb(style["color"]))
            style |= {"color": shade, "fillstyle": FILLS[index % len(FILLS)]}
        styles.append(style)
    return styles


def wrap(text: str, width: int, lines: int = 2) -> str:
    """Fold a text, and cut what does not fit, so that a long name cannot squeeze out the axes."""
    parts = textwrap.wrap(text, width, break_on_hyphens=False)
    return "\n".join(parts[:lines]) + ("…" if len(parts) > lines else "")


def new_figure(title: str | None, width: float = WIDTH, height: float = 3.5) -> Figure:
    """An empty figure that belongs to no window."""
    figure = _Figure(figsize=(width, height), layout="constrained")
    if title:
        size = 11 if width > COLUMN else _CHART_TYPE + 1
        figure.suptitle(wrap(title, int(110 * width / size)), fontsize=size, fontweight="bold", **PLAIN)
    return figure


def label(axes: Axes, x: str, y: str, width: int = 40) -> None:
    """Name both axes."""
    axes.set_xlabel(wrap(x, width), **PLAIN)
    axes.set_ylabel(wrap(y, width), **PLAIN)
    axes.tick_params(labelsize=9, color="#777777", which="both")
    axes.spines[:].set_color("#777777")


def new_chart(x: str, y: str, title: str | None, height: float = 2.3) -> tuple[Figure, Axes]:
    """A figure of one panel with a light grid, as wide as a column."""
    figure = new_figure(title, COLUMN, height + 0.2 * bool(title))
    axes = figure.add_subplot(axisbelow=True)
    label(axes, x, y)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_fontsize(_CHART_TYPE)
        axis.offsetText.set_fontsize(_CHART_TYPE - 1)
    axes.tick_params(labelsize=_CHART_TYPE - 1, which="both")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#E8E8E8", linewidth=0.5)
    return figure, axes


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """From the top down."""
    axes.set_yticks(range(len(names)), [wrap(name, 26) for name in names], **PLAIN)
    axes.set_ylim(len(names) - 0.4, -0.6)


def fit_to_columns(figure: Figure) -> None:
    """Shrink a wider figure, with its type, to one column or to both."""
    width = figure.get_figwidth()
    if (scale := (COLUMN if width <= 1.2 * WIDTH else _BOTH_COLUMNS) / width) < 1:
        figure.set_size_inches(figure.get_size_inches() * scale)
        for text in figure.findobj(Text):
            text.set_fontsize(scale * float(text.get_fontsize()))
        for axes in figure.axes:
            axes.tick_params(labelsize=9 * scale, which="both")


def legend(figure: Figure, entries: Sequence[Entry], note: str = "") -> None:
    """Put a legend under the panels, after any note in full, and make the figure taller by as much."""
    if not entries:
        return
    size = 9 if figure.get_figwidth() > COLUMN else _CHART_TYPE - 1
    texts = [wrap(text, 56 if size == 9 else 52, 1) for _, text in entries]
    fit = max(1, int(figure.get_figwidth() / (0.6 + 0.066 * max(map(len, texts))) * 9 / size))
    rows = -(-len(entries) // fit)
    lines = textwrap.wrap(note, int(figure.get_figwidth() * 13), break_on_hyphens=False)
    handles: list[Any] = [handle for handle, _ in entries]
    # Matplotlib drops labels that start with "_", so the names go in afterwards.
    box = figure.legend(
        handles,
        ["-"] * len(entries),
        loc="outside lower center",
        ncols=-(-len(entries) // rows),
        frameon=False,
        fontsize=size,
        columnspacing=1.2,
        handlelength=2.4,
        handletextpad=0.5,
        handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
    )
    for artist, text in zip(box.get_texts(), texts, strict=True):
        artist.set(text=text, **PLAIN)
    box.set_title(
        "\n".join(lines),
    )
    box.get_title().set(size=8.5, color="#444444", **PLAIN)
    figure.set_figheight(figure.get_figheight() + 0.2 * rows * size / 9 + 0.15 * len(lines))


def number(value: float, _position: object = None) -> str:
    """A tick's label."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"


def log_ticks(axis: Axis, ratio: float) -> None:
    """Label a log axis, whose ends are in this ratio, with a few plain numbers."""
    steps = (1, 2, 3, 5, 7) if ratio < 12 else (1, 2, 5) if ratio < 150 else (1, 3) if ratio < 2000 else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(number))
    axis.set_minor_formatter(NullFormatter())


def choose_scale(axes: Axes, which: str, values: ArrayLike) -> None:
    """Make axis "x" or "y" logarithmic if the values span a wide range and none would be lost."""
    known = np.asarray(values, dtype=float)
    known = known[np.isfinite(known)]
    if known.size and known.min() > 0 and known.max() > 4 * known.min():
        axes.set(**{f"{which}scale": "log"})
        log_ticks(getattr(axes, f"{which}axis"), known.max() / known.min())


def whole_ticks(axis: Axis) -> None:
    """Label an axis of counts."""
    axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(FuncFormatter(number))
