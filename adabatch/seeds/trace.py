"""What one seed did in a batch, from which its study can be rebuilt."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from adabatch.design import Design
from adabatch.records.plans import PILOT, SEARCH, Plan, State
from adabatch.simulators.calls.task import Outputs
from adabatch.study.driver import as_told
from adabatch.study.outage import TRIAL_CALLS
from adabatch.study.settings import Settings
from adabatch.study.study import Study


@dataclass
class Trace:
    """
    Attributes:
        design: Its sites and their summaries. Those leave out a round in which a call failed.
        ends: The calls spent at the end of each round, from the initial design on.
        state: Holds its final fit, if it ended in the batch.
        unusual: By round, the outputs that were not just a finite number for each call.
        alone_because: Why it left the batch before its end, if it did.
        tried: Its first calls, if it made those and then never joined a batch.
        error: What its simulator raised, which ends it.
        curve: At some rounds, its seconds so far and its error rate.
        scores: What the batch's judge made of its final fit.
    """

    seed: int
    design: Design = field(init=False)
    ends: list[int] = field(default_factory=list)
    state: State = field(default_factory=State)
    unusual: dict[int, Outputs] = field(default_factory=dict)
    alone_because: str | None = None
    tried: list[Outputs] = field(default_factory=list)
    error: Exception | None = None
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    simulator_seconds: float = 0.0
    curve: dict[int, tuple[float, float]] = field(default_factory=dict)
    scores: dict[str, Any] = field(default_factory=dict)

    def runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The round, the site and the length of each run of calls at one site."""
        sites = self.design.raw_sites
        rounds = np.repeat(np.arange(len(self.ends)), np.diff(self.ends, prepend=0))
        starts = np.flatnonzero(np.diff(sites, prepend=-1) | np.diff(rounds, prepend=-1))
        return rounds[starts], sites[starts], np.diff(starts, append=len(sites))

    def study(self, settings: Settings) -> Study:
        """As `estimate` would have left it after these rounds.

        One that goes on alone makes its fits again, as the batch's were rounded otherwise.
        """
        study = Study.of(settings.changed(seed=self.seed))
        loop = study.loop
        if self.tried:
            loop.ask()
            for outputs in self.tried:
                loop.tell(as_told(outputs, loop.records))
            loop.check_outputs(min(TRIAL_CALLS, study.budget))
        if not self.ends:
            return study
        rounds, sites, counts = self.runs()
        values: np.ndarray = self.design.raw_values
        for index, (start, end) in enumerate(pairwise([0, *self.ends])):
            own, state = rounds == index, self.state
            if self.alone_because and isinstance(planned := loop.planner.plan(None), Plan):
                state = planned.state
            plan = Plan(self.design.sites[sites[own]], counts[own], SEARCH if index else PILOT, state)
            loop.records.open(plan, held=False)
            outputs = self.unusual.get(index) or Outputs(np.arange(start, end), values[start:end], {})
            loop.tell(as_told(outputs, loop.records))
        loop.planner.fits_are_final = self.alone_because is None
        return study
