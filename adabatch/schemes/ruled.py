"""Schemes that follow one of the core's rules, and so can plan for one study or for many at once."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array
from adabatch.core.pool import Pool, whole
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
        state: The scheme's notes between rounds. One that differs between studies is `... x j`. It comes as
            an array, a list or a float, and may be left as a tensor.
        draw: Gives so many draws from the measure, screened if the flag allows.
        box: Gives the room for a gradient search, if the measure allows one.
        chance: Gives `... x 1` uniform draws on the host, which leave the round's other draws as they are.
        fixed: Gives so many draws that depend only on such a number. Those where calls fail have no weight.
        sign: 1 if the set lies above the threshold, and -1 if below.
    """

    turn: Turn
    budget: int
    dimension: int
    state: dict[str, Any]
    draw: Callable[[int, bool], Pool]
    box: Callable[[], Box | None]
    chance: Callable[[], Array]
    fixed: Callable[[int, Array], Pool]
    sign: int
    timing: Timing | None = None

    @classmethod
    def of(cls, step: Round, multiple: int) -> "Position":
        def box() -> Box | None:
            bounds = step.search_bounds
            return None if bounds is None else Box(bounds, step.usable)

        def fixed(n: int, key: Array) -> Pool:
            pool = whole(step.model, step.tensor(step.measure.draw(n, keyed(key.item()))), step.threshold)
            return (
                pool
                if step.usable is None
                else replace(pool, weights=pool.weights * _or_all(step.usable, pool))
            )

        def chance() -> Array:
            return step.rng.spawn(1)[0].random(1)

        turn = Turn(step.model, step.model.counts.new_full((1,), step.remaining), multiple)
        return cls(
            turn,
            step.budget,
            step.dimension,
            step.state,
            step.candidates,
            box,
            chance,
            fixed,
            step.sign,
            step.timing,
        )


def keyed(key: float) -> np.random.Generator:
    """The generator that a uniform draw stands for."""
    return np.random.default_rng(int(key * 2**53))


def _or_all(usable: Callable[[Tensor], Tensor], pool: Pool) -> Tensor:
    flags = usable(pool.prediction.points)
    return flags | ~flags.any()


def plain_note(note: Any) -> Any:
    """One study's, as a journal stores it."""
    return np.squeeze(note).tolist() if isinstance(note, np.ndarray) else note


def make_plain(state: dict[str, Any]) -> None:
    """Replace the tensors and the arrays among one study's notes."""
    if tensors := {name: note for name, note in state.items() if isinstance(note, Tensor)}:
        state.update(zip(tensors, download([*tensors.values()]), strict=True))
    state.update({name: plain_note(note) for name, note in state.items()})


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
        make_plain(step.state)
        return Proposal(torch.cat([step.model.sites, site]), torch.cat([added, calls]))
