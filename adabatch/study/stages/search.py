"""The scheme's rounds, each planned on a fitted model."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.cluster.vq import vq
from torch import Tensor

from adabatch._checks import MAX_SITES, Array, IntArray
from adabatch.core.tensors import to_numpy
from adabatch.design import locate
from adabatch.models import SiteGP
from adabatch.models.conditioning import expecting
from adabatch.outputs.failures import Failures
from adabatch.outputs.profile import Kind
from adabatch.question.belief import Belief
from adabatch.question.joint import Crash, Joint, bearing_on
from adabatch.question.over import belief as over
from adabatch.question.over.integrator import Integrator
from adabatch.records.plans import SEARCH, Plan, SavedFit, State
from adabatch.records.question import PLANNING
from adabatch.records.store import Records
from adabatch.schemes.aim import Aim
from adabatch.schemes.base import Proposal, runs_users_code
from adabatch.schemes.msa import LARGEST_ROUND, MSA, POOL
from adabatch.schemes.round import Round, Timing
from adabatch.simulators.calls.seeding import seeded_globals
from adabatch.space.measure import Measure
from adabatch.study.contested import contested, has_idle_pairs
from adabatch.study.crashes import CrashFitter
from adabatch.study.fitting import Fitter, over_conditions
from adabatch.study.settings import Settings
from adabatch.study.stages.base import Stage, pool_and_cut
from adabatch.study.stopping import Tolerance

# The share of calls spent on what a moving threshold depends on.
_PROBE_SHARE = 0.2
_GROWTH_BETWEEN_TESTS = 1.1
_RETRY_SHARE = 0.25
_STAND_INS = 512
# A study with a cost first maps the whole set, for this share of its budget.
_PLAIN_SHARE = 0.2
# A simulator that seems to have no noise still gets this share of repeats, in case some shows up.
_AUDIT_SHARE, _FIRST_AUDITS = 0.03, 5


class Search(Stage):
    """Plans the adaptive rounds. A fifth of the calls re-estimate a moving threshold.

    Attributes:
        latest: The beliefs behind the last plan.
    """

    def __init__(
        self,
        settings: Settings,
        records: Records,
        fitters: Sequence[Fitter],
        stop: Tolerance,
        reserve: Callable[[], int],
    ) -> None:
        super().__init__(settings, records)
        self._fitters, self._stop, self._reserve = fitters, stop, reserve
        self._crashes = CrashFitter(settings)
        self.latest: Joint | None = None

    @property
    def room(self) -> int:
        """It leaves a later stage its reserve, unless that stage has passed it up."""
        room, reserve = super().room, self._reserve()
        return room - reserve if room > reserve else room

    @torch.no_grad()
    def plan(self, timing: Timing | None, wanted: int) -> Plan | str:
        settings, before = self.settings, self.records.state
        if not all(len(part.design()) for part in self.records.views):
            return "exhausted"
        fits, models = zip(*self._fits(before), strict=True)
        kept = before.fits | {fitter.key: fit for fitter, fit in zip(self._fitters, fits, strict=True)}
        failures = [fitter.failures() for fitter in self._fitters]
        step = self._round(models, self._crashes(failures, kept), timing, wanted)
        state = State(kept, step.state, before.notes)
        # Testing the tolerance costs about as much as a fit, so it waits for one or for a large round.
        grown = self.calls.spent >= _GROWTH_BETWEEN_TESTS * fits[0].calls and settings.scheme.multi_site
        if (fits[0] is not before.fits.get(self._fitters[0].key) or grown) and self._stop.met(step):
            return "tolerance"
        own = runs_users_code(settings.scheme)
        with seeded_globals(int(step.rng.spawn(1)[0].integers(2**31))) if own else nullcontext():
            proposal, state = self._propose(step, state)
        exact = step.outputs is Kind.NOISE_FREE
        points, counts = to_numpy(proposal.sites), to_numpy(proposal.counts).astype(np.int64)
        points, counts = points[counts > 0], counts[counts > 0]
        if not settings.domain.inside(points).all() or not (exact or counts.any()):
            raise ValueError(f"scheme {settings.scheme} proposed no calls, or a site outside the bounds.")
        room = min(self.room, LARGEST_ROUND)
        points, counts = pool_and_cut(self._runnable(settings.domain.snap(points), step), counts, room)
        if not settings.domain.allows(points).all():
            raise ValueError(f"scheme {settings.scheme} proposed a site that is not feasible.")
        if exact:
            points, counts = self._without_repeats(step, points, room)
        return (
            Plan(*self._with_retries(failures, points, counts), SEARCH, state) if len(counts) else "exhausted"
        )

    def _fits(self, state: State) -> list[tuple[SavedFit, SiteGP]]:
        """Of each estimand. Pairs of options get care only while they are contested."""
        settings, last = self.settings, [state.fits.get(fitter.key) for fitter in self._fitters]
        if not has_idle_pairs(settings):
            return list(map(Fitter.current, self._fitters, last))
        found = [
            fitter.idling(fit) if fitter.may_idle else fitter.current(fit)
            for fitter, fit in zip(self._fitters, last, strict=True)
        ]
        rng = settings.rng(PLANNING, self.calls.rounds).spawn(1)[0]
        beliefs = [
            fitter.posterior(model.surrogate(), POOL, rng)
            for fitter, (_, model) in zip(self._fitters, found, strict=True)
        ]
        for index in contested(settings, beliefs, rng):
            if self._fitters[index].may_idle:
                found[index] = self._fitters[index].current(last[index])
        return found

    def _round(
        self, models: Sequence[SiteGP], crashes: tuple[Crash, ...], timing: Timing | None, wanted: int
    ) -> Round:
        """What the scheme is told. Its posteriors count on the outstanding calls."""
        settings, calls, waiting = self.settings, self.calls, self.calls.requests.waiting()
        rng, in_flight = settings.rng(PLANNING, calls.rounds), calls.by_site(waiting)
        estimands, limited = [goal.estimand for goal in settings.modelled], len(settings.goals)
        pairs = zip(self._fitters, models, strict=True)
        now = [fitter.posterior(model.surrogate(), POOL, rng) for fitter, model in pairs]
        later = [replace(posterior, model=expecting(posterior.model, *in_flight)) for posterior in now]
        kinds = {fitter.design.profile.kind for fitter in self._fitters}
        exact = settings.is_noise_free(part.design() for part in self.records.views)
        kind = Kind.NOISE_FREE if exact else Kind.TWO_VALUES if Kind.TWO_VALUES in kinds else Kind.NOISY

        def planning(
            beliefs: list[Belief], measure: Measure, crashes: tuple[Crash, ...], aim: Aim | None
        ) -> Round:
            # With no limit, the set that is sought is where the cost beats the pick's.
            first, *others = [*beliefs[:limited], *(aim.beats if aim else ())] or beliefs
            # Where one option fails, the others still compete.
            dead = tuple(crash for crash in crashes if crash.estimand is None or not settings.options)
            return Round(
                model=later[0].model,
                threshold=first.region.edges[0].threshold,
                measure=measure,
                calls=calls.spent + len(waiting),
                budget=calls.spent + len(waiting) + self.room,
                rng=rng,
                state=copy.deepcopy(self.records.state.scheme),
                usable=partial(_works, Joint((), dead)) if dead else None,
                timing=timing,
                sign=first.region.edges[0].sign,
                others=tuple(others),
                outputs=kind,
                wanted=wanted,
                tolerance=settings.tolerance,
                region=first.region,
                crashes=crashes,
                aim=aim,
                belief=first,
                options=settings.options,
                pooled=self._fitters[0].pooled,
            )

        if settings.conditions is None:
            latest, beliefs = (
                [
                    estimand.belief(posterior)
                    for estimand, posterior in zip(estimands, posteriors, strict=True)
                ]
                for posteriors in (now, later)
            )
            self.latest = Joint.of(latest, limited, crashes)
            return planning(beliefs, settings.measure, crashes, self._aim(beliefs, crashes, rng))
        beliefs = [
            over_conditions(
                settings, fitter.goal, posterior, fitter.design, bearing_on(crashes, i), over.PLANNING, rng
            )
            for i, (fitter, posterior) in enumerate(zip(self._fitters, later, strict=True))
        ]
        mostly = Integrator(settings.conditions, over.PLANNING).crashes(crashes, settings.goals, rng)
        self.latest = Joint.of(beliefs, limited, mostly)
        designs = planning(beliefs, settings.measure, mostly, self._aim(beliefs, mostly, rng))
        return replace(planning([*later], settings.exploring, crashes, None), designs=designs)

    def _aim(self, beliefs: list[Belief], crashes: tuple[Crash, ...], rng: np.random.Generator) -> Aim | None:
        settings, index = self.settings, self.settings.cost_index
        if settings.cost is None or (settings.goals and self.calls.spent < _PLAIN_SHARE * settings.budget):
            return None
        joint = Joint.of(beliefs, len(settings.goals), crashes)
        return Aim.of(joint, settings.measure, settings.cost, None if index is None else beliefs[index], rng)

    def _runnable(self, points: Array, step: Round) -> Array:
        """Old sites that are not feasible are fitted but never run: the nearest feasible point stands in.

        Nor is the centre of a cell, where the measure may have no mass. One of its rows is.
        """
        domain, design = self.settings.domain, self._fitters[0].design
        if design.cells is not None:
            cell, rows = locate(design.sites, points), design.cells.rows
            at_centre = (cell >= 0) & (cell < len(rows))
            points = np.where(at_centre[:, None], rows[cell * at_centre, rows.shape[1] // 2], points)
        if not (barred := ~domain.allows(points)).any():
            return points
        sites = to_numpy(step.model.sites)
        barred[barred] = locate(self.calls.sites, points[barred]) >= 0
        if not barred.any():
            return points
        others = sites[domain.allows(sites)]
        if len(sites) < MAX_SITES or not len(others):
            # The same draws serve every round, so that these calls become replicates too.
            others = np.concatenate(
                [others, self.settings.measure.draw(_STAND_INS, self.settings.rng(PLANNING))]
            )
        points = points.copy()
        points[barred] = others[vq(domain.to_unit(points[barred]), domain.to_unit(others))[0]]
        return points

    def _without_repeats(self, step: Round, points: Array, room: int) -> tuple[Array, IntArray]:
        """One call at each point that is new. If there is none, MSA's choice stands in."""
        calls, scheme, design = self.calls, self.settings.scheme, self.records.overall.design()
        seen = np.concatenate([calls.asked_sites, design.sites])
        if not (locate(seen, points) < 0).any() and not isinstance(scheme, MSA):
            proposal = MSA().propose(step)
            points = to_numpy(proposal.sites[proposal.counts > 0])
        new = points[locate(seen, points) < 0]
        if (
            not len(new) and step.designs
        ):  # Few of the conditions bear on the answer, but the model needs more.
            points = np.unique(step.measure.draw(_STAND_INS, step.rng), axis=0)
            new = step.rng.permutation(points[locate(seen, points) < 0])[
                : math.ceil(MSA().growth * calls.spent)
            ]
        if not self.settings.noise_free:
            old = self._runnable(design.sites, step)
            if not len(new) and self.settings.exploring.listed is None:
                # The design is as large as it may be, and only the user's word ends a study early.
                return pool_and_cut(old, np.full(len(design), room // len(design) + 1), room)
            if len(new) and design.counts.sum() - len(design) < _FIRST_AUDITS + _AUDIT_SHARE * calls.spent:
                new = np.concatenate([new[: max(len(new) - 1, 1)], old[-1:]])
        return pool_and_cut(new, np.ones(len(new)), room)

    def _with_retries(
        self, failures: Sequence[Failures], points: Array, counts: IntArray
    ) -> tuple[Array, IntArray]:
        """A round of the same size that first tries again at some sites which have only failed."""
        if not (suspects := [found for found in failures if not found.worked.all()]):
            return points, counts
        size = int(counts.sum())
        found_again = [found.worth_retrying(self.calls.visits(found.sites)) for found in suspects]
        again = np.unique(np.concatenate(found_again), axis=0)
        again = again[self.settings.domain.allows(again)][: math.ceil(_RETRY_SHARE * size)]
        return pool_and_cut(np.concatenate([again, points]), np.append(np.ones(len(again)), counts), size)

    def _propose(self, step: Round, state: State) -> tuple[Proposal, State]:
        scheme = self.settings.scheme if len(step.model.sites) < MAX_SITES else MSA(max_sites=MAX_SITES)
        if (moving := self.settings.moving) is None:
            return scheme.propose(step), state
        # Each of the scheme's rounds earns credit, which the threshold spends in a round of that size.
        credit, size = state.notes.get(SEARCH, (0.0, 1))
        if credit >= size:
            pool, spreader = step.pool(POOL), scheme if isinstance(scheme, MSA) else MSA()
            belief = step.joint.beliefs[0]
            targets = belief.targets(
                pool.prediction, moving.log_interest(belief, pool.prediction, pool.weights)
            )
            proposal = spreader.spread(step, [targets], min(size, step.remaining))
            return proposal, state.noting(SEARCH, [credit - size, size])
        proposal = scheme.propose(step)
        size = max(1, int(proposal.counts.sum()))
        return proposal, state.noting(SEARCH, [credit + size * _PROBE_SHARE / (1 - _PROBE_SHARE), size])


def _works(joint: Joint, points: Tensor) -> Tensor:
    return torch.as_tensor(joint.works(to_numpy(points)), device=points.device)
