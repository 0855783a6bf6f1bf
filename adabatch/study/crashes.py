"""Models of where the simulator always fails or ties at a limit, and what the set is there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from adabatch._checks import Array, BoolArray, IntArray
from adabatch.design import Design, locate
from adabatch.models import LinkedGP, SiteGP
from adabatch.models.inference.optimizer import ROUGH
from adabatch.outputs.failures import Failures
from adabatch.question.estimands.mean import Mean
from adabatch.question.estimands.share import Share
from adabatch.question.estimands.worst import WorstCase
from adabatch.question.joint import Crash
from adabatch.question.limits import Goal
from adabatch.question.posterior import Posterior
from adabatch.question.regions import Level
from adabatch.records.plans import SavedFit
from adabatch.space.spacing import even_keys, farthest_first
from adabatch.study.settings import Settings


@dataclass(frozen=True)
class _Failed(Mean):
    """Whether the simulator always gives this, `given`, at a site: NaN, an infinity, or a limit itself."""

    given: float = np.nan

    plain = False

    @property
    def key(self) -> str:
        return f"P({self.output or 'output'} is {self.given})"


_GOAL = Goal(_Failed(""), Level(0.5))
_MODEL = partial(LinkedGP, link="probit", kernel="matern52")
# A site is dead or alive for good, so it counts as this many like outcomes.
_SURE = 20
# The model sees so many sites: half beside the region's edge, and half spread over the rest.
_MOST_SITES = 240
# That of a rate sees so many, as each says less.
_MOST_COUNTED = 600
# It is fitted anew once the dead sites, or all, have grown by these factors.
_DEAD_GROWTH, _GROWTH = 1.05, 1.2


class CrashFitter:
    """Whether a call fails is a pass/fail column, with a model for NaN, each infinity and each limit.

    A stored fit holds the sites that it saw, so between fits it costs nothing and resumes exactly.
    """

    def __init__(self, settings: Settings, kind: type[Posterior] = Posterior) -> None:
        self._settings, self._kind = settings, kind
        self._held: dict[str, tuple[SavedFit, Posterior]] = {}

    def __call__(
        self, failures: Sequence[Failures], fits: dict[str, SavedFit], goals: Sequence[Goal] | None = None
    ) -> tuple[Crash, ...]:
        """The regions that the failures of these goals show, by default the modelled ones.

        `fits` is brought up to date.
        """
        goals = self._settings.modelled if goals is None else goals
        return *self._failing(failures, fits, goals), *self._plateaus(failures, fits, goals)

    def _plateaus(
        self, failures: Sequence[Failures], fits: dict[str, SavedFit], goals: Sequence[Goal]
    ) -> Iterator[Crash]:
        """An output that equals its limit meets it, which a smooth model would leave to chance."""
        for index, (goal, found) in enumerate(zip(goals, failures, strict=True)):
            levels = self._levels(goal, found.design)
            exact = bool(levels) and self._settings.noise_in(goal, found.design).exact
            for level, flat, others in found.plateaus(levels, exact):
                key = _Failed(goal.estimand.output, level).key
                yield Crash(self._belief(key, flat, others, fits), True, index, level)

    def _levels(self, goal: Goal, design: Design) -> list[float]:
        """The limits that some site's mean equals. A mean over the conditions is not flat for that."""
        if isinstance(share := goal.estimand, Share):
            levels = [] if share.of_calls and design.profile.values else [share.level.threshold]
        elif goal.thresholds and (self._settings.conditions is None or isinstance(goal.estimand, WorstCase)):
            levels = [edge.threshold for edge in goal.column_region.edges]
        else:
            levels = []
        return [level for level in levels if (design.means == level).any()]

    def _failing(
        self, failures: Sequence[Failures], fits: dict[str, SavedFit], goals: Sequence[Goal]
    ) -> list[Crash]:
        if not any(found.dead.any() for found in failures):
            return []
        crashes, inside = [], self._settings.crashes == "inside"
        dead = [found.sites[found.dead & np.isnan(found.outputs)] for found in failures]
        # A cost that is infinite rules a setting out, but it has no limit whose side that could settle.
        dead += [
            found.sites[found.dead] for goal, found in zip(goals, failures, strict=True) if not goal.limited
        ]
        points, alive = (
            np.unique(np.concatenate(dead), axis=0),
            failures[0].sites[(failures[0].worked > 0) | failures[0].dead],
        )
        # Only a call that gives nothing is a crash that can count as inside.
        whole = np.all([locate(own, points) >= 0 for own in dead], axis=0) | (not inside)
        for name, part, holds in (("some outputs", points[~whole], False), ("", points[whole], inside)):
            if len(part):
                crashes.append(Crash(self._belief(_Failed(name).key, part, alive, fits), holds))
        for index, (goal, found) in enumerate(zip(goals, failures, strict=True)):
            for output in (-np.inf, np.inf) if goal.limited else ():
                if len(points := found.sites[found.dead & (found.outputs == output)]):
                    key = _Failed(goal.estimand.output, output).key
                    if output in found.sometimes_infinite and not found.dead.all():
                        belief = self._rate_belief(
                            f"{key} at times", found, *found.sometimes_infinite[output], fits
                        )
                    else:
                        belief = self._belief(key, points, found.sites[(found.worked > 0) | found.dead], fits)
                    crashes.append(Crash(belief, goal.holds_at(output), index, output))
        return crashes

    def _belief(self, key: str, dead: Array, others: Array, fits: dict[str, SavedFit]) -> Posterior:
        sites, fit = np.concatenate([dead, others[locate(dead, others) < 0]]), fits.get(key)
        if _is_due(fit, len(dead), len(sites)):
            labels = np.arange(len(sites)) < len(dead)
            chosen = _telling(self._settings.domain.to_unit(sites), labels)
            seen = {"sites": sites[chosen].tolist(), "dead": labels[chosen].tolist()}
            fits[key] = self._fit(seen, fit, len(dead), len(sites))
        return self._posterior(key, fits[key])

    def _rate_belief(
        self, key: str, found: Failures, infinite: IntArray, rate: float, fits: dict[str, SavedFit]
    ) -> Posterior:
        """Of where an infinity comes now and then: its chance there is at least half its usual `rate`."""
        calls, fit = found.worked + found.failed, fits.get(key)
        if _is_due(fit, int(infinite.sum()), int(calls.sum())):
            chosen = np.sort(np.argsort(even_keys(calls))[:_MOST_COUNTED])
            seen = {"sites": found.sites[chosen].tolist(), "dead": (infinite / calls)[chosen].tolist()}
            seen |= {"calls": calls[chosen].tolist(), "level": [rate / 2]}
            fits[key] = self._fit(seen, fit, int(infinite.sum()), int(calls.sum()))
        return self._posterior(key, fits[key])

    def _fit(self, seen: dict[str, list], last: SavedFit | None, odd: int, every: int) -> SavedFit:
        model = self._model(
            seen, last.hyperparameters | {"stand_ins": np.empty((0, 2))} if last else None
        ).fit()
        return SavedFit(model.saved() | seen, 0, every, chosen_at=odd)

    def _posterior(self, key: str, fit: SavedFit) -> Posterior:
        if key not in self._held or self._held[key][0] is not fit:
            posterior = self._model(fit.hyperparameters, fit.hyperparameters).surrogate()
            region = (
                Level(fit.hyperparameters["level"][0]) if "level" in fit.hyperparameters else _GOAL.region
            )
            self._held[key] = fit, self._kind(posterior, region.mapped(posterior.latent))
        return self._held[key][1]

    def _model(self, seen: dict[str, list], saved: dict | None) -> SiteGP:
        sites, shares = np.array(seen["sites"]), np.array(seen["dead"], dtype=float)
        calls = np.array(seen["calls"]) if "calls" in seen else np.full(len(sites), _SURE)
        design = Design.from_rows(sites, shares, calls, calls * shares * (1 - shares))
        model = self._settings.build_model(_GOAL, design, _MODEL)
        model.patience = ROUGH
        if saved:
            model.restore(saved)
        return model


def _is_due(fit: SavedFit | None, odd: int, every: int) -> bool:
    return fit is None or not (
        fit.chosen_at <= odd < _DEAD_GROWTH * fit.chosen_at and every < _GROWTH * fit.calls
    )


def _telling(unit: Array, dead: BoolArray) -> np.ndarray:
    if len(unit) <= _MOST_SITES or dead.all():
        return np.arange(len(unit))[:_MOST_SITES]
    gaps = np.empty(len(unit))
    for side in (dead, ~dead):
        gaps[side] = KDTree(unit[~side]).query(unit[side])[0]
    beside = [np.flatnonzero(side)[np.argsort(gaps[side])[: _MOST_SITES // 4]] for side in (dead, ~dead)]
    return np.union1d(np.concatenate(beside), farthest_first(unit, _MOST_SITES // 2))
