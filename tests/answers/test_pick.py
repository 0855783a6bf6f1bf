"""The cheapest setting, its confirmation, and safe ranges."""

import json
import re

import numpy as np
import pytest
from scipy import stats

import adabatch
from adabatch import Above, Below, Choice, Integer, Real, Study
from adabatch.cli import main
from adabatch.question.optimum import Search
from tests import toys
from tests.toys import GRID, bowl

BOUNDS = {"a": (0, 1), "b": (0, 1)}
# Along a + b = 1 it is least at (2/3, 1/3), where it is 2/3.
COST = "a**2 + 2 * b**2"


def plane(a, b, rng):
    return rng.normal(a + b, 0.1)


def seek(simulate=plane, budget=500, bounds=BOUNDS, threshold=1.0, **keywords):
    return adabatch.estimate(
        simulate, bounds, threshold, budget, **{"minimize": COST, "model": "gp"} | keywords
    )


def answer(study, shift=0.0, ids=True):
    batch = study.ask()
    noise = [np.random.default_rng(seed).normal(0, 0.1) for seed in batch.seeds]
    study.tell(batch.rows, batch.rows.sum(axis=1) + noise + shift, ids=batch.ids if ids else None)
    return batch


def until_confirmation(study):
    while study.ask().ids[0] < 0.6 * study.budget:
        answer(study)


@pytest.fixture(scope="module")
def found():
    return seek(model="auto")


@pytest.mark.slow
def test_the_pick_meets_the_limit_near_the_true_cheapest(found):
    pick = found.best()
    a, b = pick.setting.values()
    assert (a + b > 1, pick.confirmed, pick.probability > 0.95) == (True, True, True)
    assert 0.6 < pick.bound <= 2 / 3 < pick.cost == pytest.approx(a**2 + 2 * b**2)
    assert pick.cost < 0.74
    mean, low, high = pick.estimates["y"]
    assert 1 < low < mean < high < low + 0.06
    assert found.design.counts.max() <= 200
    assert str(found).startswith("Cheapest setting found for {f >= 1}: a = 0.")
    assert "only rough" in str(found)
    assert {"Cheapest setting", "Equal cost"} <= {
        text.get_text() for text in found.plot().legends[0].get_texts()
    }


def test_calls_are_aimed_at_the_pick(found):
    near = np.linalg.norm(found.design.sites - [2 / 3, 1 / 3], axis=1) < 0.25
    assert found.design.counts[near].sum() > 0.65 * found.calls


def test_any_result_gives_a_pick_for_any_cost_which_is_not_confirmed(found):
    pick = found.best(minimize=lambda x: 2 * x["a"] + x["b"], level=0.9)
    assert (pick.confirmed, pick.estimates) == (None, {})
    assert 0.98 < pick.probability < 0.999  # No call was aimed at it, so it takes an eighth of the risk.
    assert pick.setting["a"] < 0.3
    with pytest.raises(ValueError, match="needs a cost"):
        toys.run(budget=40, model="gp").best()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_setting_that_is_sure_to_pass_is_picked(seed):
    def wait(servers, rng):
        return rng.normal(18 / servers, 0.1)

    pick = adabatch.estimate(
        wait, {"servers": Integer(1, 12)}, Below(5), 300, minimize="servers", seed=seed
    ).best()
    assert pick.setting == {"servers": 4}
    assert pick.confirmed


def test_a_search_that_meets_nan_says_so(found):
    with pytest.warns(UserWarning, match="met NaN at a = "):
        Search(
            found.measure, lambda x: x[:, 0], lambda x: x[:, 0] * np.nan, None, np.random.default_rng(0)
        ).run(GRID, 1)


@pytest.mark.slow
def test_no_pick_where_nothing_meets_the_limit():
    result = seek(threshold=5.0, budget=150)
    assert (result.best(), result.ranges(), result.calls) == (None, None, 150)
    assert str(result).startswith("No setting is likely enough")


@pytest.mark.slowest
def test_every_kind_of_input_with_a_band_and_a_chance_limit():
    def simulate(dose, staff, policy, g, rng):
        level = np.log10(dose) + staff / 2 + (policy == "B")
        return {"level": rng.normal(level, 0.2), "wait": rng.exponential(1 / staff)}

    bounds = {"dose": Real(0.1, 10, log=True), "staff": Integer(1, 6), "policy": Choice(["A", "B"]), "g": 9.8}
    limits = {"level": [Above(3), Below(4)], "wait": Below(1, probability=0.9)}
    pick = seek(
        simulate, 900, bounds, limits, minimize="staff + dose", feasible="dose < 8", model="auto"
    ).best()
    dose, staff, policy, g = pick.setting.values()
    assert (type(staff), policy, g, set(pick.estimates)) == (int, "B", 9.8, {"level", "wait"})
    assert (staff >= 3, 3 <= np.log10(dose) + staff / 2 + 1 <= 4, pick.cost < 6.5) == (True, True, True)


@pytest.mark.slowest
def test_a_cost_that_is_a_noisy_output():
    def simulate(a, b, rng):
        return {"y": plane(a, b, rng), "profit": rng.normal(-(a**2) - 2 * b**2, 0.05)}

    result = seek(simulate, threshold={"y": Above(1)}, minimize="-profit")
    a, b = result.best().setting.values()
    assert (a + b > 1, a**2 + 2 * b**2 < 0.76) == (True, True)
    assert result.best().cost == pytest.approx(-result["profit"].predict({"a": a, "b": b})[0][0], abs=0.01)
    with pytest.raises(ValueError, match="no limit"):
        result["profit"].volume()


@pytest.mark.filterwarnings("ignore:.*calls failed")
@pytest.mark.slow
def test_the_pick_keeps_out_of_a_region_that_fails():
    pick = seek(lambda a, b, rng: np.nan if a > 0.5 else plane(a, b, rng), 600).best()
    assert (0.35 < pick.setting["a"] <= 0.5, sum(pick.setting.values()) > 1) == (True, True)


@pytest.mark.slow
def test_without_noise_one_call_confirms():
    result = seek(lambda a, b: a * b, 50, threshold=0.25, minimize="a + b", noise_variance=0)
    assert (result.best().confirmed, result.best().cost < 1.01) == (True, True)
    assert "Confirmed by 1 fresh call" in str(result)


@pytest.mark.slow
def test_a_noise_function_that_gives_zero_is_no_noise():
    told = (0, lambda x: 0 * x[:, 0])
    number, function = (seek(lambda a, b: a * b, 40, threshold=0.25, noise_variance=noise) for noise in told)
    assert function.design.counts.tolist() == number.design.counts.tolist()
    assert function.best() == number.best()
    assert function.best().confirmed


@pytest.mark.slowest
def test_in_many_inputs_the_pick_is_searched_for():
    def cost(x):
        return sum(column**2 for column in x.values())

    result = adabatch.estimate(
        lambda x: x.sum(), [(0, 1)] * 12, 6.0, 130, noise_variance=0, minimize=cost, model="gp"
    )
    assert 3 <= result.best().cost < 3.1


@pytest.mark.slow
def test_a_refuted_pick_is_never_returned_and_a_safer_one_is_tried():
    study = Study(BOUNDS, 1.0, 600, minimize=COST, model="gp")
    until_confirmation(study)
    first = answer(study, shift=-0.2).sites[0]
    while not study.done:
        answer(study)
    pick = study.result().best()
    assert sum(pick.setting.values()) > first.sum()
    assert "Refuted by 30 fresh calls" in str(study.result())


@pytest.mark.slow
def test_a_correction_changes_the_verdict_and_rows_without_ids_count():
    study = Study(BOUNDS, 1.0, 400, minimize=COST, model="gp")
    until_confirmation(study)
    while len(study.ask().sites) == 1:
        answer(study, shift=0.2, ids=False)
    assert study.result().best().confirmed is True
    assert len(study.ask().sites) > 1  # The calls that the test did not need go back to the search.
    point = study.result().best().setting
    study.correct(-1 - np.arange(20), np.random.default_rng(0).normal(0.8, 0.1, 20))
    assert study.result().best().setting != point


@pytest.mark.slow
def test_a_resumed_study_equals_an_unbroken_one(tmp_path):
    unbroken, path = Study(BOUNDS, 1.0, 200, minimize=COST, model="gp"), tmp_path / "j"
    Study(BOUNDS, 1.0, 200, minimize=COST, model="gp", journal=path)
    while not unbroken.done:
        answer(unbroken)
        answer(Study.load(path))
    assert Study.load(path).result().best() == unbroken.result().best()
    with pytest.raises(adabatch.JournalError, match="minimize"):
        Study(BOUNDS, 1.0, 200, minimize="a", model="gp", journal=path)


@pytest.mark.slowest
def test_workers_that_overlap():
    result = seek(budget=400, workers=2, overlap=True)
    assert (result.calls, "fresh calls" in str(result)) == (400, True)
    assert sum(result.best().setting.values()) > 0.99


def test_confirm_0_turns_it_off():
    result = seek(budget=200, confirm=0)
    assert (result.best().confirmed, result.calls) == (None, 200)


@pytest.mark.parametrize(("mean", "words", "confirmed"), [(0.7, "are met", True), (1.3, "are missed", False)])
def test_one_setting_alone(mean, words, confirmed):
    result = adabatch.estimate(
        lambda load, policy, rng: rng.exponential(load), {"load": mean, "policy": "FIFO"}, Below(1), 400
    )
    pick = result.best()
    assert (pick.setting, pick.confirmed, result.calls) == ({"load": mean, "policy": "FIFO"}, confirmed, 400)
    assert (pick.cost, pick.probability, pick.bound) == (None, None, None)
    assert words in str(result)
    for ask in (result.volume, result.check, result.plot, result.ranges, lambda: result.predict([mean, 0])):
        with pytest.raises(ValueError, match="Every input is fixed"):
            ask()


@pytest.mark.parametrize(("luck", "confirmed"), [(0.1, False), (0.3, True)])
def test_a_larger_budget_carries_an_unsettled_test_on_and_settles_it_four_times_in_five(luck, confirmed):
    def outputs(n, total):
        return stats.norm.ppf((np.arange(n) + 0.5) / n) + total / n

    study = Study({"x": 0}, Above(0), 50)
    study.tell(None, outputs(50, 50 * 0.15), ids=study.ask().ids)
    assert "still in doubt" in str(study.result())
    more = int(re.search(r"About (\d+) more", str(study.result()))[1])
    study.revise(budget=50 + more)
    # Their sum is at this quantile of its law, if the mean is as it seemed.
    study.tell(None, outputs(more, stats.norm.ppf(luck, 0.15 * more, more**0.5)), ids=study.ask().ids)
    assert (f"Confirmed by {50 + more} fresh calls" in str(study.result())) is confirmed


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"minimize": "a + c"}, "'c' is no input"),
        ({"minimize": "cost"}, "'cost' is no input"),
        ({"minimize": "1 / a"}, "must be finite"),
        ({"minimize": "a < b"}, "expected a number"),
        ({"minimize": 3}, "give a formula"),
        ({"tolerance": 0.01}, "tolerance"),
        ({"confirm": 1}, "confirm"),
        ({"scheme": "ADSA"}, "use MSA"),
        ({"threshold": adabatch.Quantile(0.5)}, "confirm=0"),
    ],
)
def test_a_bad_cost_is_refused_before_any_call(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        seek(pytest.fail, **keywords)


def test_an_output_that_is_not_there_is_refused_at_the_first_call():
    calls = []
    with pytest.raises(ValueError, match="minimize names 'cots'"):
        seek(lambda a, b: calls.append(a) or {"y": a, "cost": b}, threshold={"y": Above(1)}, minimize="cots")
    assert len(calls) == 1


@pytest.mark.parametrize("inputs", [["a=0:1", "b=0:1"], ["a=0.7", "b=0.6"]])
@pytest.mark.slow
def test_the_pick_leads_the_status_and_the_report(inputs, tmp_path, capsys):
    path = str(tmp_path / "s.jsonl")
    flags = [word for text in inputs for word in ("--input", text)]
    main(["init", path, *flags, "--threshold", "1", "--minimize", "-a", "--budget", "150", "--model", "gp"])
    study = Study.load(path)
    while not study.done:
        answer(study)
    capsys.readouterr()
    main(["status", path])
    first = capsys.readouterr().out.splitlines()[0]
    assert first.startswith(("Cheapest setting found", "At a = 0.7, b = 0.6 the limits"))
    main(["status", path, "--json"])
    assert json.loads(capsys.readouterr().out)["pick"]["setting"] == study.result().best().setting
    assert main(["report", path]) == 0
    assert first.replace(">", "&gt;") in (tmp_path / "s.report.html").read_text()


def test_ranges_are_safe_and_large():
    result = toys.run(side="below", model="gp")
    (a_low, a_high), (b_low, b_high) = result.ranges().values()
    # The largest true box has a mass of 0.275.
    assert (a_low, b_low, a_high**2 + b_high < 0.8, a_high * b_high > 0.21) == (0, 0, True, True)
    (a_low, a_high), (b_low, b_high) = result.ranges(around=[0.1, 0.68]).values()
    assert (a_low <= 0.1 <= a_high, b_high >= 0.68, a_high**2 + b_high < 0.8) == (True, True, True)
    assert result.ranges(around=GRID[bowl(GRID).argmax()]) is None


@pytest.mark.slow
def test_ranges_of_whole_numbers_and_choices_keep_to_what_is_feasible():
    def simulate(load, servers, policy, rng):
        return rng.normal(load - servers / 10 + 2 * (policy == "LIFO"), 0.03)

    bounds = {"load": (0, 1), "servers": Integer(1, 6), "policy": Choice(["FIFO", "LIFO", "SJF"])}
    box = adabatch.estimate(simulate, bounds, Below(0.5), 500, feasible="servers < 6", model="gp").ranges()
    assert (box["policy"], box["servers"][1], type(box["servers"][0])) == (["FIFO", "SJF"], 5, int)
    assert 0.5 < box["load"][1] <= 0.5 + box["servers"][0] / 10


def test_late_outputs_and_a_new_limit_change_one_settings_verdict():
    study, rng = Study({"x": 1.0}, Below(5), 60, failed="ignore"), np.random.default_rng(0)
    study.tell(None, [*rng.normal(3, 1, 30), *[None] * 30], ids=study.ask().ids)
    assert "Confirmed by 60 fresh calls (30 failed)" in str(study.result())
    study.tell(None, rng.normal(10, 1, 30), ids=np.arange(30, 60))
    assert "are missed" in str(study.result())
    study.revise(threshold=9)
    assert "are met" in str(study.result())


@pytest.mark.parametrize(("limit", "confirmed"), [(Above(5), False), (Below(5), False), (Above(-5), True)])
def test_a_stray_infinite_output_can_only_withhold_a_confirmation(limit, confirmed):
    study = Study({"x": 1.0}, limit, 100)
    study.tell(None, [np.inf, *np.random.default_rng(0).normal(size=99)], ids=study.ask().ids)
    assert study.result().best().confirmed is confirmed


def test_one_call_confirms_only_while_there_is_no_noise(tmp_path):
    keywords = {"minimize": "n", "noise_variance": 0, "model": "gp", "journal": tmp_path / "j"}
    Study({"n": Integer(1, 8)}, Below(0.01), 30, **keywords).close()
    for _ in range(40):  # As a script would, which starts anew for each round and keeps no ids.
        with Study.load(tmp_path / "j") as study:
            if len(rows := study.ask().rows):
                study.tell(rows, np.maximum(4 - rows[:, 0], 0) * 1.37)
            else:
                break
    assert (study.result().best().setting, study.result().best().confirmed) == ({"n": 4}, True)
    study.revise(noise_variance=0.01, confirm=0)
    assert "Confirmed" not in str(study.result())


def test_calls_beside_the_setting_under_test_are_pointed_out():
    study = Study(BOUNDS, 1.0, 200, minimize=COST, model="gp")
    until_confirmation(study)
    with pytest.warns(UserWarning, match="cannot confirm it"):
        study.tell(study.ask().rows.round(2), np.full(len(study.ask()), 1.2))
