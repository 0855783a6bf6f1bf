"""Regions where the simulator always fails, and failures that the answer cannot allow for."""

import numpy as np
import pytest

import adabatch
from adabatch import Above, Below, Choice, Study
from adabatch.cli import main
from tests import toys
from tests.toys import GRID, SQUARE, bowl, noisy, run

pytestmark = pytest.mark.filterwarnings("ignore:.*calls failed")
DEAD, SAFE = [[0.9, 0.5], [0.85, 0.9]], [[0.2, 0.98]]
# The set {bowl >= 0.8}, left of 0.7.
WORKING = 0.2 * 0.7 + 0.7**3 / 3


def crashing(x, rng):
    return np.where(x[:, 0] > 0.7, np.nan, noisy(x, rng))


@pytest.mark.parametrize("crashes", ["unknown", "outside", "inside"])
@pytest.mark.slowest
def test_a_region_that_always_fails_is_what_the_user_says(crashes):
    result, inside = run(crashing, 600, crashes=crashes), crashes == "inside"
    assert result.contains(DEAD).tolist() == result.in_conservative_set(DEAD).tolist() == [inside] * 2
    assert result.probability(DEAD) == pytest.approx([float(inside)] * 2, abs=0.05)
    assert result.contains(SAFE)[0]
    estimate, low, high = result.volume()
    assert estimate == pytest.approx(WORKING + 0.3 * inside, abs=0.03)
    assert low < WORKING + 0.3 * inside < high
    assert (high > WORKING + 0.3) == (crashes != "outside")
    assert ['crashes="inside"' in text for text in result.check().messages] == [True] * (crashes == "unknown")
    assert "Calls always fail where x1 >= 0." in str(result)
    texts = {text.get_text() for text in result.plot().legends[0].get_texts()}
    assert {"Calls always fail", "Failed calls"} <= texts


@pytest.mark.parametrize(("infinity", "crashes"), [(np.inf, "inside"), (-np.inf, "outside")])
@pytest.mark.slow
def test_an_infinite_output_settles_its_side_whatever_crashes_says(infinity, crashes, tmp_path):
    def simulate(x, rng):
        return np.where(x[:, 0] > 0.7, infinity, noisy(x, rng))

    result = run(simulate, 400, side="below", crashes=crashes, journal=tmp_path / "j", model="gp")
    assert (result.failed > 0, result.check().ok) == (True, True)
    for found in (result, Study.load(tmp_path / "j").result()):
        assert found.contains(DEAD).tolist() == [infinity < 0] * 2


def test_an_infinite_output_misses_a_chance_limit_and_still_counts_as_failed():
    study = Study([(0, 1)], Below(1, probability=0.9), 400)
    x = np.linspace(0, 1, 400)
    study.tell(x, np.where(np.random.default_rng(0).random(400) < 0.4 * x**2, np.inf, 0.0))
    assert study.result().failed > 30
    assert study.result().contains([0.1, 0.9]).tolist() == [True, False]


@pytest.mark.slow
def test_one_output_that_always_fails_somewhere_leaves_the_others_result_alone():
    def simulate(x, policy, rng):
        return {"a": rng.normal(x, 0.1), "b": np.nan if policy == "LIFO" else rng.normal(1, 0.1)}

    bounds = {"x": (0, 1), "policy": Choice(["FIFO", "LIFO"])}
    result = adabatch.estimate(simulate, bounds, {"a": Above(0.5), "b": Above(0)}, 300, model="gp")
    point = {"x": 0.9, "policy": ["FIFO", "LIFO"]}
    assert (result.contains(point).tolist(), result["a"].contains(point).tolist()) == (
        [True, False],
        [True] * 2,
    )
    assert "Calls always fail where policy is LIFO" in str(result)


def test_told_single_calls_show_a_region_among_random_failures():
    rng, study = np.random.default_rng(0), Study(SQUARE, 0.8, 300, model="gp", crashes="outside")
    x = rng.random((300, 2))
    study.tell(x, np.where(rng.random(300) < 0.05, np.nan, crashing(x, rng)))
    clear = GRID[np.abs(GRID[:, 0] - 0.7) > 0.05]
    assert np.mean(study.result().contains(clear) != ((bowl(clear) >= 0.8) & (clear[:, 0] < 0.7))) < 0.04


@pytest.mark.parametrize(("simulate", "budget"), [(noisy, 500), (lambda x, rng: bowl(x), 80)])
@pytest.mark.parametrize("rate", [0.05, 0.4])
@pytest.mark.slow
def test_failures_at_random_raise_no_alarm(simulate, budget, rate):
    result = run(
        lambda x, rng: np.where(rng.random(len(x)) < rate, np.nan, simulate(x, rng)), budget, model="gp"
    )
    assert result.check().ok
    assert "always fail" not in str(result)


@pytest.mark.slow
def test_timeouts_are_pointed_out():
    result = run(
        lambda x, rng: np.where((y := noisy(x, rng)) > 1.1, np.nan, y), 600, crashes="inside", model="gp"
    )
    assert any("where the mean is high" in message for message in result.check().messages)


def test_a_withdrawn_output_is_no_crash():
    study, x = Study(SQUARE, 0.8, 400, model="gp"), np.repeat(GRID[::17], 3, axis=0)
    study.tell(x, noisy(x, np.random.default_rng(0)))
    study.correct(-1 - np.flatnonzero(x[:, 0] > 0.7), None)
    assert study.result().contains(DEAD).all()


@pytest.mark.slow
def test_a_resumed_study_with_crashes_equals_an_unbroken_one(tmp_path):
    unbroken, path = Study(SQUARE, 0.8, 180, model="gp"), tmp_path / "j.jsonl"
    Study(SQUARE, 0.8, 180, model="gp", journal=path)
    while not unbroken.done:
        for study in (unbroken, Study.load(path)):
            batch = study.ask()
            study.tell(None, np.where(batch.rows[:, 0] > 0.7, np.nan, toys.outputs(batch)), ids=batch.ids)
    toys.assert_same(Study.load(path).result(), unbroken.result())
    assert main(["revise", str(path), "--crashes", "inside"]) == 0
    assert (unbroken.result().contains(DEAD).any(), Study.load(path).result().contains(DEAD).all()) == (
        False,
        True,
    )
