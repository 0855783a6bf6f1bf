"""The picture of a check: whether the model foresees each site, and how the outputs spread."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from adabatch.plots import _style

_NEAR, _FAR, _MODEL = "#0B4F86", "#AAAAAA", "#C44E00"


def diagnostics(limits: Sequence[Any]) -> Figure:
    """A row of two panels for each limit's `Residuals`."""
    figure = _style.new_figure(None, 8.6, 3.4 * len(limits))
    for found, (fit, spread) in zip(limits, figure.subplots(len(limits), 2, squeeze=False), strict=True):
        for where, colour in ((~found.near, _FAR), (found.near, _NEAR)):
            fit.scatter(found.predicted[where], found.means[where], 12, colour, linewidths=0)
            spread.scatter(found.means[where], found.sds[where], 12, colour, linewidths=0)
        ends, order = [found.means.min(), found.means.max()], np.argsort(found.means)
        fit.plot(ends, ends, color=_MODEL, linewidth=1)
        spread.plot(found.means[order], found.model_sds[order], color=_MODEL, marker="_", linestyle="")
        for line, threshold in product((fit.axvline, fit.axhline, spread.axvline), set(found.thresholds)):
            line(threshold, color="#555555", linewidth=1, linestyle=":")
        for axes, which, values in (
            (fit, "x", found.predicted),
            (fit, "y", found.means),
            (spread, "x", found.means),
            (spread, "y", found.sds),
        ):
            if ends[0] > 0 and ends[1] > 30 * ends[0]:
                _style.choose_scale(axes, which, values)
        _style.label(fit, f"{found.name}, predicted from the other sites", "The site's own mean")
        _style.label(spread, f"The site's mean of {found.name}", "Its outputs' standard deviation")
    dots = [
        (Line2D([], [], color=c, marker="o", markersize=4, linestyle=""), t)
        for c, t in ((_NEAR, "Near the contour"), (_FAR, "Far from it"))
    ]
    lines = [
        (Line2D([], [], color=_MODEL), "What the model expects"),
        (Line2D([], [], color="#555555", linestyle=":"), "Threshold"),
    ]
    _style.legend(figure, dots + lines)
    return figure
