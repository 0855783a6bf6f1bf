"""Formulas of outputs, items and options; `trade_off` and `extent`."""

import io
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import adabatch
from adabatch import Above, Below, Choice, Highest, Integer, Items, Lowest, Random, Study
from adabatch.answers.pick import Pick
from adabatch.answers.trade_off import carried_over
from adabatch.cli import main
from adabatch.outputs import items
from adabatch.question.regions import Level
from adabatch.question.sources.formula import parse_formula
from adabatch.reporting import read_run, write_report
from adabatch.reporting.capture import capture, study_labels
from adabatch.reporting.runs import write_run
from adabatch.simulators import Command
from tests import toys

pytestmark = pytest.mark.usefixtures("coarse")
LINE = {"x": (0, 1)}


def told(bounds, limits, simulate, sites=20, replicates=20, **keywords):
    """A study of its initial design alone."""
    study = Study(
        bounds, limits, sites * replicates, initial_sites=sites, initial_replicates=replicates, **keywords
    )
    batch, rng = study.ask(), np.random.default_rng(0)
    study.tell(None, [simulate(**call, rng=rng) for call in batch.records()], ids=batch.ids)
    return study


def assert_crosses(result, at, within):
    (crossing,) = result.crossings()
    assert crossing.low < at < crossing.high < crossing.low + within


@given(st.lists(st.floats(0.5, 9), min_size=3, max_size=3))
@pytest.mark.parametrize(
    "text",
    [
        "a - b",
        "-a + 2 * b / 4 - 1",
        "(a - b) / (c + a)",
        "100 * a / c",
        "1 - a / c",
        "a / c + b / c",
        "-(a - 3 * (b - c))",
    ],
)
def test_a_formula_has_the_value_that_python_gives_it(text, values):
    named = dict(zip("abc", values, strict=True))
    found = parse_formula(text).values({name: np.array([value]) for name, value in named.items()})
    assert found[0] == pytest.approx(eval(text, {}, named), abs=1e-12)


def test_names_keep_their_hyphens_slashes_and_brackets():
    assert parse_formula("(mean-wait - cost (EUR)) / eval/loss").outputs == (
        "mean-wait",
        "cost (EUR)",
        "eval/loss",
    )


def busy_days(x, rng):
    """Days of 90 calls lose a share x of them, and days of 10 lose none. So the ratio is 0.9 x."""
    busy = rng.random() < 0.5
    return {"lost": rng.binomial(90, x) * busy, "calls": 90 if busy else 10}


def test_a_ratio_is_that_of_the_means():
    result = told(LINE, {"lost / calls": Below(0.45)}, busy_days).result()
    mean, sd = result.predict([[0.2], [0.8]])
    assert_crosses(result, 0.5, 0.25)  # The mean of the days' own ratios crosses at 0.9.
    assert (np.abs(mean - [0.18, 0.72]) < 2.5 * sd).all()
    assert sd.max() < 0.05
    assert "{lost / calls <= 0.45}" in str(result)
    assert result.plot().axes[0].get_ylim()[1] < 1.5


def test_a_difference_cancels_shared_noise():
    def simulate(x, rng):
        return dict(
            zip(
                ("new", "old"),
                100 * rng.normal() + np.array([x, 0.3]) + 0.05 * rng.normal(size=2),
                strict=True,
            )
        )

    assert_crosses(told(LINE, {"new - old": Above(0)}, simulate, replicates=5).result(), 0.3, 0.06)


def test_a_key_that_an_output_has_stays_its_name(tmp_path):
    for key in ("a - b", "a * b"):
        study = told(
            LINE,
            {key: Above(0.5)},
            lambda x, rng, key=key: {key: x, "a": 0, "b": x},
            8,
            1,
            noise_variance=0,
            journal=tmp_path / key[2:],
        )
        assert study.result().contains([[0.3], [0.7]]).tolist() == [False, True]
        assert Study.load(tmp_path / key[2:]).loop.settings.outputs == [key]


def customers(x, rng):
    """A bad day has three times the customers, and their waits have the mean 4 x and not x."""
    bad = rng.random() < 0.25
    return {"wait": Items(rng.exponential(x * (4 if bad else 1), rng.poisson(120 if bad else 40)))}


def share_within(limit, x):
    return 1 - (np.exp(-limit / x) + np.exp(-limit / (4 * x))) / 2


def test_items_are_pooled_over_calls_also_at_a_limit_that_has_moved():
    study = told(
        {"x": (0.1, 1)}, {"wait": Below(4, probability=share_within(4, 0.5))}, customers, replicates=30
    )
    assert_crosses(result := study.result(), 0.5, 0.2)
    assert result.predict([[0.9]])[0] == pytest.approx(share_within(4, 0.9), abs=0.03)
    ((_, pick),) = result.trade_off([2], minimize="-x")
    assert 0.19 < pick.setting["x"] < 0.25
    study.revise(threshold={"wait": Below(1.5)})
    assert_crosses(study.result(), 0.6, 0.15)


@pytest.mark.parametrize(
    ("level", "usually"), [(Level(3.0, -1), True), (Level(6.0), False), (Level(0.7), True)]
)
def test_a_sketch_counts_right_on_average(level, usually):
    calls = [Items(values) for values in np.random.default_rng(0).exponential(size=(1500, 300))]
    columns = items.as_columns("w", calls, ()) | {items.meeting("w", level): np.full(1500, np.nan)}
    errors = items.count_meeting("w", level, columns, usually) - [
        level.contains(call.values).sum() for call in calls
    ]
    assert abs(errors.mean()) < 3 * stats.sem(errors)
    assert errors.std() < 5


def test_a_sketch_of_a_few_distinct_values_is_exact():
    level, calls = Level(0.5, -1), [Items(np.arange(500) < n) for n in range(4)]
    columns = items.as_columns("w", calls, ()) | {items.meeting("w", level): np.full(4, np.nan)}
    assert items.count_meeting("w", level, columns, usually=True).tolist() == [500, 499, 498, 497]


def test_an_infinite_item_only_misses():
    study = Study({"x": 1.0}, Below(5, probability=0.8), 40)
    study.tell(None, [Items([np.inf, *np.ones(20 + i)]) for i in range(40)], ids=study.ask().ids)
    assert study.result().failed == 0
    assert study.result().best().confirmed


def test_settings_with_no_items_are_objected_to():
    result = told(
        LINE, Below(1), lambda x, rng: Items(rng.exponential(2 * x, 9 * (x > 0.3))), replicates=5
    ).result()
    assert any("no call had any items" in message for message in result.check().messages)


def test_an_option_loses_where_it_has_no_value():
    def simulate(x, rng):
        return {"a": Items([0.2 + 0.01 * rng.normal()] * int(x < 0.7)), "b": Items([x + 0.01 * rng.normal()])}

    result = told(LINE, Lowest(["a", "b"]), simulate, replicates=5).result()
    assert result.winner([0.1, 0.5, 0.9]).tolist() == ["b", "a", "b"]
    assert "a has no finite value in 30 of 100 calls" in str(result)


def test_many_items_take_little_room_and_a_correction_replaces_them(tmp_path):
    study, rng = (
        Study({"x": 1.0}, Below(0.5, probability=0.4), 12, journal=tmp_path / "s"),
        np.random.default_rng(0),
    )
    calls = [Items(rng.random(100_000)) for _ in range(10)] + [Items([]), None]
    study.tell(None, calls, ids=study.ask().ids)
    assert (tmp_path / "s").stat().st_size < 15_000
    assert study.result().failed == 1
    assert study.result().best().estimates["y"][0] == pytest.approx(0.5, abs=0.002)
    study.correct(range(9), [9.0] * 9)
    assert study.result().best().estimates["y"][0] == pytest.approx(np.sum(calls[9].values <= 0.5) / 100_009)


def test_a_bad_day_that_has_not_come_yet_is_allowed_for():
    def confirmed(calls):
        study = Study({"x": 1.0}, {"wait": Below(5, probability=0.95)}, calls)
        study.tell(None, {"wait": [Items(np.ones(50 + i % 3)) for i in range(calls)]}, ids=study.ask().ids)
        return study.result().best().confirmed

    assert not confirmed(30)
    assert confirmed(80)


def test_a_pick_under_a_ratio_is_confirmed_in_its_units():
    result = adabatch.estimate(
        lambda n, rng: busy_days(1 / n, rng),
        {"n": Integer(1, 8)},
        {"lost / calls": Below(0.26)},
        200,
        minimize="n",
        model="gp",
    )
    pick = result.best()
    mean, low, high = pick.estimates["lost / calls"]
    assert pick.setting == {"n": 4}
    assert pick.confirmed
    assert low < 0.225 < high < 0.26
    assert mean == pytest.approx(0.225, abs=0.02)


def test_a_ratio_is_pooled_over_random_inputs_too():
    def simulate(x, n, rng):
        return {"lost": x * n**2, "calls": n}

    inputs = {"x": (0, 1), "n": Random((1, 3))}
    result = told(inputs, {"lost / calls": Below(1)}, simulate, 30, 1, noise_variance=0).result()
    assert result.volume().estimate == pytest.approx(6 / 13, abs=0.005)
    assert result.predict([[0.9]])[0] == pytest.approx(0.9 * 13 / 6, abs=0.03)


def test_a_command_prints_items():
    script = "import json; print(json.dumps({'wait': {'items': [1, 2, 6]}, 'none': {'items': []}}))"
    command = Command([sys.executable, "-S", "-c", script.replace("{", "{{").replace("}", "}}")])
    result = adabatch.estimate(command, {"x": 1.0}, {"wait": Below(4, probability=0.5)}, 2)
    assert result.best().estimates["wait"][0] == pytest.approx(2 / 3)


def test_a_log_of_customers_is_told_by_run(tmp_path, capsys):
    toys.command(
        "init",
        path := tmp_path / "s.jsonl",
        "--input",
        "x=1",
        "--limit",
        "wait<=5@0.5",
        "--limit",
        "fee<=9",
        "--budget",
        3,
    )
    toys.command(
        "tell",
        "--run",
        "day",
        path,
        table="day,x,wait,fee\n1,1,9,7\n2,1,1,1\n2,1,2,1\n2,1,3,1\n3,1,4,4\n3,1,8,4\n",
    )
    estimates = json.loads(toys.command("status", "--json", path))["pick"]["estimates"]
    assert estimates["wait"][0] == pytest.approx(4 / 6)
    assert estimates["fee"][0] == pytest.approx(4)
    (tmp_path / "mend.csv").write_text("id,wait\n-2,99\n")
    assert main(["tell", "--correct", str(path), str(tmp_path / "mend.csv")])
    assert "its mean cannot be corrected alone" in capsys.readouterr().err


def policies(x, y, rng):
    luck = 5 * rng.normal() + 0.05 * rng.normal(size=3)
    return dict(zip("abc", luck + np.array([x, 1 - x, 0.75 - y / 2]), strict=True))


@pytest.mark.slow
def test_options_are_mapped_with_their_regret(tmp_path):
    result = adabatch.estimate(
        policies, {"x": (0, 1), "y": (0, 1)}, Lowest(list("abc")), 200, model="gp", journal=tmp_path / "s"
    )
    x, y = toys.GRID.T
    truth = np.array([x, 1 - x, 0.75 - y / 2])
    chosen = np.array(["abc".index(name) for name in result.winner(toys.GRID)])
    assert np.mean(truth[chosen, range(len(x))] - truth.min(axis=0)) < 3 * result.regret() < 0.003
    assert result["c"].volume().low < 0.125 < result["c"].volume().high
    assert np.mean(result["b"].contains(toys.GRID) == (chosen == 1)) > 0.995
    assert "{b is lowest}" in str(result["b"])
    for answer in (
        result.volume,
        result.ranges,
        result.extent,
        result.best,
        lambda: result.contains([0, 0]),
        lambda: result.predict([0, 0]),
    ):
        with pytest.raises(ValueError, match=r"result\[name\]"):
            answer()
    write_run(tmp_path / "run", capture(result, study_labels(Study.load(tmp_path / "s"), tmp_path / "s"), {}))
    assert read_run(tmp_path / "run").surface.options == list("abc")
    write_report(tmp_path / "run")
    assert "c is lowest in 1" in (tmp_path / "run" / "report.html").read_text("utf-8")


def test_options_are_compared_by_file(tmp_path):
    flags = "--input x=0:1 --highest a,b --budget 8 --noise-variance 0 --initial-sites 8"
    toys.command("init", path := tmp_path / "s.jsonl", *flags.split())
    calls = pd.read_csv(io.StringIO(toys.command("ask", path)))
    toys.command("tell", path, table=calls.assign(a=calls.x, b=0.25).to_csv(index=False))
    assert pd.read_csv(io.StringIO(toys.command("predict", path, table="x\n0.1\n0.5\n"))).winner.tolist() == [
        "b",
        "a",
    ]
    assert toys.command("status", path).startswith("a is highest in 75.0%")


@pytest.mark.slow
def test_the_extent_holds_a_set_and_the_curve_follows_its_limit():
    def simulate(x, y, kind, rng):
        return np.hypot(x - 0.4, 2 * (y - 0.5)) ** 2 + (kind == "far")

    inputs = {"x": (0, 1), "y": (0, 1), "kind": Choice(["near", "far"])}
    result = told(inputs, Below(0.09), simulate, 60, 1, noise_variance=0).result()
    box = result.extent()
    assert box["kind"] == ["near"]
    for (low, high), (least, most) in ((box["x"], (0.1, 0.7)), (box["y"], (0.35, 0.65))):
        assert least - 0.03 < low <= least < most <= high < most + 0.03
    curve = result.trade_off([-1, 0.04], minimize="x")
    assert curve[0] == (-1, None)
    assert 0.2 <= curve[1][1].cost < 0.22
    assert curve[1][1].confirmed is None
    assert curve.plot().axes[0].get_ylabel() == "Cost"


def test_a_curve_keeps_the_confirmed_pick_and_never_rises_as_its_limit_loosens():
    def simulate(n, rng):
        return 10 / n + rng.normal(size=len(n))

    inputs, limits = {"n": Integer(1, 12)}, [2.7, 2.71, 2.72, 2.69, 5.2]
    result = adabatch.estimate(simulate, inputs, Below(2.7), 600, minimize="n", vectorized=True)
    curve = result.trade_off(limits)
    assert curve[0] == (2.7, result.best())
    assert [value for value, _ in curve] == limits
    assert (np.diff([pick.cost for _, pick in sorted(curve)]) <= 0).all()
    assert "n\xa0=\xa0" in curve.plot().legends[0].get_title().get_text()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pick_for_a_stricter_limit_replaces_a_dearer_one_or_none(sign):
    def pick(cost):
        return cost and Pick({"n": cost}, cost, 0.95, cost - 1, None, {}, np.array([cost]))

    picks = {-sign * i: pick(cost) for i, cost in enumerate([None, 7, 9, None, 5])}
    picks = carried_over(picks, (Above if sign > 0 else Below)(0), lambda points: points[:, 0])
    assert [own and (own.cost, own.bound) for own in picks.values()] == [
        None,
        (7, 6),
        (7, 7),
        (7, None),
        (5, 4),
    ]


def test_a_lucky_measured_cost_does_not_carry_a_pick_to_a_looser_limit():
    lucky, cheaper = (Pick({}, cost, 0.95, 0, None, {}, np.array([x])) for x, cost in ((6, 1), (4, 4)))
    assert carried_over({1: lucky, 2: cheaper}, Below(1), lambda points: points[:, 0])[2] is cheaper


def test_a_setting_that_fresh_calls_ruled_out_is_not_picked_for_a_stricter_limit():
    rng, old = np.random.default_rng(0), np.arange(1.0, 11).repeat(300)[:, None]
    study = Study({"n": Integer(1, 10)}, Below(5.5), 3400, minimize="n", confirm=0.1)
    study.tell(old, 10 - old[:, 0] + rng.normal(size=len(old)))
    while not len((result := study.result()).ruled_out):
        n = (batch := study.ask()).rows[:, 0]
        study.tell(batch.rows, 10 - n + (n == 5) + rng.normal(size=len(n)))
    assert [pick.setting["n"] for _, pick in result.trade_off([5.4, 5.5, 6.5])] == [6, 6, 4]


@pytest.mark.slow
def test_an_option_that_wins_only_where_the_queue_is_wild_is_found():
    """By brute force, the express lane wins about a sixth of the settings, and by 0.98 at this one."""
    policies = runpy.run_path(str(Path(__file__).parents[2] / "examples/queue_policies.py"))["policies"]
    options = Lowest(["shared queue", "express lane", "one fast server"])
    result = adabatch.estimate(policies, {"load": (0.2, 0.85), "spread": (0.3, 1.8)}, options, 1200, seed=4)
    assert result["express lane"].volume().high > 0.13
    assert result["express lane"].probability({"load": 0.8, "spread": 1.7})[0] > 0.3


def test_options_that_are_not_in_a_list_are_refused_with_the_form():
    with pytest.raises(TypeError, match=r'as in Lowest\(\["a", "b"\]\)'):
        Lowest("van", "truck")


@pytest.mark.parametrize(
    ("limits", "outputs", "words"),
    [
        ({"a * b": Below(1)}, {"a": 1, "b": 2}, "may add, subtract and scale"),
        ({"a / (b": Below(1)}, {"a": 1, "b": 2}, "brackets that match"),
        ({"a/b": Below(1)}, {"a": 1, "b": 2}, "For a formula, write 'a / b'"),
        ({"100*(a+b) / b": Below(1)}, {"a": 1, "b": 2}, "is in the formula"),
        (Lowest(["a / b", "b"]), {"a": 1, "b": 2}, "An option cannot be a formula"),
        ({"a / c": Below(1)}, {"a": 1, "b": 2}, "'c' is in the formula"),
        ({"a / b": Below(1)}, {"a": 1, "b": -2}, "has a mean of -2 at x ="),
        ({"a / b": Below(1)}, {"a": 1, "b": 0}, "must be positive"),
        ({"a - b": Below(1)}, {"a": Items([1, 2]), "b": Items([1])}, "unequal numbers of items"),
        (Highest(["a", "b", "c"]), {"a": 1, "b": 2}, "'c' is an option"),
        ({"a": Below(1)}, {"a": [1, 2]}, "adabatch.Items"),
        ({"a": Below(1)}, {"a": Items([1]), "a item count": 5}, "rename that output"),
        (Below(1), [1, 2], "adabatch.Items"),
        (adabatch.Quantile(0.5), Items([1, 2]), "only a fixed limit"),
    ],
)
def test_outputs_that_cannot_serve_are_refused(limits, outputs, words):
    with pytest.raises((ValueError, TypeError), match=words):
        adabatch.estimate(lambda x: outputs, LINE, limits, 100)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Lowest("ab"), "list the outputs' names"),
        (lambda: Lowest(["a", "a"]), "each once"),
        (lambda: Items([[1, 2], [3, 4]]), "flat sequence"),
        (lambda: Study(LINE, Lowest(["a", "b"]), 100, minimize="x"), "takes no minimize"),
        (lambda: Study(LINE, {"a / b": Below(1)}, 100, minimize="a / b"), "names a ratio"),
        (
            lambda: Study(LINE, {"a - b": Below(1)}, 100).tell_summaries(
                [[0]], {"a": [1], "b": [1]}, [3], {"a": [1], "b": [1]}
            ),
            "needs each output",
        ),
    ],
)
def test_a_question_that_cannot_be_put_is_refused(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()
