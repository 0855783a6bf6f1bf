"""Three shares with a total, on a triangle whose corners each have the most of one."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from adabatch.plots import _style
from adabatch.plots.surface import Surface

_CORNERS = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
_GREY = "#555555"


def flattened(surface: Surface, sites: NDArray) -> tuple[Surface, NDArray]:
    """With the first two shares of every point, and the slice's grids, as places on the page."""
    (piece,), (_, low, top) = surface.slices, np.array(surface.corners).T

    def place(pairs: NDArray) -> NDArray:
        weights = (pairs - low[:2]) / (top - low)[:2]
        return _CORNERS[2] + weights @ (_CORNERS[:2] - _CORNERS[2])

    def moved(points: ArrayLike) -> NDArray:
        found = np.array(points, dtype=float).reshape(-1, len(surface.names))
        found[:, piece.axes] = place(found[:, piece.axes])
        return found

    grids = tuple(np.moveaxis(place(np.stack(np.meshgrid(*piece.grids), -1)), -1, 0))
    marks = {"pick": moved(surface.pick).ravel().tolist(), "failed": moved(surface.failed).tolist()}
    return replace(surface, slices=(replace(piece, grids=grids),), **marks), moved(sites)


def frame(axes: Axes, surface: Surface, ground: str) -> None:
    """Each share has a scale along the side that leads to its corner, and faint lines of equal share."""
    axes.add_patch(Polygon(_CORNERS, facecolor=ground, edgecolor="none", zorder=0))
    axes.add_patch(Polygon(_CORNERS, fill=False, edgecolor=_GREY, linewidth=0.9, zorder=4.5))
    for k, (index, low, top) in enumerate(surface.corners):
        corner, start, other = _CORNERS[k], _CORNERS[k - 1], _CORNERS[k - 2]
        outward, tick = (start + corner) / 2 - other, start - other
        for value in MaxNLocator(5).tick_values(low, top):
            if 0.04 < (share := (value - low) / (top - low)) < 0.96:
                near, far = (end + share * (corner - end) for end in (start, other))
                axes.plot(*np.array([near + 0.02 * tick, far]).T, color=_GREY, lw=0.4, alpha=0.5, zorder=2)
                x, y = near + 0.06 * tick
                axes.text(x, y, f"{value:.6g}", ha="center", va="center", size=8, color=_GREY)
        name = _style.wrap(surface.names[int(index)], 24, 1)
        place, turn = (start + corner) / 2 + 0.17 * outward, (60, 0, -60)[k]
        axes.text(place[0], place[1], name, ha="center", va="center", rotation=turn, **_style.PLAIN)
    axes.set(xlim=(-0.1, 1.1), ylim=(-0.18, 0.9), aspect="equal")
    axes.set_axis_off()
