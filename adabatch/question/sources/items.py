"""Figures of all the items of an output together, however the calls share them out."""

from dataclasses import dataclass

from adabatch._checks import Array
from adabatch.outputs import items
from adabatch.question.estimands.chance import Chance
from adabatch.question.regions import Level
from adabatch.question.sources.base import Outputs, Source


@dataclass(frozen=True)
class ItemChance(Chance):
    """The share of the items that lie past a level. Its column is an `ItemsMeeting`."""

    two_values = None

    def column(self, outputs: Outputs) -> Array:
        return outputs[self.output]


@dataclass(frozen=True)
class ItemsMeeting(Source):
    """How many of a call's items meet a `limit`, over how many it has."""

    output: str
    limit: Level

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.output,)

    @property
    def reads(self) -> tuple[str, ...]:
        return (
            self.output,
            items.count_of(self.output),
            items.meeting(self.output, self.limit),
            *items.sketch_of(self.output),
        )

    def numerator(self, outputs: Outputs) -> Array:
        assert self.level is not None
        return items.count_meeting(self.output, self.limit, outputs, usually=self.level >= 0.5)

    def denominator(self, outputs: Outputs) -> Array:
        return items.counts(self.output, outputs)
