"""A round as a journal stores it: its calls, and what the planner carries to the next one."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from adabatch._checks import Array, IntArray, whole


@dataclass(frozen=True)
class SavedFit:
    """A model's `hyperparameters` by name, fitted after `rounds` and `calls`.

    Attributes:
        model: Its name, if it was chosen from the data.
        chosen_at: The calls at that choice, from which the next is timed; more, if that can wait.
        traits: What the outputs were like then.
    """

    hyperparameters: dict[str, Any]
    rounds: int
    calls: int
    model: str | None = None
    chosen_at: int = 0
    traits: str = ""

    @classmethod
    def read(cls, stored: dict[str, Any]) -> "SavedFit":
        """Older journals also list the links that `lost`, which nothing needs."""
        return cls(**{name: value for name, value in stored.items() if name != "lost"})

    def __post_init__(self) -> None:
        for name in ("rounds", "calls", "chosen_at"):
            whole(getattr(self, name), name, at_least=0)
        if not isinstance(self.hyperparameters, dict) or not isinstance(self.model, str | None):
            raise TypeError("A stored fit needs hyperparameters by name, and a model's name.")


#: The stages of a study, in their order.
PILOT, SEARCH, CONFIRMATION = "pilot", "search", "confirmation"


@dataclass(frozen=True)
class State:
    """What the planner carries between rounds.

    Attributes:
        fits: The last one for each estimand, by its key; none before the first.
        scheme: The scheme's own notes.
        notes: Each stage's own.
    """

    fits: dict[str, SavedFit] = field(default_factory=dict)
    scheme: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)

    def noting(self, stage: str, note: Any) -> "State":
        return replace(self, notes=self.notes | {stage: note})

    def changes(self, before: "State") -> dict[str, Any]:
        changed = {name: value for name, value in vars(self).items() if value != vars(before)[name]}
        return {name: value for name, value in asdict(State(**changed)).items() if name in changed}

    def changed(self, stored: dict[str, Any]) -> "State":
        """Undo `changes`."""
        fits = (
            {key: SavedFit.read(fit) for key, fit in stored["fits"].items()}
            if "fits" in stored
            else self.fits
        )
        return State(fits, dict(stored.get("scheme", self.scheme)), dict(stored.get("notes", self.notes)))


@dataclass(frozen=True)
class Plan:
    """`counts` calls at distinct `sites`, the `stage` that wants them, and the planner's `state` after."""

    sites: Array
    counts: IntArray
    stage: str
    state: State

    def to_json(self, before: State) -> dict[str, Any]:
        arrays = {"sites": self.sites.tolist(), "counts": self.counts.tolist()}
        return {"type": "round", "stage": self.stage, **arrays, "state": self.state.changes(before)}

    @classmethod
    def from_json(cls, record: dict[str, Any], before: State, keys: Sequence[str]) -> "Plan":
        """`keys` are those of each limit's estimand, which formats 1 and 2 leave unsaid."""
        record = record if "stage" in record else _migrated(record, before, keys)
        sites = np.array(record["sites"], dtype=float)
        return cls(sites, np.array(record["counts"]), record["stage"], before.changed(record["state"]))


def _migrated(record: dict[str, Any], before: State, keys: Sequence[str]) -> dict[str, Any]:
    """A round of format 1 or 2. Those hold a fit for each limit, of which a estimand keeps its first."""
    state = dict(record["state"])
    if "hyperparameters" in state:
        state["fits"] = [asdict(SavedFit(state["hyperparameters"], *state["fitted_at"]))]
    if "fits" in state:
        state["fits"] = dict(reversed(list(zip(keys, state["fits"], strict=False))))
    notes = {stage: state[old] for stage, old in ((PILOT, "starting"), (SEARCH, "probe")) if old in state}
    return record | {
        "stage": PILOT if record["initial"] else SEARCH,
        "state": state | {"notes": before.notes | notes},
    }
