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

    def links(self, overview: IntArray) -> dict[str, Link]:
        low, high = self.support
        links = [Link("probit", low, high - low)]
        if low < self.thresholds.low and self.thresholds.high < high:
            floor, ceiling = (low + self.thresholds.low) / 2, (high + self.thresholds.high) / 2
            links += [Link("probit_floor", floor, high - floor), Link("probit_ceiling", low, ceiling - low)]
        return {link.name: link for link in links}
