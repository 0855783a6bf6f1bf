"""The question of which option wins where."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar

from adabatch.question.regions import Stored

_MOST_OPTIONS = 12


@dataclass(frozen=True, init=False)
class Options(Stored):
    """Each call gives an output for every option.

    The difference of each pair is modelled, call by call. That cancels the noise that they share, and keeps
    one wild option from blurring the contests of the others.
    """

    names: Sequence[str]
    sign: ClassVar[int]

    def __init__(self, names: Sequence[str], *_stray: object) -> None:
        kind, given = type(self).__name__, (names, *_stray) if _stray else names
        listed = not _stray and not isinstance(names, str | set | frozenset) and hasattr(names, "__iter__")
        names = tuple(names) if listed else ()
        if not listed or not all(isinstance(name, str) and name.strip() for name in names):
            raise TypeError(f'{kind} got {given!r}: list the outputs\' names, as in {kind}(["a", "b"]).')
        if not 2 <= len(set(names)) == len(names) <= _MOST_OPTIONS:
            raise ValueError(f"{kind} got {list(names)}: give 2 to {_MOST_OPTIONS} names, each once.")
        object.__setattr__(self, "names", names)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.names)), 2))

    @property
    def word(self) -> str:
        return "highest" if self.sign > 0 else "lowest"


class Lowest(Options):
    """Asks which of these outputs has the lowest mean, at each setting."""

    sign = -1


class Highest(Options):
    """Asks which of these outputs has the highest mean, at each setting."""

    sign = 1
