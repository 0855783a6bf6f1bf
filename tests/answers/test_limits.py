import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adabatch
from adabatch import Above, Below, Study
from adabatch.simulators import Command, SimulatorError
from tests import toys
from tests.toys import GRID, bowl

BOUNDS = {"a": (0, 1), "b": (0, 1)}
LIMITS = {"wait": Below(0.8), "fill": Above(0.3)}
INSIDE = (bowl(GRID) <= 0.8) & (GRID[:, 0] >= 0.3)
VOLUME = 0.8 * (0.8**0.5 - 0.3) - (0.8**1.5 - 0.3**3) / 3


def simulate(x, rng):
    return {
        "wait": toys.noisy(x, rng),
        "fill": x[..., 0] + 0.1 * rng.normal(size=x.shape[:-1]),
        "cost": x[..., 1],
    }


@pytest.fixture(scope="module")
def joint():
    return adabatch.estimate(simulate, BOUNDS, LIMITS, 1000, vectorized=True)


@pytest.mark.slow
def test_the_joint_set_is_where_every_limit_holds(joint):
    assert np.mean(joint.contains(GRID) != INSIDE) < 0.02
    assert joint.volume().low < VOLUME < joint.volume().high
    assert joint.probability(GRID) == pytest.approx(
        joint["wait"].probability(GRID) * joint["fill"].probability(GRID)
    )
    assert INSIDE[joint.in_conservative_set(GRID)].all()
    wrong = np.where(joint.contains(GRID), 1 - joint.probability(GRID), joint.probability(GRID))
    assert joint.expected_error() == pytest.approx(wrong.mean(), rel=0.4)
    assert "{wait <= 0.8 and fill >= 0.3}" in str(joint)


def test_calls_go_only_where_the_joint_set_is_in_doubt(joint):
    (a, b), counts = joint.design.sites[20:].T, joint.design.counts[20:]
    assert counts[(a < 0.15) | (a**2 + b > 1.1)].sum() < 0.1 * counts.sum()


def test_one_output_has_a_result_of_its_own(joint):
    assert (joint["fill"].threshold, joint["fill"].side, joint["wait"].side) == (0.3, "above", "below")
    assert joint["fill"].predict({"a": 0.3, "b": 0.3})[0] == pytest.approx(0.3, abs=0.03)
    with pytest.raises(ValueError, match=r"result\[name\]"):
        joint.predict(GRID)
    with pytest.raises(KeyError, match="'wait', 'fill'"):
        joint["cost"]


def test_the_plot_shows_which_limit_binds(joint):
    texts = [text.get_text() for text in joint.plot().legends[0].get_texts()]
    assert {"Edge set by wait ≤ 0.8", "Edge set by fill ≥ 0.3"} <= set(texts)


def test_the_contour_and_its_crossings_are_numbers(joint):
    a, b = np.concatenate(joint.contour()).T
    assert np.minimum(np.abs(a - 0.3), np.abs(a**2 + b - 0.8)).max() < 0.06
    found = joint.crossings("a", at={"b": 0.31})
    assert [
        low < truth < high < low + 0.1 for (_, low, high), truth in zip(found, (0.3, 0.7), strict=True)
    ] == [True] * 2
    with pytest.raises(ValueError, match="where b is held"):
        joint.crossings("a")


def test_a_tolerance_serves_the_joint_set():
    result = adabatch.estimate(simulate, BOUNDS, LIMITS, 9000, vectorized=True, tolerance=0.015, model="gp")
    assert (result.stopped_by, result.expected_error() < 0.015) == ("tolerance", True)


def test_a_missing_output_fails_alone_and_the_journal_keeps_all(tmp_path):
    study = Study(BOUNDS, LIMITS, 100, journal=tmp_path / "j.jsonl")
    batch = study.ask()
    outputs = pd.DataFrame(simulate(batch.rows, np.random.default_rng(0))).assign(note="text")
    outputs.loc[3, "fill"] = outputs.loc[4, ["wait", "fill"]] = np.nan
    study.tell(batch.rows, outputs, ids=batch.ids)
    again = Study.load(tmp_path / "j.jsonl")
    assert [part.failed for part in (again.result(), again.result()["wait"], again.result()["fill"])] == [
        1,
        1,
        2,
    ]
    again.revise(threshold={"cost": Below(0.5)})
    assert again.result().contains([[0.5, 0.4], [0.5, 0.6]]).tolist() == [True, False]


@pytest.mark.slow
def test_a_command_prints_its_outputs_as_json():
    script = "import json, sys; a = float(sys.argv[1]); print(json.dumps(dict(wait=a, fill=a)))"
    result = adabatch.estimate(
        Command([sys.executable, "-c", script, "{a}"]), {"a": (0, 1)}, LIMITS, 20, workers=2
    )
    assert [found.estimate for found in result.crossings()] == pytest.approx([0.3, 0.8], abs=0.01)


@pytest.mark.slow
def test_chance_limits_on_both_sides_of_one_output():
    limits = [Below(np.exp(2), probability=0.9), Above(1, probability=0.8)]
    result = adabatch.estimate(
        lambda x, rng: rng.lognormal(2 * x[:, 0], 0.4), [(0, 1)], limits, 1000, vectorized=True
    )
    exact = [0.2 * stats.norm.ppf(0.8), 1 - 0.2 * stats.norm.ppf(0.9)]
    assert [found.estimate for found in result.crossings()] == pytest.approx(exact, abs=0.04)
    assert "P(output <= 7.38906) >= 0.9" in str(result)


def test_a_limit_is_a_threshold_with_a_side():
    toys.assert_same(
        adabatch.estimate(toys.noisy, toys.SQUARE, Below(0.8), 90, vectorized=True),
        toys.run(budget=90, side="below"),
    )


@pytest.mark.slow
def test_with_one_input_the_result_leads_with_its_crossing():
    result = adabatch.estimate(
        lambda load, rng: rng.gamma(5, 0.2 / (1 - load)),
        {"load": adabatch.Real(0.1, 0.999, step=0.001)},
        5,
        600,
    )
    ((load, low, high),) = result.crossings()
    assert load == pytest.approx(0.8, abs=0.015)
    assert low < 0.8 < high < low + 0.06
    assert str(result).startswith("The limit is crossed at load = 0.")
    assert "Crossing, with its interval" in [text.get_text() for text in result.plot().legends[0].get_texts()]


def test_importance_is_each_inputs_share_of_the_flips():
    result = adabatch.estimate(
        lambda x, rng: 3 * x[:, 0] + x[:, 1] + 0.1 * rng.normal(size=len(x)),
        [(0, 1)] * 3,
        2,
        600,
        vectorized=True,
    )
    x, other = np.random.default_rng(0).random((2, 100_000, 3))
    flips = [
        np.mean((x @ [3, 1, 0] > 2) != (np.where(swap, other, x) @ [3, 1, 0] > 2)) for swap in np.eye(3) > 0
    ]
    assert list(result.importance().values()) == pytest.approx(np.divide(flips, sum(flips)), abs=0.02)


def test_reprs_are_short_and_users_text_stays_text():
    result = adabatch.estimate(
        lambda x, rng: {"<b>": x[0] + rng.normal()}, toys.SQUARE, {"<b>": Above(0.5)}, 60
    )
    assert "{&lt;b&gt; &gt;= 0.5}" in result._repr_html_()
    assert repr(result.design).startswith("Design(60 outputs at")
    assert "the map is weak" in str(result)


@pytest.mark.parametrize(
    ("function", "keywords", "error", "message"),
    [
        (pytest.fail, {"threshold": LIMITS, "scheme": "ADSA"}, ValueError, "use MSA"),
        (pytest.fail, {"threshold": {"wait": 5}}, TypeError, "give Above"),
        (pytest.fail, {"threshold": [Above(2), Below(1)]}, ValueError, "nothing can meet"),
        (pytest.fail, {"threshold": Above(2), "side": "below"}, ValueError, "leave side out"),
        (simulate, {"threshold": 1}, TypeError, "say which has the limit"),
        (toys.noisy, {"threshold": LIMITS}, TypeError, "must return a dict"),
        (simulate, {"threshold": LIMITS | {"Cost": Below(1)}}, ValueError, "'cost', but no 'Cost'"),
        (simulate, {"threshold": LIMITS | {"risk": Below(1)}}, SimulatorError, "no output 'risk' among"),
    ],
)
def test_a_bad_question_is_named(function, keywords, error, message):
    with pytest.raises(error, match=message):
        adabatch.estimate(function, BOUNDS, budget=100, **keywords)
