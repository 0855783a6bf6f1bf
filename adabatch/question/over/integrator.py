"""Which integral answers which goal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from adabatch.design import Design
from adabatch.question.belief import Belief
from adabatch.question.estimands.share import Share
from adabatch.question.estimands.worst import WorstCase
from adabatch.question.joint import Crash
from adabatch.question.limits import Goal
from adabatch.question.over.belief import Effort, OverConditions
from adabatch.question.over.integrals import Average, Percentile
from adabatch.question.over.noise import NoiseLaw
from adabatch.question.over.worst import Worst
from adabatch.question.posterior import Posterior
from adabatch.question.regions import Level
from adabatch.space.conditions import Conditions

# A design's mean turns on a region of crashes that holds this share of its conditions. A rarer one could not
# be found.
_RAREST_SHARE = 0.002


@dataclass(frozen=True)
class Integrator:
    """Turns posteriors on all the inputs into beliefs about designs."""

    conditions: Conditions
    effort: Effort

    def belief(
        self,
        goal: Goal,
        posterior: Posterior,
        design: Design,
        exact: bool,
        crashes: tuple[Crash, ...],
        rng: np.random.Generator,
    ) -> Belief:
        """`exact` says that the column has no noise, and `crashes` are those that bear on it."""
        estimand, model = goal.estimand, posterior.model
        if isinstance(estimand, WorstCase):
            # The others rule designs out by a belief of their own, which has their own doubt.
            holding = tuple(crash for crash in crashes if crash.holds)
            worst = Worst(posterior, self.conditions, holding, goal.region.edges[0])
            return OverConditions.of(worst, posterior.region, self.effort, rng)
        if not isinstance(estimand, Share):
            average = Average(posterior, self.conditions, crashes, *_rare_value(goal, design))
            return estimand.belief(OverConditions.of(average, posterior.region, self.effort, rng))
        chance, level = goal.region.edges[0].threshold, estimand.level
        if values := estimand.misses_and_meets:
            average = Average(posterior, self.conditions, crashes, goal.column_region.edges[0], chance)
            return replace(OverConditions.of(average, posterior.region, self.effort, rng), values=values)
        noise = None
        if estimand.of_calls and not exact:
            noise = NoiseLaw.of(model, design, level.threshold, level.sign, abs(float(ndtri(chance))))
        percentile = Percentile(posterior, self.conditions, crashes, level, chance, noise)
        return OverConditions.of(percentile, level.mapped(percentile.latent), self.effort, rng)

    def now_and_then(self, crash: Crash, rng: np.random.Generator) -> Belief:
        """About the designs whose conditions lie in the crash's region often enough to find."""
        posterior, level = _edge_of(crash)
        rarely = Percentile(posterior, self.conditions, (), level, _RAREST_SHARE, None)
        return OverConditions.of(rarely, level.mapped(rarely.latent), self.effort, rng)

    def ever(self, crash: Crash, rng: np.random.Generator) -> Belief:
        """About the designs for which any conditions lie in the crash's region."""
        posterior, level = _edge_of(crash)
        deepest = Worst(posterior, self.conditions, (), Level(level.threshold, -level.sign))
        return OverConditions.of(deepest, posterior.region, self.effort, rng)

    def crashes(
        self, crashes: Sequence[Crash], goals: Sequence[Goal], rng: np.random.Generator
    ) -> tuple[Crash, ...]:
        """The designs at which most calls fail, or enough are infinite to make the mean so.

        Under a worst case, any is enough.
        """
        found = []
        for crash in crashes:
            spoilt = [
                goal.estimand for goal in (goals if crash.estimand is None else [goals[crash.estimand]])
            ]
            if not crash.holds and any(isinstance(estimand, WorstCase) for estimand in spoilt):
                belief = self.ever(crash, rng)
            elif crash.estimand is not None and not isinstance(spoilt[0], Share | WorstCase):
                belief = self.now_and_then(crash, rng)
            elif crash.is_plateau:
                continue  # A share or a worst case has counted it.
            else:
                posterior, _ = _edge_of(crash)
                belief = OverConditions.of(
                    Average(posterior, self.conditions), posterior.region, self.effort, rng
                )
            found.append(replace(crash, belief=belief))
        return tuple(found)


def _edge_of(crash: Crash) -> tuple[Posterior, Level]:
    """Its posterior on all the inputs, and the level in the outputs' units past which its region lies."""
    posterior = crash.belief
    assert isinstance(posterior, Posterior)
    return posterior, posterior.region.mapped(posterior.output).edges[0]


def _rare_value(goal: Goal, design: Design) -> tuple[Level, float]:
    """A limit on the mean of pass/fail outputs may turn on rare conditions too."""
    if not goal.limited or not (values := design.profile.values):
        return Level(0.0), 0.5
    level = goal.column_region.edges[0]
    share = float(np.clip((level.threshold - values[0]) / (values[1] - values[0]), 1e-6, 1 - 1e-6))
    return level, share if level.sign > 0 else 1 - share
