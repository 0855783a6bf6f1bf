"""`estimate_many`: one study under many seeds."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from numbers import Real
from typing import Any, Protocol, overload

import numpy as np

from adabatch._checks import flag, whole
from adabatch._progress import progress_bar
from adabatch._secrets import masked
from adabatch._stopwatch import Stopwatch
from adabatch._text import counted
from adabatch._warnings import warn
from adabatch.answers.result import Result
from adabatch.records.question import keywords_among
from adabatch.seeds.batching import batch_size, why_alone
from adabatch.seeds.lockstep import Judge, Lockstep, is_checkpoint
from adabatch.seeds.trace import Trace
from adabatch.seeds.trial import Trial
from adabatch.simulators.runner import Runner
from adabatch.study.driver import arguments_of_estimate, drive, runner_for
from adabatch.study.settings import Settings
from adabatch.study.study import Study

MOST_SEEDS = 100_000
# A simulator is given up once it has never worked, under so many seeds.
_TRIAL_SEEDS = 2


def parse_seeds(seeds: Any) -> list[int]:
    """A count from 0, or the seeds themselves."""
    if isinstance(seeds, Real) or not hasattr(seeds, "__len__") or isinstance(seeds, str):
        return list(range(whole(seeds, "seeds", at_most=MOST_SEEDS)))
    if not 0 < len(seeds) <= MOST_SEEDS:
        raise ValueError(
            f"seeds has {len(seeds):,} entries: give a count, or from 1 to {MOST_SEEDS:,} seeds."
        )
    found = [whole(seed, "A seed", at_least=0) for seed in seeds]
    if len(set(found)) < len(found):
        raise ValueError(
            f"seeds has {Counter(found).most_common(1)[0][0]} twice, which would count one run twice."
        )
    return found


@dataclass
class Outcome:
    """A seed's run: its `trace` in a batch, and what became of it `alone` if it did not end there."""

    settings: Settings
    trace: Trace
    alone: Result | None = None

    @property
    def error(self) -> Exception | None:
        """What `estimate` would have raised."""
        return self.trace.error

    @cached_property
    def result(self) -> Result:
        if self.error is not None:
            raise self.error
        return self.trace.study(self.settings).result() if self.alone is None else self.alone


class Results(Sequence[Result]):
    """A `Result` for each of the `seeds`, built when it is first read."""

    def __init__(self, outcomes: Sequence[Outcome]) -> None:
        self._outcomes = outcomes

    @property
    def seeds(self) -> list[int]:
        return [outcome.trace.seed for outcome in self._outcomes]

    def __len__(self) -> int:
        return len(self._outcomes)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> "Results": ...

    def __getitem__(self, index: int | slice) -> "Result | Results":
        if isinstance(index, slice):
            return Results(self._outcomes[index])
        return self._outcomes[index].result

    def __repr__(self) -> str:
        return f"Results({counted(len(self), 'seed')})"


class Subjects(Protocol):
    """What each seed studies. Neighbours that share one `Settings` object advance together."""

    def settings(self, seed: int) -> Settings: ...

    def runner(self, seed: int) -> Runner: ...

    def judge(self, seeds: Sequence[int]) -> Judge | None: ...


@dataclass(frozen=True)
class _Same:
    _settings: Settings
    _runner: Runner

    def settings(self, seed: int) -> Settings:
        return self._settings

    def runner(self, seed: int) -> Runner:
        return self._runner

    def judge(self, seeds: Sequence[int]) -> None:
        return None


def estimate_many(
    simulate: Callable[..., Any], bounds: Any, threshold: Any, budget: int, *, seeds: Any, **keywords: Any
) -> Results:
    """`estimate` under many seeds, each of which gets the design that `estimate` gives it.

    The paper's schemes with `model="gp"` or `"tgp"` advance together, as one tensor program. Whatever cannot
    runs alone, and a line on standard error says why.

    Args:
        seeds: A count from 0, or a list.
        keywords: Those of `estimate`, but for `seed` and `journal`.

    Returns:
        A sequence with each seed's `Result`. A seed under which `estimate` would raise stops no other, and
        raises that when it is read.
    """
    for name, advice in {"seed": "give seeds=[...]", "journal": "call estimate for each seed"}.items():
        if name in keywords:
            raise TypeError(f"estimate_many takes no {name}: {advice}.")
    wanted = parse_seeds(seeds)
    given = arguments_of_estimate(simulate, bounds, threshold, budget, **keywords)
    overlap = flag(given["overlap"], "overlap")
    with runner_for(given) as runner:
        settings = Settings.parse(keywords_among(given) | {"seed": wanted[0]}, len(wanted))
        settings.refuse_faults()
        batches = run_seeds(_Same(settings, runner), wanted, overlap, given["progress"])
        return Results([outcome for batch in batches for outcome in batch])


def run_seeds(
    subjects: Subjects, seeds: Sequence[int], overlap: bool, progress: bool | None
) -> Iterator[list[Outcome]]:
    """The outcomes, a batch at a time."""
    told: set[str] = set()
    with progress_bar(subjects.settings(seeds[0]).budget * len(seeds), "call", progress) as bar:

        def say(line: str) -> None:
            if line not in told:
                bar.write(f"note: {line}", file=sys.stderr)
                told.add(line)

        done = failed = 0
        while done < len(seeds):
            settings = subjects.settings(seeds[done])
            if why := why_alone(settings, overlap):
                say(f"The seeds run one by one, as {why}.")
                traces = [Trace(seeds[done], alone_because=why)]
            else:
                traces = _next_batch(subjects, seeds[done:], bar.update, say)
                reasons = [None if trace.error else trace.alone_because for trace in traces]
                for reason in dict.fromkeys(filter(None, reasons)):
                    left = [
                        str(trace.seed) for trace, own in zip(traces, reasons, strict=True) if own == reason
                    ]
                    say(f"{'Seeds' if left[1:] else 'Seed'} {', '.join(left)} will go on alone, as {reason}.")
            outcomes = [Outcome(settings, trace) for trace in traces]
            for outcome in outcomes:
                if outcome.trace.alone_because and outcome.error is None:
                    _finish_alone(outcome, subjects, overlap, bar.update)
            errors = {trace.seed: trace.error for trace in traces if trace.error}
            done, failed = done + len(traces), failed + len(errors)
            if failed == done >= min(_TRIAL_SEEDS, len(seeds)):
                raise errors[traces[0].seed]
            for seed, error in errors.items():
                warn(masked(f"Seed {seed} has no result. {type(error).__name__}: {error}"))
            yield outcomes


def _next_batch(
    subjects: Subjects, seeds: Sequence[int], advanced: Callable[[int], Any], say: Callable[[str], None]
) -> list[Trace]:
    """Of the first few of these seeds."""
    settings = subjects.settings(seeds[0])
    subjects.judge(seeds[:1])  # It may refuse the truth, before any call.
    trial = Trial.run(settings.changed(seed=seeds[0]), subjects.runner(seeds[0]))
    if trial.gave_numbers:
        size = batch_size(settings, len(seeds), trial.seconds_a_call)
        alike = list(takewhile(lambda seed: subjects.settings(seed) is settings, seeds[:size]))
        if len(alike) < size:
            say("Seeds whose problems differ in their bounds, threshold or measure do not advance together.")
        runners = [subjects.runner(seed) for seed in alike]
        traces = Lockstep(settings, alike, runners, subjects.judge(alike)).run(trial.outputs, advanced)
    else:
        why = "its first calls gave no plain number"
        traces = [Trace(seeds[0], alone_because=why, tried=trial.outputs, error=trial.error)]
    for trace in traces:
        trace.seconds += trial.seconds / len(traces)
        trace.cpu_seconds += trial.cpu_seconds / len(traces)
        trace.simulator_seconds += trial.seconds / len(traces)
    return traces


def _finish_alone(
    outcome: Outcome, subjects: Subjects, overlap: bool, advanced: Callable[[int], Any]
) -> None:
    trace = outcome.trace
    runner, judge = subjects.runner(trace.seed), subjects.judge([trace.seed])
    watch = Stopwatch()
    counted_so_far = trace.ends[-1] if trace.ends else 0

    def before_round(study: Study) -> None:
        nonlocal counted_so_far
        advanced(study.calls - counted_so_far)
        counted_so_far = study.calls
        rounds = study.loop.calls.rounds - 1
        if judge is not None and study.loop.planner.search.latest and is_checkpoint(rounds):
            so_far = trace.seconds + watch.seconds
            with watch.paused():
                trace.curve[rounds] = so_far, judge.error_so_far(study)

    try:
        outcome.alone, seconds = drive(trace.study(outcome.settings), runner, False, before_round, overlap)
    except Exception as error:
        trace.error, seconds = error, np.nan
    advanced(outcome.settings.budget - counted_so_far)
    trace.seconds += watch.seconds
    trace.cpu_seconds += watch.cpu_seconds
    trace.simulator_seconds += seconds
