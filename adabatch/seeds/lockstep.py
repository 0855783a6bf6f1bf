"""The paper's loop for a batch of seeds: fit one batched model, apply the scheme's rule, and simulate."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch

from adabatch._checks import Array, BoolArray, IntArray
from adabatch._device import expect_large_arrays
from adabatch._stopwatch import Stopwatch
from adabatch._warnings import default_errors
from adabatch.core import pool as pools
from adabatch.core.linalg import NOISE_FLOOR
from adabatch.core.pool import Pool
from adabatch.core.rules import Turn
from adabatch.core.sites import Box
from adabatch.core.tensors import download
from adabatch.models.inference.optimizer import PRECISE
from adabatch.models.solvers.dense import Solver, UncheckedSolver
from adabatch.models.solvers.subset import LARGE
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.failures import FLAT_SITES
from adabatch.question.joint import rare_side
from adabatch.records.plans import SavedFit, State
from adabatch.records.question import PLANNING
from adabatch.records.store import seed_keys
from adabatch.schemes.draws import draw_each
from adabatch.schemes.round import Round
from adabatch.schemes.ruled import Position, RuledScheme, keyed, plain_note
from adabatch.seeds.calling import simulate
from adabatch.seeds.table import Calls, Table
from adabatch.seeds.trace import Trace
from adabatch.simulators.runner import Outputs, Runner
from adabatch.study.fitting import planning_fit, refit_due
from adabatch.study.settings import Settings
from adabatch.study.stages.base import pool_and_cut
from adabatch.study.stages.pilot import first_sites
from adabatch.study.study import Study

_GROWTH_BETWEEN_CHECKPOINTS = 1.25
# A batch rounds otherwise than one study. On a bowl with little noise, that changed 2 in 24 near 1e11.
_WORST_CONDITION = 1e9


def is_checkpoint(rounds: int) -> bool:
    """Whether the error is scored after so many rounds: about 20 of 150 are."""
    steps = [math.floor(math.log(n + 1, _GROWTH_BETWEEN_CHECKPOINTS)) for n in (rounds, rounds + 1)]
    return steps[0] < steps[1]


def _condition_number(posterior: Surrogate) -> torch.Tensor:
    """About the most that it can be: the sites' prior variances over those of their means, summed."""
    prior = posterior.prior.variance(posterior.factor.basis)
    return (prior / (posterior.solution.noise + NOISE_FLOOR)).sum(-1)


class Judge(Protocol):
    """Scores a batch of `b` posteriors against the truth."""

    def curve_errors(self, posterior: Surrogate) -> Array:
        """`b` rough error rates."""

    def final_metrics(self, posterior: Surrogate) -> dict[str, Array]:
        """`b` values of each metric."""

    def error_so_far(self, study: Study) -> float:
        """The rough error rate of a seed that runs alone, by the fit behind its last plan."""


class Lockstep:
    """Each seed gets the design of its own study. One that cannot keep in step leaves, and its rows idle."""

    def __init__(
        self, settings: Settings, seeds: Sequence[int], runners: Sequence[Runner], judge: Judge | None
    ) -> None:
        """`runners` has each seed's simulator."""
        assert isinstance(settings.scheme, RuledScheme)
        self._settings, self._scheme, self._runners, self._judge = settings, settings.scheme, runners, judge
        self._own = [settings.changed(seed=seed) for seed in seeds]
        self._keys = np.array([seed_keys(own) for own in self._own]).T
        self._goal = settings.goals[0]
        self._level = self._goal.region.edges[0]
        self._traces = [Trace(seed) for seed in seeds]
        self._live = np.ones(len(seeds), dtype=bool)
        self._rounds = self._fitted_at = 0
        self._fits: dict[str, Array] = {}
        self._fit_calls = np.zeros(len(seeds), dtype=np.int64)
        self._notes: dict[str, Any] = {}
        self._watch = Stopwatch()
        self._simulating = 0.0

    def run(self, tried: Sequence[Outputs], advanced: Callable[[int], Any]) -> list[Trace]:
        """`tried` has the first seed's calls so far. `advanced` is told of each round's."""
        expect_large_arrays()
        advanced(self._simulate(self._initial_design(), tried))
        self._build_model()
        while self._live.any():
            counts = self._plan()
            self._rounds += 1
            if counts.any():
                advanced(self._simulate(counts))
        return self._finish()

    @default_errors
    def _initial_design(self) -> IntArray:
        settings = self._settings
        sites, replicates = settings.initial_design()
        points = [first_sites(settings.exploring, own, sites) for own in self._own]
        first = [pool_and_cut(own, np.full(len(own), replicates), settings.budget)[0] for own in points]
        self._table = Table(first, settings.budget)
        return replicates * (np.arange(self._table.sizes.max()) < self._table.sizes[:, None])

    def _simulate(self, counts: IntArray, known: Sequence[Outputs] = ()) -> int:
        table, start = self._table, time.perf_counter()
        calls: Calls = table.ask(counts)
        rows = table.sites[calls.members, calls.sites]
        output = self._goal.estimand.output
        values, unusual, raised = simulate(self._runners, calls, rows, self._keys, output, known)
        self._simulating += time.perf_counter() - start
        failed = table.tell(calls, values)
        for member, outputs in unusual.items():
            self._traces[member].unusual[self._rounds] = outputs
        for member, error in raised.items():
            self._traces[member].error = error
        for member in np.flatnonzero(self._live).tolist():
            self._traces[member].ends.append(int(table.spent[member]))
        self._leave(failed, "a call gave no number")
        if (values == self._level.threshold).any():
            designs = table.designs()
            flat = (
                (designs.means == self._level.threshold) & (designs.sum_squares == 0) & (designs.counts > 0)
            )
            self._leave(flat.sum(axis=1) >= FLAT_SITES, "the outputs at some sites all equal the threshold")
        self._leave(table.sizes > LARGE, f"the design passed {LARGE:,} sites")
        self._live &= table.spent < self._settings.budget
        return len(values)

    def _leave(self, members: BoolArray, why: str) -> None:
        for member in np.flatnonzero(members & self._live).tolist():
            self._traces[member].alone_because = why
        self._live &= ~members

    def _fit_of(self, member: int) -> dict[str, SavedFit]:
        # All share the bounds.
        own = {name: (fit if name == "bounds" else fit[member]).tolist() for name, fit in self._fits.items()}
        return {self._goal.key: SavedFit(own, self._fitted_at, int(self._fit_calls[member]))}

    def _notes_of(self, member: int) -> dict[str, Any]:
        return {
            name: plain_note(note[member]) if np.ndim(note) else note for name, note in self._notes.items()
        }

    @default_errors
    def _build_model(self) -> None:
        assert self._settings.model is not None
        self._model = self._settings.build_model(self._goal, self._table.designs(), self._settings.model)
        self._model.batch_solver = UncheckedSolver()

    def _keep_fits(self, members: BoolArray) -> None:
        """Those of a seed that has ended stay as they were, as its final fit starts from them."""
        for name, fit in self._model.fitted_arrays().items():
            if name in self._fits and name != "bounds":
                fit[~members] = self._fits[name][~members]
            self._fits[name] = fit
        self._fit_calls[members] = self._table.spent[members]

    @default_errors
    @torch.no_grad()
    def _plan(self) -> IntArray:
        """The `b x k` calls of the next round."""
        settings, model = self._settings, self._model
        if self._rounds:
            model.set_design(self._table.designs())
        if not self._rounds or refit_due(settings, self._rounds, self._fitted_at):
            planning_fit(settings, model, self._rounds, self._fitted_at)
            self._fitted_at = self._rounds
            self._keep_fits(self._live)
        posterior = model.surrogate()
        if self._judge is not None and is_checkpoint(self._rounds):
            self._score(self._judge, posterior)
        points, calls, added, notes, doubtful, sharp = self._move(posterior)
        self._leave(sharp, "the noise is so small that rounding could change the design")
        for member in np.flatnonzero(doubtful & self._live).tolist():
            points[member], calls[member], added[member], own = self._move_alone(member, added.shape[1])
            for name in (name for name, note in notes.items() if np.ndim(note)):
                notes[name][member] = own[name]
        self._notes = notes
        added[~self._live] = calls[~self._live] = 0
        points = settings.domain.snap(np.where(calls[:, None] > 0, points, self._table.sites[:, 0]))
        return self._table.with_new_sites(added.astype(np.int64), points, calls.astype(np.int64))

    def _move(self, posterior: Surrogate) -> tuple[Array, Array, Array, dict[str, Any], BoolArray, BoolArray]:
        """The rule's sites, calls, added calls and notes, for one wait.

        Then flags for the seeds for which they do not hold: those whose set is too rare for plain draws, and
        those whose factor needs jitter. The last flags those whose factor is too near to singular.
        """
        settings, threshold = self._settings, self._level.threshold
        rngs = [own.rng(PLANNING, self._rounds) for own in self._own]
        drawn: list[Pool] = []

        def draw(n: int, screen: bool) -> Pool:
            points = draw_each(settings.measure, n, rngs, posterior.sites)
            drawn.append((pools.screened if screen else pools.whole)(posterior, points, threshold))
            return drawn[-1]

        def box() -> Box | None:
            return Box(self._model.bounds) if settings.measure.uniform else None

        def chance() -> Array:
            return np.array([rng.spawn(1)[0].random(1) for rng in rngs])

        def fixed(n: int, keys: Array) -> Pool:
            points = draw_each(settings.measure, n, [keyed(key) for key in keys[:, 0]], posterior.sites)
            drawn.append(pools.whole(posterior, points, threshold))
            return drawn[-1]

        remaining = (settings.budget - posterior.counts.sum(-1, keepdim=True)).clamp_min(1)
        turn, notes = Turn(posterior, remaining, self._scheme.multiple_of), dict(self._notes)
        offers = draw, box, chance, fixed, self._level.sign
        move = self._scheme.move(Position(turn, settings.budget, settings.domain.freedom, notes, *offers))
        names = [name for name, note in notes.items() if isinstance(note, torch.Tensor)]
        depths = [
            torch.stack([self._level.depth(own.prediction.mean, own.prediction.sd), own.weights])
            for own in drawn
        ]
        wanted = [*move, _condition_number(posterior), *(notes[name] for name in names), *depths]
        points, calls, added, condition, *rest = download(wanted)
        notes.update(zip(names, rest, strict=False))
        doubtful = np.zeros_like(self._live)
        for z_scores, weights in rest[len(names) :]:
            doubtful |= np.isnan(z_scores).any(-1) | (rare_side(z_scores, weights) != 0)
        return points[:, 0], calls[:, 0], added, notes, doubtful, condition > _WORST_CONDITION

    def _move_alone(self, member: int, width: int) -> tuple[Array, float, Array, dict[str, Any]]:
        """One seed's move, as its own study makes it."""
        settings, level = self._settings, self._level
        assert settings.model is not None
        model = settings.build_model(self._goal, self._table.design(member), settings.model)
        model.restore(self._fit_of(member)[self._goal.key].hyperparameters)
        rng = self._own[member].rng(PLANNING, self._rounds)
        spent, notes = int(self._table.spent[member]), self._notes_of(member)
        step = Round(
            model.surrogate(),
            level.threshold,
            settings.measure,
            spent,
            settings.budget,
            rng,
            notes,
            sign=level.sign,
        )
        points, counts = download(self._scheme.propose(step))
        return points[-1], counts[-1], np.pad(counts[:-1], (0, width + 1 - len(counts))), notes

    def _score(self, judge: Judge, posterior: Surrogate) -> None:
        seconds = self._watch.seconds / len(self._traces)
        with self._watch.paused():
            errors = judge.curve_errors(posterior)
        for member in np.flatnonzero(self._live).tolist():
            self._traces[member].curve[self._rounds] = seconds, float(errors[member])

    @default_errors
    @torch.no_grad()
    def _finish(self) -> list[Trace]:
        """Fit the seeds that ended in step as a result is fitted, each from its last planning fit."""
        ended = np.array([trace.alone_because is None for trace in self._traces])
        scores: dict[str, Array] = {}
        if ended.any():
            model = self._model.set_design(self._table.designs())
            model.batch_solver, model.patience = Solver(), PRECISE
            if self._fits:
                model.restore(self._fits)
            model.fit()
            self._keep_fits(ended)
        totals = self._watch.seconds, self._watch.cpu_seconds, self._simulating
        if ended.any() and self._judge is not None:
            scores = self._judge.final_metrics(self._model.surrogate())
        for member, trace in enumerate(self._traces):
            trace.design = self._table.design(member)
            trace.seconds, trace.cpu_seconds, trace.simulator_seconds = (own / len(ended) for own in totals)
            if ended[member]:
                trace.state = State(self._fit_of(member))
                trace.scores = {name: float(values[member]) for name, values in scores.items()}
        return self._traces
