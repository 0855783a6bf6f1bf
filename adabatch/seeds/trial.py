"""A seed's first few calls, which show what the simulator is like before a whole batch is spent on it."""

from dataclasses import dataclass, field

import numpy as np

from adabatch._stopwatch import Stopwatch
from adabatch.seeds.calling import values_of
from adabatch.simulators.calls.task import Outputs
from adabatch.simulators.runner import Runner
from adabatch.study.driver import first_calls
from adabatch.study.settings import Settings
from adabatch.study.study import Study


@dataclass
class Trial:
    """The calls that `estimate` would make first. They count, in a batch or alone.

    Attributes:
        gave_numbers: Whether any gave a plain number.
        error: What the simulator raised, if anything.
    """

    outputs: list[Outputs] = field(default_factory=list)
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    gave_numbers: bool = False
    error: Exception | None = None

    @classmethod
    def run(cls, settings: Settings, runner: Runner) -> "Trial":
        trial = cls()
        batch = first_calls(Study.of(settings).loop.ask(), runner)
        watch = Stopwatch()
        try:
            runner.run(batch, trial.outputs.append)
        except Exception as error:
            trial.error = error
            return trial
        trial.seconds, trial.cpu_seconds = watch.seconds, watch.cpu_seconds
        name = settings.goals[0].estimand.output
        trial.gave_numbers = any(np.isfinite(values_of(part, name)).any() for part in trial.outputs)
        return trial

    @property
    def seconds_a_call(self) -> float:
        return self.seconds / sum(len(part.ids) for part in self.outputs)
