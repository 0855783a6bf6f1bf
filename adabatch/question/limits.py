"""The question's limits: on which output, on which side, and on its mean or on its chance."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from adabatch._checks import Array, number
from adabatch.question.level import SIGNS

if TYPE_CHECKING:
    from adabatch.question.moving import MovingThreshold

#: The name of a simulator's one output, if it returns a plain number.
UNNAMED = ""


@dataclass(frozen=True)
class Limit:
    """A limit on an output's mean or, with `probability`, one that a single output must meet that often."""

    value: float
    probability: float | None = None
    sign: ClassVar[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", number(self.value, "value"))
        if self.probability is not None:
            object.__setattr__(self, "probability", number(self.probability, "probability", above=0, below=1))


class Above(Limit):
    """The mean is at least `value`; or, with `probability`, an output is at least that often."""

    sign = 1


class Below(Limit):
    """The mean is at most `value`; or, with `probability`, an output is at most that often."""

    sign = -1


@dataclass(frozen=True)
class Goal:
    """One level set: of an output's mean or, for a `chance` limit, of the mean of whether it is met."""

    output: str
    threshold: "float | MovingThreshold"
    sign: int
    chance: Limit | None = None

    @property
    def fixed(self) -> float | None:
        """The threshold, unless it follows the function."""
        return self.threshold if isinstance(self.threshold, float) else None

    def read(self, outputs: Array) -> Array:
        """What its model is fitted to; NaN stays NaN."""
        if self.chance is None:
            return outputs
        return np.where(np.isnan(outputs), np.nan, self.chance.sign * (outputs - self.chance.value) >= 0)

    @property
    def quantity(self) -> str:
        """What its threshold applies to."""
        if self.chance is None:
            return self.output or "f"
        return f"P({self.output or 'output'} {_relation(self.chance.sign)} {self.chance.value:.6g})"

    def in_words(self, threshold: float) -> str:
        return f"{self.quantity} {_relation(self.sign)} {threshold:.6g}"


def _relation(sign: int) -> str:
    return ">=" if sign > 0 else "<="


def parse_threshold(threshold: Any, name: str) -> Any:
    """A number, a moving threshold, a list of limits, or a dict of such lists."""
    if isinstance(threshold, Mapping):
        if not threshold or not all(isinstance(output, str) and output.strip() for output in threshold):
            raise TypeError(f'{name} is {threshold!r}: name each output, as in {{"wait": Below(5)}}.')
        return {output: _limits(limits, f'{name}["{output}"]') for output, limits in threshold.items()}
    if isinstance(threshold, Limit | list | tuple):
        return _limits(threshold, name)
    return threshold if hasattr(threshold, "log_interest") else number(threshold, name)


def _limits(given: Any, name: str) -> list[Limit]:
    limits = list(given) if isinstance(given, list | tuple) else [given]
    if not limits or not all(isinstance(limit, Above | Below) for limit in limits):
        raise TypeError(f"{name} is {given!r}: give Above(value), Below(value) or a list of them.")
    means = {sign: [x.value for x in limits if x.sign == sign and x.probability is None] for sign in (1, -1)}
    if len(set(limits)) < len(limits) or max(means[1], default=-np.inf) >= min(means[-1], default=np.inf):
        raise ValueError(f"{name} is {given!r}: its limits repeat, or nothing can meet them all.")
    return limits


def goals_of(threshold: Any, side: str) -> tuple[Goal, ...]:
    """From what `parse_threshold` gives."""
    if not isinstance(threshold, dict | list):
        return (Goal(UNNAMED, threshold, SIGNS[side]),)
    named = threshold if isinstance(threshold, dict) else {UNNAMED: threshold}
    if side == "below" and any(isinstance(limit, Above) for limits in named.values() for limit in limits):
        raise ValueError(
            'side is "below", but a limit is Above. Each limit has its own side: leave side out.'
        )
    return tuple(
        Goal(output, limit.probability, 1, limit)
        if limit.probability
        else Goal(output, limit.value, limit.sign)
        for output, limits in named.items()
        for limit in limits
    )


def describe_threshold(threshold: Any) -> Any:
    """As a journal stores it."""
    if isinstance(threshold, dict):
        return {"outputs": [[output, describe_threshold(limits)] for output, limits in threshold.items()]}
    if isinstance(threshold, list):
        return [describe_threshold(limit) for limit in threshold]
    return (
        threshold
        if isinstance(threshold, float)
        else {"name": type(threshold).__name__, "options": asdict(threshold)}
    )


def restore_threshold(stored: Any) -> Any:
    """Undo `describe_threshold`."""
    if isinstance(stored, list):
        return [restore_threshold(limit) for limit in stored]
    if not isinstance(stored, dict):
        return stored
    if "outputs" in stored:
        return {output: restore_threshold(limits) for output, limits in stored["outputs"]}
    if stored["name"] in ("Above", "Below"):
        return (Above if stored["name"] == "Above" else Below)(**stored["options"])
    from adabatch.target import moving  # It needs torch, which limits do not.

    return (moving.Quantile if stored["name"] == "Quantile" else moving.NearOptimum)(**stored["options"])
