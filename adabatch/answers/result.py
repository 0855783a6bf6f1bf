"""What a study found."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from adabatch._checks import Array, BoolArray, number
from adabatch._device import like, to_numpy
from adabatch._progress import working
from adabatch._text import counted
from adabatch._warnings import default_errors, warn
from adabatch.answers import sections, summary
from adabatch.answers.check import Check, check
from adabatch.answers.crashes import CrashRegion
from adabatch.answers.fitted import Fitted
from adabatch.answers.integrals import Integrals, Volume
from adabatch.answers.pick import Pick, best, pick_at, standing
from adabatch.answers.ranges import ranges
from adabatch.answers.streams import Stream, Streams
from adabatch.answers.verdicts import Outcome, Verdict
from adabatch.models import SiteGP
from adabatch.question.cost import Cost, parse_cost
from adabatch.question.joint import Crash, Joint
from adabatch.question.limits import Goal
from adabatch.question.quantities import Quantity
from adabatch.question.regions import Level, Region
from adabatch.records.ledger import Snapshot
from adabatch.space.measure import Measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Context(NamedTuple):
    """What a result needs of its study besides the fits.

    Attributes:
        crashes: Gives the models of where the simulator always fails to give some quantities.
        crashes_unknown: Whether the user has left open on which side such a region lies.
        confirm: The most of the budget that goes to fresh calls, which gave the `verdicts`.
    """

    measure: Measure
    streams: Streams
    crashes: Callable[[list[Fitted]], tuple[Crash, ...]]
    crashes_unknown: bool
    goals: tuple[Goal, ...]
    cost: Cost | None
    confirm: float
    verdicts: list[Verdict]


@default_errors
class Result:
    """The estimated set, its uncertainty and the design.

    Points are `n x d` arrays in the user's units, or dicts or data frames by name. With several limits the
    set is where all hold, and `result[name]` is the result for one output.

    Attributes:
        design: The `sites`, `counts` and `means` of the usable outputs.
        names: Of the inputs.
        calls: Spent, failed ones too.
        rounds: Batches after the initial design.
        failures: The `id`, `point` and `cause` of each failed call.
        stopped_by: `"budget"`, `"tolerance"`, `"exhausted"`, or `None` if the study is not done.
    """

    def __init__(
        self, parts: list[Fitted], books: Snapshot, context: Context, stopped_by: str | None
    ) -> None:
        self.parts = [part for part in parts if part.goal.limited]
        self.unlimited = [part for part in parts if not part.goal.limited]
        self.books, self.measure, self.stopped_by = books, context.measure, stopped_by
        self.design, self.names = replace(books.design, domain=self.measure.domain), self.measure.domain.names
        self.calls, self.rounds, self.failures = books.calls, books.rounds, books.failures
        self.context, self._streams = context, context.streams
        self._picks: dict[float, Pick | None] = {}

    @cached_property
    def joint(self) -> Joint:
        self._need_a_set()
        return Joint(tuple(part.belief for part in self.parts), self.context.crashes(self.parts))

    @cached_property
    def quick(self) -> Joint:
        return replace(self.joint, beliefs=tuple(part.quick for part in self.parts))

    @cached_property
    def crashes(self) -> list[CrashRegion]:
        context = self.context
        return [
            CrashRegion(
                crash, context.measure, context.streams, context.crashes_unknown and crash.quantity is None
            )
            for crash in self.joint.crashes
        ]

    def __getitem__(self, output: str) -> "Result":
        """The result for one output and its limits alone."""
        if not (
            parts := [part for part in self.parts + self.unlimited if part.goal.quantity.output == output]
        ):
            names = dict.fromkeys(
                repr(part.goal.quantity.output) for part in self.parts if part.goal.quantity.output
            )
            raise KeyError(
                f"No output {output!r} has a limit. Those with one: {', '.join(names) or 'none by name'}."
            )
        return self.of(parts)

    def of(self, parts: list[Fitted]) -> "Result":
        """The result for some of the limits."""
        return Result(parts, parts[0].books, self.context._replace(cost=None, verdicts=[]), self.stopped_by)

    def modelled(self, output: str) -> Fitted:
        """The fit to an output's mean."""
        for part in self.parts + self.unlimited:
            if part.goal.quantity == Quantity(output):
                return part
        raise ValueError(f"The mean of {output!r} was not modelled. Use study.revise(minimize={output!r}).")

    def _need_a_set(self) -> None:
        if not self.parts:
            cause = (
                "This output has no limit"
                if self.unlimited
                else "Every input is fixed, so no model is fitted"
            )
            raise ValueError(f"{cause}, and there is no set to ask of. See result.best().")

    @property
    def regions(self) -> list[tuple[Quantity, Region]]:
        """In the outputs' units."""
        if self.measure.domain.freedom:
            return [(part.goal.quantity, part.region) for part in self.parts]
        return [(goal.quantity, goal.region) for goal in self.context.goals]

    @cached_property
    def ruled_out(self) -> Array:
        """The settings that fresh calls have spoken against."""
        against = (
            v for v in standing(self.context.verdicts) if v.outcome in (Outcome.DROPPED, Outcome.REFUTED)
        )
        return np.array([verdict.test.point for verdict in against]).reshape(-1, len(self.names))

    @property
    def sole_level(self) -> Level | None:
        """The one limit in the outputs' units, unless there are several."""
        edges = [edge for _, region in self.regions for edge in region.edges]
        return edges[0] if len(edges) == 1 else None

    def _only(self, what: str) -> Fitted:
        parts = self.parts or self.unlimited
        if len(parts) != 1:
            self._need_a_set()
            raise _several(what)
        return parts[0]

    @property
    def model(self) -> SiteGP:
        """The fitted BoTorch model."""
        return self._only("model").model

    @property
    def threshold(self) -> float:
        """The level; its last estimate, if it follows the function; a chance limit's probability."""
        if self.sole_level is None:
            raise _several("threshold")
        return self.sole_level.threshold

    @property
    def side(self) -> str:
        if self.sole_level is None:
            raise _several("side")
        return "above" if self.sole_level.sign > 0 else "below"

    @property
    def failed(self) -> int:
        """The number of calls that gave no usable output."""
        return len(self.failures)

    def _points(self, x: Any) -> Array:
        domain = self.measure.domain
        points = domain.points(x, "x", mind_choices=isinstance(x, list | tuple))
        for i, entry in enumerate(domain.inputs):
            if entry.warp.levels > 1 and (entry.snap(points[:, i]) != points[:, i]).any():
                raise ValueError(
                    f"x has a value of {domain.names[i]} that is none of its choices: {entry.in_words()}."
                )
        unit = domain.to_unit(points)
        beyond = ~domain.inside(points) & ((unit < -1e-6) | (unit > 1 + 1e-6) | (domain.width == 0))
        if outside := int(beyond.any(axis=1).sum()):
            warn(f"The model only guesses at {counted(outside, 'point')} outside the bounds.")
        return points

    @torch.no_grad()
    def predict(self, x: Any) -> tuple[Array, Array]:
        """The posterior mean and standard deviation of `f`, in the outputs' units."""
        belief = self._only("predict").belief
        model, found = belief.model, []
        for part in np.array_split(points := self._points(x), 1 + len(points) // 2**13):
            mean, own_sd, sd = belief.both_sds(part)
            found.append(
                torch.stack([model.output_moments(mean, own_sd)[0], model.output_moments(mean, sd)[1]])
            )
        mean, sd = to_numpy(torch.cat(found, 1))
        return mean, sd

    def contains(self, x: Any) -> BoolArray:
        """Whether each point is feasible, and more likely than not to meet each limit."""
        points = self._points(x)
        return self.joint.contains(points) & self.measure.domain.allows(points)

    def depth(self, points: Array) -> Array:
        return np.where(self.measure.domain.allows(points), self.joint.depth(points), -np.inf)

    def probability(self, x: Any) -> Array:
        """The posterior probability that each point is in the set."""
        return ndtr(self.depth(self._points(x)))

    def in_band(self, x: Any, level: float = 0.95) -> BoolArray:
        """Whether each point is in doubt: the threshold lies within its credible interval for `f`."""
        return np.abs(self.depth(self._points(x))) < ndtri(0.5 + _level(level) / 2)

    @torch.no_grad()
    def noise_variance(self, x: Any) -> Array:
        """The variance of one replicate at each point."""
        model = self._only("noise_variance").model
        return np.concatenate(
            [to_numpy(model.noise_variance(part)) for part in like(self._points(x), model.bounds).split(4096)]
        )

    @cached_property
    def integrals(self) -> Integrals:
        with working("Measuring the set"):
            return Integrals(self.quick, self.measure, self._streams, self.parts[0].goal.moving)

    def volume(self, level: float = 0.95) -> Volume:
        """The set's probability under the measure, with a credible interval from joint posterior draws."""
        estimate, low, high = self.integrals.volume(level := _level(level))
        for region in self.crashes:
            if region.unknown:
                mass, _, most = region.integrals.volume(level)
                high = min(1.0, estimate + mass + math.hypot(high - estimate, most - mass))
        return Volume(estimate, low, high)

    def expected_error(self) -> float:
        """The mass that `contains` is expected to misclassify."""
        return self.integrals.expected_error()

    def band_volume(self, level: float = 0.95) -> float:
        """The mass of the points that are `in_band`."""
        return self.integrals.band_volume(_level(level))

    def in_vorobev_set(self, x: Any) -> BoolArray:
        """Whether each point is among the likeliest ones that together have the expected volume."""
        return self.depth(self._points(x)) >= self.integrals.vorobev_depth()

    def in_conservative_set(self, x: Any, level: float = 0.95) -> BoolArray:
        """Whether each point is in a set that lies wholly inside the true one with probability `level`."""
        return self.depth(self._points(x)) > self.integrals.conservative_depth(_level(level))

    def best(self, minimize: Any = None, level: float = 0.95) -> Pick | None:
        """The cheapest setting that meets every limit; `None` if none is likely enough to.

        Args:
            minimize: A cost, as for `estimate`; by default the study's own. With another, the pick is the
                model's alone, and is not confirmed.
            level: The least probability of meeting the limits, and that of the pick's `bound`.
        """
        domain, context, level = self.measure.domain, self.context, _level(level)
        if not domain.freedom:
            return pick_at(self, domain.low, next(iter(standing(context.verdicts)), None), None, None, None)
        outputs = list(dict.fromkeys(part.goal.quantity.output for part in self.parts))
        cost = context.cost if minimize is None else parse_cost(minimize, domain, outputs)
        if cost is None:
            raise ValueError('best needs a cost, as in best(minimize="40 * servers + wall").')
        if context.cost is None or cost.describe() != context.cost.describe():
            return best(self, cost, level, [])
        if level not in self._picks:
            self._picks[level] = best(self, cost, level, context.verdicts)
        return self._picks[level]

    def ranges(self, level: float = 0.95, around: Any = None) -> dict[str, Any] | None:
        """The box of most mass that is feasible and wholly inside the set, with probability `level`.

        It has a `(low, high)` for each input, or a list of values for a choice; `None` if there is no box.

        Args:
            around: A setting that the box must hold.
        """
        held = None if around is None else self._points(getattr(around, "setting", around))
        if held is not None and len(held) != 1:
            raise ValueError(f"around has {len(held)} settings: give one.")
        return ranges(self.quick, self.measure, _level(level), held, self._streams(Stream.RANGES))

    def tail_mean(self) -> float:
        """The mean of `f` over the estimated set, under the measure; NaN if that is empty."""
        draws = self.integrals
        inside = draws.inside & self.joint.works(draws.points)
        if not inside.any():
            return float("nan")
        return float(np.average(self.predict(draws.points[inside])[0], weights=draws.weights[inside]))

    @cached_property
    def _check(self) -> Check:
        with working("Checking the fit"):
            return check(self.parts, self.integrals, self.crashes, self.measure.domain)

    def check(self) -> Check:
        """Whether the model fits well enough to trust the figures: `ok`, `messages` and `plot()`."""
        return self._check

    def crossings(
        self, input: str | int | None = None, at: Any = None, level: float = 0.95
    ) -> list[sections.Crossing]:
        """Each `(estimate, low, high)` where the set begins or ends along an input, the others held `at`."""
        self._need_a_set()
        indices = sections.varying(self.measure.domain, [input], "crossings")
        anchor = sections.held_point(self.measure.domain, at, indices)
        return sections.crossings(
            self.quick, self.measure, indices[0], anchor, _level(level), self._streams(Stream.CROSSINGS)
        )

    def contour(self, x: str | int | None = None, y: str | int | None = None, at: Any = None) -> list[Array]:
        """The set's edge over two inputs, the others held `at`: an `m x 2` array for each line."""
        indices = sections.varying(self.measure.domain, [x, y], "contour")
        return sections.contour(
            self.joint, self.measure, indices, sections.held_point(self.measure.domain, at, indices)
        )

    @cached_property
    def _importance(self) -> Array:
        return sections.importance(self.integrals, self.measure, self._streams(Stream.IMPORTANCE))

    def importance(self) -> dict[str, float]:
        """Each input's share in deciding membership. They sum to 1, or are 0 for an empty or full set."""
        return dict(zip(self.names, self._importance.tolist(), strict=True))

    def plot(
        self, inputs: Sequence[str | int] | None = None, at: Any = None, level: float = 0.95
    ) -> "Figure":
        """The set, its contour and credible band, and the design. More than two inputs give slices.

        Args:
            inputs: Names or indices of the inputs to show; by default the three that matter most.
            at: Where the other inputs are held; by default on the contour, where it has most mass.
            level: Of the band.
        """
        from adabatch import plots
        from adabatch.answers.picture import surface

        self._need_a_set()
        design = self.design
        means = design.means if self.sole_level else None
        return plots.contour(
            surface(self, inputs, at, level=_level(level)), design.sites, design.counts, means, level=level
        )

    def __repr__(self) -> str:
        return "\n".join(summary.lines(self))

    def _repr_html_(self) -> str:
        return summary.html(self)


def _level(level: float) -> float:
    return number(level, "level", above=0, below=1)


def _several(what: str) -> ValueError:
    return ValueError(
        f"There are several limits, and {what} is of one: use result[name], for an output with one."
    )
