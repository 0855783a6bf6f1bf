"""No claim without the evidence for it."""

import itertools
import sys

import numpy as np
import pytest
from scipy import stats

import adabatch
from adabatch import Above, Below, Integer, Lowest, Random, Study
from adabatch.answers.power import _with_misses
from adabatch.outputs.intervals import censored_mean
from adabatch.simulators import Command
from tests import toys
from tests.answers.test_evidence import alone, confirmed

pytestmark = pytest.mark.filterwarnings("ignore:.*calls failed", "ignore:The output . failed")
UNIT = {"x": (0, 1), "z": (0, 1)}


def holds(volume, truth):
    return volume.low <= truth <= volume.high


def test_calls_that_time_out_count_against_a_setting(tmp_path):
    waits = np.random.default_rng(0).exponential(4, 400)
    study = alone(Below(3.5), np.where(waits < 9, waits, np.nan), journal=tmp_path / "j")
    assert not confirmed(study)
    assert 'failed="ignore"' in str(study.result())
    study.close()
    toys.command("revise", tmp_path / "j", "--failed", "ignore")
    assert confirmed(Study.load(tmp_path / "j"))


def test_the_stand_in_for_calls_that_were_cut_off_lies_past_an_exponential_tails_mean():
    waits = np.sort(np.random.default_rng(0).exponential(1, 100_000))
    assert censored_mean(waits[:90_000], np.ones(90_000, int), 10_000) == pytest.approx(
        np.log(10) + 1.6, rel=0.02
    )


def test_under_a_chance_limit_a_failed_call_is_a_miss_but_a_withdrawn_one_is_not():
    outputs = [*np.linspace(0, 1, 95), *[None] * 5]
    pick = (study := alone(Below(2, probability=0.95), outputs)).result().best()
    assert pick.estimates["y"][1] == pytest.approx(stats.beta.ppf(0.025, 95, 6))
    assert not pick.confirmed
    assert confirmed(alone(Below(2, probability=0.95), outputs, crashes="inside"))
    study = alone(Below(2, probability=0.95), np.linspace(0, 1, 100))
    study.correct(range(5), [None] * 5)
    assert confirmed(study)


def test_a_pick_allows_for_the_misses_that_failed_calls_will_be():
    chances = np.array([0.3, 0.8, 0.85, 0.99])

    def size(chance):
        return (chance - 0.8) / np.sqrt(chance * (1 - chance))

    assert _with_misses(size(chances), 0.8, 0.02) == pytest.approx(size(0.98 * chances))


@pytest.mark.parametrize("limit", [Below(1), Below(1, probability=0.9), {"wait": Below(1)}])
def test_numbers_that_never_vary_confirm_only_by_the_users_word(limit):
    outputs = {"wait": [0.7] * 1000} if isinstance(limit, dict) else [0.7] * 1000
    study = Study({"x": 1.0}, limit, 1000)
    study.tell(None, outputs, ids=study.ask().ids)
    assert not confirmed(study)
    assert "still in doubt" in str(study.result())
    assert "noise_variance=0" in str(study.result())
    study.revise(noise_variance=0)
    assert confirmed(study)


@pytest.mark.slow
def test_noise_that_cancels_in_a_formula_is_tested_once():
    def simulate(n, rng):
        return {"a": (luck := rng.integers(9)) + 10 / n, "b": luck}

    result = adabatch.estimate(simulate, {"n": (1, 20)}, {"a - b": Below(1)}, 200, minimize="n")
    assert "Not confirmed, though in 8 fresh calls" in str(result)


@pytest.mark.slow
def test_no_calls_are_wasted_on_a_simulator_with_a_fixed_seed():
    def simulate(n):
        return 10 / n + np.random.default_rng(1).uniform(-1, 0)

    result = adabatch.estimate(simulate, {"n": (1, 20)}, Below(1), 200, minimize="n")
    assert result.best().confirmed is False
    assert result.design.counts.max() < 10


@pytest.mark.parametrize(("text", "expected"), [("true", True), ("1", False), ('{{"ok": true}}', True)])
@pytest.mark.skipif(sys.platform == "win32", reason="the program is echo")
def test_a_program_says_that_its_outputs_are_booleans(text, expected, tmp_path):
    limit = {"ok": Above(0.7)} if "ok" in text else Above(0.7)
    result = adabatch.estimate(Command(["echo", text]), {"x": 1}, limit, 15, journal=tmp_path / "j")
    assert result.best().confirmed is confirmed(Study.load(tmp_path / "j")) is expected


@pytest.mark.parametrize(("cell", "expected"), [("TRUE", True), ("1", False)])
def test_a_file_says_that_its_outputs_are_booleans(cell, expected, tmp_path):
    flags = "--input x=1 --threshold 0.7 --budget 15"
    toys.command("init", journal := tmp_path / "j", *flags.split())
    toys.command("tell", journal, table="x,y\n" + f"1,{cell}\n" * 15)
    assert confirmed(Study.load(journal)) is expected


@pytest.mark.parametrize(("edge", "truth"), [(0, 0), (0.5, 0.25)])
@pytest.mark.slow
def test_a_mean_is_infinite_where_some_outputs_are(edge, truth):
    def simulate(x, z, rng):
        return np.inf if z >= edge and rng.random() < 0.2 else rng.normal(x, 0.1)

    result = adabatch.estimate(simulate, UNIT, Below(0.5), 600)
    assert holds(result.volume(), truth)
    assert result.volume().high < truth + 0.12
    assert "return NaN" in str(result)


@pytest.mark.slow
def test_an_option_that_is_sometimes_infinite_loses_but_a_flaky_one_does_not():
    def costs(x, rng, odd):
        return {"a": odd if rng.random() < 0.2 else rng.normal(0, 0.1), "b": rng.normal(0.3 + x[0], 0.1)}

    for odd, winner in ((np.inf, "b"), (np.nan, "a")):
        result = adabatch.estimate(
            lambda x, rng, odd=odd: costs(x, rng, odd), {"x": (0, 1)}, Lowest(["a", "b"]), 200
        )
        assert result.winner({"x": 0.5}) == [winner]


@pytest.mark.slow
def test_a_mean_over_conditions_is_infinite_where_a_few_of_them_are():
    def simulate(x, u, rng):
        return np.inf if u > x + 1 else rng.normal(x / 10, 0.05)

    result = adabatch.estimate(simulate, {"x": (0, 6), "u": Random((0, 4))}, Below(0.5), 300)
    assert result.contains({"x": [1.5, 4, 5.8]}).tolist() == [False, True, False]


@pytest.mark.slow
def test_options_that_tie_in_part_both_win_there():
    def costs(x, z, rng):
        luck = rng.normal()
        return {"a": luck, "b": luck + max(0, x - 0.5) * rng.normal(z - 0.3, 0.1)}

    result = adabatch.estimate(costs, UNIT, Lowest(["a", "b"]), 400)
    assert holds(result["a"].volume(), 0.85)
    assert holds(result["b"].volume(), 0.65)
    assert "a and b tie where x <= 0.5" in str(result)


@pytest.mark.slow
def test_counts_that_equal_the_limit_by_chance_are_no_plateau():
    assert not adabatch.estimate(lambda x, z, rng: rng.poisson(6 * x), UNIT, Below(3), 600).crashes


@pytest.mark.parametrize("measure", [[stats.norm()], lambda n, rng: rng.normal(size=(n, 1))])
@pytest.mark.slow
def test_what_the_bounds_cut_off_counts_in_the_interval(measure):
    result = adabatch.estimate(lambda x: 3 - x[0], {"x": (-3.2, 3.2)}, Below(0), 40, measure=measure)
    assert holds(result.volume(), stats.norm.sf(3))
    assert result.volume().high < 2 * stats.norm.sf(3)
    assert "The bounds cut off 0.001" in str(result)


@pytest.mark.parametrize(("limit", "truth"), [(Below(3.5), 0.425), (Below(8, probability=0.9), 0.422)])
@pytest.mark.slow
def test_a_map_allows_for_calls_that_time_out(limit, truth):
    def wait(x, z, rng):
        return y if (y := rng.exponential(8 * x + 0.1)) < 8 else np.nan

    assert holds(adabatch.estimate(wait, UNIT, limit, 1000).volume(), truth)
    assert not holds(adabatch.estimate(wait, UNIT, limit, 1000, failed="ignore").volume(), truth)


@pytest.mark.slow
def test_a_map_allows_for_a_drift():
    calls = itertools.count()
    volume = adabatch.estimate(
        lambda x, z, rng: rng.normal(x + next(calls) / 1500, 0.1), UNIT, Below(0.7), 600
    ).volume()
    assert holds(volume, 0.4)
    assert holds(volume, 0.5)


@pytest.mark.parametrize("noise", ["normal", "pass or fail"])
@pytest.mark.slow
def test_a_small_hole_in_a_large_log_is_not_in_the_set(noise):
    rng = np.random.default_rng(0)
    rows = rng.random((20_000, 2))
    mean = toys.bowl(rows) + 2 * (np.linalg.norm(rows - [0.3, 0.2], axis=1) < 0.02)
    outputs = rng.normal(mean, 0.1) if noise == "normal" else 2.0 * (rng.logistic(mean, 0.2) > 1)
    study = Study(toys.SQUARE, Below(1), 20_000)
    study.tell(rows, outputs)
    result, points = study.result(), [[0.3, 0.2], [0.3, 0.26], [0.5, 0.2]]
    assert result.probability(points) == pytest.approx([0, 1, 1], abs=0.05)
    assert (
        result.contains(points).tolist() == result.in_conservative_set(points).tolist() == [False, True, True]
    )


@pytest.mark.slow
def test_a_trade_off_does_not_go_past_what_the_calls_support():
    for seed in (0, 3):
        result = adabatch.estimate(
            lambda n, k, rng: rng.gamma(5, 4 / n),
            {"n": Integer(1, 30), "k": 1},
            Below(2),
            300,
            minimize="n",
            seed=seed,
        )
        curve = result.trade_off([3, 6, 9, 15])
        assert all(20 / pick.setting["n"] <= limit for limit, pick in curve)
        assert curve[-1][1].cost < result.best().cost / 2


@pytest.mark.slow
def test_the_bound_on_a_cost_that_is_an_output_is_no_higher_than_fresh_calls_allow():
    result = adabatch.estimate(
        lambda a, b, rng: rng.normal(1 + a + b, 0.3), {"a": (0, 1), "b": (0, 1)}, None, 300, minimize="y"
    )
    pick = result.best()
    assert 0.5 < pick.bound <= min(1, pick.estimates["y"][1])


def test_no_point_beyond_the_bounds_is_sure():
    result = toys.run(budget=100)
    with pytest.warns(UserWarning, match="only guesses"):
        assert result.probability([[3, 3], [-1, 0]]).tolist() == [0.5, 0.5]
