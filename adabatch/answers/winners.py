"""Which option wins where."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from scipy.special import ndtr, ndtri

from adabatch._checks import Array, IntArray
from adabatch._progress import working
from adabatch._text import counted
from adabatch._warnings import default_errors
from adabatch.answers import summary
from adabatch.answers.check import Check, check
from adabatch.answers.fitted import Fitted
from adabatch.answers.result import Result
from adabatch.answers.streams import Stream
from adabatch.question.joint import SURE, Joint, bearing_on
from adabatch.question.options import Options
from adabatch.question.regions import Level
from adabatch.space.measure import sobol

if TYPE_CHECKING:
    from adabatch.plots.surface import Surface

_POINTS, _DRAWS = 2**14, 64
# A rival counts where the leader beats it by less than so many sds.
_CLOSE = 4.0
# Shares are printed to 0.1%.
_PRECISION = 5e-4


@default_errors
class Winners(Result):
    """The result of a study of `Lowest` or `Highest`. `result[name]` is the set where that option wins."""

    @property
    def options(self) -> Options:
        assert self.context.question.options is not None
        return self.context.question.options

    @property
    def has_model(self) -> bool:
        return False

    def _need_a_set(self) -> NoReturn:
        raise ValueError(
            "Each option has a set of its own: ask that of result[name], as in "
            f"result[{self.options.names[0]!r}]. Of the whole, ask winner or regret."
        )

    def _only(self, what: str) -> Fitted:
        self._need_a_set()

    @property
    def sole_level(self) -> Level | None:
        return None

    @property
    def threshold(self) -> float:
        self._need_a_set()

    @property
    def side(self) -> str:
        self._need_a_set()

    def best(self, minimize: Any = None, level: float = 0.95) -> NoReturn:
        self._need_a_set()

    def trade_off(self, *_: Any, **__: Any) -> NoReturn:
        self._need_a_set()

    @cached_property
    def _sets(self) -> list[Result]:
        options, found = self.options, []
        for index, name in enumerate(options.names):
            pairs = zip(self.parts, options.pairs, strict=True)
            parts = [part if pair[0] == index else part.reversed() for part, pair in pairs if index in pair]
            context = self.context._replace(title=f"{name} is {options.word}", moved=None)
            found.append(Result(parts, self.told, context, self.stopped_by))
        return found

    @cached_property
    def _rough_sets(self) -> list[Result]:
        """The same, measured only as finely as their shares are printed."""
        return [
            Result(own.parts, self.told, own.context._replace(precision=_PRECISION), self.stopped_by)
            for own in self._sets
        ]

    def __getitem__(self, output: str) -> Result:
        if output not in self.options.names:
            raise KeyError(f"There is no option {output!r}: choose from {', '.join(self.options.names)}.")
        return self._sets[self.options.names.index(output)]

    def _least_beaten(self, points: Array) -> IntArray:
        return np.argmax([own.joint.margin(points) for own in self._rough_sets], axis=0)

    @cached_property
    def _commonest_first(self) -> list[int]:
        leaders = self._least_beaten(self.measure.draw(64, self._streams(Stream.POINTS)))
        return np.argsort(-np.bincount(leaders, minlength=len(self._sets)), kind="stable").tolist()

    def _leaders(self, points: Array) -> IntArray:
        """The option that beats all others. The pairs are fitted apart, so here and there none does."""
        leaders, left = np.zeros(len(points), dtype=np.int64), np.arange(len(points))
        for index in self._commonest_first:
            won = self._rough_sets[index].joint.margin(points[left]) > 0
            leaders[left[won]] = index
            if not len(left := left[~won]):
                return leaders
        leaders[left] = self._least_beaten(points[left])
        return leaders

    def winner(self, x: Any) -> np.ndarray:
        """At each point, the name of the option whose mean is likeliest to be best."""
        return np.array(self.options.names, dtype=object)[self._leaders(self._points(x))]

    @cached_property
    @working("Comparing the options")
    def _losses(self) -> tuple[float, float]:
        """The expected regret, and the mass at which the winner is expected to be another."""
        rng, measure, regret, wrong = self._streams(Stream.POINTS), self.measure, 0.0, 0.0
        points, weights = measure.listed or (measure.draw(_POINTS, rng), np.full(_POINTS, 1 / _POINTS))
        leaders = self._leaders(points)
        for index, own in enumerate(self._rough_sets):
            if not len(led := np.flatnonzero(leaders == index)):
                continue
            z_score = own.quick.z_score_and_inside(points[led], SURE)[0]
            wrong += weights[led] @ ndtr(-z_score)
            if not len(close := led[z_score < _CLOSE]):
                continue
            # The leader's own error is in each of its differences, which makes them half correlated.
            normal = ndtri(sobol(_DRAWS, len(own.parts) + 1, rng))
            losses = np.zeros((_DRAWS, len(close)))
            for place, (part, scores) in enumerate(
                zip(own.parts, (normal[:, 1:] + normal[:, :1]).T / 2**0.5, strict=True)
            ):
                runs = Joint((), bearing_on(own.joint.crashes, place)).works(points[close])
                (mean, sd), sign = part.quick.marginals(points[close]), part.region.edges[0].sign
                losses = np.maximum(
                    losses, -sign * runs * part.quick.output(mean + sign * sd * scores[:, None])
                )
            regret += weights[close] @ losses.mean(axis=0)
        return float(regret), float(wrong)

    def regret(self) -> float:
        """The loss to expect from following `winner`, in the outputs' units, on average over the measure."""
        return self._losses[0]

    @property
    def error(self) -> float:
        return self._losses[1]

    @cached_property
    @working("Checking the fit")
    def _check(self) -> Check:
        """Of the pairs that are the two best somewhere."""
        points = self.measure.draw(2048, self._streams(Stream.POINTS))
        leaders, contests = self._leaders(points), set()
        for index, own in enumerate(self._rough_sets):
            rivals = [other for other in range(len(self._sets)) if other != index]
            if (led := leaders == index).any():
                closest = np.unique(own.quick.z_scores(points[led])[: len(rivals)].argmin(axis=0))
                contests |= {frozenset((index, rivals[place])) for place in closest}
        pairs = zip(self.parts, self.options.pairs, strict=True)
        own = self._rough_sets[np.bincount(leaders).argmax()]
        parts = [part for part, pair in pairs if frozenset(pair) in contests]
        disputes = [each for option in self._rough_sets for each in option.disputes]
        found = check(parts, own.integrals, own.crashes, disputes, self.full)
        return replace(found, messages=[*found.messages, *self._odd_outputs()])

    def _odd_outputs(self) -> Iterator[str]:
        names, lacking = self.options.names, np.zeros(len(self._sets), dtype=int)
        for part, pair in zip(self.parts, self.options.pairs, strict=True):
            lost = self.options.sign * part.told.crashed.values[~part.told.crashed.infinite]
            lacking[list(pair)] = np.maximum(lacking[list(pair)], [np.sum(lost < 0), np.sum(lost > 0)])
            if not (part.told.design.means.any() or part.told.design.sum_squares.any()):
                yield f"{names[pair[0]]} and {names[pair[1]]} are equal in every call: leave one out."
        for name, count in zip(names, lacking.tolist(), strict=True):
            if count:
                yield (
                    f"{name} has no finite value in {count:,} of {counted(self.calls, 'call')}. It loses "
                    "where it never has one. Elsewhere those calls are left out, so it may be worse than it "
                    "looks."
                )

    def _ties_and_infinities(self) -> Iterator[str]:
        names = self.options.names
        for region in self.crashes:
            if region.crash.is_plateau and region.crash.estimand is not None:
                first, second = (names[index] for index in self.options.pairs[region.crash.estimand])
                yield f"{first} and {second} tie {region.place}. Those {region.mass:.1%} count for both."
        if any(part.failures.sometimes_infinite for part in self.parts):
            yield (
                "Where an option is infinite now and then, so is its mean. If such calls are only failures, "
                'return NaN for them, or say failed="ignore".'
            )

    @working("Comparing the options")
    def own_findings(self) -> list[str]:
        shares = {name: own.volume() for name, own in zip(self.options.names, self._rough_sets, strict=True)}
        lines = [
            f"{name} is {self.options.word} in {share.estimate:.1%} "
            f"(95% interval {share.low:.1%} to {share.high:.1%})."
            for name, share in sorted(shares.items(), key=lambda pair: -pair[1].estimate)
        ]
        return [
            *lines,
            *self._ties_and_infinities(),
            summary.meaning(self).replace("The volume", "Each figure").replace("the set", "an option"),
            f"The winner is expected to be wrong in {self.error:.1%}, "
            f"which costs {self.regret():.2g} on average.",
            summary.spent(self),
        ]

    @working("Drawing")
    def drawn(
        self, inputs: Sequence[str | int] | None = None, at: Any = None, level: float = 0.95
    ) -> "Surface":
        """On the grids of the set that is nearest to half of all."""
        from adabatch.answers.picture import surface

        first = min(self._rough_sets, key=lambda own: abs(own.volume().estimate - 0.5))

        def layers(points: Array) -> dict[str, Array]:
            leaders, z_scores = (
                self._leaders(points),
                np.array([own.quick.z_score(points) for own in self._sets]),
            )
            margins = np.sort([own.joint.margin(points) for own in self._sets], axis=0)
            return {
                "binding": leaders * 1.0,
                "depth": z_scores.max(axis=0),
                "mean": margins[-1],
                "sd": 0 * margins[-1],
            }

        found = surface(first, None, inputs, at, level=level, layers=layers)
        return replace(
            found, options=self.options.names, threshold=0.0, title=self.options.word, limits=(), crossings=()
        )
