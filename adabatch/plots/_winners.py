"""A map of the option that wins."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from adabatch.plots import _style
from adabatch.plots.surface import Slice, Surface

_COLOURS = (
    "#9CC9EA", "#F6C28B", "#A8DBB4", "#E8B4D4", "#F3E79B", "#C5B8E8",
    "#9FDCD8", "#F2A9A0", "#CFD98F", "#D3B89E", "#7FA8D0", "#C98FB0",
)  # fmt: skip
_DOUBT = {"facecolor": "none", "edgecolor": "#444444", "hatch": "....", "linewidth": 0}


def draw(axes: Axes, surface: Surface, piece: Slice, z: float) -> None:
    assert piece.binding is not None
    assert piece.depth is not None
    unknown = np.where(np.isnan(piece.binding), np.nan, 0)
    if len(piece.axes) == 1:
        (x,) = piece.grids
        for index, colour in enumerate(_COLOURS[: len(surface.options)]):
            own = piece.binding == index
            axes.fill_between(x, -1, 1, where=own | np.append(False, own[:-1]), color=colour, linewidth=0)
        axes.fill_between(x, -1, 1, where=piece.depth < z, **_DOUBT)  # type: ignore[arg-type]
        axes.set(xlim=(x[0], x[-1]), ylim=(-1, 1), yticks=[])
        _style.label(axes, surface.names[piece.axes[0]], "")
        return
    # A little blurring turns the grid's staircase into a line.
    wins = np.array([gaussian_filter((piece.binding == i) * 1.0, 0.7) for i in range(len(surface.options))])
    for index, own in enumerate(wins):
        lead = own - np.delete(wins, index, 0).max(axis=0) + unknown
        axes.contourf(*piece.grids, lead.T, levels=[-1e-9, 2], colors=[_COLOURS[index]])
    if (piece.depth < z).any():
        doubt = axes.contourf(
            *piece.grids, piece.depth.clip(-50).T, levels=[-99, z], colors="none", hatches=["...."]
        )
        doubt.set(**_DOUBT)


def key(surface: Surface, level: float) -> list[_style.Entry]:
    entries: list[_style.Entry] = [
        (Patch(color=colour), f"{name} is {surface.title}")
        for name, colour in zip(surface.options, _COLOURS, strict=False)
    ]
    return [*entries, (Patch(**_DOUBT), f"In doubt, at {100 * level:g}%")]  # type: ignore[arg-type]
