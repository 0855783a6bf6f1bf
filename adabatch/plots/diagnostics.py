"""The picture of a check: whether the model foresees each site, and how the outputs spread."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.stats import beta

from adabatch.plots import _style

_NEAR, _FAR, _MODEL = "#0B4F86", "#AAAAAA", "#C44E00"
# Pass/fail outputs are pooled into so many groups of like predictions.
_GROUPS = 10


def diagnostics(limits: Sequence[Any]) -> Figure:
    """A row of two panels for each limit's `Residuals`."""
    figure = _style.new_figure(None, 8.6, 3.4 * len(limits))
    for found, (left, right) in zip(limits, figure.subplots(len(limits), 2, squeeze=False), strict=True):
        (_calibration if found.values else _sites)(left, right, found)
        for line, threshold in product((left.axvline, left.axhline, right.axvline), set(found.thresholds)):
            line(threshold, color="#555555", linewidth=1, linestyle=":")
    kinds = []
    if not all(found.values for found in limits):
        kinds += [(_NEAR, "o", "Near the contour"), (_FAR, "o", "Far from it")]
    if any(found.values for found in limits):
        kinds.append((_NEAR, "s", "Like sites together, with a 95% interval"))
    dots = [(Line2D([], [], color=c, marker=m, markersize=4, linestyle=""), text) for c, m, text in kinds]
    lines = [
        (Line2D([], [], color=_MODEL), "What the model expects"),
        (Line2D([], [], color="#555555", linestyle=":"), "Threshold"),
    ]
    _style.legend(figure, dots + lines)
    return figure


def _sites(fit: Axes, spread: Axes, found: Any) -> None:
    for where, colour in ((~found.near, _FAR), (found.near, _NEAR)):
        fit.scatter(found.predicted[where], found.means[where], 12, colour, linewidths=0)
        spread.scatter(found.means[where], found.sds[where], 12, colour, linewidths=0)
    ends, order = [found.means.min(), found.means.max()], np.argsort(found.means)
    fit.plot(ends, ends, color=_MODEL, linewidth=1)
    spread.plot(found.means[order], found.model_sds[order], color=_MODEL, marker="_", linestyle="")
    if ends[0] > 0 and ends[1] > 30 * ends[0]:
        # The line is straight only if both axes have one scale.
        both = np.append(found.predicted, found.means)
        for axes, which, values in (
            (fit, "x", both),
            (fit, "y", both),
            (spread, "x", found.means),
            (spread, "y", found.sds),
        ):
            _style.choose_scale(axes, which, values)
    _style.label(fit, f"{found.name}, predicted from the other sites", "The site's own mean")
    _style.label(spread, f"The site's mean of {found.name}", "Its outputs' standard deviation")


def _calibration(fit: Axes, calls: Axes, found: Any) -> None:
    """One site's few passes and fails show nothing, so those of like predictions are pooled."""
    (low, high), order = found.values, np.argsort(found.predicted)
    before = np.cumsum(found.counts[order]) - found.counts[order]
    # Half by the calls and half by the sites, as one site may hold most of the calls.
    places = (before / found.counts.sum() + np.arange(len(order)) / len(order)) / 2
    groups = np.unique((_GROUPS * places).astype(int), return_inverse=True)[1]
    counts = np.bincount(groups, found.counts[order])
    predicted, means = (
        np.bincount(groups, (found.counts * own)[order]) / counts for own in (found.predicted, found.means)
    )
    passes = np.round(counts * (means - low) / (high - low))
    # Clopper and Pearson's interval.
    least = np.nan_to_num(beta.ppf(0.025, passes, counts - passes + 1), nan=0)
    most = np.nan_to_num(beta.ppf(0.975, passes + 1, counts - passes), nan=1)
    fit.vlines(predicted, low + (high - low) * least, low + (high - low) * most, color=_NEAR, linewidth=1)
    fit.plot(predicted, means, color=_NEAR, marker="s", markersize=4, linestyle="")
    ends = [min(predicted.min(), means.min()), max(predicted.max(), means.max())]
    fit.plot(ends, ends, color=_MODEL, linewidth=1)
    calls.hist(found.predicted, 20, weights=found.counts, color=_FAR)
    _style.label(fit, f"{found.name}, predicted from the other sites", "The mean that was seen")
    _style.label(calls, f"{found.name}, predicted from the other sites", "Calls")
