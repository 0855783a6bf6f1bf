"""Which settings a pick may take, how it is found among many inputs, and a pick with no limit."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import adabatch
from adabatch import Above, Below, Choice, Integer, Study
from adabatch.cli import main
from adabatch.question.optimum import Search
from adabatch.reporting import read_run
from benchmarks import features
from benchmarks.cheapest import among_idle_inputs
from tests import toys

AB = {"a": (0, 1), "b": (0, 1)}


def search(bounds, cost, slack, effects, **keywords):
    measure = Study(bounds, 0, 5000, **keywords).loop.settings.measure
    found = Search(measure, cost, slack, lambda: effects, np.random.default_rng(0))
    return found.run(measure.draw(10, np.random.default_rng(1)), 6)[0]


def test_the_search_finds_a_known_optimum_when_a_hundred_inputs_matter():
    weights = np.linspace(1, 3, 100)
    best = search([(0, 1)] * 100, lambda x: x**2 @ weights, lambda x: x.sum(axis=1) - 30, np.ones(100))
    assert best**2 @ weights == pytest.approx(900 / (1 / weights).sum(), rel=0.005)


def test_idle_inputs_of_every_kind_go_to_their_cheapest_feasible_value():
    bounds = [(0, 1)] * 40 + [Integer(1, 9), Choice(["a", "b", "c"])]

    def cost(x):
        return x[:, :41].sum(axis=1) + (x[:, 41] != 1)

    best = search(bounds, cost, lambda x: x[:, 0] - 0.5, np.eye(42)[0], feasible="x41 > 3")
    np.testing.assert_allclose(best, [0.5, *[0] * 39, 4, 1], atol=1e-3)


@pytest.mark.slow
def test_among_forty_inputs_the_pick_and_the_ranges_are_as_with_few():
    found = among_idle_inputs(40, 0)
    assert 0 < found["excess"] < 0.1
    assert found["bounded"]
    assert found["narrowed"] == 0
    assert 0.08 < found["mass"] < 0.16


@pytest.mark.slow
def test_no_pick_chooses_an_input_that_has_a_law(tmp_path):
    def stress(wall, wind, rng):
        return rng.normal(10 * wind / wall)

    wind, words = stats.lognorm(0.25, scale=20), "value of wind, though that has a law.*Random.*plain range"
    for bounds, measure in ((wind, None), ((5, 60), {"wind": wind})):
        inputs = {"wall": (1, 10), "wind": bounds}
        with pytest.raises(ValueError, match=words):
            adabatch.Study(inputs, Below(40), 300, measure=measure, minimize="wall", journal=tmp_path / "j")
    assert not (tmp_path / "j").exists()
    with pytest.raises(ValueError, match=words):
        adabatch.Study(inputs, Below(40), 300, measure=measure).revise(minimize="wall")
    with pytest.raises(ValueError, match=words):
        adabatch.estimate(stress, inputs, Below(40), 60, measure=measure).best(minimize="wall")


@pytest.mark.slow
def test_under_a_sampler_every_call_and_the_pick_are_draws_that_it_can_give():
    result = adabatch.estimate(
        lambda x, rng: rng.normal(x[0] + x[2], 0.05),
        [(0, 1)] * 4,
        Above(0.6),
        500,
        minimize="4 * x1 + x2 + 20 * x3 + 2 * x4",
        measure=lambda n, rng: rng.dirichlet(np.ones(4), n),
        model="gp",
    )
    pick = result.best()
    np.testing.assert_allclose(np.vstack([result.design.sites, pick.point]).sum(axis=1), 1)
    assert pick.bound <= 2.8 < pick.cost < 3.2


def valley(a, b, rng):
    return {"rmse": rng.normal(1 + 8 * (a - 0.3) ** 2 + 4 * (b - 0.6) ** 2, 0.3), "other": a}


@pytest.mark.parametrize("threshold", [None, {"rmse": Below(100)}, {"other": Below(2)}])
@pytest.mark.slow
def test_a_cost_that_is_an_output_comes_from_the_last_fresh_calls(threshold):
    told = []

    def simulate(a, b, rng):
        told.append((a, b, (outputs := valley(a, b, rng))["rmse"]))
        return outputs | {"other": rng.normal()}

    result = adabatch.estimate(simulate, AB, threshold, 400, minimize="rmse", model="gp")
    pick, last = result.best(), np.array(told[-result.context.verdicts[-1].calls :])
    assert (last[:, :2] == pick.point).all()
    assert pick.cost == pytest.approx(last[:, 2].mean())
    assert pick.estimates["rmse"][0] == pick.cost
    assert pick.confirmed is (threshold and True)
    assert np.linalg.norm(pick.point - [0.3, 0.6]) < 0.12


@pytest.mark.slow
def test_with_no_limit_the_set_is_all_feasible_settings_and_goes_unsaid(tmp_path):
    keywords = {"minimize": "rmse", "feasible": "a > 0.4", "journal": tmp_path / "j"}
    result = adabatch.estimate(valley, AB, None, 300, **keywords)
    assert 0.4 < result.best().setting["a"] < 0.45
    assert result.contains([[0.2, 0.5], [0.9, 0.1]]).tolist() == [False, True]
    assert result.volume() == (1, 1, 1)
    assert result.predict([0.5, 0.6])[0] == pytest.approx(1.32, abs=0.15)
    assert "Measured by 30 fresh calls" in str(result)
    assert not {"set", "volume", "limit"} & set(str(result).split())
    assert "Cheapest setting" in [text.get_text() for text in result.plot().legends[0].get_texts()]
    with Study.load(tmp_path / "j") as study:
        assert study.result().best() == result.best()
        study.revise(threshold={"rmse": Below(2)}, minimize=None)
        assert study.result().volume().high < 0.6
        study.revise(threshold=None, minimize="rmse")
        assert study.result().best().setting == result.best().setting


@pytest.mark.slow
def test_a_plain_output_can_be_maximised():
    result = adabatch.estimate(
        lambda x: -((x[0] - 0.3) ** 2), [(0, 1)], None, 25, minimize="-y", noise_variance=0
    )
    assert result.best().setting["x1"] == pytest.approx(0.3, abs=0.005)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "only beside a minimize that names an output"),
        ({"minimize": "a + b"}, "only beside a minimize that names an output"),
        ({"minimize": "rmse", "crashes": "inside"}, "has no meaning"),
        ({"minimize": "rmse", "bounds": {"a": 1}}, "must vary"),
        ({"minimize": "rmse", "scheme": "ADSA"}, "use MSA"),
    ],
)
def test_no_limit_is_refused_where_it_means_nothing(keywords, message):
    with pytest.raises(ValueError, match=message):
        Study(**{"bounds": AB, "threshold": None, "budget": 300} | keywords)


@pytest.mark.slow
def test_no_limit_on_the_command_line(tmp_path):
    path, rng = tmp_path / "s.jsonl", np.random.default_rng(0)
    start = ["init", str(path), "--input", "a=0:1", "--input", "b=0:1", "--budget", "150", "--model", "gp"]
    assert main(start) == 1
    toys.command(*start, "--minimize", "rmse")
    while rows := [line.split(",") for line in toys.command("ask", path).split()[1:]]:
        told = (f"{call},{valley(float(a), float(b), rng)['rmse']}" for call, a, b, _ in rows)
        toys.command("tell", path, table="\n".join(["id,rmse", *told]))
    assert toys.command("status", path).startswith("Cheapest setting found: a = 0.")
    assert json.loads(toys.command("status", "--json", path))["pick"]["confirmed"] is None
    assert toys.command("predict", path, table="a,b\n0.3,0.6\n").startswith("a,b,mean,sd,")
    assert "Measured by" in Path(toys.command("report", path).split()[-1]).read_text("utf-8")
    toys.command("revise", path, "--limit", "rmse<=2")
    toys.command("revise", path, "--threshold", "none")
    assert Study.load(path).loop.settings.threshold is None


@pytest.mark.slow
def test_no_limit_in_a_config(tmp_path):
    overrides = ["problem.threshold=none", "problem.minimize=y", "budget=200", f"hydra.run.dir={tmp_path}"]
    printed = subprocess.run(
        [sys.executable, "-m", "adabatch.run", *overrides], check=True, capture_output=True
    )
    assert b"Measured by" in printed.stdout
    assert read_run(tmp_path).result["pick"]["confirmed"] is None
    assert "Measured by" in Path(toys.command("report", tmp_path).split()[-1]).read_text("utf-8")


def test_the_matrix_has_every_pair_of_features():
    kinds = [len(own) for own in features.FEATURES.values()]
    covered = set().union(*map(features.pairs, features.cases()))
    assert len(covered) == (sum(kinds) ** 2 - sum(n**2 for n in kinds)) // 2


SMALL = [index for index, case in enumerate(features.cases()) if case["inputs"] < 4]


@pytest.mark.parametrize("index", np.random.default_rng(0).permutation(SMALL)[:5].tolist())
@pytest.mark.slowest
def test_a_study_of_the_matrix_is_right_or_refused(index):
    assert features.judge(features.cases()[index], index)[1] == []
