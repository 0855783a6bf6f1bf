"""A round as a journal stores it: its calls, and what the planner carries to the next one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adabatch._checks import Array, IntArray, number, whole


@dataclass(frozen=True)
class Fit:
    """A model's `hyperparameters` by name, fitted after `rounds` and `calls`. `model` names it, if chosen."""

    hyperparameters: dict[str, Any]
    rounds: int
    calls: int
    model: str | None = None


@dataclass(frozen=True)
class State:
    """The last `fit`, the `scheme`'s notes, and the calls that a moving threshold's probe has and needs."""

    fit: Fit | None = None
    scheme: dict[str, Any] = field(default_factory=dict)
    probe: tuple[float, int] = (0.0, 1)


@dataclass(frozen=True)
class Plan:
    """`counts` calls at distinct `sites`, and the planner's `state` once they are asked for."""

    sites: Array
    counts: IntArray
    initial: bool
    state: State

    def to_json(self, before: State) -> dict[str, Any]:
        """Of the state, only what differs from `before` is written."""
        state: dict[str, Any] = {}
        if (fit := self.state.fit) is not None and fit is not before.fit:
            state = {"hyperparameters": fit.hyperparameters, "fitted_at": [fit.rounds, fit.calls]}
            state |= {"model": fit.model} if fit.model else {}
        if self.state.probe != before.probe:
            state["probe"] = self.state.probe
        if not self.initial:
            state["scheme"] = self.state.scheme
        arrays = {"sites": self.sites.tolist(), "counts": self.counts.tolist()}
        return {"type": "round", "initial": self.initial, **arrays, "state": state}

    @classmethod
    def from_json(cls, record: dict[str, Any], before: State) -> "Plan":
        stored, fit = record["state"], before.fit
        if "hyperparameters" in stored:
            rounds, calls = (whole(n, "fitted_at", at_least=0) for n in stored["fitted_at"])
            fit = Fit(dict(stored["hyperparameters"]), rounds, calls, stored.get("model"))
        credit, size = stored.get("probe", before.probe)
        state = State(
            fit, dict(stored.get("scheme", before.scheme)), (number(credit, "probe"), whole(size, "probe"))
        )
        return cls(np.array(record["sites"]), np.array(record["counts"]), record["initial"], state)
