"""The seam between what is fitted and what is asked."""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from adabatch._checks import Array
from adabatch.question.regions import Region, Stored

if TYPE_CHECKING:
    from adabatch.outputs.intervals import Bounds, Sample
    from adabatch.question.belief import Belief
    from adabatch.question.posterior import Posterior

#: The name of a simulator's one output, if it returns a plain number.
UNNAMED = ""


@dataclass(frozen=True)
class Estimand(Stored):
    """A figure of the outputs at a setting: a rising function of the mean of one *column*.

    A model is fitted to the column, and fresh calls test its mean. Limits and answers are of the figure.
    Each estimand has one model, however many limits are put on it.
    """

    output: str

    #: Whether the column is the output as it was told, to which summaries and a known noise variance apply.
    plain: ClassVar[bool] = False
    #: The only two values that the column can take, if that is so.
    two_values: ClassVar[tuple[float, float] | None] = None

    @property
    def name(self) -> str:
        """For a user."""
        return f"{type(self).__name__}({self.output or 'f'})"

    @property
    def limit_in_words(self) -> str:
        return f"A limit on {self.name}"

    @property
    def key(self) -> str:
        """Under which a journal stores its fit."""
        return f"{type(self).__name__}{astuple(self)}"

    @property
    def outputs(self) -> tuple[str, ...]:
        """Those that the column is made from."""
        return (self.output,)

    def column(self, outputs: Mapping[str, Array]) -> Array:
        """A value for each call, from its outputs by name. One that is not finite is a failure."""
        return outputs[self.output]

    def from_column(self, mean: Any) -> Any:
        """The figure at a mean of the column, for a number or an array."""
        return mean

    def to_column(self, value: Any) -> Any:
        """Undo `from_column`."""
        return value

    def column_region(self, region: Region) -> Region:
        """Where the column's mean must lie, for the figure to lie in a region."""
        return region.mapped(self.to_column)

    @property
    def tested(self) -> "Estimand":
        """The same figure, as fresh calls at one setting show it."""
        return self

    def value(self, mean: Any, extremes: tuple[float, float]) -> Any:
        """`from_column`. A mean that the column cannot have counts as the nearer of its `extremes` so far."""
        with np.errstate(all="ignore"):
            values = self.from_column(mean)
            return np.where(np.isnan(values), self.from_column(np.clip(mean, *extremes)), values)[()]

    def check(self, values: Iterable[float] = ()) -> None:
        """Refuse one that is written wrongly, or that can never have these values."""
        with np.errstate(all="ignore"):
            try:
                shape = np.shape(self.column({name: np.ones(3) for name in self.outputs}))
            except KeyError as error:
                raise TypeError(
                    f"The column of {self.name} reads the output {error}: list it in outputs."
                ) from None
            if shape != (3,):
                raise TypeError(f"The column of {self.name} must give an array with a value for each call.")
            for value in filter(np.isfinite, values):
                mean, step = self.to_column(np.float64(value)), 1e-6 * (abs(value) or 1)
                if not (np.isfinite(mean) and abs(self.from_column(mean) - value) < step):
                    raise ValueError(
                        f"{self.name} can never be {value:g}, or its to_column does not undo from_column."
                    )
                if self.to_column(np.float64(value + step)) < mean:
                    raise ValueError(f"{self.name} must rise with its column's mean: negate the column.")

    def belief(self, posterior: "Posterior") -> "Belief":
        """What the column's posterior says of the figure."""
        return posterior.through(partial(self.value, extremes=posterior.extremes), self.to_column)

    def bounds(self, sample: "Sample", risk: float) -> "Bounds":
        """On the column's mean, from its values at one site alone. Each may fail with this risk."""
        from adabatch.outputs.intervals import mean_bounds  # The command line starts without SciPy.

        return mean_bounds(sample, risk)
