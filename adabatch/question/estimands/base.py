"""The seam between what is fitted and what is asked."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from adabatch._checks import Array
from adabatch.question.regions import Stored

if TYPE_CHECKING:
    from adabatch.design import Design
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

    def belief(self, posterior: "Posterior") -> "Belief":
        """What the column's posterior says of the figure."""
        return posterior.through(self.from_column, self.to_column)

    def bounds(
        self, sample: "Design", risk: float, two_values: tuple[float, float] | None
    ) -> tuple[float, float]:
        """On the column's mean, from its values at one site and with no model. Each may fail with this risk.

        Args:
            two_values: The only ones that the column was seen to take elsewhere, if that is so.
        """
        from adabatch.outputs.intervals import mean_bounds  # The command line starts without SciPy.

        return mean_bounds(sample, risk, self.two_values or two_values)
