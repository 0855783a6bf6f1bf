"""The cheapest setting's cost, against a limit's value."""

from typing import TYPE_CHECKING

import numpy as np

from adabatch.answers.pick import Pick

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Curve(list[tuple[float, Pick | None]]):
    """Pairs of a limit's value and its pick, or `None` where no setting is likely enough to meet it."""

    def __init__(self, pairs: list[tuple[float, Pick | None]], output: str, level: float) -> None:
        super().__init__(pairs)
        self._output, self._level = output, level

    def plot(self) -> "Figure":
        """Each pick's cost, and the bound below which no setting that meets the limits can cost."""
        from adabatch.plots import _style

        rows = [(value, pick.cost, pick.bound) if pick else (value, np.nan, np.nan) for value, pick in self]
        values, costs, bounds = np.array(sorted(rows), dtype=float).T
        figure = _style.new_figure(None, 5.4, 3.8)
        axes = figure.add_subplot()
        (line,) = axes.plot(values, costs, marker="o", color="#0B4F86")
        gaps = axes.vlines(values, bounds, costs, color="#E6B422", linewidth=5, alpha=0.6, zorder=1)
        entries: list[_style.Entry] = [
            (line, "Pick, by the model"),
            (gaps, f"The true cheapest, at {100 * self._level:g}%"),
        ]
        if (none := np.isnan(costs)).any():
            frame = axes.get_xaxis_transform()
            (marks,) = axes.plot(values[none], 0 * values[none] + 0.97, "x", color="#B00020", transform=frame)
            entries.append((marks, "No setting found"))
        _style.label(axes, f"Limit on {self._output or 'the output'}", "Cost")
        _style.legend(figure, entries, "")
        return figure
