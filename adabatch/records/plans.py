"""A round as a journal stores it: its calls, and what the planner carries to the next one."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from adabatch._checks import Array, IntArray, number, whole


@dataclass(frozen=True)
class Fit:
    """A model's `hyperparameters` by name, fitted after `rounds` and `calls`.

    Attributes:
        model: Its name, if it was chosen from the data.
        chosen_at: The calls at that choice.
        traits: What the outputs were like then.
        lost: The links that were far behind then.
    """

    hyperparameters: dict[str, Any]
    rounds: int
    calls: int
    model: str | None = None
    chosen_at: int = 0
    traits: str = ""
    lost: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "lost", tuple(self.lost))
        for name in ("rounds", "calls", "chosen_at"):
            whole(getattr(self, name), name, at_least=0)
        if not isinstance(self.hyperparameters, dict) or not isinstance(self.model, str | None):
            raise TypeError("A stored fit needs hyperparameters by name, and a model's name.")


@dataclass(frozen=True)
class State:
    """What the planner carries between rounds.

    Attributes:
        fits: The last one for each limit; none before the first.
        scheme: The scheme's own notes.
        probe: The calls that a moving threshold's probe has earned, and those that it needs.
        starting: Whether the initial design has a second stage to come.
    """

    fits: tuple[Fit, ...] = ()
    scheme: dict[str, Any] = field(default_factory=dict)
    probe: tuple[float, int] = (0.0, 1)
    starting: bool = False

    def changes(self, before: "State") -> dict[str, Any]:
        changed = {name: value for name, value in vars(self).items() if value != getattr(before, name)}
        return changed | ({"fits": [asdict(fit) for fit in self.fits]} if "fits" in changed else {})

    def changed(self, stored: dict[str, Any]) -> "State":
        """Undo `changes`."""
        fits = tuple(Fit(**fit) for fit in stored["fits"]) if "fits" in stored else self.fits
        if "hyperparameters" in stored:  # Format 1.
            fits = (Fit(stored["hyperparameters"], *stored["fitted_at"]),)
        credit, size = stored.get("probe", self.probe)
        probe = number(credit, "probe"), whole(size, "probe")
        return State(
            fits, dict(stored.get("scheme", self.scheme)), probe, stored.get("starting", self.starting)
        )


@dataclass(frozen=True)
class Plan:
    """`counts` calls at distinct `sites`, and the planner's `state` once they are asked for."""

    sites: Array
    counts: IntArray
    initial: bool
    state: State

    def to_json(self, before: State) -> dict[str, Any]:
        arrays = {"sites": self.sites.tolist(), "counts": self.counts.tolist()}
        return {"type": "round", "initial": self.initial, **arrays, "state": self.state.changes(before)}

    @classmethod
    def from_json(cls, record: dict[str, Any], before: State) -> "Plan":
        sites = np.array(record["sites"], dtype=float)
        return cls(sites, np.array(record["counts"]), record["initial"], before.changed(record["state"]))
