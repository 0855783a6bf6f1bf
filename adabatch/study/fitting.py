"""One estimand's model: restored from its last fit, and refitted or chosen anew when that is due."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from adabatch._progress import working
from adabatch.answers.allowance import with_allowances
from adabatch.answers.fitted import Fitted
from adabatch.answers.streams import Stream
from adabatch.design import Design, locate
from adabatch.models import SiteGP
from adabatch.models.cells import LARGE_LOG
from adabatch.models.doubt.left_out import left_out
from adabatch.models.inference.optimizer import ROUGH, Patience
from adabatch.models.selection.contest import Build, Contest, Factory, factory, traits
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.failures import Failures
from adabatch.outputs.summaries import Crashed
from adabatch.question.belief import Belief
from adabatch.question.estimands.chance import Chance
from adabatch.question.joint import Crash
from adabatch.question.limits import Goal
from adabatch.question.over.belief import Effort
from adabatch.question.over.integrator import Integrator
from adabatch.question.posterior import CalibratedPosterior, Posterior
from adabatch.question.regions import Level
from adabatch.records.calls import Calls
from adabatch.records.plans import SavedFit
from adabatch.records.question import RESULT
from adabatch.records.views import Snapshot, Timeline, View
from adabatch.study.contested import may_idle
from adabatch.study.log import correction_by, with_unasked_rows_pooled
from adabatch.study.settings import Settings

# These trade time for accuracy, and were set on branin and hartman6.
# A refit that is due waits until the calls have grown by this factor: before that it changes little.
_GROWTH_BETWEEN_FITS = 1.05
# With so many sites, fits are dear and steady, and rounds that each take one wait for this growth instead.
_MANY_SITES, _GROWTH_WITH_MANY_SITES = 250, 1.3
_GROWTH_BETWEEN_CHOICES = 2.0
# Past this share of the budget, the choice for the result is near enough.
_LAST_CHOICE = 0.7
# Of the evidence, in each search of a fit that soon has another. Set on cliff, and with `model=paper`.
_EVALUATIONS, _EVALUATIONS_AFRESH = 3, 4
# These were set on the systems of `benchmarks/kinds.py`, seeds 0 to 59.
# In sds, of a site without noise that is left out.
_GROSS_MISS = 5.0
# The least budget that settles a few facets, for each coefficient of one.
_CALLS_TO_SETTLE = 7
# For a pair of options that is not contested.
_PLAIN = "gp/rbf"


class Fitter:
    """The model that rounds are planned with; `fit_for_result` gives the one that answers rest on.

    What it gives depends only on the calls and the last `SavedFit`, so a resumed study gets the same.
    """

    def __init__(self, settings: Settings, goal: Goal, calls: Calls, view: View) -> None:
        self._settings, self._goal, self._calls, self._view = settings, goal, calls, view
        self.key = goal.key
        self._held: tuple[SavedFit, SiteGP] | None = None
        self._seen: tuple[Design, tuple[Goal, Design], int] | None = None

    @property
    def goal(self) -> Goal:
        return self._column()[0]

    @property
    def design(self) -> Design:
        return self._column()[1]

    @property
    def pooled(self) -> int:
        """How many of the design's sites stand for a large log."""
        design, whole = self.design, self._view.design()
        return (
            0 if len(design) >= len(whole) else int((locate(self._calls.asked_sites, design.sites) < 0).sum())
        )

    def _column(self) -> tuple[Goal, Design]:
        if (
            self._seen is None
            or self._seen[0] is not self._view.design()
            or self._seen[2] != self._view.failed
        ):
            goal, design = self._settings.training_data(self._goal, self._view.design())
            if self._view.failed and _counts_misses(self._settings, goal):
                design = self.failures().as_misses()
            asked = self._calls.asked_sites if len(design) > LARGE_LOG else design.sites
            self._seen = (
                self._view.design(),
                (goal, with_unasked_rows_pooled(self._settings, goal, design, asked)[0]),
                self._view.failed,
            )
        return self._seen[1]

    def _builder(self, design: Design) -> Build:
        """Makes unfitted models to plan with. They serve a few rounds at most, so are fitted roughly."""

        def build(made: Factory) -> SiteGP:
            model = self._settings.build_model(self.goal, design, made)
            model.patience = ROUGH
            return model

        return build

    def _refit_due(self, fit: SavedFit) -> bool:
        settings, calls = self._settings, self._calls
        if not settings.scheme.multi_site:
            return refit_due(settings, calls.rounds, fit.rounds)
        growth = _GROWTH_WITH_MANY_SITES if len(self._view.design()) > _MANY_SITES else _GROWTH_BETWEEN_FITS
        return calls.rounds > fit.rounds and calls.spent >= growth * fit.calls

    def _choice_due(self, fit: SavedFit, kind: str, model: SiteGP) -> bool:
        """`kind` is the outputs' `traits` now."""
        grown = (
            _GROWTH_BETWEEN_CHOICES * fit.chosen_at
            <= self._calls.spent
            < _LAST_CHOICE * self._settings.budget
        )
        return self._settings.model is None and (
            kind != fit.traits or (self._refit_due(fit) and (grown or self._may_have_new_facets(model)))
        )

    def _may_have_new_facets(self, model: SiteGP) -> bool:
        """Only a contest finds the creases, and a new one first shows as a site that the others miss."""
        if not self._settings.noise_in(self.goal, self.design).exact:
            return False
        fitted = model.surrogate()
        return fitted.prior.has_facets or bool(np.abs(left_out(fitted).scores).max() > _GROSS_MISS)

    def _may_guess(self) -> bool:
        """At facets. Calls that fail to settle a guess are of little use to the model that the result has."""
        budget, inputs = self._settings.budget, self._settings.domain.freedom
        return self._calls.spent < _LAST_CHOICE * budget and budget >= _CALLS_TO_SETTLE * (inputs + 1)

    def _standing(self, fit: SavedFit | None) -> SiteGP | None:
        """A model of the design as it is now, under that fit."""
        design, pooled = self.design, self.pooled > 0
        held, self._held = self._held, None
        if held and held[0] is fit and not pooled:
            return held[1].set_design(design)
        return _restored(self._settings, self._builder(design), fit, pooled)

    @property
    def may_idle(self) -> bool:
        return not self.pooled and may_idle(self.goal, self.design)

    def idling(self, fit: SavedFit | None) -> tuple[SavedFit, SiteGP]:
        """`current` for a pair of options that is not contested: it is refitted seldom, and never chosen."""
        model, rounds, calls = self._standing(fit), self._calls.rounds, self._calls.spent
        if model is None or fit is None:
            model = model or self._builder(self.design)(factory(_PLAIN))
            fit = SavedFit(model.fit().saved(), rounds, calls, None if self._settings.model else _PLAIN)
        elif calls >= _GROWTH_BETWEEN_CHOICES * fit.calls:
            fit = replace(fit, hyperparameters=model.fit().saved(), rounds=rounds, calls=calls)
        self._held = fit, model
        return self._held

    def current(self, fit: SavedFit | None) -> tuple[SavedFit, SiteGP]:
        """The model to plan with, and its fit: the last one unless a refit was due."""
        last, pooled = fit, self.pooled > 0
        design, rounds, calls = self.design, self._calls.rounds, self._calls.spent
        build, model = self._builder(design), self._standing(fit)
        kind = "" if self._settings.model else traits(design, self.goal.thresholds)
        if model is None or (fit is not None and self._choice_due(fit, kind, model)):
            name, model = Contest.hold(
                build, model, fit.model if fit else None, self._may_guess()
            ).fit_winner()
            chosen_at = round(calls * _GROWTH_BETWEEN_CHOICES) if _confirms(fit, name, kind, model) else calls
            fit = SavedFit(model.saved(), rounds, calls, name, chosen_at, kind)
        elif fit is None:
            fit = SavedFit(planning_fit(self._settings, model, rounds).saved(), rounds, calls)
        elif self._refit_due(fit):
            fit = replace(
                fit,
                hyperparameters=planning_fit(self._settings, model, rounds, fit.rounds).saved(),
                rounds=rounds,
                calls=calls,
            )
        if pooled and fit is not last:
            fit = replace(fit, hyperparameters=model.without_sites(fit.hyperparameters))
        self._held = fit, model
        return self._held

    def failures(self) -> Failures:
        return _failures(self._settings, self._view.design(), self._view.crashed())

    def posterior(self, model: Surrogate, draws: int, rng: np.random.Generator) -> Posterior:
        return _posterior(self._settings, self.goal, self.design, model, draws, rng)


def _failures(settings: Settings, design: Design, crashed: Crashed) -> Failures:
    return Failures(design, crashed, settings.domain.to_unit, suspect=settings.failed == "suspect")


def _counts_misses(settings: Settings, goal: Goal) -> bool:
    """Whether its column is passes and fails, to which failed calls may belong."""
    return type(goal.estimand) is Chance and settings.suspects_failures


def refit_due(settings: Settings, rounds: int, fitted_at: int) -> bool:
    """Under a scheme that opens one site at a time. It goes by the rounds alone, so seeds refit together."""
    return rounds >= max(fitted_at + settings.refit_every, _GROWTH_BETWEEN_FITS * fitted_at)


def planning_fit(settings: Settings, model: SiteGP, rounds: int, fitted_at: int = 0) -> SiteGP:
    """A rough fit. Where another soon follows it takes a few steps, and the next goes on from there.

    Each time that the rounds have doubled a small design also starts afresh, lest an early mistake last.
    """
    model.patience = ROUGH
    if model.takes_batches and settings.model is not None and not settings.scheme.multi_site:
        afresh = not rounds or rounds.bit_length() > fitted_at.bit_length()
        model.patience = Patience(ROUGH.tolerance, _EVALUATIONS_AFRESH if afresh else _EVALUATIONS, afresh)
    return model.fit()


def _restored(settings: Settings, build: Build, fit: SavedFit | None, pooled: bool) -> SiteGP | None:
    """A model under the last fit; `None` if it is yet to be chosen. A `pooled` log's cells may be new."""
    made = settings.model or (factory(fit.model) if fit and fit.model else None)
    model = None if made is None else build(made)
    if model is not None and fit is not None:
        model.restore(model.without_sites(fit.hyperparameters) if pooled else fit.hyperparameters)
    return model


def fit_for_result(
    settings: Settings,
    goal: Goal,
    told: Snapshot,
    fit: SavedFit | None,
    final: bool = False,
    idle: bool = False,
) -> Fitted:
    """A model of its own, fitted to all that was told, from the last `fit` unless that is `final`.

    An `idle` pair of options has no contest.
    """
    goal, rows = settings.training_data(goal, told.design)
    if rows is not told.design:  # Only passes and fails are left, of which the timeline has none.
        told = told._replace(design=rows, timeline=Timeline._make(part[:0] for part in told.timeline))
    failures = _failures(settings, rows, told.crashed)
    if len(told.crashed.points) and _counts_misses(settings, goal):
        rows = failures.as_misses()
        told = told._replace(design=rows)
    with working(f"Fitting {len(rows):,} sites"):
        design, places = with_unasked_rows_pooled(settings, goal, rows, told.asked)
        if places is not None:
            timeline = told.timeline._replace(sites=places[told.timeline.sites])
            told = told._replace(
                design=design, timeline=Timeline._make(part[timeline.sites >= 0] for part in timeline)
            )
        build = partial(settings.build_model, goal, design)
        model = _restored(settings, build, fit, places is not None)
        if idle and settings.model is None:
            model = (model or build(factory(_PLAIN))).fit()
        elif model is None or settings.model is None:
            model = Contest.hold(build, model, fit.model if fit else None).fit_winner()[1]
        elif not final:
            model.fit()
        posterior = _posterior(
            settings, goal, design, model.surrogate(), 2**16, settings.rng(RESULT, Stream.THRESHOLD)
        )
        correction = None if design.cells is None else correction_by(settings, goal, posterior.model, rows)
    part = Fitted(
        goal,
        model,
        CalibratedPosterior(posterior.model, posterior.region, posterior.extremes),
        told,
        failures,
        settings.noise_in(goal, design),
        build,
        settings.model is None,
        partial(settings.exploring.draw, 4096, settings.rng(RESULT, Stream.SKETCH)),
        from_large_log=places is not None,
        correction=correction,
    )
    return with_allowances(part, settings.domain, settings.failed == "suspect", rows, places)


@torch.no_grad()
def _posterior(
    settings: Settings, goal: Goal, design: Design, model: Surrogate, draws: int, rng: np.random.Generator
) -> Posterior:
    """That of the column, with the threshold on its scale."""
    region, moving = goal.column_region, goal.moving
    if not goal.limited:
        region = Level(model.mean(model.sites).median().item())
    elif moving is None:
        region = region.mapped(model.latent)
    else:
        sign = region.edges[0].sign
        region = Level(moving.estimate(model, settings.measure, sign, draws, rng), sign)
    return Posterior(model, region, design.extremes)


def over_conditions(
    settings: Settings,
    goal: Goal,
    posterior: Posterior,
    design: Design,
    crashes: Sequence[Crash],
    effort: Effort,
    rng: np.random.Generator,
) -> Belief:
    """The belief about designs. `crashes` are those that bear on this goal."""
    assert settings.conditions is not None
    exact = settings.noise_in(goal, design).exact
    return Integrator(settings.conditions, effort).belief(goal, posterior, design, exact, tuple(crashes), rng)


def _confirms(before: SavedFit | None, name: str, kind: str, model: SiteGP) -> bool:
    """Whether a contest's winner lets the next one wait. A trend must be put to the test."""
    if before is None or before.traits != kind or model.trend_module is not None:
        return False
    return name.partition("/")[0] == str(before.model).partition("/")[0]
