"""The seam between what is fitted and what is asked, tried with estimands that the package does not have."""

from dataclasses import dataclass

import numpy as np
import pytest

import adabatch
from adabatch import Below, Study
from adabatch.question.estimands.base import Estimand
from adabatch.question.limits import Goal, Limit
from adabatch.question.regions import Level


@dataclass(frozen=True)
class Typical(Estimand):
    def column(self, outputs):
        return np.log(outputs[self.output])

    def from_column(self, mean):
        return np.exp(mean)

    def to_column(self, value):
        return np.log(value)


class TypicalBelow(Limit):
    sign = -1

    def goal(self, output):
        return Goal(Typical(output), Level(self.value, self.sign))


@dataclass(frozen=True)
class Lead(Estimand):
    outputs = ("new", "old")

    def column(self, outputs):
        return outputs["new"] - outputs["old"]


class LeadAbove(Limit):
    sign = 1

    def goal(self, output):
        return Goal(Lead(output), Level(self.value, self.sign))


BOUNDS, SPEEDS = {"speed": (1, 10)}, np.array([2.0, 4, 7])


def delay(speed, rng):
    return {"delay": rng.lognormal(np.log(8 / speed), 0.8), "fuel": rng.lognormal(np.log(speed), 0.1)}


def logged(speed, rng):
    return {name: np.log(value) for name, value in delay(speed, rng).items()}


@pytest.mark.slow
def test_an_estimand_gives_what_its_column_would_in_its_own_units():
    ours = adabatch.estimate(delay, BOUNDS, {"delay": TypicalBelow(2)}, 400)
    plain = adabatch.estimate(logged, BOUNDS, {"delay": Below(np.log(2))}, 400)
    assert ours.volume() == plain.volume()
    assert ours.threshold == 2
    assert ours.crossings()[0].low < 4 < ours.crossings()[0].high
    mean, sd = plain.predict(SPEEDS)
    log_normal = np.exp(mean + sd**2 / 2) * [np.ones(3), np.sqrt(np.expm1(sd**2))]
    np.testing.assert_allclose(ours.predict(SPEEDS), log_normal)
    assert "{Typical(delay) <= 2}" in str(ours)
    assert ours.plot().axes[0].get_ylabel() == "Typical(delay)"


@pytest.mark.parametrize("cost", ["speed", Typical("fuel")])
@pytest.mark.slow
def test_it_is_confirmed_and_resumed_beside_any_cost(cost, tmp_path):
    limits = {"delay": [TypicalBelow(2), Below(50)]}
    pick = adabatch.estimate(delay, BOUNDS, limits, 600, minimize=cost, journal=tmp_path / "j").best()
    speed, (mean, low, high) = pick.setting["speed"], pick.estimates["Typical(delay)"]
    assert pick.confirmed
    assert 4 < speed < 6.5
    assert pick.cost == pytest.approx(speed, rel=0.05)
    assert low < mean < high <= 2
    assert Study.load(tmp_path / "j").result().best() == pick


def test_a_column_may_read_several_outputs():
    def simulate(x, rng):
        shared = rng.normal(0, 10)
        return {"new": shared + rng.normal(x, 0.05), "old": shared + 0.3}

    result = adabatch.estimate(simulate, {"x": (0, 1)}, {"new": LeadAbove(0)}, 200)
    assert result.crossings()[0].estimate == pytest.approx(0.3, abs=0.02)


def test_what_an_estimand_cannot_take_is_refused():
    with pytest.raises(ValueError, match="can never be -1"):
        Study(BOUNDS, TypicalBelow(-1), 100)
    study = Study(BOUNDS, TypicalBelow(2), 100)
    with pytest.raises(ValueError, match=r"A limit on Typical\(f\) needs each output"):
        study.tell_summaries([[2.0]], [3.0], [10], [1.0])
    study.revise(threshold=3)
    assert study.loop.settings.threshold == [TypicalBelow(3)]


@dataclass(frozen=True)
class RootMeanSquare(Estimand):
    def column(self, outputs):
        return outputs[self.output] ** 2

    def from_column(self, mean):
        return np.sqrt(mean)

    def to_column(self, value):
        return value**2


def below(kind, value, **options):
    class Own(Limit):
        sign = -1

        def goal(self, output):
            return Goal(kind(output), Level(self.value, self.sign))

    return Own(value, **options)


@pytest.mark.slow
def test_a_belief_that_reaches_past_the_columns_range_gives_no_nan():
    def simulate(x, rng):
        return {"miss": rng.normal(x - 7, 1)}

    limits, cost = {"miss": below(RootMeanSquare, 2)}, RootMeanSquare("miss")
    result = adabatch.estimate(simulate, {"x": (0, 10)}, limits, 400, minimize=cost, model="gp")
    assert np.isfinite(result.predict(np.linspace(0, 10, 50))).all()
    assert 0 <= result.best().bound <= 1


@pytest.mark.parametrize(
    ("methods", "limit", "message"),
    [
        ({"from_column": lambda _, m: 1 / m, "to_column": lambda _, v: 1 / v}, {}, "negate the column"),
        ({"to_column": Estimand.to_column}, {}, "does not undo"),
        ({"column": lambda _, outputs: outputs["other"]}, {}, "list it in outputs"),
        ({"column": lambda _, outputs: outputs[""].mean()}, {}, "a value for each call"),
        ({}, {"probability": 0.9}, "takes no probability"),
        ({}, {"value": -3}, "can never be -3"),
    ],
)
def test_a_mistake_in_an_estimand_is_named_before_any_call(methods, limit, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Study(BOUNDS, below(type("Mine", (RootMeanSquare,), methods), **{"value": 3} | limit), 100)
