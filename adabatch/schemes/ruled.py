"""Schemes that follow one of the core's rules, and so can plan for one study or for many at once."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from adabatch.core.pool import Pool
from adabatch.core.rules import Move, Turn
from adabatch.core.sites import Box
from adabatch.core.tensors import download
from adabatch.schemes.base import Proposal, Scheme
from adabatch.schemes.round import Round, Timing

OPTIMIZERS = ("candidates", "gradient")


@dataclass(frozen=True)
class Position:
    """What such a scheme is given. Its tensors have a leading dimension if it is of many studies.

    Attributes:
        state: The scheme's notes between rounds. A number that differs between studies is `... x 1`. It
            comes as an array or a float, and may be left as a tensor.
        draw: Gives so many draws from the measure, screened if the flag allows.
        box: Gives the room for a gradient search, if the measure allows one.
    """

    turn: Turn
    budget: int
    dimension: int
    state: dict[str, Any]
    draw: Callable[[int, bool], Pool]
    box: Callable[[], Box | None]
    timing: Timing | None = None

    @classmethod
    def of(cls, step: Round, multiple: int) -> "Position":
        def box() -> Box | None:
            bounds = step.search_bounds
            return None if bounds is None else Box(bounds, step.usable)

        turn = Turn(step.model, step.model.counts.new_full((1,), step.remaining), multiple)
        return cls(turn, step.budget, step.dimension, step.state, step.candidates, box, step.timing)


@dataclass(frozen=True, kw_only=True)
class RuledScheme(Scheme):
    @abstractmethod
    def move(self, position: Position) -> Move:
        """The next round of each study."""

    @property
    def needs_own_study(self) -> str | None:
        """Why it cannot plan for many studies at once, if it cannot."""
        return None

    def propose(self, step: Round) -> Proposal:
        site, calls, added = self.move(Position.of(step, self.multiple_of))
        if notes := {name: note for name, note in step.state.items() if isinstance(note, torch.Tensor)}:
            step.state.update(zip(notes, (note.item() for note in download([*notes.values()])), strict=True))
        return Proposal(torch.cat([step.model.sites, site]), torch.cat([added, calls]))
