"""A study's fits together, and the answers about the whole set that other answers build on."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adabatch._checks import Array, BoolArray, number
from adabatch._progress import working
from adabatch._warnings import default_errors
from adabatch.answers import sections
from adabatch.answers.check import Check, check, rests_on_far_outputs, sites_needed
from adabatch.answers.crashes import CrashRegion
from adabatch.answers.disputes import Dispute, about_conditions, about_sites
from adabatch.answers.fitted import Fitted
from adabatch.answers.integrals import Integrals, Volume
from adabatch.answers.streams import Stream, Streams
from adabatch.answers.verdicts import Verdict, against
from adabatch.question.cost import Cost, OutputCost
from adabatch.question.estimands.base import Estimand
from adabatch.question.joint import Crash, Joint
from adabatch.question.over.belief import PLANNING
from adabatch.question.over.integrator import Integrator
from adabatch.question.regions import Level, Region
from adabatch.records.question import Question
from adabatch.records.views import Snapshot
from adabatch.space.conditions import Conditions, FullMeasure
from adabatch.space.measure import Measure


class Context(NamedTuple):
    """What a result needs of its study besides the fits.

    Attributes:
        crashes: Gives the models of where the simulator always fails to give some outputs.
        cost: The question's, unless the result is for only some of its limits.
        verdicts: On the tests of a pick.
        conditions: What nobody controls, if anything. The measure is then of the controlled inputs.
        moved: From an output and a value, to the result with that output's limit at that value.
        title: The set in words, where its limits do not say it best.
        aimed: Whether its limits are those that the calls were aimed at.
        precision: An error in the volume that will do, however small the set is.
    """

    measure: Measure
    streams: Streams
    crashes: Callable[[list[Fitted]], tuple[Crash, ...]]
    question: Question
    cost: Cost | None
    verdicts: list[Verdict]
    conditions: Conditions | None = None
    moved: Callable[[str, float], "Analysis"] | None = None
    title: str = ""
    aimed: bool = True
    precision: float = 0.0


@default_errors
class Analysis:
    """The part of a `Result` that its picks, its words and its pictures read."""

    def __init__(self, parts: list[Fitted], told: Snapshot, context: Context, stopped_by: str | None) -> None:
        self.parts = [part for part in parts if part.goal.limited]
        self.unlimited = [part for part in parts if not part.goal.limited]
        self.told, self.measure, self.stopped_by = told, context.measure, stopped_by
        #: Of the calls, on all the inputs.
        self.full = context.measure if context.conditions is None else FullMeasure(context.conditions)
        self.design, self.names = replace(told.design, domain=self.full.domain), self.full.domain.names
        self.calls, self.rounds, self.failures = told.calls, told.rounds, told.failures
        self.context, self._streams = context, context.streams

    @cached_property
    def joint(self) -> Joint:
        self._need_a_set()
        crashes, conditions = self.on_all_inputs.crashes, self.context.conditions
        if conditions is not None:
            integrator = Integrator(conditions, PLANNING)
            crashes = integrator.crashes(
                crashes, [part.goal for part in self.parts], self._streams(Stream.NODES)
            )
        return Joint.of([part.belief for part in self.parts + self.unlimited], len(self.parts), crashes)

    @cached_property
    def on_all_inputs(self) -> Joint:
        """The fits themselves, on all the inputs."""
        parts = self.parts + self.unlimited
        return Joint.of([part.posterior for part in parts], len(self.parts), self.context.crashes(parts))

    @property
    def sites(self) -> Array:
        """The fitted design's, on the controlled inputs."""
        return self.designs_of(
            next((part.told.design for part in self.parts if part.from_large_log), self.design).sites
        )

    def designs_of(self, points: Array) -> Array:
        return points if self.context.conditions is None else self.context.conditions.designs_of(points)

    @cached_property
    def quick(self) -> Joint:
        self._need_a_set()
        return Joint.of(
            [part.quick for part in self.parts or self.unlimited], len(self.parts), self.joint.crashes
        )

    @property
    def has_model(self) -> bool:
        """Whether there is a set to ask of. With a cost and no limit, it is all feasible settings."""
        return bool(self.parts or (self.unlimited and self.context.cost))

    @property
    def draws_a_sum(self) -> bool:
        """Whether its picture is of a cost that no output alone measures."""
        return not self.parts and isinstance(cost := self.context.cost, OutputCost) and cost.known is not None

    @cached_property
    def crashes(self) -> list[CrashRegion]:
        context = self.context
        return [
            CrashRegion(
                crash,
                self.full,
                context.streams,
                context.question.crashes == "unknown" and crash.estimand is None,
            )
            for crash in self.on_all_inputs.crashes
        ]

    def modelled(self, estimand: Estimand, text: str = "") -> Fitted:
        """`text` is that of a cost of which the estimand is a part."""
        for part in self.parts + self.unlimited:
            if part.goal.estimand == estimand:
                return part
        cost = estimand.output if estimand.plain else estimand
        raise ValueError(
            f"{cost!r} was not modelled as a cost. If the simulator returns that, "
            f"use study.revise(minimize={text or cost!r})."
        )

    def _need_a_set(self) -> None:
        if not self.has_model:
            cause = (
                "This output has no limit"
                if self.unlimited
                else "Every input is fixed, so no model is fitted"
            )
            raise ValueError(f"{cause}, and there is no set to ask of. See result.best().")

    @property
    def regions(self) -> list[tuple[Estimand, Region]]:
        """In the outputs' units."""
        if self.measure.domain.freedom:
            return [(part.goal.estimand, part.region) for part in self.parts]
        return [(goal.estimand, goal.region) for goal in self.context.question.goals]

    @cached_property
    def ruled_out(self) -> Array:
        """The settings that fresh calls have spoken against."""
        points = [verdict.test.point for verdict in against(self.context.verdicts)]
        return np.array(points).reshape(-1, self.measure.domain.dimension)

    @property
    def sole_level(self) -> Level | None:
        """The one limit in the outputs' units, unless there are several."""
        edges = [edge for _, region in self.regions for edge in region.edges]
        return edges[0] if len(edges) == 1 else None

    @property
    def failed(self) -> int:
        """The number of calls that gave no usable output."""
        return len(self.failures)

    @cached_property
    def _too_few_sites(self) -> bool:
        return bool(sites_needed(self.parts or self.unlimited, self.joint, self.measure, self.full))

    @cached_property
    def disputes(self) -> list[Dispute]:
        if not self.parts:
            return []
        fits = [] if self._too_few_sites else self.parts
        found = [each for part in fits for each in about_sites(part, self.full.domain, self.designs_of)]
        if self.context.conditions is not None and self.context.question.failed == "suspect":
            integrator = Integrator(self.context.conditions, PLANNING)
            found += about_conditions(
                self.parts, self.crashes, self.joint, integrator, self._streams(Stream.NODES)
            )
        return found

    def disputed(self, points: Array) -> BoolArray:
        return np.any(
            [np.zeros(len(points), dtype=bool), *(each.covers(points) for each in self.disputes)], 0
        )

    def never_safe(self, points: Array) -> BoolArray:
        """Flags for the points that no guarantee may take in, however sure the fit is of them."""
        teeth = np.any([belief.within_a_tooth(points) for belief in self.joint.beliefs], axis=0)
        return self.disputed(points) | teeth | self._vouches_for_none

    @cached_property
    def _vouches_for_none(self) -> bool:
        return bool(self.parts) and (self._too_few_sites or any(map(rests_on_far_outputs, self.parts)))

    def z_score(self, points: Array) -> Array:
        """A point that is in dispute, or beyond the bounds, is as likely to be in the set as not."""
        domain = self.measure.domain
        z_scores = np.where(domain.beyond(points) | self.disputed(points), 0.0, self.joint.z_score(points))
        return np.where(domain.allows(points), z_scores, -np.inf)

    @cached_property
    def _disputed_masses(self) -> tuple[float, float]:
        """Within the estimated set, and outside it."""
        draws = self.integrals
        weights = draws.weights * self.disputed(draws.points)
        return float(weights @ draws.inside), float(weights @ ~draws.inside)

    @cached_property
    def integrals(self) -> Integrals:
        with working("Measuring the set"):
            moving, precision = self.context.question.moving, self.context.precision
            return Integrals(self.quick, self.measure, self._streams, moving, precision)

    def volume(self, level: float = 0.95) -> Volume:
        """The set's probability under the measure, with a credible interval from joint posterior draws."""
        estimate, low, high = self.integrals.volume(level := checked_level(level))
        if not self.parts and not self.crashes:
            return Volume(1.0, 1.0, 1.0)
        if self._too_few_sites:
            return Volume(estimate, 0.0, 1.0)
        for region in self.crashes:
            if region.unknown and self.context.conditions is None:
                mass, _, most = region.integrals.volume(level)
                high = min(1.0, estimate + mass + math.hypot(high - estimate, most - mass))
        within, without = self._disputed_masses
        low, high = max(low - within, 0.0), min(high + without, 1.0)
        # What the bounds cut off could lie on either side.
        cut = self.measure.cut_off
        return Volume(estimate, low * (1 - cut), high + cut * (1 - high))

    def expected_error(self) -> float:
        """The mass that `contains` is expected to misclassify."""
        return min(self.integrals.expected_error() + sum(self._disputed_masses) / 2, 0.5)

    @property
    def error(self) -> float:
        """What a tolerance is set against."""
        return self.expected_error()

    def own_findings(self) -> list[str]:
        """The answer in words, if it is not about one set."""
        return []

    @cached_property
    def _check(self) -> Check:
        with working("Checking the fit"):
            found = check(
                self.parts or self.unlimited, self.integrals, self.crashes, self.disputes, self.full
            )
        return replace(found, messages=[*self.context.question.faults(), *found.messages])

    def check(self) -> Check:
        """Whether the model fits well enough to trust the figures: `ok`, `messages` and `plot()`."""
        return self._check

    @working("Finding the crossings")
    def crossings(
        self, input: str | int | None = None, at: Any = None, level: float = 0.95
    ) -> list[sections.Crossing]:
        """Each `(estimate, low, high)` where the set begins or ends along an input, the others held `at`."""
        self._need_a_set()
        indices = sections.varying(self.measure.domain, [input], "crossings")
        anchor = sections.held_point(self.measure.domain, at, indices)
        found = sections.crossings(
            self.quick,
            self.measure,
            indices[0],
            anchor,
            checked_level(level),
            self._streams(Stream.CROSSINGS),
        )
        low, high = self.measure.domain.box[:, indices[0]].tolist()
        return [each._replace(low=low, high=high) for each in found] if self._too_few_sites else found

    @cached_property
    def _importance(self) -> Array:
        if self.has_model and self.context.conditions is not None:
            return sections.effects(self.on_all_inputs.beliefs, self.full, self._streams(Stream.IMPORTANCE))
        if self.has_model and not self.parts:
            return self.unlimited[0].belief.relevance.effects
        return sections.importance(self.integrals, self.measure, self._streams(Stream.IMPORTANCE))

    def importance(self) -> dict[str, float]:
        """Each input's share in deciding membership. They sum to 1, or are 0 for an empty or full set.

        With no limit, they are shares in how the cost varies; with inputs that nobody controls, in how
        the outputs with a limit do, and those inputs have theirs too.
        """
        return dict(zip(self.names, self._importance.tolist(), strict=True))


def checked_level(level: float) -> float:
    return number(level, "level", above=0, below=1)
