"""Outputs that take two values, such as pass and fail."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from adabatch._checks import IntArray
from adabatch.models.likelihoods.family import Family
from adabatch.models.priors.links import Link

_LEAST_CHANCE = 1e-9


@dataclass(frozen=True)
class Binomial(Family):
    low: float
    high: float

    natural_scale = True
    words = "pass/fail outputs"

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _chance(self, mean: Tensor) -> Tensor:
        return ((mean - self.low) / (self.high - self.low)).clamp(_LEAST_CHANCE, 1 - _LEAST_CHANCE)

    def variance(self, mean: Tensor) -> Tensor:
        chance = self._chance(mean)
        return chance * (1 - chance) * (self.high - self.low) ** 2

    def stabilized(self, mean: Tensor) -> Tensor:
        return 2 * self._chance(mean).sqrt().asin()

    @cached_property
    def errors(self) -> Tensor:
        ties = ((self.high - self.low) / self.weights).square() / 4
        return (self.variance(self.means) / self.weights + ties).sqrt()

    def log_likelihood(self, mean: Tensor) -> Tensor:
        seen, chance = self._chance(self.means)[:, None], self._chance(mean)
        return self.weights[:, None] * (seen * chance.log() + (1 - seen) * (-chance).log1p())

    def span(self, name: str) -> Link:
        """A guessing or a lapse rate starts halfway to the threshold."""
        low, high = self.support
        floor, ceiling = (low + self.thresholds.low) / 2, (high + self.thresholds.high) / 2
        ends = {"probit_floor": (floor, high), "probit_ceiling": (low, ceiling)}.get(name)
        if ends and low < self.thresholds.low and self.thresholds.high < high:
            return Link(name, ends[0], ends[1] - ends[0])
        return super().span(name)

    def links(self, overview: IntArray) -> dict[str, Link]:
        """A latent GP follows a guessing rate as well as a link for it does."""
        return {"probit": Link("probit", self.low, self.high - self.low)}
