"""The problem of each of a job's seeds: one for all or, from a builder that takes `seed`, one each."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from loky import ProcessPoolExecutor

from adabatch._checks import whole
from adabatch._errors import UsageError, mistakes
from adabatch.experiments.scoring import Scoring
from adabatch.experiments.setup import Setup
from adabatch.problems import Problem
from adabatch.records.question import keywords_among
from adabatch.simulators.runner import Runner
from adabatch.study import stored
from adabatch.study.driver import runner_for
from adabatch.study.settings import Settings


class _Member(NamedTuple):
    settings: Settings
    runner: Runner
    known: Problem | None


class Family(ExitStack):
    """The `Subjects` of a job. Leaving it ends the workers."""

    def __init__(self, setup: Setup, seeds: int) -> None:
        super().__init__()
        self._setup, self._seeds = setup, seeds
        self._members: dict[int | None, _Member] = {}
        self._last: Settings | None = None
        self._workers: Any = setup.config["workers"]
        self._scoring: tuple[list[int | None], Scoring] | None = None

    def _key(self, seed: int) -> int | None:
        return seed if self._setup.is_family else None

    def _member(self, seed: int) -> _Member:
        if (key := self._key(seed)) not in self._members:
            with mistakes(ValueError, TypeError, OSError):
                given, known = self._setup.level_set(seed)
                settings = self._shared(Settings.parse(keywords_among(given), self._seeds), seed)
                self._members[key] = _Member(settings, self._runner(given), known)
        return self._members[key]

    def _shared(self, settings: Settings, seed: int) -> Settings:
        """The last seed's own object if they ask the same, as only then do they advance together."""
        if self._last is not None and stored.describe(self._last) == stored.describe(settings):
            return self._last
        if self._last is not None and self._last.domain.names != settings.domain.names:
            raise UsageError(f"Under seed {seed} the builder gives other inputs: a family must share them.")
        settings.refuse_faults()
        self._last = settings
        return settings

    def _runner(self, given: dict[str, Any]) -> Runner:
        if not self._setup.is_family:
            return self.enter_context(runner_for(given))
        if isinstance(self._workers, int) and whole(self._workers, "workers") > 1:
            self._workers = self.enter_context(ProcessPoolExecutor(self._workers))
        return runner_for(given | {"workers": self._workers})

    def settings(self, seed: int) -> Settings:
        return self._member(seed).settings

    def runner(self, seed: int) -> Runner:
        return self._member(seed).runner

    def known(self, seed: int) -> Problem | None:
        return self._member(seed).known

    def judge(self, seeds: Sequence[int]) -> Scoring:
        keys = list(dict.fromkeys(map(self._key, seeds)))
        if self._scoring is None or self._scoring[0] != keys:
            known = [problem for seed in seeds[: len(keys)] if (problem := self.known(seed))]
            with mistakes(ValueError, TypeError):
                self._scoring = keys, Scoring(self.settings(seeds[0]), known, self._setup.metrics)
        return self._scoring[1]

    def forget(self, seeds: Sequence[int]) -> None:
        """Free the problems of seeds that have ended."""
        for seed in seeds:
            self._members.pop(seed, None)
