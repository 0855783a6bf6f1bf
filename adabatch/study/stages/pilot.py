"""The initial design, which needs no model."""

import numpy as np

from adabatch._checks import MAX_SITES, Array
from adabatch.design import locate
from adabatch.outputs.profile import Kind
from adabatch.records.plans import PILOT, Plan, State
from adabatch.records.question import INITIAL, Question
from adabatch.schemes.round import Timing
from adabatch.space.measure import Measure
from adabatch.study.stages.base import Stage, pool_and_cut

# The first round runs this many of its sites twice.
_PAIRS = 5
# Calls that are wanted before any output is in become replicates past so many sites.
_MOST_SITES = 2000
# A pass/fail study starts with up to this share of its budget, one call a site.
_PASS_FAIL_SHARE, _MOST_PASS_FAIL_SITES = 1 / 8, 300
# One input is covered by far fewer.
_MOST_ON_A_LINE = 50


def first_sites(measure: Measure, question: Question, n: int) -> Array:
    return measure.spread(n, question.rng(INITIAL))


class Pilot(Stage):
    """Where replicates may be wasted, a first round shows whether they are: a simulator without noise then
    gets none, and one whose outputs are pass or fail gets more sites instead. Its note says that it is due.
    """

    def plan(self, timing: Timing | None, wanted: int) -> Plan | None:
        settings, calls, state = self.settings, self.calls, self.records.state
        sites, replicates = settings.initial_design()
        designs = [part.design() for part in self.records.views]
        known, waiting = min(map(len, designs)), len(calls.requests.waiting())
        if waiting and not calls.rounds and (not known or (2 * known < sites and waiting > calls.spent)):
            return self._more_sites(wanted, state)
        # If it all failed the same sites are tried again, so that a mended simulator clears their name.
        if not known or (not calls.asked and known < sites):
            points = first_sites(settings.exploring, settings, sites - known)
            unsure = settings.initial_replicates is None and settings.noise_variance is None
            if not (unsure and settings.scheme.starts_in_stages and replicates > 1):
                return self._round(points, np.full(len(points), replicates), state)
            return self._round(
                points, np.where(np.arange(len(points)) < _PAIRS, 2, 1), state.noting(PILOT, True)
            )
        if not state.notes.get(PILOT):
            return None
        kinds, state = {design.profile.kind for design in designs}, state.noting(PILOT, False)
        if kinds == {Kind.NOISE_FREE}:
            return None
        if kinds == {Kind.TWO_VALUES}:
            total = max(sites * replicates // 2, _PASS_FAIL_SHARE * settings.budget)
            most = _MOST_PASS_FAIL_SITES if settings.domain.freedom > 1 else _MOST_ON_A_LINE
            more = int(min(total, max(most, sites))) - calls.asked
            return self._more_sites(more, state) if more > 0 else None
        points, counts = calls.by_site(np.arange(calls.asked))
        missing = np.maximum(replicates - counts[:sites], 0) * settings.domain.allows(points[:sites])
        return self._round(points[:sites], missing, state) if missing.any() else None

    def _more_sites(self, n: int, state: State) -> Plan | None:
        """`n` calls, at as many sites as the design has room for."""
        settings, asked = self.settings, self.calls.asked_sites
        if (room := (MAX_SITES // 2 if settings.noise_free else _MOST_SITES) - len(asked)) > 0:
            points = settings.exploring.spread(min(n, room), settings.rng(INITIAL, self.calls.asked))
        else:
            points = asked[settings.domain.allows(asked)]
        if settings.noise_free:
            points = points[locate(asked, points) < 0]
            n = len(points)
        n = min(n, self.room)
        return (
            self._round(points, (n + np.arange(len(points))) // len(points), state) if len(points) else None
        )

    def _round(self, points: Array, counts: np.ndarray, state: State) -> Plan:
        return Plan(*pool_and_cut(points, counts, self.room), PILOT, state)
