"""The chance that one output lies past a level."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from adabatch._checks import Array
from adabatch.question.estimands.mean import Mean
from adabatch.question.regions import Level


@dataclass(frozen=True)
class Chance(Mean):
    """It is the mean of whether each output does."""

    level: Level

    plain = False
    two_values: ClassVar[tuple[float, float] | None] = 0.0, 1.0

    @property
    def name(self) -> str:
        return f"P({self.level.in_words(self.output or 'output')})"

    @property
    def limit_in_words(self) -> str:
        return "A limit with a probability"

    @property
    def key(self) -> str:
        return f"{self.name} at {self.level.threshold!r}"

    def column(self, outputs: Mapping[str, Array]) -> Array:
        values = outputs[self.output]
        return np.where(np.isnan(values), np.nan, self.level.contains(values))
