"""The mean of an output under the worst of the conditions."""

from dataclasses import dataclass

from adabatch.question.estimands.mean import Mean


@dataclass(frozen=True)
class WorstCase(Mean):
    """The mean is over the noise. `sign` is its limit's: 1 for the lowest mean, and -1 for the highest."""

    sign: int

    @property
    def name(self) -> str:
        return f"worst({self.output or 'f'})"

    @property
    def key(self) -> str:
        return f"the {'lowest' if self.sign > 0 else 'highest'} {self.output or 'f'} over the conditions"
