"""What is modelled. Each quantity has one ledger and one model, however many limits are put on it."""

from dataclasses import dataclass

import numpy as np

from adabatch._checks import Array
from adabatch.question.regions import Level

#: The name of a simulator's one output, if it returns a plain number.
UNNAMED = ""


@dataclass(frozen=True)
class Quantity:
    """An output."""

    output: str

    #: Whether it is the output as it was told, to which summaries and a known noise variance apply.
    plain = True

    @property
    def name(self) -> str:
        return self.output or "f"

    @property
    def key(self) -> str:
        """Under which a journal stores its fit."""
        return self.output

    def read(self, outputs: Array) -> Array:
        """What its model is fitted to, with NaN where a call says nothing of it."""
        return outputs


@dataclass(frozen=True)
class Met(Quantity):
    """Whether an output lies past a level. Its mean is the chance of that."""

    level: Level

    plain = False

    @property
    def name(self) -> str:
        return f"P({self.level.in_words(self.output or 'output')})"

    @property
    def key(self) -> str:
        return f"{self.name} at {self.level.threshold!r}"

    def read(self, outputs: Array) -> Array:
        return np.where(np.isnan(outputs), np.nan, self.level.contains(outputs))


@dataclass(frozen=True)
class Failed(Quantity):
    """Whether the simulator always gives this `value` at a site, in place of a finite output."""

    value: float = np.nan

    plain = False

    @property
    def key(self) -> str:
        return f"P({self.output or 'output'} is {self.value})"
