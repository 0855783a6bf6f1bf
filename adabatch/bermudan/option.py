"""The contract."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adabatch._checks import number, real_array, whole
from adabatch.bermudan.payoffs import Payoff
from adabatch.bermudan.process import Process
from adabatch.bermudan.schedule import SAME_TIME, Schedule

MOST_DATES = 10_000


@dataclass(frozen=True)
class Option:
    """The right to take `payoff` of the prices at one of some dates or, for a swing option, at several.

    Attributes:
        payoff: From an `n x assets` tensor of prices to `n` undiscounted payoffs.
        process: How the prices move.
        maturity: In years; it is the last date. The option cannot be exercised now.
        dates: How many equally spaced dates there are; or their times, in years.
        rights: How often it may be exercised, at most once on each date.
        refraction: The least years between two exercises.
    """

    payoff: Payoff
    process: Process
    maturity: float
    dates: int | Sequence[float]
    rights: int = 1
    refraction: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.payoff) or isinstance(self.payoff, type):
            raise TypeError(
                f"payoff is {self.payoff!r}: give one such as BasketPut(100), or a function of the prices."
            )
        if not isinstance(self.process, Process):
            raise TypeError(
                f"process is {self.process!r}: give a GeometricBrownian, a Heston, or another Process."
            )
        object.__setattr__(self, "maturity", number(self.maturity, "maturity", above=0))
        object.__setattr__(self, "dates", _checked_dates(self.dates, self.maturity))
        object.__setattr__(self, "rights", self.schedule.rights)
        object.__setattr__(self, "refraction", self.schedule.refraction)

    @cached_property
    def schedule(self) -> Schedule:
        times = self.dates
        if isinstance(times, int):
            times = np.linspace(0, self.maturity, times + 1)[1:].tolist()
        return Schedule(times, self.rights, self.refraction)


def _checked_dates(dates: int | Sequence[float], maturity: float) -> int | tuple[float, ...]:
    if np.ndim(dates) == 0:
        return whole(dates, "dates", at_most=MOST_DATES)
    times = real_array(dates, "dates")
    if times.ndim != 1 or not 0 < len(times) <= MOST_DATES or not np.isfinite(times).all():
        raise ValueError(f"dates must be a count, or a list of 1 to {MOST_DATES:,} finite times in years.")
    if times.max() > maturity + SAME_TIME:
        raise ValueError(f"dates has {times.max():.10g}, which is past the maturity of {maturity:g} years.")
    if times.max() < maturity - SAME_TIME:
        raise ValueError(
            f"dates ends at {times.max():.10g}, before the maturity of {maturity:g} years. Add that date if "
            "the option can be exercised then, and otherwise make the last date the maturity."
        )
    return tuple(times.tolist())
