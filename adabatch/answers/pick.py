"""The cheapest setting that meets the limits."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from adabatch._checks import Array
from adabatch.answers.analysis import Analysis
from adabatch.answers.evidence import Estimate
from adabatch.answers.power import Power
from adabatch.answers.streams import Stream
from adabatch.answers.support import Support
from adabatch.answers.verdicts import Outcome, Verdict, standing
from adabatch.design import locate
from adabatch.question.cost import Cost, OutputCost
from adabatch.question.estimands.base import Estimand
from adabatch.question.optimum import Score, Search
from adabatch.space.spacing import resample

_EFFORT = 12
_RESOLUTION = 2e-4
_JOINT_POINTS = 1500
# In sds: the search for a bound goes this far into the doubt.
_FAR_HOPE = 2.7
# The true cheapest is taken to lie no farther below the cheapest draw than the draw of this rank lies above.
_RANK = 40
# A test whose chance of passing falls by a factor of e is as bad as so many sds of the cost or, if costs are
# positive, as this share of the cost. Set with `FIRST_SEED=0 python -m benchmarks.cheapest`.
_STAKE, _RELATIVE_STAKE = 2.0, 0.25
# A pick that no call was aimed at takes a risk this many times smaller. These were set on the
# seeds below 1,000 of `benchmarks/claims.py`.
_UNAIMED = 8
# So does the bound on a cost that is an output. Its least lies in a dip, which a smooth fit fills in.
_OUTPUT_COST, _LUCK_BY_INPUTS = 10, 0.3


@dataclass(frozen=True)
class Pick:
    """A setting, and what is known of it.

    Attributes:
        setting: The inputs by name, as the simulator gets them.
        cost: If that is an output, its mean in the fresh calls, or else the model's.
        probability: That it meets every limit, by the model.
        bound: The true cheapest setting costs no less than this, at the same level.
        confirmed: Whether fresh calls alone show that it meets the limits; `None` if none were made.
        estimates: From those calls, each output's `(mean, low, high)`.
    """

    setting: dict[str, Any]
    cost: float | None
    probability: float | None
    bound: float | None
    confirmed: bool | None
    estimates: dict[str, tuple[float, float, float]]
    point: Array = field(repr=False, compare=False)


class Picker:
    """Searches a result's posterior for settings that are cheap by one cost."""

    def __init__(self, result: Analysis, cost: Cost) -> None:
        self._result, self._cost, self._joint = result, cost, result.quick
        self._rng = result.context.streams(Stream.PICK)
        self._hints = result.sites
        self._output = result.modelled(cost.estimand, cost.text) if isinstance(cost, OutputCost) else None

    def costs(self, points: Array, luck: float = 0.0) -> Array:
        """One that is an output is taken to lie so many sds of `luck` below the model's figure."""
        if not isinstance(self._cost, OutputCost):
            return self._cost(points)
        assert self._output is not None
        belief, sign = self._output.belief, self._cost.sign
        mean, sd = belief.marginals(points) if luck else (belief.mean(points), 0.0)
        return self._cost.at(points, belief.output(mean - sign * luck * sd))

    def _effects(self) -> Array:
        return self._joint.effects_beside(self._output.belief if self._output else None)

    def _search(self, slack: Score, effort: int = _EFFORT, costs: Score | None = None) -> Array:
        """It passes over the settings that fresh calls have ruled out, and those in dispute."""

        def open_slack(points: Array) -> Array:
            closed = (locate(self._result.ruled_out, points) >= 0) | self._result.disputed(points)
            return np.where(~closed, slack(points), -1e9)

        search = Search(self._result.measure, costs or self.costs, open_slack, self._effects, self._rng)
        found = search.run(self._hints, effort)
        self._hints = np.concatenate([self._hints, found[:1]])
        return found

    def likely(self, level: float) -> Array | None:
        """The cheapest point that meets the limits with this probability."""
        point = self._search(lambda points: self._joint.z_score(points) - ndtri(level))[:1]
        return self._checked(point, ndtri(level))

    def _checked(self, point: Array, z_score: float) -> Array | None:
        """A search ends at its nearest point if none is likely enough."""
        sure = self._result.z_score(point)[0] >= z_score - 1e-9
        return point[0] if sure and locate(self._result.ruled_out, point)[0] < 0 else None

    def supported(self, level: float) -> Array | None:
        """`likely`, where no call was aimed at this question.

        The search then ends where the model has been luckiest, so it takes a smaller risk, and keeps to the
        settings that the calls themselves support.
        """
        z_score, result = ndtri(1 - (1 - level) / _UNAIMED), self._result
        supports = [Support(part, result, level) for part in result.parts]

        def slack(points: Array) -> Array:
            slacks = np.min(
                [np.full(len(points), np.inf), *(support(points) for support in supports)], axis=0
            )
            # Where the simulator fails or ties, the fit has no say.
            return np.minimum(
                np.where(self._joint.works(points), slacks, np.inf), self._joint.z_score(points) - z_score
            )

        point = self._search(slack)[:1]
        return self._checked(point, z_score) if slack(point)[0] >= 0 else None

    def testable(self, calls: int, risk: float, level: float) -> Array:
        """The point to test: the cheapest, once the chance that the test fails is counted as a cost.

        It meets the limits with the probability `level`, or comes nearest to that.
        """
        suspect = self._result.context.question.suspects_failures
        powers = [Power(part, calls, risk, self._rng, suspect) for part in self._result.parts]
        usual = self.costs(self._result.measure.draw(1024, self._rng))

        def price(points: Array) -> Array:
            passing = np.prod([np.ones(len(points)), *(chance(points) for chance in powers)], axis=0)
            costs, passing = self.costs(points), np.where(self._joint.works(points), passing.clip(1e-9, 1), 1)
            stake = np.minimum(_STAKE * usual.std(), _RELATIVE_STAKE * costs if usual.min() > 0 else np.inf)
            return costs - stake.clip(0) * np.log(passing)

        return self._search(lambda points: self._joint.z_score(points) - ndtri(level), costs=price)[0]

    def safest(self, ceiling: float, unit: float, near: Array) -> Array | None:
        """Of the points that cost no more than the `ceiling`, the likeliest to meet the limits.

        Args:
            unit: A difference in cost that matters.
            near: Of points that are about as likely, the one nearest to this is taken.
        """
        domain = self._result.measure.domain

        def risk(points: Array) -> Array:
            distances = np.linalg.norm(domain.to_unit(points) - domain.to_unit(near), axis=1)
            return distances - np.arcsinh(self._joint.z_score(points))

        def slack(points: Array) -> Array:
            return (ceiling - self.costs(points)) / unit

        hints = np.concatenate([self._hints, near[None]])
        search = Search(self._result.measure, risk, slack, self._effects, self._rng)
        point = search.run(hints, _EFFORT // 2)[:1]
        self._hints = np.concatenate([self._hints, point])
        return point[0] if slack(point)[0] >= 0 and self._result.measure.can_set(point)[0] else None

    def bound(self, level: float, known: Array) -> float:
        """A low quantile of the cheapest cost over joint draws. The `known` point counts as inside."""
        joint, rng, measure = self._joint, self._rng, self._result.measure
        # The cheapest of a draw lies where the model is least lucky, so the points reach far into the doubt.
        hopes = [self._hopeful(z_score, 0.0) for z_score in (ndtri(level), _FAR_HOPE)]
        if self._output is not None:
            hopes.append(self._hopeful(ndtri(level), _FAR_HOPE))
        points = measure.draw(8192, rng) if measure.listed is None else measure.listed[0]
        chances = ndtr(joint.z_score(points)) ** 0.5 * measure.can_set(points)
        if self._output is None:
            chances *= self.costs(points) < self.costs(known[None])
        drawn = points[resample(np.minimum(_JOINT_POINTS * chances / (chances.sum() + 1e-300), 1), 0.5) > 0]
        points = np.unique(np.concatenate([drawn, *hopes]), axis=0)
        points = np.concatenate([points, known[None]])
        inside, costs = joint.inside_draws(points, rng), self.costs(points)
        inside[:, -1] = True
        if isinstance(self._cost, OutputCost) and self._output is not None:
            costs = self._cost.at(points, self._output.belief.output(self._output.quick.draws(points, rng)))
        risk = (1 - level) / (1 if self._output is None else _OUTPUT_COST)
        joint_bound = np.quantile(np.where(inside, costs, np.inf).min(axis=1), risk, method="lower")
        least = min(joint_bound, *self.costs(np.stack([hopes[0][0], known])))
        if self._output is not None:
            # Each draw has its least at a place of its own. The more inputs, the more of those the points
            # miss.
            luck = ndtri(level) + _LUCK_BY_INPUTS * measure.domain.freedom**0.5
            least = min(least, float(self.costs(hopes[-1][:1], luck)[0]))
        if measure.settings is not None:
            return float(least - np.ptp(self.costs(hopes[0][:_RANK])))
        return float(least - self._rounding(hopes[0][0]))

    def _hopeful(self, z_score: float, luck: float) -> Array:
        """The cheapest points, if the limits may be missed by so many sds and the cost has such `luck`."""
        slack, costs = (lambda points: self._joint.z_score(points) + z_score), partial(self.costs, luck=luck)
        return self._search(slack, _EFFORT // 2, costs)

    def _rounding(self, point: Array) -> float:
        """What the search could miss there, as it keeps to settings of a few digits.

        The steps need not be feasible: at a corner of the rules hardly any is.
        """
        domain = self._result.measure.domain
        steps = _RESOLUTION * np.concatenate([np.eye(domain.dimension), -np.eye(domain.dimension)])
        near = domain.from_unit((domain.to_unit(point[None]) + steps).clip(0, 1))
        near = np.where([entry.size == np.inf for entry in domain.inputs], near, point)
        return float(np.nansum((self.costs(point[None]) - self.costs(near)).clip(0)))


def best(result: Analysis, cost: Cost, level: float, verdicts: list[Verdict], aimed: bool) -> Pick | None:
    """The cheapest confirmed setting; or one still under test; or else the model's own.

    Args:
        verdicts: Those that count for this cost.
        aimed: Whether the calls were aimed at this cost and these limits.
    """
    picker, chosen = Picker(result, cost), None
    verdicts = [v for v in verdicts if result.measure.domain.allows(np.array([v.test.point]))[0]]
    tried = {outcome: [v for v in standing(verdicts) if v.outcome is outcome] for outcome in Outcome}
    hopeful = [
        v for v in tried[Outcome.UNSETTLED] + tried[Outcome.OPEN] if _z_score(result, v) >= ndtri(level)
    ]
    confirmed = [v for v in tried[Outcome.PASSED] if level <= 0.95 or _z_score(result, v) >= ndtri(level)]
    if candidates := confirmed or hopeful or tried[Outcome.MEASURED]:
        # To choose by a noisy cost's own fresh calls would be to choose the luckiest.
        costs = picker.costs(np.array([verdict.test.point for verdict in candidates]))
        chosen = candidates[-1 if candidates[-1].test.whole else int(costs.argmin())]
        point: Array | None = np.array(chosen.test.point)
    else:
        point = picker.likely(level) if aimed else picker.supported(level)
    if point is None:
        return None
    price = least = float(picker.costs(point[None])[0])
    # The model's cost is its luckiest just here.
    if isinstance(cost, OutputCost) and chosen and chosen.cost and np.isfinite(chosen.cost.mean):
        measured = cost.at(point[None], np.array(chosen.cost[:3]))
        price = float(measured[0])
        # The true cheapest costs no more than the pick, whatever the model says.
        least = float(measured[np.isfinite(measured)].min())
    probability = float(ndtr(result.z_score(point[None]))[0])
    return pick_at(result, point, chosen, price, probability, min(picker.bound(level, point), least))


def _z_score(result: Analysis, verdict: Verdict) -> float:
    return float(result.z_score(np.array([verdict.test.point]))[0])


def setting_at(result: Analysis, point: Array) -> dict[str, Any]:
    return {name: column.tolist()[0] for name, column in result.measure.domain.columns(point[None]).items()}


def pick_at(result: Analysis, point: Array, verdict: Verdict | None, *figures: float | None) -> Pick:
    setting = setting_at(result, point)
    cost, probability, bound = figures
    if verdict is None:
        return Pick(setting, cost, probability, bound, None, {}, point)
    # A chance limit's estimate goes by its output's name, unless that output has other limits.
    found = estimates_of(result, verdict)
    outputs = [estimand.output for estimand in found]
    estimates = {
        each.output or "y" if each.plain or outputs.count(each.output) == 1 else each.name: estimate[:3]
        for each, estimate in found.items()
    }
    confirmed = verdict.confirms if verdict.estimates else None
    return Pick(setting, cost, probability, bound, confirmed, estimates, point)


def estimates_of(result: Analysis, verdict: Verdict) -> dict[Estimand, Estimate]:
    """Of what has a limit, and then of a cost that is an output."""
    question = result.context.question
    found = {
        goal.estimand.tested: estimate
        for goal, estimate in zip(question.goals, verdict.estimates, strict=True)
    }
    if isinstance(question.cost, OutputCost) and verdict.cost:
        found.setdefault(question.cost.estimand, verdict.cost)
    return found
