"""From the books to the next batch: the initial design, and then the scheme's rounds."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from adabatch._checks import MAX_SITES, Array, IntArray
from adabatch._device import to_numpy
from adabatch.answers.check import TRUSTED_SITES_PER_INPUT
from adabatch.answers.result import Result
from adabatch.design import Design, locate
from adabatch.models import SiteGP
from adabatch.outputs.profile import Kind
from adabatch.question.belief import Belief, Joint
from adabatch.question.unseen import unseen_mass
from adabatch.records.books import Books
from adabatch.records.plans import Plan, State
from adabatch.records.question import PLANNING, RESULT
from adabatch.schemes.base import Proposal, Round, Timing
from adabatch.schemes.msa import MSA, POOL
from adabatch.study.failures import usable_region
from adabatch.study.fitting import Fitter
from adabatch.study.settings import Settings
from adabatch.study.start import initial_round

# The share of calls spent on what a moving threshold depends on.
_PROBE_SHARE = 0.2
# The initial fit can be sure of a wrong answer, so a tolerance is trusted only after this much growth.
_GROWTH_BEFORE_STOPPING = 1.5
_GROWTH_BETWEEN_TESTS = 1.1
# A simulator that seems to have no noise still gets this share of repeats, in case some shows up.
_AUDIT_SHARE, _FIRST_AUDITS = 0.03, 5


class Planner:
    """A plan depends only on the settings and the books, so a resumed study makes the same one.

    Attributes:
        latest: The beliefs behind the last plan.
    """

    def __init__(self, settings: Settings, books: Books) -> None:
        self.latest: Joint | None = None
        self._settings, self._books, self._ledger = settings, books, books.ledger
        self._fitters = [Fitter(settings, *pair) for pair in zip(settings.goals, books.ledgers, strict=True)]

    def result(self, stopped_by: str | None) -> Result:
        fits = self._books.state.fits or [None] * len(self._fitters)
        parts = [fitter.final(fit) for fitter, fit in zip(self._fitters, fits, strict=True)]
        calls = parts[0].books if len(parts) == 1 else self._ledger.snapshot()
        return Result(parts, calls, self._settings.measure, partial(self._settings.rng, RESULT), stopped_by)

    @torch.no_grad()
    def plan(self, timing: Timing | None, wanted: int = 1) -> Plan | str:
        """The next round, planned around the outstanding calls; or why the study should stop.

        Args:
            wanted: The calls that idle workers are waiting for.
        """
        settings, state = self._settings, self._books.state
        room = self._books.remaining - len(self._ledger.waiting())
        if (start := initial_round(settings, self._books, wanted)) is not None:
            return Plan(*_pool_and_cut(start[0], start[1], room), True, start[2])
        if not all(len(part.design()) for part in self._books.ledgers):
            return "exhausted"
        before = state.fits or [None] * len(self._fitters)
        fits, models = zip(*map(Fitter.current, self._fitters, before), strict=True)
        step = self._round(models, timing, wanted)
        # Testing the tolerance costs about as much as a fit, so it waits for one or for a large round.
        grown = (
            self._ledger.calls >= _GROWTH_BETWEEN_TESTS * fits[0].calls and settings.scheme.refits_every_round
        )
        if (fits[0] is not before[0] or grown) and self._accurate(step):
            return "tolerance"
        proposal, probe = self._propose(step, *state.probe)
        exact = step.outputs is Kind.NOISE_FREE
        points, counts = to_numpy(proposal.sites), to_numpy(proposal.counts).astype(np.int64)
        if not settings.domain.inside(points).all() or not (exact or counts.any()):
            raise ValueError(f"scheme {settings.scheme} proposed no calls, or a site outside the bounds.")
        points, counts = _pool_and_cut(settings.domain.snap(points), counts, room)
        if not settings.domain.allows(points).all():
            raise ValueError(f"scheme {settings.scheme} proposed a site that is not feasible.")
        if exact:
            points, counts = self._without_repeats(step, points, room)
        return Plan(points, counts, False, State(fits, step.state, probe)) if len(counts) else "exhausted"

    def _round(self, models: Sequence[SiteGP], timing: Timing | None, wanted: int) -> Round:
        """What the scheme is told. Its posteriors count on the outstanding calls."""
        settings, ledger, waiting = self._settings, self._ledger, self._ledger.waiting()
        rng, in_flight = settings.rng(PLANNING, ledger.rounds), ledger.by_site(waiting)
        pairs = zip(self._fitters, models, strict=True)
        self.latest = Joint(tuple(fitter.belief(model.surrogate(), POOL, rng) for fitter, model in pairs))
        first, *others = (Belief(b.model.expecting(*in_flight), b.level) for b in self.latest.beliefs)
        kinds = {part.design().profile.kind for part in self._books.ledgers}
        exact = settings.noise_free or (settings.scheme.adapts_to_noise and kinds == {Kind.NOISE_FREE})
        return Round(
            model=first.model,
            threshold=first.level.threshold,
            measure=settings.measure,
            calls=ledger.calls + len(waiting),
            budget=settings.budget,
            rng=rng,
            state=copy.deepcopy(self._books.state.scheme),
            usable=usable_region(self._books.ledgers, first.model),
            timing=timing,
            sign=first.level.sign,
            others=tuple(others),
            outputs=Kind.NOISE_FREE if exact else Kind.TWO_VALUES if Kind.TWO_VALUES in kinds else Kind.NOISY,
            wanted=wanted,
            tolerance=settings.tolerance,
        )

    def _without_repeats(self, step: Round, points: Array, room: int) -> tuple[Array, IntArray]:
        """One call at each point that is new. If there is none, MSA's choice stands in."""
        ledger, scheme, design = self._ledger, self._settings.scheme, self._ledger.design()
        seen = np.concatenate([ledger.sites, design.sites])
        if not (locate(seen, points) < 0).any() and not isinstance(scheme, MSA):
            proposal = MSA().propose(step)
            points = to_numpy(proposal.sites[proposal.counts > 0])
        new = points[locate(seen, points) < 0]
        if not self._settings.noise_free:
            if not len(new) and self._settings.measure.listed is None:
                # The design is as large as it may be, and only the user's word ends a study early.
                return _pool_and_cut(design.sites, np.full(len(design), room // len(design) + 1), room)
            if len(new) and design.counts.sum() - len(design) < _FIRST_AUDITS + _AUDIT_SHARE * ledger.calls:
                new = np.concatenate([new[: max(len(new) - 1, 1)], design.sites[-1:]])
        return _pool_and_cut(new, np.ones(len(new)), room)

    def _accurate(self, step: Round) -> bool:
        settings, ledger, tolerance = self._settings, self._ledger, self._settings.tolerance
        sites, replicates = settings.initial_design()
        if tolerance is None or ledger.calls < _GROWTH_BEFORE_STOPPING * sites * (
            1 if step.outputs is Kind.NOISE_FREE else replicates
        ):
            return False
        trusted = min(TRUSTED_SITES_PER_INPUT * step.dimension, settings.domain.size / 4)
        if min(_informative_sites(part.design()) for part in self._books.ledgers) < trusted:
            return False
        if settings.scheme.adapts_to_noise and unseen_mass(step.joint, settings.measure) > tolerance:
            return False
        # A rough sum spares most rounds the full one, which is the figure that the result will give.
        rough = torch.stack(step.doubts(step.pool(POOL, thin=True))[1]).exp().sum().item()
        return rough <= 1.5 * tolerance and self.result(None).expected_error() < tolerance

    def _propose(self, step: Round, credit: float, size: int) -> tuple[Proposal, tuple[float, int]]:
        """A round, and the probe's new credit and size."""
        scheme = self._settings.scheme if len(step.model.sites) < MAX_SITES else MSA(max_sites=MAX_SITES)
        threshold = self._settings.goals[0].threshold
        if isinstance(threshold, float):
            return scheme.propose(step), (credit, size)
        # Each of the scheme's rounds earns credit, which is spent in a round of the same size.
        if credit >= size:
            pool, spreader = step.pool(POOL), scheme if isinstance(scheme, MSA) else MSA()
            interest = threshold.log_interest(step.joint.beliefs[0], pool.prediction, pool.weights)
            return spreader.spread(step, [pool.prediction], [interest], min(size, step.remaining)), (
                credit - size,
                size,
            )
        proposal = scheme.propose(step)
        size = max(1, int(proposal.counts.sum()))
        return proposal, (credit + size * _PROBE_SHARE / (1 - _PROBE_SHARE), size)


def _informative_sites(design: Design) -> int:
    """Those not on a plateau of equal outputs, which fits perfectly and says nothing of where it ends."""
    copies = np.unique(design.means[design.sum_squares == 0], return_counts=True)[1]
    return len(design) - int(
        copies.max() if design.profile.values and len(copies) else copies[copies > 1].sum()
    )


def _pool_and_cut(points: Array, counts: np.ndarray, limit: int) -> tuple[Array, IntArray]:
    """Distinct sites with positive counts that sum to at most `limit`."""
    counts = np.diff(np.minimum(np.cumsum(counts.astype(np.int64)), limit), prepend=0)
    pooled = Design.from_rows(points[counts > 0], np.zeros(np.count_nonzero(counts > 0)), counts[counts > 0])
    return pooled.sites, pooled.counts
