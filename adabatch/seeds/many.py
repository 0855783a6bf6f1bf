"""`estimate_many`: one study under many seeds."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, overload

import numpy as np

from adabatch._checks import flag, whole
from adabatch._progress import progress_bar
from adabatch._secrets import masked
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
        settings = Settings.parse(keywords_among(given) | {"seed": wanted[0]})
        settings.refuse_faults()
        batches = run_seeds(settings, wanted, runner, overlap, given["progress"])
        return Results([outcome for batch in batches for outcome in batch])


def run_seeds(
    settings: Settings,
    seeds: Sequence[int],
    runner: Runner,
    overlap: bool,
    progress: bool | None,
    judge: Judge | None = None,
) -> Iterator[list[Outcome]]:
    """The outcomes, a batch at a time."""
    told: set[str] = set()
    with progress_bar(settings.budget * len(seeds), "call", progress) as bar:

        def say(line: str) -> None:
            if line not in told:
                bar.write(f"note: {line}", file=sys.stderr)
                told.add(line)

        if why := why_alone(settings, overlap):
            say(f"The seeds run one by one, as {why}.")
        done = failed = 0
        while done < len(seeds):
            traces = [Trace(seeds[done], alone_because=why)]
            if not why:
                traces = _next_batch(settings, seeds[done:], runner, judge, bar.update)
                reasons = [None if trace.error else trace.alone_because for trace in traces]
                for reason in dict.fromkeys(filter(None, reasons)):
                    left = [
                        str(trace.seed) for trace, own in zip(traces, reasons, strict=True) if own == reason
                    ]
                    say(f"{'Seeds' if left[1:] else 'Seed'} {', '.join(left)} will go on alone, as {reason}.")
            outcomes = [Outcome(settings, trace) for trace in traces]
            for outcome in outcomes:
                if outcome.trace.alone_because and outcome.error is None:
                    _finish_alone(outcome, runner, overlap, bar.update, judge)
            errors = {trace.seed: trace.error for trace in traces if trace.error}
            done, failed = done + len(traces), failed + len(errors)
            if failed == done >= min(_TRIAL_SEEDS, len(seeds)):
                raise errors[traces[0].seed]
            for seed, error in errors.items():
                warn(masked(f"Seed {seed} has no result. {type(error).__name__}: {error}"))
            yield outcomes


def _next_batch(
    settings: Settings,
    seeds: Sequence[int],
    runner: Runner,
    judge: Judge | None,
    advanced: Callable[[int], Any],
) -> list[Trace]:
    """Of the first few of these seeds."""
    trial = Trial.run(settings.changed(seed=seeds[0]), runner)
    if trial.gave_numbers:
        size = batch_size(settings, len(seeds), trial.seconds_a_call)
        traces = Lockstep(settings, seeds[:size], runner, judge).run(trial.outputs, advanced)
    else:
        why = "its first calls gave no plain number"
        traces = [Trace(seeds[0], alone_because=why, tried=trial.outputs, error=trial.error)]
    for trace in traces:
        trace.seconds += trial.seconds / len(traces)
        trace.simulator_seconds += trial.seconds / len(traces)
    return traces


def _finish_alone(
    outcome: Outcome, runner: Runner, overlap: bool, advanced: Callable[[int], Any], judge: Judge | None
) -> None:
    trace = outcome.trace
    start = time.perf_counter()
    counted_so_far = trace.ends[-1] if trace.ends else 0

    def before_round(study: Study) -> None:
        nonlocal counted_so_far, start
        advanced(study.calls - counted_so_far)
        counted_so_far = study.calls
        rounds = study.loop.calls.rounds - 1
        if judge is not None and study.loop.planner.search.latest and is_checkpoint(rounds):
            trace.seconds += time.perf_counter() - start
            trace.curve[rounds] = trace.seconds, judge.error_so_far(study)
            start = time.perf_counter()

    try:
        outcome.alone, seconds = drive(trace.study(outcome.settings), runner, False, before_round, overlap)
    except Exception as error:
        trace.error, seconds = error, np.nan
    advanced(outcome.settings.budget - counted_so_far)
    trace.seconds += time.perf_counter() - start
    trace.simulator_seconds += seconds
