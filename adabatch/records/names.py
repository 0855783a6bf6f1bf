"""Whether the outputs of one tell are those that the study expects, by name and by unit."""

from collections.abc import Collection, Mapping

from adabatch._text import near_miss
from adabatch._warnings import Once


class OutputNames:
    """
    Attributes:
        beside: For each output so far, those that came with it.
    """

    def __init__(self) -> None:
        self.beside: dict[str, set[str]] = {}
        self._units: dict[str, set[str]] = {}
        self._warn = Once()

    def see(self, names: Collection[str]) -> None:
        for name in names:
            self.beside.setdefault(name, set()).update(names)

    def refuse_slips(self, names: Collection[str], wanted: Collection[str]) -> None:
        for absent in (name for name in wanted if name not in names):
            strangers = (n for n in names if n not in wanted and n not in self.beside.get(absent, ()))
            if slip := near_miss(absent, strangers):
                raise ValueError(f"There is an output {slip!r}, but no {absent!r}: mend its name.")

    def warn_of_absent(self, names: Collection[str], wanted: Collection[str]) -> None:
        for absent in (name for name in wanted if name not in names):
            self._warn(
                absent,
                f"There is no output {absent!r} among {', '.join(map(repr, names))}, so these calls fail for "
                "it. Tell NaN where that is meant; a correction can fill it in later.",
            )

    def refuse_other_units(self, units: Mapping[str, Collection[str]]) -> None:
        """Only an output's number is kept, so its unit must never change."""
        for name, own in units.items():
            if len(found := self._units.get(name, set()).union(own)) > 1:
                raise ValueError(
                    f"{f'The output {name!r}' if name else 'The output'} comes in "
                    f"{' and in '.join(sorted(found))}. Convert it to the unit of its limit, and give the "
                    "plain number."
                )
            self._units[name] = found
