"""One limit's model: restored from its last fit, and refitted or chosen anew when that is due."""

from functools import partial

import numpy as np
import torch

from adabatch._progress import working
from adabatch.answers.fitted import Fitted
from adabatch.design import Design
from adabatch.models import SiteGP
from adabatch.models.choice import Contest, factory, traits
from adabatch.models.surrogate import Surrogate
from adabatch.records.ledger import Ledger
from adabatch.records.plans import Fit
from adabatch.records.question import RESULT
from adabatch.study.settings import Settings
from adabatch.target.belief import Belief
from adabatch.target.level import Level
from adabatch.target.limits import Goal

# A refit that is due waits until the calls have grown by this factor: before that it changes little.
_GROWTH_BETWEEN_FITS = 1.05
_GROWTH_BETWEEN_CHOICES = 2.0
# Past this share of the budget, the choice for the result is near enough.
_LAST_CHOICE = 0.7


class Fitter:
    """What it gives depends only on the ledger and the last `Fit`, so a resumed study gets the same."""

    def __init__(self, settings: Settings, goal: Goal, ledger: Ledger) -> None:
        self._settings, self._goal, self._ledger = settings, goal, ledger
        self._held: tuple[Fit, SiteGP] | None = None

    def _restored(self, design: Design, fit: Fit | None) -> SiteGP | None:
        """A model of the design under the last fit; `None` if it is yet to be chosen."""
        made = self._settings.model or (factory(fit.model) if fit and fit.model else None)
        if made is None:
            return None
        model = self._settings.build_model(self._goal, design, made)
        if fit is not None:
            model.restore(fit.hyperparameters)
        return model

    def _contest(self, design: Design, holder: SiteGP | None, fit: Fit | None) -> Contest:
        return Contest.hold(
            partial(self._settings.build_model, self._goal, design), holder, fit.model if fit else None
        )

    def current(self, fit: Fit | None) -> tuple[Fit, SiteGP]:
        """The model to plan with, and its fit: the same object as `fit` unless a refit was due."""
        settings, ledger, design = self._settings, self._ledger, self._ledger.design()
        held, self._held = self._held, None
        model = held[1].set_design(design) if held and held[0] is fit else self._restored(design, fit)
        every = 1 if settings.scheme.refits_every_round else settings.refit_every
        due = fit is None or (
            ledger.rounds - fit.rounds >= every and ledger.calls >= _GROWTH_BETWEEN_FITS * fit.calls
        )
        now = "" if settings.model else traits(design, self._goal.fixed)
        grown = (
            fit is not None
            and _GROWTH_BETWEEN_CHOICES * fit.chosen_at <= ledger.calls < _LAST_CHOICE * settings.budget
        )
        stale = fit is None or now != fit.traits or (due and grown)
        if model is None or (settings.model is None and stale):
            name, model = self._contest(design, model, fit).winner()
            fit = Fit(model.saved(), ledger.rounds, ledger.calls, name, ledger.calls, now)
        elif fit is None:
            fit = Fit(model.fit().saved(), ledger.rounds, ledger.calls)
        elif due:
            fit = Fit(model.fit().saved(), ledger.rounds, ledger.calls, fit.model, fit.chosen_at, now)
        self._held = fit, model
        return self._held

    def final(self, fit: Fit | None) -> Fitted:
        """A model of its own, fitted to all that was told."""
        design, contest = self._ledger.design(), None
        with working(f"Fitting {len(design):,} sites"):
            model = self._restored(design, fit)
            if model is None or self._settings.model is None:
                contest = self._contest(design, model, fit)
                model = contest.winner()[1]
            else:
                model.fit()
            belief = self.belief(model.surrogate(), 2**16, self._settings.rng(RESULT, 1))
        build = partial(self._settings.build_model, self._goal, design)
        draws = partial(self._settings.measure.draw, 4096, self._settings.rng(RESULT, 8))
        return Fitted(self._goal, model, belief, self._ledger.snapshot(), build, contest, draws)

    @torch.no_grad()
    def belief(self, model: Surrogate, draws: int, rng: np.random.Generator) -> Belief:
        """The posterior with the threshold on its scale."""
        threshold, sign = self._goal.threshold, self._goal.sign
        if isinstance(threshold, float):
            return Belief(model, Level(float(model.latent(threshold)), sign))
        return Belief(model, Level(threshold.estimate(model, self._settings.measure, sign, draws, rng), sign))
