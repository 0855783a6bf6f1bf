"""That "confirmed" is true on every path."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import adabatch
from adabatch import Above, Below, Integer, Study
from adabatch.answers.verdicts import LOOKS, risk_of
from adabatch.outputs import intervals
from adabatch.outputs.intervals import Sample, mean_bounds
from benchmarks.cheapest import LAWS, wrong_side


def alone(limit, outputs, **keywords):
    study = Study({"x": 1.0}, limit, len(outputs), **keywords)
    study.tell(None, outputs, ids=study.ask().ids)
    return study


def confirmed(study):
    return study.result().best().confirmed


def summary(mean, count, sd, limit):
    return Sample(np.array([mean]), np.array([count]), np.array([(count - 1) * sd**2]), (limit,))


def test_the_risks_of_all_looks_of_all_tests_sum_to_five_percent():
    total = sum(risk_of(i) + (len(LOOKS) - 1) * risk_of(i, last_look=False) for i in range(10_000))
    assert 0.04999 < total <= 0.05


@given(st.integers(1, 300), st.floats(0, 1), st.floats(0.001, 0.05), st.sampled_from([1.0, 100.0]))
def test_outputs_of_two_values_get_clopper_and_pearsons_bounds(n, share, risk, size):
    hits = round(n * share)
    sample = Sample(size * (np.arange(n) < hits), np.ones(n, dtype=int), np.zeros(n), two_values=(0, size))
    exact = stats.binomtest(hits, n).proportion_ci(1 - 2 * risk)
    assert mean_bounds(sample, risk)[:2] == pytest.approx((size * exact.low, size * exact.high), abs=1e-7)


@pytest.mark.parametrize("law", [stats.norm(), stats.lognorm(2), stats.poisson(2)])
@pytest.mark.parametrize("risk", [0.3, 0.045, 0.002])
def test_the_bound_is_the_quantile_of_a_bayesian_bootstrap(law, risk):
    rng = np.random.default_rng(0)
    values, counts = np.unique(law.rvs(30, random_state=rng) * 1.0, return_counts=True)
    more = 2 * values[-1]
    means = rng.dirichlet(np.append(counts, 1), 100_000) @ np.append(values, more)
    assert np.mean(means > intervals._upper(values, counts, more, risk)) == pytest.approx(risk, rel=0.2)


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3), st.integers(3, 60))
def test_the_bounds_follow_the_outputs_units(offset, scale, n):
    outputs = np.random.default_rng(n).lognormal(size=n)
    low, high, _ = mean_bounds(Sample.of(outputs), 0.04)
    moved = mean_bounds(Sample.of(offset - scale * outputs), 0.04)
    assert (offset - moved.high, offset - moved.low) == pytest.approx(
        (scale * low, scale * high), rel=1e-3, abs=1e-7
    )


@pytest.mark.parametrize("name", [name for name in LAWS if "look" not in name and name != "98% zeros"])
@pytest.mark.slow
def test_a_setting_that_misses_by_a_hair_is_seldom_confirmed(name):
    runs = [list(wrong_side((name, 60), seed).values()) for seed in range(100)]
    assert np.sum(runs, axis=0).max() <= stats.binom.ppf(0.99, 100, 0.05)


@pytest.mark.parametrize(("limit", "expected"), [(0.99, False), (0.9, True)])
@pytest.mark.parametrize("outputs", [[True] * 60, np.ones(60, dtype=bool)])
def test_equal_booleans_get_the_binomial_bound(outputs, limit, expected):
    pick = alone(Above(limit), outputs).result().best()
    assert pick.confirmed is expected
    # A confirmed pick has a 90% interval, and one in doubt a 95% one.
    assert pick.estimates["y"][1] == pytest.approx((0.05 if expected else 0.025) ** (1 / 60))


@pytest.mark.parametrize("limit", [0.001, 0.1, 2, 500])
def test_amounts_that_are_all_zero_allow_for_a_rare_other_whatever_their_unit(limit):
    few, many = (alone(Below(limit), [0] * calls) for calls in (60, 400))
    assert (confirmed(few), confirmed(many)) == (False, True)
    assert "Return booleans" in str(few.result())
    assert f"and {100 * limit:.4g}, as all were equal" in str(many.result())
    assert confirmed(alone(Below(limit, probability=0.9), [0] * 60))


def test_a_pass_or_fail_summary_is_recognised_within_rounding():
    raw = mean_bounds(Sample.of(1.0 * (np.arange(60) % 20 > 0)), 0.04)
    for sd in (0.2198, 0.22, 0.2, 0.218):
        assert mean_bounds(summary(0.95, 60, sd, 0.9), 0.04) == raw


def test_other_summaries_leave_room_for_skew_and_say_so():
    study = Study({"x": 1.0}, Below(5), 50)
    study.tell_summaries([[1.0]], [4.0], [50], [1.0])
    mean, low, high = study.result().best().estimates["y"]
    assert mean == 4
    assert high - mean == pytest.approx(mean - low)
    assert high - mean > 2 * stats.t.isf(risk_of(0), 49) / 50**0.5
    assert "Confirmed by 50 fresh calls" in str(study.result())
    assert "skew" in str(study.result())


def test_each_look_at_rows_that_were_not_asked_for_spends_risk(tmp_path):
    noise = np.random.default_rng(0).normal(size=40)
    first, second = noise - noise.mean() + 0.2, noise - noise.mean() - 0.7
    with Study({"x": 1.0}, Below(0), 40, journal=tmp_path / "j") as study:
        study.tell(np.ones((40, 1)), first)
        study.revise(budget=80)
        study.tell(np.ones((40, 1)), second)
    assert confirmed(alone(Below(0), np.append(first, second)))
    assert not confirmed(study)
    assert Study.load(tmp_path / "j").result().best() == study.result().best()


def test_no_verdict_rests_on_the_first_calls_to_end():
    study, waits = Study({"x": 1.0}, Below(5), 200), np.random.default_rng(0).gamma(5, 6 / 5, 200)
    ids, order = study.ask().ids, np.argsort(waits)
    study.tell(None, waits[order[:120]], ids=ids[order[:120]])
    study.revise(budget=120)
    assert confirmed(study) is None
    study.tell(None, waits[order[120:]], ids=ids[order[120:]])
    assert "are missed" in str(study.result())


def test_nor_does_one_on_a_pick():
    study, rng = Study({"n": (1, 10)}, Below(5), 200, minimize="n", model="gp"), np.random.default_rng(0)
    while (batch := study.ask()).ids[0] < 120:
        study.tell(None, rng.normal(20 / batch.rows[:, 0], 0.5), ids=batch.ids)
    study.tell(None, rng.normal(1, 0.01, len(batch) - 1), ids=batch.ids[1:])
    study.revise(budget=study.calls)
    assert confirmed(study) is None


@pytest.mark.parametrize(
    ("limit", "outputs", "keywords", "expected"),
    [
        (Below(5), [np.nan] * 40, {"crashes": "inside"}, True),
        (Below(5), [np.nan] * 40, {}, False),
        (Below(5), [np.nan] * 39 + [50], {"crashes": "inside"}, False),
        (Above(5), [np.inf] * 40, {}, True),
        (Above(5), [np.nan] * 39 + [np.inf], {}, False),
        (Above(5, probability=0.5), [np.inf] * 36 + [1, 1, 9, 1], {}, False),
        (Below(5, probability=0.5), [np.inf] * 20 + [1] * 20, {}, False),
        (Below(5, probability=0.5), [np.inf] + [1] * 39, {}, True),
    ],
)
def test_a_failure_is_evidence_only_if_every_call_ends_so(limit, outputs, keywords, expected):
    assert confirmed(alone(limit, outputs, **keywords)) is expected


def test_withdrawn_outputs_are_no_crash():
    study = alone(Below(5), np.random.default_rng(0).normal(50, 1, 40), crashes="inside")
    study.correct(range(40), [None] * 40)
    assert not confirmed(study)


@pytest.mark.filterwarnings("ignore:The output fill failed")
@pytest.mark.slow
def test_a_missing_output_is_no_crash():
    def simulate(a, rng):
        return {"wait": rng.normal(10 - 8 * a, 0.3), "fill": np.nan if a < 0.3 else rng.normal(0.95, 0.01)}

    limits = {"wait": Below(5), "fill": Above(0.9)}
    result = adabatch.estimate(
        simulate, {"a": (0, 1)}, limits, 200, minimize="a", crashes="inside", model="gp"
    )
    assert 0.625 < result.best().setting["a"] < 0.7
    assert not result.contains([0.1])[0]


@pytest.mark.slow
def test_one_call_confirms_only_by_the_users_word():
    def seek(**keywords):
        return str(
            adabatch.estimate(lambda n: 10 / n, {"n": (1, 20)}, Below(5), 200, minimize="n", **keywords)
        )

    assert "Confirmed by 1 fresh call:" in seek(noise_variance=0, model="gp")
    assert "Not confirmed, though in 8 fresh calls" in (unseen := seek(model="gp"))
    assert "say noise_variance=0." in unseen


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.slow
def test_noise_that_only_the_cheap_corner_has_is_found(seed):
    def simulate(n, rng):
        return 10 / n + 6 * (n < 2.6 and rng.random() < 0.3)

    pick = adabatch.estimate(simulate, {"n": (1, 20)}, Below(5), 100, minimize="n", seed=seed).best()
    assert pick.setting["n"] >= 2.6 or not pick.confirmed


@pytest.fixture
def settled(tmp_path):
    bounds, rng = {"servers": Integer(1, 12), "speed": (1, 3)}, np.random.default_rng(0)
    keywords = {
        "bounds": bounds,
        "threshold": Below(5),
        "budget": 400,
        "model": "gp",
        "journal": tmp_path / "j",
    }
    study = Study(**keywords, minimize="servers*(30+10*speed**2)")
    while not study.done:
        batch = study.ask()
        study.tell(None, rng.normal(12 - batch.rows.prod(axis=1) / 2, 0.5), ids=batch.ids)
    assert confirmed(study)
    return study, keywords


@pytest.mark.slow
def test_the_same_cost_keeps_its_confirmation_however_it_is_written(settled):
    (study, keywords), spaced = settled, "servers * (30 + 10 * speed**2)"
    pick = study.result().best()
    assert study.result().best(minimize=spaced) == pick
    assert Study(**keywords, minimize=spaced).result().best() == pick
    study.revise(minimize="30 * servers + 10 * servers * speed**2")
    assert confirmed(study)
    study.revise(minimize="servers")
    assert confirmed(study) is None


@pytest.mark.slow
def test_later_calls_withdraw_a_confirmation(settled):
    study, _ = settled
    pick = study.result().best()
    study.revise(budget=1000)
    study.tell([pick.point] * 600, np.random.default_rng(1).normal(7, 0.5, 600))
    assert not confirmed(study)
    assert "Refuted by" in str(study.result())
    assert "drift down" not in str(study.result())


def test_a_few_calls_that_survive_confirm_nothing():
    study = Study({"a": 1.0}, Below(5), 40, failed="ignore")
    study.tell(None, [0.5, 0.6, 0.55] + [np.nan] * 37, ids=study.ask().ids)
    assert study.result().best().confirmed is False
    assert "About 7 more" in str(study.result())


def test_calls_that_each_lack_an_output_are_no_crash():
    study, values = Study({"a": 1.0}, {"u": Below(5), "v": Below(5)}, 60), np.linspace(2, 3, 60)
    odd = np.arange(60) % 2 == 1
    study.tell(
        None, {"u": np.where(odd, values, np.nan), "v": np.where(odd, np.nan, values)}, ids=study.ask().ids
    )
    assert "Confirmed by 60 fresh calls (60 failed): u is" in str(study.result())


def test_two_values_leave_room_for_a_third_that_other_sites_gave():
    sample = replace(Sample.of(np.arange(100) % 2 * 1.0), limits=(5.0,))
    assert mean_bounds(sample, 0.05).high < 1
    assert mean_bounds(replace(sample, extremes=(0, 1000)), 0.05).high > 5


@pytest.mark.slow
def test_a_setting_whose_cost_is_infinite_is_not_confirmed():
    study, rng = (
        Study({"n": adabatch.Integer(1, 4)}, {"w": Below(5)}, 150, minimize="c", model="gp"),
        np.random.default_rng(0),
    )
    while not study.done:
        batch = study.ask()
        n, tested = batch.rows[:, 0], study.loop.calls.requests.openings[-1].stage == "confirmation"
        outputs = {"w": 8 - 2 * n, "c": n + (np.inf if tested else 0)}
        study.tell(
            None, {name: y + 0.1 * rng.normal(size=len(n)) for name, y in outputs.items()}, ids=batch.ids
        )
    assert "Given up" in str(study.result())
    assert "Confirmed" not in str(study.result())
