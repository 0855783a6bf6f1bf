"""The difference of two options in a call."""

from dataclasses import dataclass

import numpy as np

from adabatch._checks import Array
from adabatch.outputs.items import count_of
from adabatch.question.sources.base import Outputs, Source


@dataclass(frozen=True)
class Difference(Source):
    """An option that has no value beside one that has is infinitely worse. So it loses where that is always
    so, and elsewhere the call is left out. Items count by their mean, which none at all do not have.

    Attributes:
        sign: 1 if the higher wins, and -1 if the lower does.
    """

    first: str
    second: str
    sign: int

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.first, self.second

    @property
    def reads(self) -> tuple[str, ...]:
        return *self.outputs, *map(count_of, self.outputs)

    def numerator(self, outputs: Outputs) -> Array:
        first, second = (
            np.where(
                np.isnan(outputs[name]) | (outputs[count_of(name)] == 0), -self.sign * np.inf, outputs[name]
            )
            for name in self.outputs
        )
        return first - second
