"""Inputs that nobody controls, against closed forms."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import ndtr, ndtri

import adabatch
from adabatch import Above, Below, Choice, Integer, JournalError, Random, Real, Study
from adabatch.space.conditions import Conditions
from adabatch.space.domain import Domain
from adabatch.space.measure import Measure
from tests import toys

NORMAL = Random(stats.norm())
INPUTS = {"x": (0, 6), "u": NORMAL}
RECORDS = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 6000)


def told(inputs, limit, simulate, n=30, replicates=1, **keywords):
    """A study of its initial design alone."""
    sizes = {"initial_sites": n, "initial_replicates": replicates}
    study = Study(
        inputs,
        limit,
        n * replicates,
        **sizes,
        **({"noise_variance": 0} if replicates == 1 else {}) | keywords,
    )
    batch = study.ask()
    study.tell(None, simulate(**batch.columns()), ids=batch.ids)
    return study


def conditions_of(inputs):
    domain = Domain.parse(inputs)
    return Conditions(domain, Measure(domain.controlled), torch.device("cpu"))


@pytest.mark.parametrize(
    ("entry", "level", "chance"),
    [
        ({"a": Random(stats.gumbel_r()), "b": Random(Real(0, 1e-9))}, 9, stats.gumbel_r.sf(9)),
        ({("a", "b"): Random(stats.multivariate_normal([1, 0], [[1, 0.5], [0.5, 4]]))}, 9, ndtr(-8 / 6**0.5)),
        ({("a", "b"): Random(RECORDS)}, 4.5, np.mean(RECORDS.sum(axis=1) > 4.5)),
        ({("a", "b"): Random(lambda n, rng: rng.exponential(size=(n, 2)))}, 8, stats.gamma(2).sf(8)),
        ({"a": Random(stats.poisson(2)), "b": Random(stats.poisson(1))}, 9.5, stats.poisson(3).sf(9)),
    ],
    ids=["skewed", "correlated", "records", "sampler", "counts"],
)
@pytest.mark.slow
def test_tilted_nodes_give_a_tail_its_chance(entry, level, chance):
    conditions, rng = conditions_of({"x": (0, 1)} | entry), np.random.default_rng(0)
    shifts = torch.tensor([[[2.0, 2.0], [3.5, 0], [0, 3.0], [0, 0]]] * 8, dtype=torch.float64)
    values, weights = conditions.nodes(shifts, 2048, rng)
    assert ((values.sum(2) > level) * weights).sum(1).mean() == pytest.approx(chance, rel=0.06)
    assert weights.sum(1).mean() == pytest.approx(1, rel=0.02)


def test_calls_take_only_rows_that_were_observed():
    frame = pd.DataFrame({"rain": [3, 9, 4, 20], "sky": ["clear", "grey", "clear", "black"], "other": 0})
    calls = Study({"x": (0, 1), ("sky", "rain"): Random(frame)}, Above(0), 200).ask().records()
    seen = {(call["sky"], call["rain"]) for call in calls}
    assert len(seen) > 1
    assert seen <= set(zip(frame.sky, frame.rain, strict=True))
    assert {type(call["rain"]) for call in calls} == {int}


def test_scatter_on_a_log_scale_multiplies():
    conditions = conditions_of({"dose": Real(1, 100, log=True, scatter=0.2)})
    doses = conditions.draw(np.full((4000, 1), 100.0), np.random.default_rng(0))[:, 0]
    assert stats.kstest(np.log(doses / 100), stats.norm(0, 0.2).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("inputs", "limit", "edge"),
    [
        (INPUTS, Above(0, probability=1 - 1e-6), -ndtri(1e-6)),
        (INPUTS, Below(2, conditions=0.3), 2 - ndtri(0.3)),
        ({"x": (0, 6), "u": Random(stats.expon())}, Above(2), 3),
        (
            {"x": Real(0, 6, scatter=0.6), "u": Random(stats.norm(0, 0.8))},
            Above(0, probability=0.99),
            ndtri(0.99),
        ),
        ({"x": (0, 6), "u": Random([1] * 60 + [2] * 35 + [8] * 5)}, Above(0, probability=0.95), 2),
    ],
    ids=["rare", "a small share", "mean", "scatter", "a chance that is met exactly"],
)
@pytest.mark.slow
def test_the_set_ends_where_it_must(inputs, limit, edge):
    result = told(inputs, limit, lambda x, u: x - u).result()
    (crossing,) = result.crossings()
    assert crossing.low - 1e-3 < edge < crossing.high + 1e-3
    assert crossing.high - crossing.low < 0.15
    assert result.volume().estimate == pytest.approx(edge / 6 if limit.sign < 0 else 1 - edge / 6, abs=0.005)


def test_a_rare_condition_has_its_share_in_a_mean():
    inputs = {"x": (0, 9), "u": NORMAL, "flood": Random(stats.bernoulli(0.001))}
    result = told(inputs, Below(0), lambda x, u, flood: u + 5000 * flood - x, n=60).result()
    (crossing,) = result.crossings()
    assert 4.5 < crossing.low < 5 < crossing.high < 5.5


@pytest.mark.slow
def test_outputs_that_tie_at_the_limit_meet_it():
    result = adabatch.estimate(
        lambda x, u: max(u - x + 2, 0), INPUTS, Below(0, probability=0.9), 80, noise_variance=0
    )
    (crossing,) = result.crossings()
    assert crossing.low <= 2 + stats.norm.ppf(0.9) <= crossing.high < crossing.low + 1


@pytest.mark.slow
def test_long_tailed_noise_that_decides_a_chance_is_not_given_a_shape():
    rng = np.random.default_rng(0)

    def simulate(x, u):
        return x + 0.1 * u + rng.lognormal(0, 0.8, len(x))

    result = told(INPUTS, Below(7, probability=0.95), simulate, replicates=30).result()
    (crossing,) = result.crossings()
    assert "pass/fail" in str(result)
    assert crossing.low < 7 - np.exp(0.8 * ndtri(0.95)) < crossing.high
    assert 3 < result.trade_off([9], minimize="-x")[0][1].setting["x"] < 9 - np.exp(0.8 * ndtri(0.95))


def test_noise_counts_under_a_probability_but_not_under_conditions():
    rng = np.random.default_rng(0)
    study = told(
        INPUTS, Above(0, probability=0.95), lambda x, u: x - u + rng.normal(size=len(x)), replicates=20
    )
    (calls,) = study.result().crossings()
    study.revise(threshold=Above(0, conditions=0.95))
    (means,) = study.result().crossings()
    assert calls.low < 2**0.5 * ndtri(0.95) < calls.high < calls.low + 0.7
    assert means.low < ndtri(0.95) < means.high < calls.low


@pytest.mark.slow
def test_the_chance_of_a_pass_is_averaged_over_the_conditions():
    rng = np.random.default_rng(0)

    def fails(x, u):
        return rng.random(len(x)) > ndtr(x - 2 - u)

    result = told(INPUTS, Below(0, probability=0.9), fails, n=150, replicates=8).result()
    mean, sd = result.predict([[2.0], [4.0]])
    assert (np.abs(mean - ndtr(np.array([0, 2]) / 2**0.5)) < 2.5 * sd).all()
    assert sd.max() < 0.06
    assert result.contains([[3.0], [4.6]]).tolist() == [False, True]


def test_the_answers_are_over_the_controlled_inputs():
    inputs = {"n": Integer(1, 6), "kind": Choice(["thin", "thick"]), "u": NORMAL, "idle": NORMAL}
    limit = Above(0, probability=0.99)
    study = told(
        inputs, limit, lambda n, kind, u, idle: n + (kind == "thick") - 1.2 * u, n=40, feasible="n != 5"
    )
    result = study.result()
    pick, shares = result.best(minimize="n + 0.5 * (kind == 'thick')"), result.importance()
    assert pick.setting == {"n": 2, "kind": "thick"}
    assert pick.confirmed is None
    assert result.volume().estimate == pytest.approx(0.7)
    assert result.predict(pick.setting)[0] == pytest.approx(ndtr(2.5), abs=3e-4)
    assert result.ranges() == {"n": (3, 4), "kind": ["thin", "thick"]}
    assert shares["n"] > shares["u"] > shares["kind"] > 10 * shares["idle"]
    assert result.design.to_frame().columns[:4].tolist() == list(inputs)
    assert result.threshold == 0.99


@pytest.mark.slow
def test_one_design_gets_its_risk():
    inputs = {"x": 4, "u": NORMAL, "v": Real(0, 0, scatter=0.5)}
    result = adabatch.estimate(
        lambda x, u, v: x - u - v, inputs, Above(0, probability=0.999), 20, noise_variance=0
    )
    assert 1 - result.predict({"x": 4})[0] == pytest.approx(ndtr(-4 / 1.25**0.5), rel=0.05)
    assert "are met" in str(result)
    assert "rests on a model" in str(result)
    assert "volume" not in str(result)


@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_fresh_calls_draw_the_conditions_and_a_new_law_voids_them(tmp_path):
    keywords = {"minimize": "x", "noise_variance": 0, "confirm": 0.9, "initial_sites": 15}
    result = adabatch.estimate(
        lambda x, u: x - u, INPUTS, Above(0, probability=0.8), 170, **keywords, journal=tmp_path / "s"
    )
    pick, sites = result.best(), result.design.sites
    fresh = sites[sites[:, 0] == pick.setting["x"], 1]
    assert pick.confirmed
    assert ndtri(0.8) < pick.cost < 1.6
    assert stats.kstest(fresh, "norm").pvalue > 0.01
    assert pick.estimates["y"][1] > 0.8
    with Study.load(tmp_path / "s") as study:
        assert len(study.loop.planner.result(None).context.verdicts) > 0
        study.revise(bounds={"x": (0, 6), "u": Random(stats.norm(0, 2))})
        assert study.result().best().confirmed is None


@pytest.mark.parametrize(
    ("limit", "noise"), [(Above(0, probability=0.999), 0), (Above(0, conditions=0.6), 1)]
)
def test_no_calls_are_held_for_a_test_that_cannot_pass(limit, noise):
    study = Study(INPUTS, limit, 300, minimize="x", noise_variance=noise)
    assert study.loop.planner._confirmation.reserve() == 0
    study.revise(threshold=Above(0, probability=0.6))
    assert study.loop.planner._confirmation.reserve() == 120


@pytest.mark.slow
def test_a_crash_under_some_conditions_counts_as_a_miss():
    def simulate(x, u):
        return np.where(u > x - 1, np.nan, 5 + x - u)

    result = told(INPUTS, Above(0, probability=0.9), simulate, n=150).result()
    assert result.contains([[1.7], [3.0]]).tolist() == [False, True]
    assert 'crashes="outside"' in result.check().messages[-1]


def test_too_few_records_for_the_risk_are_refused():
    inputs = {"x": (0, 6), "u": Random(RECORDS[:200, 0])}
    with pytest.raises(ValueError, match=r"too small for the 200 observed values of u.*SciPy law"):
        Study(inputs, Above(0, probability=0.999), 60)
    with pytest.raises(ValueError, match="too small"):
        Study(inputs, Above(0, probability=0.98), 60).revise(threshold=Above(0, conditions=0.99))


@pytest.mark.slow
def test_a_journal_holds_every_kind_of_law_but_code(tmp_path):
    inputs = {
        "x": Real(1, 6, log=True, step=0.5, scatter=stats.t(5, 0, 0.1)),
        "u": Random(Integer(1, 4)),
        ("a", "b"): Random([[1.5, "dry"], [2.5, "wet"], [4.0, "wet"]] * 10),
        ("c", "d"): Random(stats.multivariate_normal([0, 1], [[1, 0.3], [0.3, 1]])),
    }
    limit = [Above(0, conditions=0.9)]
    Study(inputs, limit, 100, journal=(path := tmp_path / "s")).close()
    with Study.load(path) as study:
        assert study.ask().records() == Study(inputs, limit, 100).ask().records()
    Study(inputs, limit, 100, journal=path).close()
    with pytest.raises(JournalError, match=r"bounds\.a,b is 'data with the checksum"):
        Study(
            inputs | {("a", "b"): Random([[1.5, "dry"], [2.5, "wet"], [4.5, "wet"]])},
            limit,
            100,
            journal=path,
        )
    Study({"x": (0, 1), "u": Random(lambda n, rng: rng.random(n))}, 0, 50, journal=tmp_path / "t").close()
    with pytest.raises(JournalError, match="draws of another law"):
        Study({"x": (0, 1), "u": Random(lambda n, rng: 1 + rng.random(n))}, 0, 50, journal=tmp_path / "t")


@pytest.mark.slow
def test_a_study_runs_by_file(tmp_path):
    path, records = tmp_path / "s.jsonl", tmp_path / "weather.csv"
    records.write_text("rain,wind\n" + "".join(f"{a},{b}\n" for a, b in RECORDS[:500]))
    flags = ["--input", "x=0:9:scatter=0.1", "--random", "u=norm:0:0.5", "--random", f"wind,rain={records}"]
    toys.command(
        "init",
        path,
        *flags,
        "--limit",
        "margin>=0@conditions=0.9",
        "--budget",
        30,
        "--noise-variance",
        0,
        "--initial-sites",
        30,
    )
    calls = pd.read_csv(io.StringIO(toys.command("ask", path)))
    toys.command("tell", path, table=calls.assign(margin=calls.x - calls.u - calls.wind).to_csv(index=False))
    spread = RECORDS[:500, 1, None] + np.random.default_rng(0).normal(0, 0.26**0.5, (500, 400))
    status = json.loads(toys.command("status", "--json", path))
    assert status["volume"]["estimate"] == pytest.approx(1 - np.quantile(spread, 0.9) / 9, abs=0.01)
    predicted = pd.read_csv(io.StringIO(toys.command("predict", path, table="x\n1\n3\n")))
    assert predicted.in_set.tolist() == [0, 1]
    toys.command("revise", path, "--random", "u=norm:0:2")
    assert Study.load(path).loop.settings.domain.describe()[1][3]["random"]["input"][2]["law"]["args"] == [
        0,
        2,
    ]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bounds": {"u": NORMAL}}, "Every input is Random"),
        ({"bounds": {"x": (0, 1)}, "threshold": Above(0, conditions=0.9)}, "no input is Random"),
        ({"minimize": "x + u"}, "minimize uses u, which is Random"),
        ({"minimize": "u", "threshold": {"m": Above(0)}}, "minimize uses u, which is Random"),
        ({"minimize": lambda c: c["x"] * c["u"]}, "minimize uses u, which is Random"),
        ({"feasible": "u < x"}, "feasible uses u, which is Random"),
        ({"scheme": "ADSA"}, "use MSA"),
        ({"threshold": adabatch.Quantile(0.5)}, "cannot stand beside Random"),
        ({"bounds": {"x": (0, 1), "u": Random([0, 1])}}, "a range or two values"),
        ({"bounds": {"x": (0, 1), "u": Random([1, 2, np.nan])}}, "u is nan in row 2"),
        ({"bounds": {"x": (0, 1), "u": Random(RECORDS)}}, "share a tuple of names"),
        ({"bounds": {"x": (0, 1), ("u", "v"): (0, 1)}}, "must be a Random"),
        ({"bounds": {"x": (0, 1), ("u", "x"): Random(RECORDS)}}, "names 'x' twice"),
        ({"bounds": {"x": Real(0, 1, scatter="wide")}}, "give a SciPy law"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        Study(**{"bounds": INPUTS, "threshold": Above(0), "budget": 100} | changes)


def test_a_limit_takes_a_probability_or_conditions():
    with pytest.raises(ValueError, match="not both"):
        Above(0, probability=0.9, conditions=0.9)
