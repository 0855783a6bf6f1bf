"""An option's price, and what can be asked of it."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch

from adabatch._checks import Array, whole
from adabatch.answers.result import Result
from adabatch.bermudan.delta import delta
from adabatch.bermudan.paths import Paths
from adabatch.bermudan.policy import Policy
from adabatch.core.tensors import to_numpy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from adabatch.plots import Surface

# The typical features at a payoff are the means of so many draws, in so many groups.
_DRAWS, _GROUPS = 4000, 20
# A good policy's bounds lie nearer the true value than their own noise, so this margin alone decides how
# often a bracket fails. At 1.96 it would be up to one price in twenty.
_BRACKET_ERRORS = 3.0


@dataclass(frozen=True)
class Priced:
    """An option's price.

    Attributes:
        value: The policy's mean reward on fresh paths. It estimates a lower bound.
        std_error: Of `value`.
        upper_bound: The estimate of an upper bound, if one was asked for.
        upper_std_error: Of `upper_bound`.
        rests_on_few_paths: Whether so few decide `value` that its standard error may be far too small.
        boundaries: The level set of each date and number of rights. Its points are what the policy sees.
        seconds: Spent learning the policy.
        simulator_seconds: The part of that spent on paths.
        follower: Follows the policy. `delta` takes `delta_paths` pairs of paths from it, under `delta_seed`.
    """

    value: float
    std_error: float
    upper_bound: float | None
    upper_std_error: float | None
    rests_on_few_paths: bool = field(repr=False)
    boundaries: dict[tuple[int, int], Result] = field(repr=False)
    seconds: float = field(repr=False)
    simulator_seconds: float = field(repr=False)
    follower: Paths = field(repr=False)
    delta_paths: int = field(repr=False)
    delta_seed: int = field(repr=False)

    @property
    def policy(self) -> Policy:
        """When to exercise."""
        return self.follower.policy

    @property
    def bracket(self) -> tuple[float, float]:
        """An interval that holds the true value with a probability of at least 99.7%."""
        if self.upper_bound is None or self.upper_std_error is None:
            raise ValueError("A bracket needs an upper bound: call price with upper_bound=True.")
        if self.rests_on_few_paths:
            return 0.0, math.inf
        return (
            max(0.0, self.value - _BRACKET_ERRORS * self.std_error),
            self.upper_bound + _BRACKET_ERRORS * self.upper_std_error,
        )

    @property
    def results(self) -> dict[int, Result]:
        """Each date's level set, for one who has every right."""
        return self._with_rights(self.policy.schedule.rights)

    def _with_rights(self, left: int) -> dict[int, Result]:
        return {
            date: result
            for (date, rights), result in self.boundaries.items()
            if rights == self.policy.schedule.usable(date, left)
        }

    @cached_property
    def delta(self) -> tuple[Array, Array]:
        """For each traded asset, the slope of `value` in its spot; and that slope's standard error.

        The first reading takes twice as many paths as `value` did.
        """
        return delta(self.follower, self.delta_paths, self.delta_seed)

    def _boundary(self, date: int, rights: int | None) -> Result:
        most = self.policy.schedule.rights
        learnt = self._with_rights(most if rights is None else whole(rights, "rights", at_most=most))
        if date not in learnt:
            raise ValueError(f"date is {date!r}: a boundary was learnt at dates {sorted(learnt)}.")
        return learnt[date]

    def plot(self, date: int, rights: int | None = None) -> "Figure":
        """The exercise boundary at a date before maturity, with its credible band and the design.

        Args:
            rights: Those that are left of a swing option's; by default all.
        """
        from adabatch import plots

        surface, design = self.surface(date, rights), self._boundary(date, rights).design
        most, title = self.policy.schedule.rights, None
        if most > 1:
            title = f"Exercise boundary with {rights or most} of {most} rights left,"
        sites = design.sites[:, self.policy.view.pictured]
        return plots.exercise_boundary(surface, sites, design.counts, date, title=title)

    def surface(self, date: int, rights: int | None = None) -> "Surface":
        """Over the coordinates that matter most or, in very many assets, along the payoff."""
        from adabatch.answers.picture import default_anchor, shown_inputs
        from adabatch.plots import sample_surface

        result, view = self._boundary(date, rights), self.policy.view

        def in_the_money(points: Array) -> tuple[Array, Array]:
            features = _typical(result, points[:, -1]) if view.is_summary else self._features(points)
            with warnings.catch_warnings(action="ignore"):  # Sorted prices may leave the box.
                mean, sd = np.where(
                    features[:, -1] > 0, result.predict(features[:, : len(result.names)]), np.nan
                )
            return mean, sd

        names, (low, high) = result.names[view.pictured], result.measure.domain.box
        shown = [0] if view.is_summary else shown_inputs(result, first=view.size)
        low, high, anchor = (point[view.pictured] for point in (low, high, default_anchor(result)))
        return sample_surface(in_the_money, names, low, high, 0.0, "above", anchor, shown)

    def _features(self, points: Array) -> Array:
        """Of the states in a picture's points, with their payoffs last."""
        view = replace(self.policy.view, with_payoff=False)
        states = torch.as_tensor(points, device=self.policy.device)
        payoffs = view.payoffs(states)
        return to_numpy(torch.column_stack([view.features(states, payoffs), payoffs]))


def _typical(result: Result, payoffs: Array) -> Array:
    """The features that go with these payoffs, on average."""
    draws = result.measure.draw(_DRAWS, np.random.default_rng(0))
    draws = draws[np.argsort(draws[:, -1])]
    knots = np.vstack([draws[0], draws.reshape(_GROUPS, -1, draws.shape[1]).mean(axis=1), draws[-1]])
    return np.column_stack([*(np.interp(payoffs, knots[:, -1], own) for own in knots.T[:-1]), payoffs])
