"""What a study found."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from adabatch._checks import Array, BoolArray, real_array, whole
from adabatch._progress import working
from adabatch._text import counted
from adabatch._warnings import default_errors, warn
from adabatch.answers import sections, summary
from adabatch.answers.account import account
from adabatch.answers.analysis import Analysis, checked_level
from adabatch.answers.extent import extent
from adabatch.answers.fitted import Fitted
from adabatch.answers.pick import Pick, Picker, best, pick_at
from adabatch.answers.ranges import ranges
from adabatch.answers.runners_up import RunnerUp, runners_up
from adabatch.answers.streams import Stream
from adabatch.answers.trade_off import Curve, carried_over
from adabatch.answers.verdicts import standing
from adabatch.core.tensors import like, to_numpy
from adabatch.models import SiteGP
from adabatch.question.cost import Cost, is_same_cost, parse_cost
from adabatch.question.joint import Joint
from adabatch.question.limits import sole_limit
from adabatch.question.mixed_cost import InputsPart
from adabatch.question.unanswerable import chosen_laws
from adabatch.space.spacing import resample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from adabatch.plots.surface import Surface

_INTEGRATED = 512


@default_errors
class Result(Analysis):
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

    def __getitem__(self, output: str) -> "Result":
        """The result for one output and its limits alone."""
        if not (
            parts := [part for part in self.parts + self.unlimited if part.goal.estimand.output == output]
        ):
            names = dict.fromkeys(
                repr(part.goal.estimand.output) for part in self.parts if part.goal.estimand.output
            )
            raise KeyError(
                f"No output {output!r} has a limit. Those with one: {', '.join(names) or 'none by name'}."
            )
        return self.of(parts)

    def of(self, parts: list[Fitted]) -> "Result":
        """The result for some of the limits."""
        return Result(
            parts, parts[0].told, self.context._replace(cost=None, verdicts=[], moved=None), self.stopped_by
        )

    def _only(self, what: str) -> Fitted:
        parts = self.parts or self.unlimited
        if len(parts) != 1:
            self._need_a_set()
            if self.context.title or len({part.goal.estimand.output for part in parts}) == 1:
                raise ValueError(
                    f"This set has several limits, each with a model, and {what} is of one. Try probability."
                )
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
            raise (
                _several("threshold")
                if self.regions
                else ValueError("There is no limit, and so no threshold.")
            )
        return self.sole_level.threshold

    @property
    def side(self) -> str:
        if self.sole_level is None:
            raise _several("side") if self.regions else ValueError("There is no limit, and so no side.")
        return "above" if self.sole_level.sign > 0 else "below"

    def _points(self, x: Any, full: bool = False) -> Array:
        domain = (self.full if full else self.measure).domain
        if isinstance(x, list | tuple):
            domain.refuse_indices(x, "x")
        points = domain.points(x, "x")
        for i, entry in enumerate(domain.inputs):
            if entry.warp.levels > 1 and (entry.snap(points[:, i]) != points[:, i]).any():
                raise ValueError(
                    f"x has a value of {domain.names[i]} that is none of its choices: {entry.in_words()}."
                )
        if (rules := domain.polytope) and rules.equalities.any():
            off = np.abs(rules.excess(points)[:, rules.equalities]).max(axis=1) * ~domain.allows(points)
            if off.any():
                warn(
                    f"An equality in feasible fails at {counted(int((off > 0).sum()), 'point')}, by up to "
                    f"{off.max():.2g}. Such a point is never in the set: work out one share from the others."
                )
        if outside := int(domain.beyond(points).sum()):
            warn(f"The model only guesses at {counted(outside, 'point')} outside the bounds.")
        return points

    @working("Predicting")
    def predict(self, x: Any) -> tuple[Array, Array]:
        """The posterior mean and standard deviation of `f`, in the outputs' units."""
        mean, sd = self._only("predict").moments(self._points(x))
        return mean, sd

    def contains(self, x: Any) -> BoolArray:
        """Whether each point is feasible, and more likely than not to meet each limit."""
        points = self._points(x)
        return self.joint.contains(points) & self.measure.domain.allows(points)

    @working("Predicting")
    def probability(self, x: Any) -> Array:
        """The posterior probability that each point is in the set."""
        return ndtr(self.z_score(self._points(x)))

    def in_band(self, x: Any, level: float = 0.95) -> BoolArray:
        """Whether each point is in doubt: the threshold lies within its credible interval for `f`."""
        return np.abs(self.z_score(self._points(x))) < ndtri(0.5 + checked_level(level) / 2)

    @torch.no_grad()
    def noise_variance(self, x: Any) -> Array:
        """The variance of one replicate at each point."""
        model = self._only("noise_variance").model
        return np.concatenate(
            [
                to_numpy(model.noise_variance(part))
                for part in like(self._points(x, full=True), model.bounds).split(4096)
            ]
        )

    def band_volume(self, level: float = 0.95) -> float:
        """The mass of the points that are `in_band`."""
        return self.integrals.band_volume(checked_level(level))

    def in_vorobev_set(self, x: Any) -> BoolArray:
        """Whether each point is among the likeliest ones that together have the expected volume."""
        return self.z_score(self._points(x)) >= self.integrals.vorobev_z_score()

    @working("Finding what is safe")
    def in_conservative_set(self, x: Any, level: float = 0.95) -> BoolArray:
        """Whether each point is in a set that lies wholly inside the true one with probability `level`."""
        points, least = self._points(x), self.integrals.conservative_z_score(checked_level(level))
        return (self.z_score(points) > least) & ~self.never_safe(points)

    @working("Seeking the cheapest setting")
    def best(self, minimize: Any = None, level: float = 0.95) -> Pick | None:
        """The cheapest setting that meets every limit; `None` if none is likely enough to.

        Args:
            minimize: A cost, as for `estimate`; by default the study's own. With another, the pick is the
                model's alone, and is not confirmed.
            level: The least probability of meeting the limits, and that of the pick's `bound`.
        """
        domain, context, level = self.measure.domain, self.context, checked_level(level)
        if not domain.freedom:
            chance = float(ndtr(self.z_score(domain.low[None]))[0]) if self.parts else None
            return pick_at(self, domain.low, next(iter(standing(context.verdicts)), None), None, chance, None)
        cost = self._cost(minimize)
        if minimize is not None and not is_same_cost(cost, context.cost):
            if fault := next(chosen_laws(context.question.with_laws), None):
                raise ValueError(fault)
            return best(self, cost, level, [], aimed=False)
        if level not in self._picks:
            self._picks[level] = best(self, cost, level, context.verdicts, context.aimed)
        return self._picks[level]

    def _cost(self, minimize: Any) -> Cost:
        if isinstance(minimize, str) or callable(minimize):
            self.full.domain.refuse_random(
                InputsPart.of(minimize, self.names) if isinstance(minimize, str) else minimize, "minimize"
            )
        outputs = list(dict.fromkeys(part.goal.estimand.output for part in self.parts or self.unlimited))
        cost = self.context.cost if minimize is None else parse_cost(minimize, self.measure.domain, outputs)
        if cost is None:
            raise ValueError('best needs a cost, as in best(minimize="40 * servers + wall").')
        return cost

    @cached_property
    def _picks(self) -> dict[float, Pick | None]:
        return {}

    @property
    def own_pick(self) -> Pick | None:
        """That of a study with a cost, or with one setting."""
        return self.best() if self.context.cost or not self.measure.domain.freedom else None

    @working("Seeking cheaper settings")
    def runners_up(self, n: int = 5) -> list[RunnerUp]:
        """Up to `n` cheaper settings near the pick, the nearest in cost first, and why each is not the pick.

        There are none without a pick, or without a limit.
        """
        n, cost = whole(n, "n"), self.context.cost
        if cost is None:
            raise ValueError(
                "runners_up is for a study with a cost: give it minimize, or revise it to have one."
            )
        if not (self.parts and self.measure.domain.freedom) or (pick := self.best()) is None:
            return []
        return runners_up(self, cost, pick, n)

    def account(self, facts: Mapping[str, str] | None = None) -> list[dict[str, Any]]:
        """The sections of its report, as plain text. `facts` are further ones on how to repeat it."""
        runners = self.runners_up() if self.context.cost else []
        return account(self, self.own_pick, runners, facts or {})

    @working("Seeking safe ranges")
    def ranges(self, level: float = 0.95, around: Any = None) -> dict[str, Any] | None:
        """The box of most mass that is feasible and wholly inside the set, with probability `level`.

        It has a `(low, high)` for each input, or a list of values for a choice; `None` if there is no box.

        Args:
            around: A setting that the box must hold.
        """
        self._need_a_set()
        if self.measure.domain.shares.any():
            raise ValueError(
                "ranges gives a box, but feasible has an equality, so no share can move on its own. "
                "Use in_conservative_set for recipes that are safe."
            )
        held = None if around is None else self._points(getattr(around, "setting", around))
        if held is not None and len(held) != 1:
            raise ValueError(f"around has {len(held)} settings: give one.")
        return ranges(
            self.quick,
            self.never_safe,
            self.measure,
            checked_level(level),
            held,
            self._streams(Stream.RANGES),
        )

    @working("Bounding the set")
    def extent(self, level: float = 0.95) -> dict[str, Any] | None:
        """The smallest box that holds the whole set, with probability `level`, in the form of `ranges`.

        It is `None` if the set is empty as far as the calls show.
        """
        return extent(self.integrals, checked_level(level), self._streams(Stream.RANGES))

    @working("Moving the limit")
    def trade_off(
        self, values: Sequence[float], minimize: Any = None, output: str | None = None, level: float = 0.95
    ) -> Curve:
        """For each value of a limit, that value and its `best` pick. It makes no calls to confirm them.

        Args:
            minimize: A cost; by default the study's own.
            output: The one whose limit moves, if several have one.
        """
        self._need_a_set()
        outputs = list(dict.fromkeys(part.goal.estimand.output for part in self.parts))
        if self.context.moved is None or not outputs:
            raise ValueError("trade_off moves a limit of a whole study: ask its own result, with output=.")
        if (output is None and len(outputs) > 1) or output not in (None, *outputs):
            raise ValueError(f"Say whose limit moves: output must be one of {', '.join(map(repr, outputs))}.")
        if minimize is None and self.context.cost is None:
            raise ValueError('trade_off needs a cost, as in minimize="40 * servers + wall".')
        numbers, question, output = real_array(values, "values"), self.context.question, output or outputs[0]
        if numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
            raise ValueError(f"values is {values!r}: give a list of finite numbers.")
        limit, picks = sole_limit(question.threshold, question.side, output), {}
        for value in numbers.tolist():
            result = self if value == limit.value else cast(Result, self.context.moved(output, value))
            picks[value] = result.best(minimize, level)
        if self.measure.domain.freedom:
            picks = carried_over(picks, limit, Picker(self, self._cost(minimize)).costs)
        pairs = [(value, picks[value]) for value in numbers.tolist()]
        return Curve(pairs, output, limit, self.measure.domain, level)

    def winner(self, x: Any) -> np.ndarray:
        """In a study of `Lowest` or `Highest`, the name of the best option at each point."""
        raise ValueError("winner is for the whole result of a study of Lowest or Highest.")

    def regret(self) -> float:
        """In a study of `Lowest` or `Highest`, the loss to expect from following `winner`."""
        raise ValueError("regret is for the whole result of a study of Lowest or Highest.")

    def tail_mean(self) -> float:
        """The mean of `f` over the estimated set, under the measure; NaN if that is empty."""
        draws = self.integrals
        failing = Joint((), tuple(crash for crash in self.joint.crashes if not crash.is_plateau))
        inside = draws.inside & failing.works(draws.points)
        if not inside.any():
            return float("nan")
        points, weights = draws.points[inside], draws.weights[inside]
        if self.context.conditions is not None:  # Each prediction is then an integral.
            weights = resample(_INTEGRATED * weights / weights.sum(), 0.5) * 1.0
        return float(np.average(self.predict(points[weights > 0])[0], weights=weights[weights > 0]))

    def contour(self, x: str | int | None = None, y: str | int | None = None, at: Any = None) -> list[Array]:
        """The set's edge over two inputs, the others held `at`: an `m x 2` array for each line."""
        indices = sections.varying(self.measure.domain, [x, y], "contour")
        return sections.contour(
            self.joint, self.measure, indices, sections.held_point(self.measure.domain, at, indices)
        )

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

        drawn, design, means = self.drawn(inputs, at, checked_level(level)), self.design, None
        if not (drawn.limits or drawn.options or self.context.conditions or self.draws_a_sum):
            part = (self.parts or self.unlimited)[0]
            design = design if part.goal.source is None else part.told.design
            means = part.in_units(design.sites, part.goal.estimand.value(design.means, design.extremes))
        return plots.contour(drawn, self.designs_of(design.sites), design.counts, means, level=level)

    @working("Drawing")
    def drawn(
        self, inputs: Sequence[str | int] | None = None, at: Any = None, level: float = 0.95
    ) -> "Surface":
        """What `plot` shows."""
        from adabatch.answers.picture import drawn

        self._need_a_set()
        return drawn(self, self.own_pick, inputs, at, level=level)

    def __repr__(self) -> str:
        return "\n".join(summary.lines(self, self.own_pick))

    def _repr_html_(self) -> str:
        from adabatch.reporting import _html

        if self.unlimited and not self.has_model:
            return f"<p>{escape(repr(self))}</p>"
        picture = self.plot() if self.measure.domain.freedom else None
        return f"<style>{_html.ACCOUNT_CSS}</style>{_html.account(self.account(), picture)}"


def _several(what: str) -> ValueError:
    return ValueError(
        f"There are several limits, and {what} is of one: use result[name], for an output with one."
    )
