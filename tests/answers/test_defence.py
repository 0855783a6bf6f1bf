"""What defends a decision: runners-up, mixed costs, the worst case, its words and its report."""

import csv
import re
from html import unescape
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

import adabatch
from adabatch import Above, Below, Choice, Integer, Random, Real, Study
from adabatch.cli import main
from adabatch.question.cost import is_same_cost, parse_cost
from adabatch.simulators import SimulatorError
from adabatch.space.domain import Domain

pytestmark = pytest.mark.usefixtures("coarse")
DESKS = {"desks": Integer(1, 12), "speed": (1, 2.875)}
DOMAIN = Domain.parse(DESKS)


def wait(desks, speed, rng):
    return rng.gamma(5, 8 / (desks * speed))


def told(bounds, limits, simulate, sites=40, replicates=8, **keywords):
    """The result of an initial design alone."""
    study = Study(
        bounds, limits, sites * replicates, initial_sites=sites, initial_replicates=replicates, **keywords
    )
    batch = study.ask()
    study.tell(None, simulate(**batch.columns(), rng=np.random.default_rng(0)), ids=batch.ids)
    study.close()
    return study.result()


@pytest.fixture(scope="module")
def filed(tmp_path_factory):
    path = tmp_path_factory.mktemp("filed") / "study.jsonl"
    return path, adabatch.estimate(
        wait, DESKS, Below(5), 400, minimize="417 * desks + 93 * speed", journal=path, model="gp"
    )


def test_runners_up_are_cheaper_in_order_and_true():
    result = told({"n": Integer(1, 20)}, Below(4.5), lambda n, rng: rng.normal(40 / n, 0.2), 20, minimize="n")
    assert result.best().setting["n"] in (9, 10)
    runners, first = result.runners_up(4), result.best().setting["n"] - 1
    assert [own.setting["n"] for own in runners] == [own.cost for own in runners]
    assert runners[0].cost == first
    assert all(a.cost > b.cost and a.probability >= b.probability for a, b in pairwise(runners))
    for own in runners:
        assert own.misses.limit == "f <= 4.5"
        assert own.misses.estimate == pytest.approx(40 / own.cost, abs=own.misses.high - own.misses.low)
        assert own.misses.high - own.misses.low < 0.5
        assert own.probability == pytest.approx(result.probability(own.setting)[0])
    assert result.runners_up(2) == runners[:2]


def test_a_runner_up_names_the_limit_that_it_breaks():
    def outputs(n, rng):
        return {"loose": rng.normal(n, 0.1), "wait": np.where(n < 4, np.inf, rng.normal(1, 0.1, len(n)))}

    result = told({"n": Integer(1, 12)}, {"loose": Below(20), "wait": Below(2)}, outputs, 12, minimize="n")
    assert result.runners_up(1)[0].misses == ("wait <= 2", np.inf, np.inf, np.inf)


def test_runners_up_need_a_cost_and_a_count(filed):
    with pytest.raises(ValueError, match="give it minimize"):
        told(DESKS, Below(5), wait, 10, 2, model="gp").runners_up()
    with pytest.raises(ValueError, match="n is 0"):
        filed[1].runners_up(0)


@pytest.mark.parametrize(
    ("text", "output", "weight", "known"),
    [
        ("length + 2 / speed", "length", 1, 1),
        ("desks - (profit - speed) / 4", "profit", -0.25, 3.5),
        ("-3 * -length + 1", "length", 3, 1),
        ("2 * (a + desks) + b * 0.5 + a", "3 * a + 0.5 * b", 1, 6),
        ("-a - b - 2 * c + desks", "-1 * a - b - 2 * c", 1, 3),
        ("mean wait * 2 + (5 if desks > 2 else 0)", "mean wait", 2, 5),
        ("`speeds` + speed", "speeds", 1, 2),
    ],
)
def test_a_mixed_cost_is_read_as_outputs_and_a_formula(text, output, weight, known):
    cost = parse_cost(text, DOMAIN, ["mean wait"])
    assert (cost.estimand.output, cost.weight) == (output, weight)
    assert cost.at(np.array([[3.0, 2.0]]), 10.0) == pytest.approx(10 * weight + known)
    assert is_same_cost(f"0 + {text}", cost)
    assert not is_same_cost(f"desks + {text}", cost)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("length + 2 / sped", "'sped' is no input, but 'speed' is"),
        ("length * desks", "only be added, subtracted or scaled"),
        ("max(length, 3) + desks", "only be added, subtracted or scaled"),
        ("1 / length", "only be added, subtracted or scaled"),
        ("length - length + desks", "0 times"),
        ("length + 1 / (desks - 1)", "must be finite"),
        ("length + load", "load, which is Random"),
    ],
)
def test_a_bad_mixed_cost_is_refused_at_once(text, words):
    with pytest.raises(ValueError, match=words):
        Study(DESKS | {"load": Random((0, 1))}, {"wait": Below(5)}, 400, minimize=text)


@pytest.mark.parametrize("text", ["width + desks", "width + wait + desks"])
def test_an_unknown_name_in_a_cost_is_refused_at_the_first_output(text):
    calls = []
    with pytest.raises((ValueError, SimulatorError), match="width"):
        adabatch.estimate(
            lambda x: calls.append(1) or {"wait": 1.0}, DESKS, {"wait": Below(5)}, 400, minimize=text
        )
    assert len(calls) < 50


@pytest.mark.parametrize("limits", [None, {"length": Below(9)}])
def test_a_mixed_cost_finds_a_step_that_no_fit_would(limits, tmp_path):
    """The least of `1 / x + x` is at 1, but a fee makes it 2.5."""
    cost, path = "length + x + (2 if x < 2.5 else 0)", tmp_path / "j.jsonl"
    result = adabatch.estimate(
        lambda x, rng: {"length": rng.normal(1 / x, 0.1)},
        {"x": (0.2, 5)},
        limits,
        200,
        minimize=cost,
        journal=path,
    )
    pick = result.best()
    assert 2.5 <= pick.setting["x"] < 2.52
    assert pick.bound <= 2.9
    assert pick.cost == pytest.approx(2.9, abs=0.07)
    assert Study.load(path).result().best() == pick
    assert result.drawn().slices[0].mean.size > 0


def peak(x, u, rng, sd=0.05):
    """Its worst is at u = 0.3, and is `x + 1`."""
    return x + np.exp(-10 * (u - 0.3) ** 2) + sd * rng.normal(size=len(x))


@pytest.mark.parametrize("law", [(0, 1), stats.beta(8, 1.5), Choice([0.0, 0.3, 0.9])])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_worst_case_takes_no_notice_of_the_law(law, sign):
    limit = Below(1.6, conditions=1) if sign > 0 else Above(-1.6, conditions=1)
    result = told(
        {"x": (0, 1), "u": Random(law)}, limit, lambda x, u, rng: sign * peak(x, u, rng), 60, 4, model="gp"
    )
    assert result.volume().low < 0.6 < result.volume().high < result.volume().low + 0.15
    assert result.predict([[0.2]])[0] == pytest.approx(sign * 1.2, abs=0.06)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.filterwarnings("ignore:.*fail")
def test_a_crash_under_some_conditions_spoils_a_worst_case(bad):
    def simulate(x, u, rng):
        return np.where((x > 0.5) & (u > 0.7), bad, x + 0.05 * rng.normal(size=len(x)))

    result = told({"x": (0, 1), "u": Random((0, 1))}, Below(0.9, conditions=1), simulate, 80, 3, model="gp")
    assert result.contains([[0.2], [0.7]]).tolist() == [True, False]
    # The region's edge is in doubt all along, and the worst of that errs on the safe side.
    assert 0.35 < result.volume().estimate < 0.5


def test_a_worst_case_that_could_be_anywhere_is_worse_than_the_fit():
    def flat(x, u, v, rng):
        return x + 0.08 * np.sin(9 * u) * np.sin(9 * v) + 0.1 * rng.normal(size=len(x))

    bounds = {"x": (0, 1), "u": Random((0, 1)), "v": Random((0, 1))}
    result = told(bounds, Below(0.6, conditions=1), flat, 80, 4, model="gp")
    places = np.random.default_rng(0).random((4000, 2))
    fitted = result.parts[0].posterior.mean(np.column_stack([np.full(4000, 0.5), places])).max()
    assert result.predict([[0.5]])[0] > fitted + 0.005


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        (Random(stats.norm()), "law of u has no ends"),
        (Random(stats.poisson(3)), "law of u has no ends"),
        (Random([1.0, 2.0, 4.0]), "known only by some values"),
        (Real(0, 1, scatter=0.1), "scatter of u has no ends"),
        ((0, 1), "no input is Random"),
    ],
)
def test_a_worst_case_needs_bounded_conditions(entry, words):
    with pytest.raises(ValueError, match=words):
        Study({"x": (0, 1), "u": entry}, Below(1, conditions=1), 400)


def test_the_new_names_go_through_the_command_line(tmp_path):
    path, inputs = str(tmp_path / "j.jsonl"), ["--input", "x=0:1", "--random", "u=0:1"]
    assert (
        main(["init", path, *inputs, "--limit", "a<=1@conditions=1", "--minimize", "b - x", "--budget", "99"])
        == 0
    )
    settings = Study.load(path).loop.settings
    assert [goal.estimand.name for goal in settings.modelled] == ["worst(a)", "b"]
    assert settings.cost.text == "b - x"


def test_a_confirmation_states_the_level_of_its_interval():
    result = adabatch.estimate(lambda n, rng: rng.random() < 0.9, {"n": 3}, Above(0.8), 200)
    level = float(re.search(r"\(([\d.]+)% interval", str(result))[1]) / 100
    mean, low, _ = result.best().estimates["y"]
    assert level == 0.9
    assert stats.binom.sf(round(200 * mean) - 1, 200, low) == pytest.approx((1 - level) / 2, rel=0.1)


def test_the_budget_that_is_named_carries_the_test_on_far_enough(tmp_path):
    def run(budget):
        return adabatch.estimate(
            lambda n, rng: rng.normal(0.12), {"n": 1}, Above(0), budget, journal=tmp_path / "j", seed=1
        )

    first = run(60)
    more, budget = re.search(
        r"About ([\d,]+) more calls there would settle it. Go on with budget=(\d+)\.", str(first)
    ).groups()
    assert 0 <= int(budget) - 60 - int(more.replace(",", "")) < 0.01 * int(budget)


def test_a_decision_prints_its_pick_its_gap_and_one_line_on_the_map(filed):
    lines, pick = str(filed[1]).splitlines(), filed[1].best()
    assert lines[0].startswith("Cheapest setting")
    assert f"at most {float(f'{pick.cost - pick.bound:.3g}'):,.12g} " in lines[2]
    assert sum("volume" in line for line in lines) == 1
    assert ("speed is at its highest" in str(filed[1])) == (pick.setting["speed"] > 2.873)


def test_a_pick_on_a_bound_says_so_and_idle_inputs_name_their_outputs():
    def plant(rng, **x):
        noise = 0.1 * rng.normal(size=(2, len(x["x0"])))
        return {"wait": x["x0"] + noise[0], "cost": 20 * x["x7"] - x["x0"] + noise[1]}

    printed = str(
        told(
            {f"x{i}": (0, 1) for i in range(8)},
            {"wait": Below(0.5)},
            plant,
            70,
            4,
            minimize="cost",
            model="gp",
        )
    )
    assert re.search("on a bound of the search: .*x7 is at its lowest|more inputs are at an end", printed)
    assert "x0 is at" not in printed
    assert "no effect of 7 other inputs on wait." in printed


def test_a_risks_interval_and_the_chance_of_its_limit_agree():
    bounds = {"x": (0, 6), "u": Random(stats.norm())}
    result = told(
        bounds,
        Above(0, probability=0.99),
        lambda x, u, rng: x - u + 0.3 * rng.normal(size=len(x)),
        model="gp",
    )
    for x in (2.3, 2.45, 2.6):
        middle, low, high = stats.norm.ppf(result.parts[0].interval(np.array([x])))
        chance = stats.norm.cdf((middle - stats.norm.ppf(0.99)) / ((high - low) / 3.92))
        assert chance == pytest.approx(result.probability([[x]])[0], abs=1e-3)
        assert low < x / 1.09**0.5 < high


def test_a_journals_report_opens_with_the_decision_and_states_the_question(filed):
    path, result = filed
    assert main(["report", str(path)]) == 0
    page = re.sub(r'base64,[^"]+', "", path.with_name("study.report.html").read_text())
    assert re.findall("<h2>(.*?)</h2>", page) == [
        *("The decision", "The question", "The evidence", "What it assumes", "Why not a cheaper setting?"),
        *("The picture", "To repeat it", "The map of all settings", "The algorithm's own figures"),
    ]
    for words in (
        "417 * desks + 93 * speed",
        "1 to 2.875",
        "1 to 12, whole numbers",
        "f <= 5",
        "torch 2.",
        "study.jsonl",
    ):
        assert words in unescape(page)
    (row,) = csv.DictReader(path.with_name("study.summary.csv").read_text().splitlines())
    pick = result.best()
    assert (int(row["pick.desks"]), float(row["pick_cost"])) == (
        pick.setting["desks"],
        pytest.approx(pick.cost),
    )
    assert row["pick_confirmed"] == str(pick.confirmed)
    assert main(["report", str(path)]) == 0  # It knows its own files again.


def test_a_notebook_shows_the_report_and_names_stay_text():
    bounds = {"<i>n": Integer(1, 9), "kind": Choice(["<b>", "=1"])}
    result = told(
        bounds,
        {"<u>": Below(5)},
        lambda rng, **x: {"<u>": rng.normal(20 / x["<i>n"], 0.2)},
        18,
        minimize="`<i>n`",
        model="gp",
    )
    page = result._repr_html_()
    assert "Why not a cheaper setting?" in page
    assert "<img" in page
    assert not re.search("<[ibu]>", page)
    assert all(f"&lt;{tag}&gt;" in page for tag in "ibu")


def test_the_checks_picture_has_one_scale_or_a_calibration_curve():
    def share(x, rng):
        return 0.004 + np.clip(x + 0.05 * rng.normal(size=len(x)), 0, 1) ** 2

    left = told({"x": (-0.3, 1)}, 0.5, share, model="gp").check().plot().axes[0]
    assert left.get_xscale() == left.get_yscale()
    left = told({"x": (0, 1)}, 0.5, lambda x, rng: rng.random(len(x)) < x, 300, 1).check().plot().axes[0]
    predicted, seen = left.lines[0].get_data()
    assert len(seen) == 10
    assert seen == pytest.approx(predicted, abs=0.25)


def test_a_trade_off_is_captioned_by_limit_and_marks_what_was_confirmed(filed):
    figure = filed[1].trade_off([5, 8]).plot()
    (legend,) = figure.legends
    assert "For a limit of 5" in legend.get_title().get_text().replace("\xa0", " ")
    assert filed[1].best().confirmed
    assert "Confirmed by fresh calls" in [text.get_text() for text in legend.get_texts()]
