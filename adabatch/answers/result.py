"""What a study found."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from adabatch._checks import Array, BoolArray, choice, number, whole
from adabatch._device import like, to_numpy
from adabatch.answers.uncertainty import Integrals, Volume
from adabatch.models import SiteGP
from adabatch.records.ledger import Ledger
from adabatch.space.domain import Domain, as_points
from adabatch.target.belief import Belief
from adabatch.target.level import Level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from adabatch.plots.surface import Surface

#: With fewer sites per input than this, a fit's account of its own error is not trusted.
TRUSTED_SITES_PER_INPUT = 5
_PLOTTED_INPUTS = 3


class Result:
    """The estimated set, its uncertainty and the design. Points are `n x d`, in the user's units.

    Attributes:
        model: The fitted BoTorch model.
        design: The `sites`, `counts` and `means` of the usable outputs.
        names: Of the inputs.
        threshold: The level; its last estimate, if it follows the function.
        side: `"above"` or `"below"`.
        calls: Spent, failed ones too.
        rounds: Batches after the initial design.
        failures: The `id`, `point` and `cause` of each failed call.
        stopped_by: `"budget"`, `"tolerance"`, or `None` if the study is not done.
    """

    def __init__(
        self,
        model: SiteGP,
        level: Level,
        integrals: Callable[[], Integrals],
        domain: Domain,
        ledger: Ledger,
        stopped_by: str | None,
    ) -> None:
        self.model, self.threshold, self.stopped_by = model, level.threshold, stopped_by
        self.design = copy.deepcopy(ledger.design())
        self.names, self.side = domain.names, "above" if level.sign > 0 else "below"
        self.calls, self.rounds = ledger.calls, ledger.rounds
        self.failures = sorted(ledger.failures, key=lambda failure: failure.id or 0)
        self.allocations, self.history = ledger.allocations(), ledger.history()
        self._domain, self._belief, self._integrate = domain, Belief(model.surrogate(), level), integrals

    @property
    def failed(self) -> int:
        """The number of calls that gave no usable output."""
        return len(self.failures)

    def _points(self, x: Any) -> Array:
        return as_points(x, len(self.names), "x")

    def predict(self, x: Any) -> tuple[Array, Array]:
        """The posterior mean and standard deviation of `f`."""
        return self._belief.marginals(self._points(x))

    def contains(self, x: Any) -> BoolArray:
        """Whether the posterior mean puts each point in the set."""
        return self._belief.contains(self._points(x))

    def _depth(self, x: Any) -> Array:
        return self._belief.depth(self._points(x))

    def probability(self, x: Any) -> Array:
        """The posterior probability that each point is in the set."""
        return ndtr(self._depth(x))

    def in_band(self, x: Any, level: float = 0.95) -> BoolArray:
        """Whether the threshold lies within each point's credible interval for `f`."""
        return np.abs(self._depth(x)) < ndtri(0.5 + _level(level) / 2)

    @torch.no_grad()
    def noise_variance(self, x: Any) -> Array:
        """The variance of one replicate at each point."""
        parts = like(self._points(x), self.model.bounds).split(4096)
        return np.concatenate([to_numpy(self._belief.model.noise_variance(part)) for part in parts])

    @cached_property
    def _integrals(self) -> Integrals:
        return self._integrate()

    def volume(self, level: float = 0.95) -> Volume:
        """The set's probability under the measure, with a credible interval from joint posterior draws."""
        return self._integrals.volume(_level(level))

    def expected_error(self) -> float:
        """The mass that `contains` is expected to misclassify."""
        return self._integrals.expected_error()

    def band_volume(self, level: float = 0.95) -> float:
        """The mass of the points that are `in_band`."""
        return self._integrals.band_volume(_level(level))

    def in_vorobev_set(self, x: Any) -> BoolArray:
        """Whether each point is among the likeliest ones that together have the expected volume."""
        return self._depth(x) >= self._integrals.vorobev_depth()

    def in_conservative_set(self, x: Any, level: float = 0.95) -> BoolArray:
        """Whether each point is in a set that lies wholly inside the true one with probability `level`."""
        return self._depth(x) > self._integrals.conservative_depth(_level(level))

    def tail_mean(self) -> float:
        """The mean of `f` over the estimated set, under the measure; NaN if that is empty."""
        draws = self._integrals
        inside = draws.depth >= 0
        if not inside.any():
            return float("nan")
        return float(np.average(self._belief.mean(draws.points[inside]), weights=draws.weights[inside]))

    def plot(
        self, inputs: Sequence[str | int] | None = None, at: Any = None, level: float = 0.95
    ) -> "Figure":
        """The set, its contour and credible band, and the design. More than two inputs give slices.

        Args:
            inputs: Names or indices of the inputs to show; by default the three that matter most.
            at: The point that slices pass through; by default a much replicated site near the contour.
            level: Of the band.
        """
        from adabatch import plots

        design = self.design
        return plots.contour(
            self.surface(inputs, at), design.sites, design.counts, design.means, level=_level(level)
        )

    def surface(
        self,
        inputs: Sequence[str | int] | None = None,
        at: Any = None,
        truth: Callable[[Array], Array] | None = None,
        predict: Callable[[Array], tuple[Array, Array]] | None = None,
    ) -> "Surface":
        from adabatch.plots.surface import sample_surface

        domain, sites = self._domain, self.design.sites
        if at is None:
            at = sites[np.argmax(np.log(self.design.counts) - 0.5 * self._depth(sites) ** 2)]
        if inputs is None:
            shown = sorted(np.argsort(-self._sensitivities(), kind="stable")[:_PLOTTED_INPUTS].tolist())
        else:
            shown = [
                self.names.index(choice(item, "inputs", self.names))
                if isinstance(item, str)
                else whole(item, "inputs", at_least=0, at_most=domain.dimension - 1)
                for item in ([inputs] if isinstance(inputs, str | int) else inputs)
            ]
        anchor = as_points(at, domain.dimension, "at")[0]
        return sample_surface(
            predict or self.predict,
            self.names,
            domain.low,
            domain.high,
            self.threshold,
            self.side,
            anchor,
            shown,
            truth,
        )

    def _sensitivities(self) -> Array:
        """How far the mean moves when each input of the sites is swapped for another site's."""
        sites = self.design.sites[:256]
        mean, swaps = self.predict(sites)[0], np.eye(sites.shape[1], dtype=bool)
        return np.array(
            [np.std(self.predict(np.where(swap, sites[::-1], sites))[0] - mean) for swap in swaps]
        )

    def verdict(self) -> str:
        """The set in a sentence."""
        name = f"The set {{f {'>=' if self.side == 'above' else '<='} {self.threshold:.6g}}}"
        volume, inside = self.volume(), self._integrals.depth >= 0
        if not inside.any():
            limit = f" (volume at most {volume.high:.2g})" * (volume.high > 0)
            return f"{name} is empty: no point was found in it{limit}."
        if inside.all():
            limit = f" (volume at least {volume.low:.4g})" * (volume.low < 0.99995)
            return f"{name} is full: every point was found in it{limit}."
        return (
            f"{name} has volume {volume.estimate:.4g} (95% interval {volume.low:.4g} to {volume.high:.4g})."
        )

    def __repr__(self) -> str:
        failed = f" ({self.failed:,} failed)" if self.failed else ""
        ending = f"stopped by the {self.stopped_by}" if self.stopped_by else "not finished"
        few = len(self.design) < TRUSTED_SITES_PER_INPUT * len(self.names)
        caution = " With so few sites, neither figure can be trusted." * few
        return (
            f"{self.verdict()}\nExpected misclassified mass: {self.expected_error():.2g}.{caution}\n"
            f"{self.calls:,} calls{failed} at {len(self.design):,} sites in {self.rounds:,} rounds; {ending}."
        )


def _level(level: float) -> float:
    return number(level, "level", above=0, below=1)
