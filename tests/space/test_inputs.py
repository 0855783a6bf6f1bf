import itertools
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import adabatch
from adabatch import Choice, Integer, JournalError, Real, Study
from adabatch.simulators import Command
from adabatch.space import laws
from adabatch.space.domain import Domain
from adabatch.space.measure import parse_measure
from tests import toys

MIXED = {
    "dose": Real(1e-4, 10, log=True),
    "wall": Real(2, 8, step=0.1),
    "servers": Integer(1, 12),
    "policy": Choice(["FIFO", "last in", "=1+1"]),
    "strength": stats.lognorm(0.1, scale=300),
    "gravity": 9.81,
}


def mean(dose, wall, servers, policy, strength, gravity):
    return (
        np.log10(dose) / 3
        + wall / 4
        - servers / 6
        + (np.asarray(policy) == "FIFO")
        + strength / 300
        + gravity
        - 9.81
    )


def simulate(dose, wall, servers, policy, strength, gravity, rng):
    assert (type(servers), type(policy), round(wall, 1), gravity) == (int, str, wall, 9.81)
    assert wall < servers
    return mean(dose, wall, servers, policy, strength, gravity) + 0.2 * rng.normal()


def draws(bounds, n=4096, measure=None, feasible=None):
    return parse_measure(measure, Domain.parse(bounds, feasible)).draw(n, np.random.default_rng(1))


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"scheme": "ADSA", "model": "hetgp"},
        {"scheme": adabatch.schemes.ABSUR(optimizer="gradient"), "model": "tgp"},
    ],
)
@pytest.mark.slow
def test_every_kind_of_input_at_once(tmp_path, keywords):
    path = tmp_path / "j.jsonl"
    result = adabatch.estimate(simulate, MIXED, 0.6, 600, feasible="wall < servers", journal=path, **keywords)
    points = Domain.parse(MIXED).columns(draws(MIXED, feasible="wall < servers"))
    inside = mean(**points) >= 0.6
    assert np.mean(result.contains(points) != inside) < 0.08
    assert result.volume().estimate == pytest.approx(inside.mean(), abs=0.05)
    assert not result.contains(points | {"servers": 1}).any()
    np.testing.assert_array_equal(Study.load(path).result().predict(points), result.predict(points))
    assert set(result.design.to_frame()["policy"]) == set(MIXED["policy"].values)


@given(st.integers(-50, 50), st.integers(1, 9), st.sampled_from([0.1, 0.25, 1, 3]))
def test_steps_are_drawn_equally_often_and_as_typed(low, steps, step):
    values, counts = np.unique(draws([Real(low, low + (steps + 0.5) * step, step=step)]), return_counts=True)
    assert values.tolist() == [round(low + i * step, 2) for i in range(steps + 1)]
    assert np.ptp(counts) <= 2


@pytest.mark.parametrize(
    "law",
    [
        stats.Normal(mu=2, sigma=3),
        stats.Mixture([stats.Normal(mu=-9), stats.Normal(mu=9)], weights=[0.3, 0.7]),
        stats.foldnorm(1.5),
        stats.exponnorm(2),
        stats.truncnorm(0, np.inf),
        stats.vonmises(2),
        stats.cauchy(),
        stats.beta(0.5, 3),
        stats.poisson(4),
        stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.3, 0.5])),
    ],
    ids=lambda law: getattr(getattr(law, "dist", law), "name", type(law).__name__),
)
@pytest.mark.slow
def test_a_law_is_an_input(law):
    x = np.sort(draws([law])[:, 0])
    assert np.abs(np.searchsorted(x, x, side="right") / len(x) - law.cdf(x)).max() < 2e-3
    assert len(Study([law], 0, 30).ask())


def test_a_truncated_law_is_solved_by_its_own_inverse(monkeypatch):
    low, high = 8, 10  # So far out that only the inverse of the upper tail has any digits.
    bisected, bisect = [], laws._bisect
    monkeypatch.setattr(laws, "_bisect", lambda past, *ends: bisected.extend(ends[0]) or bisect(past, *ends))
    shares = np.array([1e-6, 0.1, 0.5, 0.999])
    found = laws.Law(stats.truncate(stats.Normal(), low, high)).quantile(shares)
    assert stats.truncnorm(low, high).cdf(found) == pytest.approx(shares, rel=1e-3)
    assert len(bisected) == 1


def test_laws_that_need_bounds():
    kde = stats.gaussian_kde(np.random.default_rng(0).normal(size=50))
    assert np.mean(draws([(-9, 9)], measure=[kde]) < 0.3) == pytest.approx(
        kde.integrate_box_1d(-9, 0.3), abs=2e-3
    )
    assert np.mean(draws([(0, 2 * np.pi)], measure=[stats.vonmises(2)]) > np.pi) == pytest.approx(
        0.5, abs=2e-3
    )
    assert np.mean(draws([Integer(0, 30)], measure=[stats.poisson(3)]) == 2) == pytest.approx(
        stats.poisson.pmf(2, 3), abs=2e-3
    )


@pytest.mark.slow
def test_a_law_needs_no_bounds_and_reaches_one_in_ten_million():
    laws = {"load": stats.lognorm(1.0), "strength": stats.lognorm(0.5, scale=300)}
    result = adabatch.estimate(lambda load, strength: strength - load, laws, adabatch.Below(0), 100)
    assert result.volume().estimate == pytest.approx(stats.norm.sf(np.log(300) / 1.25**0.5), rel=0.1)


def test_a_log_uniform_measure_needs_no_care():
    def response(x, rng):
        return x[:, 0] / (x[:, 0] + 0.003) + 0.1 * rng.normal(size=len(x))

    result = adabatch.estimate(
        response, [(1e-5, 10)], 0.5, 500, measure=stats.loguniform(1e-5, 10), vectorized=True
    )
    assert result.volume().estimate == pytest.approx((1 - np.log10(0.003)) / 6, abs=0.01)


def test_a_small_discrete_space_is_summed_exactly():
    bounds = {"a": Integer(1, 3), "b": Choice([True, False])}
    result = adabatch.estimate(
        lambda a, b, rng: a + b + 0.1 * rng.normal(),
        bounds,
        2.5,
        200,
        feasible=lambda x: x["b"] | (x["a"] > 1),
    )
    assert (len(result.design), result.calls) == (5, 200)
    assert result.volume() == pytest.approx((0.6,) * 3, abs=1e-9)


@pytest.mark.parametrize("scheme", ["MSA", "FB", "FDSA"])
def test_a_space_without_noise_ends_once_every_point_is_run(scheme):
    result = adabatch.estimate(
        lambda a, b: a * b,
        {"a": Integer(1, 3), "b": Integer(1, 3)},
        3.5,
        200,
        noise_variance=0,
        scheme=scheme,
    )
    assert (result.calls, result.stopped_by, result.volume().estimate) == (
        9,
        "exhausted",
        pytest.approx(4 / 9),
    )


def test_the_order_of_choices_does_not_matter():
    rng = np.random.default_rng(0)
    rows = {"x": rng.random(60), "kind": rng.choice(list("abc"), 60)}
    outputs, predictions = rows["x"] + (rows["kind"] == "b") + 0.1 * rng.normal(size=60), []
    for order in ("abc", "bca"):
        study = Study({"x": (0, 1), "kind": Choice(list(order))}, 1, 60, model="gp")
        study.tell(rows, outputs)
        predictions.append(study.result().predict({"x": 0.5, "kind": list("abc")}))
    np.testing.assert_allclose(*predictions, atol=1e-5)


def test_a_command_gets_integers_and_choices_as_their_text():
    script = "import sys; print(int(sys.argv[1]) + ['FIFO', 'last in', '=1+1'].index(sys.argv[2]))"
    bounds = {"servers": Integer(1, 2), "policy": MIXED["policy"]}
    result = adabatch.estimate(
        Command([sys.executable, "-c", script, "{servers}", "{policy}"]), bounds, 2.5, 6, noise_variance=0
    )
    assert (result.failed, result.design.means.tolist()) == (0, result.design.sites.sum(axis=1).tolist())


@pytest.mark.parametrize(
    "container",
    [
        dict,
        pd.DataFrame,
        pl.DataFrame,
        lambda c: pd.DataFrame(c).to_dict("records"),
        lambda c: pd.DataFrame(c).to_records(index=False),
    ],
)
def test_labels_win_over_positions(container):
    load, speed = np.random.default_rng(0).random((2, 40))
    study = Study({"speed": (0, 1), "load": (0, 1)}, 1, 40, model="gp")
    study.tell(container({"load": load, "speed": speed}), 2 * speed)
    assert study.result().contains(container({"load": [0.1, 0.9], "speed": [0.9, 0.1]})).tolist() == [
        True,
        False,
    ]
    assert study.result().contains(pd.Series({"load": 0.1, "speed": 0.9})).tolist() == [True]


def test_a_pandas_column_is_matched_to_its_rows_by_label():
    study, frame = Study({"x": (0, 1)}, 1, 9), pd.DataFrame({"x": [0.1, 0.2, 0.3], "y": [1.0, 2.0, 3.0]})
    study.tell(frame, frame.y[::-1])
    assert study.result().design.means.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "outputs",
    [
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        pd.Series([1, None, 3], dtype="Int64"),
        pl.Series([1, None, 3]),
        [1, pd.NA, 3],
        pd.Series([True, None, False], dtype="boolean"),
    ],
)
def test_any_mark_for_missing_is_a_failed_call(outputs):
    study = Study([(0, 1)], 1, 9)
    study.tell([0.1, 0.2, 0.3], outputs)
    assert (study.result().failed, len(study.result().design)) == (1, 2)


def test_a_batch_comes_as_records_or_a_frame():
    study = Study(MIXED, 0, 100)
    batch = study.ask()
    assert [type(value) for value in batch.records()[0].values()] == [float, float, int, str, float, float]
    frame = batch.to_frame().assign(y=1.0)
    study.tell(frame, frame.y, ids=frame.id)
    assert study.calls == len(batch)


def test_old_data_counts_once_however_often_its_script_runs(tmp_path):
    for _ in range(2):
        with Study(toys.SQUARE, 0.8, 500, journal=tmp_path / "j.jsonl") as study:
            for _ in range(2):
                study.tell(toys.GRID[::50], toys.bowl(toys.GRID[::50]), as_is=True)
        assert study.calls == 64


def test_rounded_rows_answer_their_calls_at_the_point_that_was_run():
    study, rng = Study({"heat": (20, 80), "share": (0, 1)}, 1, 400, model="gp"), np.random.default_rng(0)
    while not study.done:
        rows = study.ask().rows.round(2)
        study.tell(rows, rows @ [1 / 60, 0.5] + 0.2 * rng.normal(size=len(rows)))
    assert study.result().rounds > 5
    assert np.mean(study.result().design.sites == study.result().design.sites.round(2)) > 0.9


def test_rows_that_answer_no_call_are_pointed_out():
    study = Study(toys.SQUARE, 1, 400)
    rows = study.ask().rows / 3
    with pytest.warns(UserWarning, match="answer none"):
        study.tell(rows, rows[:, 0])


def test_the_optimum_is_sought_only_where_the_measure_has_mass():
    with warnings.catch_warnings(action="ignore"):
        result = adabatch.estimate(
            lambda x, rng: x[0] + 0.01 * rng.normal(),
            [(0, 1)],
            adabatch.NearOptimum(0.1),
            200,
            measure=stats.uniform(0, 0.5),
        )
    assert result.threshold == pytest.approx(0.4, abs=0.02)


def test_points_outside_the_bounds_get_a_warning():
    with pytest.warns(UserWarning, match="1 point outside"):
        toys.run(budget=30).contains([[0.5, 0.5], [0.5, 3]])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (stats.multivariate_normal([0.5, 0.5], 0.01), stats.multivariate_normal([0.6, 0.5], 0.01)),
        ([stats.truncnorm(0, np.inf, scale=0.2), None], [stats.truncnorm(0, np.inf, scale=0.1), None]),
        ([stats.Normal(mu=0.5, sigma=0.1), None], [stats.Normal(mu=0.4, sigma=0.1), None]),
    ],
)
def test_a_journal_knows_its_measure(tmp_path, first, second):
    for _ in range(2):
        Study(toys.SQUARE, 0, 50, measure=first, journal=tmp_path / "j.jsonl").close()
    with pytest.raises(JournalError, match="measure"):
        Study(toys.SQUARE, 0, 50, measure=second, journal=tmp_path / "j.jsonl")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (Real(0, 1, log=True), "above zero"),
        (Real(0, 1, step=2), "step"),
        (Integer(0.5, 3), "whole"),
        (Choice([]), "0 values"),
        (Choice("abc"), "give a list"),
        (Choice(["a", "a"]), "twice"),
        (Choice([None, 1]), "strings"),
        ([1, 2, 4], "Choice"),
        ((1e-4, 1, "log"), "log=True"),
        (["FIFO", "LIFO"], "Choice"),
        (stats.norm(0, -1), "parameters"),
        (stats.gamma, "parameters"),
    ],
)
def test_a_bad_input_is_named_before_any_call(entry, message):
    with pytest.raises((ValueError, TypeError), match=rf'bounds\["b"\].*{message}'):
        adabatch.estimate(pytest.fail, {"a": (0, 1), "b": entry}, 0, 50)


@pytest.mark.parametrize(
    ("feasible", "message"),
    [
        (lambda x: x["a"] > 2, "holds at 0.00%"),
        (lambda x: x["c"] > 0, "The inputs are a, b"),
        (lambda x: x["a"] - 1, "boolean"),
        ("__import__('os').getpid() > 0", "not arithmetic"),
    ],
)
def test_a_bad_condition_is_named_before_any_call(feasible, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Study({"a": (0, 1), "b": (0, 1)}, 0, 50, feasible=feasible)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"servers": [2, 2.5]}, "servers of row 1 is 2.5.*1 of these 2 rows"),
        ({"policy": ["FIFO", "fifo"]}, "policy of row 1 is 'fifo'"),
        ({"gravity": 10}, "gravity of row 0 is 10: it is fixed"),
        ({"dose": [1, 5e-5]}, "dose of row 1.*revise"),
    ],
)
def test_a_told_value_that_does_not_exist_names_its_row(change, message):
    rows = dict(zip(MIXED, ([1, 2], 3, 4, "FIFO", 300), strict=False))
    with pytest.raises(ValueError, match=message):
        Study(MIXED, 0, 50).tell(rows | change, [1, 2])


@pytest.mark.slow
def test_slices_of_mixed_inputs_say_where_the_others_are_held():
    counter = itertools.count()
    result = adabatch.estimate(lambda **x: mean(**x) + 0.01 * (next(counter) % 3), MIXED, 1, 150, model="gp")
    (axes, *_) = result.plot(["dose", "servers"], at={"policy": "last in"}).axes
    assert (axes.get_xscale(), "policy\xa0=\xa0last" in axes.get_title()) == ("log", True)
