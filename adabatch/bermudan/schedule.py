"""When an option may be exercised, and how often."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise

from adabatch._checks import number, whole

# Times that differ by fewer years than this, or 0.03 s, differ by rounding.
SAME_TIME = 1e-9


class Schedule:
    """Dates are numbered from 1 to `last`, and now is date 0. Each date allows one exercise.

    Attributes:
        times: Of all these, in years.
        free_after: For each, the first date on which one who exercises then may do so again, or `last + 1`.
    """

    def __init__(self, times: Sequence[float], rights: int = 1, refraction: float = 0.0) -> None:
        self.times, self.last = (0.0, *times), len(times)
        self.rights = whole(rights, "rights")
        self.refraction = number(refraction, "refraction", at_least=0)
        if self.times[1] <= 0:
            raise ValueError(f"dates starts at {times[0]:g}: an option can only be exercised after now.")
        for earlier, later in pairwise(times):
            if not later > earlier + SAME_TIME:
                raise ValueError(f"dates has {later:g} after {earlier:g}: give each time once, in order.")
        pause = self.refraction * (self.rights > 1) - SAME_TIME
        self.free_after = [1] + [
            bisect_left(self.times, time + pause, date + 1) for date, time in enumerate(times, 1)
        ]
        # The most exercises that fit, from each date on.
        self._room = [0] * (self.last + 2)
        for date in range(self.last, 0, -1):
            self._room[date] = 1 + self._room[self.free_after[date]]
        if self.rights > self._room[1]:
            apart = f", {self.refraction:g} years apart" * (self.refraction > 0)
            raise ValueError(f"rights is {self.rights}, but only {self._room[1]} fit on these dates{apart}.")

    @property
    def holders(self) -> int:
        """The most kinds of holder at a date, by their rights and by how long they must wait."""
        return (self.rights + 1) * max(free - date for date, free in enumerate(self.free_after))

    def period(self, date: int) -> float:
        """The years from a date to the next."""
        return self.times[date + 1] - self.times[date]

    def usable(self, date: int, rights: int) -> int:
        """How many of these rights could still be used, from a date on."""
        return min(rights, self._room[date])

    def costs_nothing(self, date: int, rights: int) -> bool:
        """Whether exercising rules out no later exercise, as at maturity."""
        return self.free_after[date] == date + 1 and rights > self._room[date + 1]

    def choices(self, date: int) -> list[int]:
        """The numbers of usable rights with which there is something to decide."""
        counts = range(1, self.usable(date, self.rights) + 1)
        return [rights for rights in counts if not self.costs_nothing(date, rights)]
