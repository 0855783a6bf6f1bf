"""What each site says about its mean: a quasi-likelihood, a binomial one, or only a side."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from adabatch._checks import Array, IntArray
from adabatch._device import to_numpy
from adabatch.models.likelihoods.variance_law import Integrated
from adabatch.models.priors.links import LINKS, Link

_LEAST_CHANCE = 1e-9
# A site within this many standard errors of a plateau counts toward its first estimate.
_ON_PLATEAU = 2.0
# A plateau is flat only to this share of its distance from the threshold.
_ROUGHNESS = 0.15
# A hinge bends within this share of that distance, and a softplus within all of it.
_SHARPNESS = 0.2
_JUMPINESS = 0.1


@dataclass(frozen=True)
class Observations:
    """`k` site means, with the noise of one replicate as a function of the mean.

    Attributes:
        weights: The replicates at each site, over any factor by which its noise exceeds the law.
        sides: 1 or -1 where a site only says that its mean is on that side of the threshold; else 0.
        values: The two values that the outputs take, which makes the likelihood binomial.
        exact: Whether the simulator has no noise.
    """

    means: Tensor
    weights: Tensor
    sides: Tensor
    threshold: float
    law: Integrated
    values: tuple[float, float] | None = None
    exact: bool = False

    def __getitem__(self, index: Tensor) -> "Observations":
        return replace(self, means=self.means[index], weights=self.weights[index], sides=self.sides[index])

    def _chance(self, mean: Tensor) -> Tensor:
        low, high = self.values or (0.0, 1.0)
        return ((mean - low) / (high - low)).clamp(_LEAST_CHANCE, 1 - _LEAST_CHANCE)

    def variance(self, mean: Tensor) -> Tensor:
        if self.values is None:
            return self.law.law(mean)
        chance = self._chance(mean)
        return chance * (1 - chance) * (self.values[1] - self.values[0]) ** 2

    def stabilized(self, mean: Tensor) -> Tensor:
        """The mean on the scale where one replicate has unit variance."""
        return self.law.stabilized(mean) if self.values is None else 2 * self._chance(mean).sqrt().asin()

    @cached_property
    def errors(self) -> Tensor:
        """The standard error of each site's mean."""
        ties = 0.0 if self.values is None else ((self.values[1] - self.values[0]) / self.weights).square() / 4
        return (self.variance(self.means) / self.weights + ties).sqrt()

    @cached_property
    def _peaks(self) -> Tensor:
        return self.law.quasi(self.means, self.means)[:, None]

    @cached_property
    def censored(self) -> bool:
        return bool(self.sides.any())

    def log_likelihood(self, mean: Tensor) -> Tensor:
        """At `k x n` means, up to a constant for each site that no link changes."""
        if self.values is not None:
            seen, chance = self._chance(self.means)[:, None], self._chance(mean)
            return self.weights[:, None] * (seen * chance.log() + (1 - seen) * (-chance).log1p())
        logs = self.weights[:, None] * (self.law.quasi(self.means[:, None], mean) - self._peaks)
        if not self.censored:
            return logs
        past = log_ndtr((mean - self.threshold) * (self.sides / self.errors)[:, None])
        return torch.where(self.sides[:, None] == 0, logs, past)

    def loosened(self, link: Link) -> "Observations":
        """With less weight where the link does not expect an exact fit.

        No real plateau is perfectly flat. And a smooth GP can pass near both sides of a jump only if it
        may miss each by a share of its distance from the threshold.
        """
        if link.name == "rough":
            return replace(
                self,
                weights=1
                / (
                    1 / self.weights
                    + (_JUMPINESS * (self.means - self.threshold)).square() / self.variance(self.means)
                ),
            )
        if self.values is not None or (link.name.startswith("log") and link.name != "logistic"):
            return self
        variance, extra = self.variance(self.means), torch.zeros_like(self.means)
        for end in filter(math.isfinite, link.ends):
            room = end - self.threshold
            extra += ((self.means - self.threshold) / room > 0.5) * (_ROUGHNESS * room) ** 2
        return replace(self, weights=1 / (1 / self.weights + extra / variance))

    def span(self, name: str) -> Link:
        """A link whose ends lie just past all the means and the threshold."""
        low = min(self.means.min().item(), self.threshold)
        width = max(self.means.max().item(), self.threshold) - low or 1.0
        return Link(name, low + width * (1.05 if LINKS[name].shape.high == 0 else -0.05), 1.1 * width)

    def links(self, overview: IntArray) -> dict[str, Link]:
        """A first placing of each link that suits these sites. `overview` are some that are spread evenly."""
        threshold, measured = self.threshold, to_numpy(self.sides) == 0
        means, errors = to_numpy(self.means)[measured], to_numpy(self.errors)[measured]
        gaps = np.abs(to_numpy(self.means)[overview] - threshold)
        gaps = gaps[gaps > 0] if gaps.any() else np.ones(1)
        if self.values is not None:
            low, high = self.values
            links = [Link("probit", low, high - low)]
            if low < threshold < high:
                floor, ceiling = (low + threshold) / 2, (high + threshold) / 2
                links += [
                    Link("probit_floor", floor, high - floor),
                    Link("probit_ceiling", low, ceiling - low),
                ]
            return {link.name: link for link in links}
        links = [Link("identity", threshold, gaps.mean()), Link("sinh", threshold, np.quantile(gaps, 0.3))]
        (below, floored), (above, capped) = (_plateau(sign * (means - threshold), errors) for sign in (-1, 1))
        if self.exact:
            links.append(Link("rough", threshold, gaps.mean()))
        positive = 0 < threshold < 10 * np.ptp(np.append(means, threshold)) and (means > -3 * errors).all()
        if positive:
            links.append(Link("log", 0.0, threshold))
        if below and not (positive and below > 0.98 * threshold):
            links.append(Link("log_floor", threshold - below, below))
        if above:
            links.append(Link("log_ceiling", threshold + above, above))
        for end, room, flat, suffix in (
            (threshold - below, below, floored, ""),
            (threshold + above, above, capped, "_ceiling"),
        ):
            if flat:
                links += [
                    Link(f"softplus{suffix}", end, room),
                    Link(f"hinge{suffix}", end, _SHARPNESS * room),
                ]
        if floored and capped:
            links.append(Link("logistic", threshold - below, below + above))
        return {link.name: link for link in links}


def _plateau(distances: Array, errors: Array) -> tuple[float, bool]:
    """How far out the farthest sites on one side lie, or 0 if it has too few; and whether several agree."""
    if np.count_nonzero(distances > 0) < 3:
        return 0.0, False
    level = (distances - errors).max()
    for _ in range(4):
        weights = (distances + _ON_PLATEAU * errors >= level) / errors**2
        level = weights @ distances / weights.sum()
    flat = distances + np.hypot(_ON_PLATEAU * errors, _ROUGHNESS * level / 2) >= level
    return float(max(level, weights.sum() ** -0.5)), bool(np.count_nonzero(flat) >= max(3, 0.05 * len(flat)))
