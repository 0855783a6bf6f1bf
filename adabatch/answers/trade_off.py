"""The cheapest setting's cost, against a limit's value."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from adabatch._checks import Array
from adabatch.answers.pick import Pick
from adabatch.question.limits import Limit
from adabatch.space.domain import Domain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A picture names the picks' settings, if no more inputs vary than this and there are no more settings.
_NAMED_INPUTS, _NAMED_PICKS = 3, 8


def carried_over(
    picks: Mapping[float, Pick | None], limit: Limit, costs: Callable[[Array], Array]
) -> dict[float, Pick | None]:
    """A setting that meets a limit meets any looser one, so it stands there too unless a cheaper is found.

    It keeps its probability, which can only be too low there. The pick for the study's own `limit` stays.

    Args:
        costs: Of points, by the model. A cost that fresh calls measured may be a lucky one.
    """
    found, stricter = dict(picks), None
    for value in sorted(picks, reverse=limit.sign > 0):
        own = picks[value]
        if stricter and value != limit.value:
            cost, own_cost = costs(np.array([stricter.point, (own or stricter).point])).tolist()
            if own is None or cost < own_cost:
                bound = None if own is None or own.bound is None else min(cost, own.bound)
                found[value] = replace(stricter, cost=cost, bound=bound, confirmed=None, estimates={})
        stricter = found[value] or stricter
    return found


class Curve(list[tuple[float, Pick | None]]):
    """Pairs of a limit's value and its pick, or `None` where no setting is likely enough to meet it."""

    def __init__(
        self,
        pairs: Sequence[tuple[float, Pick | None]],
        output: str,
        limit: Limit,
        domain: Domain,
        level: float,
    ) -> None:
        super().__init__(pairs)
        self._output, self._limit, self._domain, self._level = output, limit, domain, level

    def plot(self) -> "Figure":
        """Each pick's cost, and the bound below which no setting that meets the limits can cost."""
        from adabatch.plots import _style

        pairs, limit = sorted(self, key=lambda pair: pair[0]), self._limit
        rows = [(value, pick.cost, pick.bound) if pick else (value, np.nan, np.nan) for value, pick in pairs]
        values, costs, bounds = np.array(rows, dtype=float).T
        figure = _style.new_figure(None, 5.4, 3.8)
        axes = figure.add_subplot()
        # A pick holds until the next, toward the looser limits.
        steps = "steps-pre" if limit.sign > 0 else "steps-post"
        (line,) = axes.plot(values, costs, marker="o", color="#0B4F86", drawstyle=steps)
        gaps = axes.vlines(values, bounds, costs, color="#E6B422", linewidth=5, alpha=0.6, zorder=1)
        entries: list[_style.Entry] = [
            (line, "Pick"),
            (gaps, f"The true cheapest, at {100 * self._level:g}%"),
        ]
        if (none := np.isnan(costs)).any():
            frame = axes.get_xaxis_transform()
            (marks,) = axes.plot(values[none], 0 * values[none] + 0.97, "x", color="#B00020", transform=frame)
            entries.append((marks, "No setting found"))
        if none.all():
            axes.set_yticks([])
        if confirmed := [(value, pick.cost) for value, pick in pairs if pick and pick.confirmed]:
            ring = {"markersize": 13, "markerfacecolor": "none", "markeredgewidth": 1.8, "color": "#007A52"}
            (rings,) = axes.plot(*np.transpose(confirmed), "o", **ring)  # type: ignore[arg-type]
            entries.append((rings, "Confirmed by fresh calls"))
        settings: dict[str, list[str]] = {}
        for value, pick in pairs:
            if pick:
                settings.setdefault(self._domain.in_words(pick.point), []).append(f"{value:,.6g}")
        named = self._domain.freedom <= _NAMED_INPUTS and len(settings) <= _NAMED_PICKS
        notes = (f"For a limit of {' or '.join(own)}: {words}." for words, own in settings.items())
        note = " ".join(each.replace(" ", "\xa0") for each in notes)
        share = limit.probability or limit.conditions
        often = ", in the worst case" if share == 1 else f", met with probability {share:g}" if share else ""
        _style.label(axes, f"Limit on {self._output or 'the output'}{often}", "Cost", width=60)
        _style.legend(figure, entries, note if named else "")
        return figure
