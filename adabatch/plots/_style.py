"""The look that all figures share, set on each figure so that no global state changes."""

import io
import textwrap
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple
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


def wrap(text: str, width: int, lines: int = 2) -> str:
    """Fold a text, and cut what does not fit, so that a long name cannot squeeze out the axes."""
    parts = textwrap.wrap(text, width, break_on_hyphens=False)
    return "\n".join(parts[:lines]) + ("…" if len(parts) > lines else "")


def new_figure(title: str | None, width: float = WIDTH, height: float = 3.5) -> Figure:
    """An empty figure that belongs to no window."""
    figure = _Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(wrap(title, int(width * 10)), fontsize=11, fontweight="bold", **PLAIN)
    return figure


def label(axes: Axes, x: str, y: str, width: int = 40) -> None:
    """Name both axes."""
    axes.set_xlabel(wrap(x, width), **PLAIN)
    axes.set_ylabel(wrap(y, width), **PLAIN)
    axes.tick_params(labelsize=9, color="#777777", which="both")
    axes.spines[:].set_color("#777777")


def new_chart(x: str, y: str, title: str | None, height: float = 3.5) -> tuple[Figure, Axes]:
    """A figure of one panel with a light grid."""
    figure = new_figure(title, height=height)
    axes = figure.add_subplot(axisbelow=True)
    label(axes, x, y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#E8E8E8", linewidth=0.7)
    return figure, axes


def legend(figure: Figure, entries: Sequence[Entry], note: str = "") -> None:
    """Put a legend under the panels, after any note in full, and make the figure taller by as much."""
    if not entries:
        return
    texts = [wrap(text, 56, 1) for _, text in entries]
    fit = max(1, int(figure.get_figwidth() / (0.6 + 0.066 * max(map(len, texts)))))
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
        fontsize=9,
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
    figure.set_figheight(figure.get_figheight() + 0.2 * rows + 0.15 * len(lines))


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
