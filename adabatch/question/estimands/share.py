"""The share of the conditions, or of the calls, under which an output meets a level."""

from dataclasses import dataclass, field, replace

import numpy as np

from adabatch.design import Design
from adabatch.question.estimands.chance import Chance
from adabatch.question.estimands.mean import Mean
from adabatch.question.regions import Level, Region


@dataclass(frozen=True)
class Share(Mean):
    """With inputs that nobody controls the output itself is modelled, which says far more than whether each
    call passed. Fresh calls test it as a `Chance`.

    Attributes:
        of_calls: Whether single outputs must meet the level, and not their mean over the noise.
        values: The only two that the outputs have taken, if so.
    """

    level: Level
    of_calls: bool
    values: tuple[float, float] | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        if self.of_calls:
            return self.tested.name
        return f"share({self.level.in_words(self.output or 'f')})"

    @property
    def key(self) -> str:
        return f"{self.name} over the conditions, at {self.level.threshold!r}"

    @property
    def tested(self) -> Chance:
        return Chance(self.output, self.level)

    @property
    def misses_and_meets(self) -> tuple[float, float] | None:
        """Two values on either side of the level. The chance then follows from the outputs' mean."""
        if not self.of_calls or self.values is None:
            return None
        misses, meets = self.values[:: self.level.sign]
        return (misses, meets) if self.level.margin(misses) < 0 <= self.level.margin(meets) else None

    def as_pass_or_fail(self, design: Design) -> Design:
        """With each output a step past the level, on its own side. The sites keep their places."""
        step = self.level.sign * max(abs(self.level.threshold), 1.0)
        values = self.level.threshold + np.where(self.level.contains(design.raw_values), step, -step)
        counts = np.bincount(design.raw_sites, minlength=len(design))
        means = np.bincount(design.raw_sites, values, len(design)) / counts
        squares = np.bincount(design.raw_sites, (values - means[design.raw_sites]) ** 2, len(design)).astype(
            float
        )
        return replace(design, counts=counts, means=means, sum_squares=squares, raw_values=values)

    def column_region(self, region: Region) -> Region:
        if (values := self.misses_and_meets) is None:
            return self.level
        return Level(values[0] + region.edges[0].threshold * (values[1] - values[0]), self.level.sign)
