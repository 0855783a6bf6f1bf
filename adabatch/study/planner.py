"""From the books to the next batch: fit the model when it is due, then ask the scheme."""

import copy
from functools import partial

import numpy as np
import torch

from adabatch._checks import MAX_SITES, Array, IntArray
from adabatch._device import to_numpy
from adabatch.answers.result import TRUSTED_SITES_PER_INPUT, Result
from adabatch.answers.uncertainty import Integrals
from adabatch.design import Design
from adabatch.models.base import SiteGP
from adabatch.models.surrogate import Surrogate
from adabatch.records.books import Books
from adabatch.records.plans import Fit, Plan, State
from adabatch.schemes.base import Proposal, Round, Timing
from adabatch.schemes.msa import MSA, POOL
from adabatch.study.failures import usable_region
from adabatch.study.settings import INITIAL, PLANNING, RESULT, Settings
from adabatch.target.belief import Belief
from adabatch.target.level import SIGNS, Level
from adabatch.target.moving import MovingThreshold, NearOptimum

# A refit that is due waits until the calls have grown by this factor: before that it changes little.
_GROWTH_BETWEEN_FITS = 1.05
# The share of calls spent on what a moving threshold depends on.
_PROBE_SHARE = 0.2
# The initial fit can be sure of a wrong answer, so a tolerance is trusted only after this much growth.
_GROWTH_BEFORE_STOPPING = 1.5


class Planner:
    """A plan depends only on the settings and the books, so a resumed study makes the same one.

    Attributes:
        latest: The belief behind the last plan.
    """

    def __init__(self, settings: Settings, books: Books) -> None:
        self.latest: Belief | None = None
        self._settings, self._books, self._ledger = settings, books, books.ledger
        self._held: tuple[Fit, SiteGP] | None = None

    def _restored(self) -> SiteGP:
        """A model of the design, under the hyperparameters of the last fit."""
        model = self._settings.build_model(self._ledger.design())
        if (fit := self._books.state.fit) is not None:
            model.restore(fit.hyperparameters)
        return model

    def result(self, stopped_by: str | None) -> Result:
        """From a model of its own, fitted to all that was told."""
        settings, model = self._settings, self._restored().fit()
        belief = self._belief(model.surrogate(), 2**16, settings.rng(RESULT, 1))
        follows_peak = isinstance(settings.threshold, NearOptimum)
        integrals = partial(Integrals, belief, settings.measure, partial(settings.rng, RESULT), follows_peak)
        return Result(model, belief.level, integrals, settings.domain, self._ledger, stopped_by)

    @torch.no_grad()
    def _belief(self, model: Surrogate, draws: int, rng: np.random.Generator) -> Belief:
        threshold, sign = self._settings.threshold, SIGNS[self._settings.side]
        if isinstance(threshold, MovingThreshold):
            threshold = threshold.estimate(model, self._settings.measure, sign, draws, rng)
        return Belief(model, Level(threshold, sign))

    @torch.no_grad()
    def plan(self, timing: Timing | None) -> Plan | None:
        """The next round, or `None` if the tolerance is met."""
        settings, ledger, state = self._settings, self._ledger, self._books.state
        design, remaining = ledger.design(), settings.budget - ledger.calls
        sites, replicates = settings.initial_design()
        # If it all failed the same sites are tried again, so that a mended simulator clears their name.
        if not len(design) or (not ledger.asked and len(design) < sites):
            points = settings.measure.spread(sites - len(design), settings.rng(INITIAL))
            return Plan(*_pool_and_cut(points, np.full(len(points), replicates), remaining), True, state)

        held, self._held, fit = self._held, None, state.fit
        model = held[1].set_design(design) if held and held[0] is fit else self._restored()
        if fit is None or self._refit_is_due(fit):
            fit = Fit(model.fit().saved(), ledger.rounds, ledger.calls)
        self._held, rng = (fit, model), settings.rng(PLANNING, ledger.rounds)
        self.latest = belief = self._belief(model.surrogate(), POOL, rng)
        step = Round(
            model=belief.model,
            threshold=belief.level.threshold,
            measure=settings.measure,
            calls=ledger.calls,
            budget=settings.budget,
            rng=rng,
            state=copy.deepcopy(state.scheme),
            usable=usable_region(ledger.failures, design, belief.model),
            timing=timing,
        )
        if fit is not state.fit and self._accurate(step):
            return None
        proposal, probe = self._propose(step, belief.level, *state.probe)
        points, counts = _pool_and_cut(to_numpy(proposal.sites), to_numpy(proposal.counts), remaining)
        if not len(counts) or not settings.domain.inside(points).all():
            raise ValueError(f"scheme {settings.scheme} proposed no calls, or a site outside the bounds.")
        return Plan(points, counts, False, State(fit, step.state, probe))

    def _refit_is_due(self, fit: Fit) -> bool:
        every = 1 if self._settings.scheme.refits_every_round else self._settings.refit_every
        return (
            self._ledger.rounds - fit.rounds >= every
            and self._ledger.calls >= _GROWTH_BETWEEN_FITS * fit.calls
        )

    def _accurate(self, step: Round) -> bool:
        settings, ledger = self._settings, self._ledger
        sites, replicates = settings.initial_design()
        if settings.tolerance is None or ledger.calls < _GROWTH_BEFORE_STOPPING * sites * replicates:
            return False
        if _informative_sites(ledger.design()) < TRUSTED_SITES_PER_INPUT * step.dimension:
            return False
        # A rough sum spares most rounds the full one, which is the figure that the result will give.
        rough = step.pool(POOL).log_contour_weights().exp().sum().item()
        return rough <= 1.5 * settings.tolerance and self.result(None).expected_error() < settings.tolerance

    def _propose(
        self, step: Round, level: Level, credit: float, size: int
    ) -> tuple[Proposal, tuple[float, int]]:
        """A round, and the probe's new credit and size."""
        settings = self._settings
        scheme = settings.scheme if len(step.model.sites) < MAX_SITES else MSA(max_sites=MAX_SITES)
        if not isinstance(settings.threshold, MovingThreshold):
            return scheme.propose(step), (credit, size)
        # Each of the scheme's rounds earns credit, which is spent in a round of the same size.
        if credit >= size:
            pool, spreader = step.pool(POOL), scheme if isinstance(scheme, MSA) else MSA()
            interest = settings.threshold.log_interest(pool.prediction, pool.weights, level)
            return spreader.spread(step, pool.prediction, interest, min(size, step.remaining)), (
                credit - size,
                size,
            )
        proposal = scheme.propose(step)
        size = int(proposal.counts.sum())
        return proposal, (credit + size * _PROBE_SHARE / (1 - _PROBE_SHARE), size)


def _informative_sites(design: Design) -> int:
    """Those not on a plateau of equal outputs, which fits perfectly and says nothing of where it ends."""
    copies = np.unique(design.means[design.sum_squares == 0], return_counts=True)[1]
    return len(design) - int(copies[copies > 1].sum())


def _pool_and_cut(points: Array, counts: np.ndarray, limit: int) -> tuple[Array, IntArray]:
    """Distinct sites with positive counts that sum to at most `limit`."""
    counts = np.diff(np.minimum(np.cumsum(counts.astype(np.int64)), limit), prepend=0)
    pooled = Design.from_rows(points[counts > 0], np.zeros(np.count_nonzero(counts > 0)), counts[counts > 0])
    return pooled.sites, pooled.counts
