"""Whatever a user hands over is used as it was meant, refused or reported."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adabatch
from adabatch import Above, Below, Choice, Integer, JournalError, Real, Study
from adabatch.simulators.calls.generators import holds_generator
from adabatch.simulators.runner import Runner
from adabatch.space.domain import Domain
from tests import toys

AB, TWO = {"a": (0, 1), "b": (0, 1)}, {"wait": Below(1), "fill": Above(0.5)}
quick = partial(adabatch.estimate, budget=30, model="gp")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Length(float):
    """As a quantity of pint looks from outside."""

    def __new__(cls, magnitude, units):
        self = super().__new__(cls, magnitude)
        self.magnitude, self.units = magnitude, units
        return self


def test_parameters_with_defaults_get_their_inputs_by_name():
    seen = []
    quick(
        lambda b=0.5, a=0.5, years=9, rng=None: seen.append((a, b, years)) or rng.normal(a),
        {"a": (0, 1), "b": (2, 3)},
        0.5,
    )
    assert all(a <= 1 < b < years for a, b, years in seen)
    with pytest.raises(ValueError, match="only some of the inputs"):
        Runner(lambda a=0.5, b=0.5: a, names=["a", "b", "c"])


def test_a_choice_of_numbers_in_an_array_is_refused(tmp_path):
    bounds = {"load": (0, 1), "servers": Choice([2, 4, 8])}
    with pytest.raises(ValueError, match=r"0 stands for 2.*a parameter for each"):
        quick(lambda x, rng: rng.normal(x[0]), bounds, 0.5, journal=tmp_path / "j")
    assert not (tmp_path / "j").exists()
    study = Study(bounds, 0.5, 30)
    study.tell([{"load": 0.5, "servers": 2}], [1.0])
    for refused in (lambda: study.tell([[0.1, 2]], [1.0]), lambda: study.result().contains([[0.1, 2]])):
        with pytest.raises(ValueError, match="index of its choice"):
            refused()
    batch = study.ask()
    for refused in (lambda: batch.rows, lambda: study.tell(batch.sites[:1], [0.3], ids=batch.ids[:1])):
        with pytest.raises(ValueError, match="index of its choice"):
            refused()
    study.tell(batch.records()[:2], [0.3, 0.4])
    assert study.calls == 3


def test_labels_match_in_any_case_and_spacing_or_are_reported():
    domain = Domain.parse({"flow_rate": (0, 1), "Load": (0, 9), "gravity": 9.81})
    assert domain.points(pd.DataFrame({" load": [5], "Flow Rate": [0.5]}), "x").tolist() == [[0.5, 5, 9.81]]
    assert domain.points(pd.DataFrame([[0.5, 5, 9.81]], index=["run"]), "x").tolist() == [[0.5, 5, 9.81]]
    with pytest.raises(ValueError, match="but the inputs are flow_rate"):
        domain.points(pd.DataFrame({"in_load": [5], "in_flow": [0.5], "in_g": [9.81]}), "x")
    with pytest.warns(UserWarning, match="'gravty'.*unused"):
        domain.points({"flow_rate": 0.5, "Load": 5, "gravty": 1.6}, "x")


def test_measured_set_points_are_used_and_count_once(tmp_path):
    study, rng = (
        Study({"kelvin": (308, 312)}, 0.5, 200, model="gp", journal=tmp_path / "j"),
        np.random.default_rng(0),
    )
    while not study.done:
        batch = study.ask()
        measured = batch.rows + 0.7
        outputs = rng.normal((measured[:, 0] - 308) / 4, 0.05)
        [study.tell(measured, outputs, ids=batch.ids) for _ in range(2)]
    result = Study.load(tmp_path / "j").result()
    assert (result.calls, result.crossings()[0].estimate) == (200, pytest.approx(310, abs=0.1))


@pytest.mark.parametrize(
    "rounded",
    [
        lambda x: x.round(4),
        lambda x: np.trunc(x * 100) / 100,
        lambda x: x.round(3).astype(np.float32),
        np.vectorize(lambda x: float(f"{x:.3g}")),
    ],
)
def test_rounded_rows_with_ids_stay_at_their_sites(rounded):
    study = Study({"dose": Real(1e-7, 1, log=True), "load": (-5, 5)}, 0.5, 300)
    batch = study.ask()
    study.tell(rounded(batch.rows), np.ones(len(batch)), ids=batch.ids)
    assert study.loop.records.overall.design().sites.tolist() == batch.sites.tolist()


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_rounded_rows_without_ids_answer_their_calls_at_any_scale(scale):
    study = Study([(scale, 2 * scale)], 0.5, 300)
    batch = study.ask()
    study.tell([[float(f"{x:.2e}")] for x in batch.rows[:, 0]], np.ones(len(batch)))
    assert len(study.loop.calls.requests.waiting()) == 0


def test_an_outputs_unit_may_not_change():
    assert quick(lambda a, b, rng: {"y": Length(rng.normal(a), "m")}, AB, {"y": Above(0.5)}).calls == 30
    with pytest.raises(ValueError, match="in ft and in m"):
        quick(lambda a, b: Length(a, "m" if a > b else "ft"), AB, 0.5)
    study = Study(AB, 0.5, 30)
    study.tell([[0, 0]], [Length(1, "m")])
    with pytest.raises(ValueError, match="in ft and in m"):
        study.tell([[0, 1]], [Length(1, "ft")])


def test_a_misspelt_output_is_refused_and_an_absent_one_reported():
    study = Study({"a": (0, 1)}, TWO, 60, model="gp")
    ids = study.ask().ids
    y = np.random.default_rng(0).random(len(ids))
    for slip in ("Fill", "fil", "flil"):
        with pytest.raises(ValueError, match=f"{slip!r}, but no 'fill'"):
            study.tell(None, {"wait": y, slip: y}, ids=ids)
    study.tell(None, {"wait": y[4:], "fill": y[4:]}, ids=ids[4:])
    with pytest.warns(UserWarning, match="no output 'fill'"):
        study.tell(None, {"wait": y[:3], "cost": y[:3]}, ids=ids[:3])
    with pytest.warns(UserWarning, match="id 0 was told before.*study.correct"):
        study.tell(None, {"wait": y[:3], "fill": y[:3]}, ids=ids[:3])
    study.tell(None, [None], ids=[3])
    assert f"The output fill failed in 4 of {len(ids)} calls." in str(study.result())
    with pytest.raises(ValueError, match="'wiat', but no 'wait'"):
        study.correct([5], {"wiat": [9.0]})
    study.revise(threshold={"cost": Below(1)})
    assert study.calls == len(ids)


def test_estimate_reports_an_output_that_often_fails():
    with pytest.warns(UserWarning, match="The output fill failed in"):
        quick(lambda a, b, rng: {"wait": rng.normal(a), "fill": rng.choice([np.nan, b])}, AB, TWO)


@pytest.mark.parametrize("output", [(0.3, 0.1), [0.1, 0.2, 0.3], "0.3"])
def test_an_output_that_is_no_number_is_named_at_the_first_call(output):
    calls = []
    with pytest.raises(TypeError, match="for 'wait': expected one number"):
        quick(lambda x: calls.append(x) or {"wait": output, "cost": 1.0}, AB, {"wait": Below(1)})
    assert len(calls) == 1


def test_a_generator_function_is_refused():
    def process(a, b):
        yield a

    with pytest.raises(TypeError, match="generator function"):
        quick(process, AB, 0.5)


def test_another_correlation_is_another_measure(tmp_path):
    def study(pair):
        covariance = np.eye(3)
        covariance[pair] = covariance[pair[::-1]] = 0.9
        law = stats.multivariate_normal([0] * 3, covariance)
        return Study([(-5, 5)] * 3, 1, 200, measure=law, journal=tmp_path / "j").close()

    study((0, 1)), study((0, 1))
    with pytest.raises(JournalError, match="other correlations"):
        study((1, 2))


@pytest.mark.parametrize("text", ["p != 'fifo'", "'fifo' == p or a < 1", "n == 3", "a != 'x'"])
def test_a_test_for_a_value_that_an_input_never_has_is_refused(text):
    bounds = {"a": (0, 1), "p": Choice(["FIFO", "LIFO"]), "n": Choice([2, 4])}
    with pytest.raises(ValueError, match="but it is always"):
        Study(bounds, 1, 100, feasible=text)
    with pytest.raises(ValueError, match="minimize compares"):
        Study(bounds, 1, 100, minimize=f"a + ({text})")


def test_a_stored_study_with_such_a_test_opens_with_a_warning(tmp_path, monkeypatch):
    keywords = {"feasible": "p != 'fifo'", "journal": tmp_path / "j"}
    with monkeypatch.context() as patch:
        patch.setattr("adabatch.space.condition.Condition.check_values", lambda *_: None)
        Study({"p": Choice(["FIFO", "LIFO"])}, 1, 100, **keywords).close()
    for reopen in (
        lambda: Study.load(tmp_path / "j"),
        lambda: Study({"p": Choice(["FIFO", "LIFO"])}, 1, 100, **keywords),
    ):
        with pytest.warns(UserWarning, match="Mend that with revise"):
            reopen().close()


@pytest.mark.parametrize(
    ("names", "text"),
    [
        (("lambda", "mu"), "lambda < mu"),
        (("λ", "\xb5"), "λ\xa0<\xa0\xb5"),
        (("flow", "flow rate"), "flow ≤ flow rate"),
    ],
)
def test_any_inputs_name_serves_in_a_condition(names, text):
    domain = Domain.parse(dict.fromkeys(names, (0, 1)), text)
    assert domain.allows(np.array([[0.2, 0.7], [0.7, 0.2]])).tolist() == [True, False]


def test_inputs_called_id_and_seed_keep_their_columns_beside_the_calls():
    batch = Study({"id": (0, 1), "seed": Integer(5, 9)}, 1, 100).ask()
    frame = batch.to_frame()
    assert (frame["call id"].tolist(), frame["call seed"].tolist()) == (
        batch.ids.tolist(),
        batch.seeds.tolist(),
    )
    assert frame[["id", "seed"]].to_numpy().tolist() == batch.rows.tolist()


def test_a_simulators_own_generator_is_refused_on_workers():
    class Plant:
        def __init__(self, source):
            self.source = source

        def __call__(self, x):
            return self.source.normal()

    own = np.random.default_rng(0)
    assert [
        holds_generator(f)
        for f in (Plant(own).__call__, lambda x: own.normal(), Plant(stats.norm()), Plant(np.random))
    ] == [True, True, False, False]
    Runner(Plant(own), names=["a"])
    with pytest.raises(ValueError, match="its own random generator"):
        Runner(Plant(own), names=["a"], workers=2).close()


@pytest.mark.parametrize("scheme", toys.SCHEMES)
@pytest.mark.slow
def test_sites_that_are_not_feasible_are_fitted_but_never_run(scheme):
    study, rng = (
        Study(AB, 0.8, 150 if scheme == "cIMSPE" else 300, model="gp", scheme=scheme),
        np.random.default_rng(0),
    )
    first = study.ask()
    study.tell(old := np.repeat(rng.random((40, 2)), 3, axis=0), toys.noisy(old, rng))
    study.revise(feasible="a < 0.3")
    late = first.ids[first.rows[:, 0] >= 0.3][:1]
    study.tell(None, [1.0], ids=late)
    assert study.calls == 121
    while not study.done:
        batch = study.ask()
        assert (batch.rows[:, 0] < 0.3).all()
        study.tell(None, toys.noisy(batch.rows, rng), ids=batch.ids)
    assert study.result().design.counts.sum() == study.budget


@pytest.mark.parametrize(
    "scheme", ["MSA", adabatch.schemes.MSA(round_size=2**21), adabatch.schemes.FB(10**8)]
)
def test_no_round_is_too_large_to_read_back(scheme, tmp_path):
    with Study(AB, 0.8, 2 * 10**9, model="gp", scheme=scheme, journal=tmp_path / "j") as study:
        if scheme != "MSA":
            study.tell(sites := toys.GRID[::50], toys.bowl(sites))
        batch = study.ask(10**9)
    assert (len(batch), len(batch.sites) <= 2000) == (2**20, True)
    assert Study.load(tmp_path / "j").loop.calls.asked == 2**20


def test_numpy_may_raise_on_every_fault_and_the_simulator_sees_that():
    def simulate(x, rng):
        assert np.geterr()["under"] == "raise"
        return toys.noisy(x, rng)

    with np.errstate(all="raise"):
        result = toys.run(simulate, 200)
        assert ("volume" in str(result), result.probability([[0, 0]])[0] < 0.01) == (True, True)


def test_a_discrete_space_of_many_fixed_inputs_is_listed():
    points, weights = Study([Integer(1, 3), *[1.0] * 70, Integer(0, 1)], 1, 60).loop.settings.measure.listed
    assert (len(np.unique(points, axis=0)), weights.tolist()) == (6, pytest.approx([1 / 6] * 6))


def test_limits_are_named():
    with pytest.raises(ValueError, match="100000000 values: it needs 1 to 100"):
        Study([Choice(range(10**8))], 1, 60)
    study = Study(AB, 1, 60)
    study.tell([[0, 0]], [1e200])
    assert "1e150" in study.loop.records.overall.failures()[0].cause


def test_numbers_far_from_zero_keep_their_digits():
    start = 1_700_000_000
    result = quick(
        lambda x, rng: rng.normal(x[0], 5000), {"t": (start, start + 86400)}, start + 34560, budget=150
    )
    assert ("t = 17000" in str(result), "f >= 1700034560" in str(result)) == (True, True)


@pytest.mark.parametrize(
    "law",
    [
        stats.zipf(6.6),
        stats.logser(0.6),
        stats.betanbinom(5, 9.3, 1),
        stats.mielke(10.4, 4.6),
        stats.norminvgauss(1.25, 0.5),
        stats.hypergeom(30, 12, 6),
    ],
    ids=lambda law: law.dist.name,
)
def test_a_law_whose_tail_scipy_sums_roughly(law):
    measure = Study([law], 1, 60).loop.settings.measure
    draws = measure.draw(4096, np.random.default_rng(0))
    if measure.listed is not None:
        assert measure.listed[1] == pytest.approx(law.pmf(measure.listed[0][:, 0]), abs=1e-9)
    for share in (0.3, 0.9, 0.99):
        assert np.mean(draws <= law.ppf(share)) == pytest.approx(law.cdf(law.ppf(share)), abs=0.002)
