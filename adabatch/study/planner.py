"""From the books to the next batch: fit the model when it is due, then ask the scheme."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from adabatch._checks import MAX_SITES, Array, IntArray
from adabatch._device import to_numpy
from adabatch.answers.uncertainty import Integrals
from adabatch.design import Design
from adabatch.models.base import SiteGP, load_hyperparameters, save_hyperparameters
from adabatch.models.surrogate import Surrogate
from adabatch.records.ledger import Ledger
from adabatch.schemes.base import Proposal, Round, Timing
from adabatch.schemes.msa import MSA, POOL
from adabatch.study.failures import usable_region
from adabatch.study.settings import INITIAL, PLANNING, RESULT, TRUSTED_SITES_PER_INPUT, Settings
from adabatch.target.moving import MovingThreshold

# A refit that is due waits until the calls have grown by this factor: before that it changes little.
_GROWTH_BETWEEN_FITS = 1.05
# The share of calls spent on what a moving threshold depends on.
_PROBE_SHARE = 0.2
# The initial fit can be sure of a wrong answer, so a tolerance is trusted only after this much growth.
_GROWTH_BEFORE_STOPPING = 1.5


@dataclass(frozen=True)
class Plan:
    """A round, and the entries of the planner's state that change with it."""

    sites: Array
    counts: IntArray
    initial: bool
    state: dict[str, Any]


class Planner:
    """A plan depends only on the settings, the ledger and `state`, so a resumed study makes the same one.

    Attributes:
        state: Plain data: the hyperparameters, when they were fitted, and the scheme's notes.
        latest: The posterior and the threshold behind the last plan.
    """

    def __init__(self) -> None:
        self.state: dict[str, Any] = {}
        self.latest: tuple[Surrogate, float] | None = None
        self._model: SiteGP | None = None
        self._loaded: dict[str, Any] | None = None

    def _restored(self, settings: Settings, design: Design) -> SiteGP:
        """The model of the design, under the hyperparameters of the state."""
        saved = self.state.get("hyperparameters")
        if self._model is None or saved is None:
            self._model, self._loaded = settings.build_model(design), None
        if saved is not None and saved is not self._loaded:
            load_hyperparameters(self._model, saved)
            self._loaded = saved
        return self._model.set_design(design)

    def final_fit(self, settings: Settings, design: Design) -> tuple[SiteGP, float]:
        """A model of its own, fitted to the design, and its threshold."""
        model = settings.build_model(design)
        if saved := self.state.get("hyperparameters"):
            load_hyperparameters(model, saved)
        return model.fit(), _level(settings, model.surrogate(), 2**16, settings.rng(RESULT, 1))

    @torch.no_grad()
    def plan(self, settings: Settings, ledger: Ledger, timing: Timing | None) -> Plan | None:
        """The next round, or `None` if the tolerance is met."""
        design, remaining = ledger.design(), settings.budget - ledger.calls
        sites, replicates = settings.initial_design()
        # If it all failed the same sites are tried again, so that a mended simulator clears their name.
        if not len(design) or (not ledger.asked and len(design) < sites):
            points = settings.measure.spread(sites - len(design), settings.rng(INITIAL))
            return Plan(*_tidy(points, np.full(len(points), replicates), remaining), initial=True, state={})

        model, changes = self._restored(settings, design), {}
        if self._refit_is_due(settings, ledger):
            self._loaded = None
            self._loaded = save_hyperparameters(model.fit())
            changes = {"hyperparameters": self._loaded, "fitted_at": [ledger.rounds, ledger.calls]}
        surrogate, rng = model.surrogate(), settings.rng(PLANNING, ledger.rounds)
        step = Round(
            model=surrogate,
            threshold=_level(settings, surrogate, POOL, rng),
            measure=settings.measure,
            calls=ledger.calls,
            budget=settings.budget,
            rng=rng,
            state=copy.deepcopy(self.state.get("scheme", {})),
            usable=usable_region(ledger.failures, design, surrogate),
            timing=timing,
        )
        self.latest = surrogate, step.threshold
        if "fitted_at" in changes and self._accurate(settings, ledger, step):
            return None
        proposal = self._propose(settings, step, changes)
        points, counts = _tidy(to_numpy(proposal.sites), to_numpy(proposal.counts), remaining)
        if not len(counts) or not settings.domain.inside(points).all():
            raise ValueError(f"scheme {settings.scheme} proposed no calls, or a site outside the bounds.")
        return Plan(points, counts, initial=False, state=changes | {"scheme": step.state})

    def _refit_is_due(self, settings: Settings, ledger: Ledger) -> bool:
        if "fitted_at" not in self.state:
            return True
        rounds, calls = self.state["fitted_at"]
        every = 1 if settings.scheme.refits_every_round else settings.refit_every
        return bool(ledger.rounds - rounds >= every and ledger.calls >= _GROWTH_BETWEEN_FITS * calls)

    def _accurate(self, settings: Settings, ledger: Ledger, step: Round) -> bool:
        sites, replicates = settings.initial_design()
        if settings.tolerance is None or ledger.calls < _GROWTH_BEFORE_STOPPING * sites * replicates:
            return False
        if _telling_sites(ledger.design()) < TRUSTED_SITES_PER_INPUT * step.dimension:
            return False
        # A rough sum spares most rounds the full one, which is the figure that the result will give.
        rough = step.pool(POOL).log_contour_weights().exp().sum().item()
        if rough > 1.5 * settings.tolerance:
            return False
        model, threshold = self.final_fit(settings, ledger.design())
        return Integrals(model.surrogate(), threshold, settings).expected_error() < settings.tolerance

    def _propose(self, settings: Settings, step: Round, changes: dict[str, Any]) -> Proposal:
        scheme = settings.scheme if len(step.model.sites) < MAX_SITES else MSA(max_sites=MAX_SITES)
        if not isinstance(settings.threshold, MovingThreshold):
            return scheme.propose(step)
        # Each of the scheme's rounds earns credit, which is spent in a round of the same size.
        credit, size = self.state.get("probe", (0.0, 1))
        if credit >= size:
            pool, spreader = step.pool(POOL), scheme if isinstance(scheme, MSA) else MSA()
            interest = settings.threshold.log_interest(pool, settings.sign)
            changes["probe"] = [credit - size, size]
            return spreader.spread(step, pool.prediction, interest, min(size, step.remaining))
        proposal = scheme.propose(step)
        size = int(proposal.counts.sum())
        changes["probe"] = [credit + size * _PROBE_SHARE / (1 - _PROBE_SHARE), size]
        return proposal


def _telling_sites(design: Design) -> int:
    """Those not on a plateau of equal outputs, which fits perfectly and says nothing of where it ends."""
    copies = np.unique(design.means[design.sum_squares == 0], return_counts=True)[1]
    return len(design) - int(copies[copies > 1].sum())


def _level(settings: Settings, model: Surrogate, draws: int, rng: np.random.Generator) -> float:
    threshold = settings.threshold
    if not isinstance(threshold, MovingThreshold):
        return threshold
    with torch.no_grad():
        return threshold.estimate(model, settings.measure, settings.sign, draws, rng)


def _tidy(points: Array, counts: np.ndarray, limit: int) -> tuple[Array, IntArray]:
    """Distinct sites with positive counts that sum to at most `limit`."""
    counts = np.diff(np.minimum(np.cumsum(counts.astype(np.int64)), limit), prepend=0)
    pooled = Design.from_rows(points[counts > 0], np.zeros(np.count_nonzero(counts > 0)), counts[counts > 0])
    return pooled.sites, pooled.counts
