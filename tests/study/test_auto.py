import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import adabatch
from adabatch import Study, problems
from adabatch.models import HeteroskedasticGP, LinkedGP, StudentTGP
from adabatch.models.inference.propagation import Propagation
from tests import toys
from tests.toys import GRID, SQUARE, bowl, run


def solve(problem, budget, **keywords):
    return adabatch.estimate(problem, problem.bounds, problem.threshold, budget, vectorized=True, **keywords)


def growth(x, rng):
    return np.exp(8 * (bowl(x) - 0.8)) * 0.8 * rng.gamma(4, 0.25, x.shape[:-1])


@pytest.mark.parametrize(
    ("problem", "error", "words"),
    [
        (problems.arrhenius(), 0.008, "log scale, with noise that follows the mean"),
        (problems.cliff(), 0.004, "two plateaus"),
        (problems.outbreak(), 0.02, "noise that follows the mean"),
    ],
)
@pytest.mark.slow
def test_the_default_fits_real_shapes_and_says_what_it_chose(problem, error, words):
    scorer, results = problem.scorer(2**14), [solve(problem, 1000, seed=seed) for seed in range(3)]
    assert np.mean([scorer.error_rate(result.contains) for result in results]) < error
    assert words in str(results[0])
    assert results[0].check().ok


def test_heavy_tails_get_the_student_t_model():
    assert isinstance(run(lambda x, rng: bowl(x) + 0.1 * rng.standard_t(2.2, len(x)), 1500).model, StudentTGP)


def told_on_a_line(noise, sites, replicates, seed=0):
    """The mean is `x`, and the set's volume a half."""
    x = np.linspace(0, 1, sites).repeat(replicates)
    study = Study([(0, 1)], 0.5, len(x))
    study.tell(x[:, None], x + noise(x, np.random.default_rng(seed)))
    return study.result()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [-15, 15])
def test_rare_spikes_to_one_side_count_in_the_mean(size, seed):
    def noise(x, rng):
        return 0.2 * rng.normal(size=len(x)) + size * ((rng.random(len(x)) < 0.015) - 0.015)

    result = told_on_a_line(noise, 100, 5, seed)
    assert result.volume().low < 0.5 < result.volume().high


@pytest.mark.parametrize("seed", range(3))
def test_summaries_of_skewed_outputs_are_not_weighted_by_their_spreads(seed):
    x, study = np.linspace(0, 1, 100)[:, None], Study([(0, 1)], 0, 2000)
    y = 5 * np.sin(9 * x) + np.random.default_rng(seed).lognormal(size=(100, 20))
    study.tell_summaries(x, y.mean(axis=1), np.full(100, 20), y.std(axis=1, ddof=1))
    assert study.result().predict(x)[0].mean() == pytest.approx(y.mean(), abs=0.05)


@pytest.mark.parametrize("replicates", [4, 5, 6, 7])
@pytest.mark.parametrize("ratio", [1, 30])
def test_unequal_spreads_are_told_from_a_long_tail_at_few_replicates(ratio, replicates):
    x = np.linspace(0, 1, 150).repeat(replicates)[:, None]
    y = ratio**x * np.random.default_rng(0).lognormal(size=x.shape)
    assert LinkedGP(x, y).design.profile.tails.spreads_differ() == (ratio > 1)


@pytest.mark.parametrize("slope", [0, 2])
def test_skewed_noise_gets_a_noise_surface_only_if_its_spread_varies(slope):
    def noise(x, rng):
        return 0.05 * np.exp(slope * np.cos(15 * x) / 2) * (rng.lognormal(size=len(x)) - np.exp(0.5))

    assert ("noise that varies" in str(told_on_a_line(noise, 30, 40))) == bool(slope)


def test_a_noise_surface_does_not_discount_the_draws_from_a_long_tail():
    x, misses = np.linspace(0, 1, 80).repeat(8)[:, None], []
    for seed in range(4):
        y = x + (1 + 2 * x) * np.random.default_rng(seed).lognormal(0, 1.5, x.shape)
        fitted = HeteroskedasticGP(x, y).fit().posterior(torch.tensor(x[::8])).mean.mean().item()
        misses.append(fitted / y.mean() - 1)
    assert np.mean(misses) == pytest.approx(0, abs=0.08)


@pytest.mark.parametrize("scheme", toys.SCHEMES)
@pytest.mark.slow
def test_every_scheme_plans_behind_a_link(scheme):
    result = run(growth, 120 if scheme == "cIMSPE" else 300, scheme=scheme)
    assert isinstance(result.model, LinkedGP)
    assert toys.error(result) < 0.035


@pytest.mark.slow
def test_moving_thresholds_stay_in_the_outputs_units():
    def hill(x, rng):
        return 100 * np.exp(-30 * (x[:, 0] - 0.4) ** 2) * rng.gamma(25, 0.04, len(x))

    keywords = {"budget": 500, "vectorized": True, "model": LinkedGP}
    assert adabatch.estimate(hill, [(0, 1)], adabatch.NearOptimum(30), **keywords).threshold == pytest.approx(
        70, rel=0.1
    )
    median = adabatch.estimate(hill, [(0, 1)], adabatch.Quantile(0.5), **keywords).threshold
    assert median == pytest.approx(100 * np.exp(-30 / 16), rel=0.1)


@pytest.mark.parametrize(
    "simulate", [growth, lambda x, rng: rng.random() < bowl(x) / 2 + 0.4, lambda x, rng: bowl(x)]
)
@pytest.mark.slow
def test_the_choice_is_journaled_so_a_resumed_run_equals_an_unbroken_one(tmp_path, simulate):
    unbroken, path = Study(SQUARE, 0.8, 90), tmp_path / "j.jsonl"
    Study(SQUARE, 0.8, 90, journal=path)
    while not unbroken.done:
        for study in (unbroken, Study.load(path)):
            batch = study.ask()
            calls = zip(batch.rows, map(np.random.default_rng, batch.seeds), strict=True)
            study.tell(batch.rows, list(itertools.starmap(simulate, calls)), ids=batch.ids)
    toys.assert_same(Study.load(path).result(), unbroken.result())
    toys.assert_same(pickle.loads(pickle.dumps(unbroken.result())), unbroken.result())


def test_a_journal_keeps_its_model_when_none_is_named(tmp_path):
    run(budget=60, model="tgp", journal=tmp_path / "j.jsonl")
    assert isinstance(run(budget=90, journal=tmp_path / "j.jsonl").model, StudentTGP)
    with pytest.raises(adabatch.JournalError, match="revise"):
        run(budget=90, model="auto", journal=tmp_path / "j.jsonl")


@pytest.mark.parametrize("fault", [ValueError, None])
@pytest.mark.slow
def test_a_rival_that_fails_or_does_not_converge_drops_out(monkeypatch, fault):
    run_well = Propagation.run

    def run_badly(self, *arguments):
        bad = np.array([link.name.startswith("log") for link in self.links])
        if fault and bad.any():
            raise fault
        rest = run_well(self, *arguments)
        self.settled = self.settled & ~bad
        return rest + torch.tensor(4e8 * bad).view_as(rest)

    monkeypatch.setattr(Propagation, "run", run_badly)
    result = run(growth, 300)
    assert not result.model.link.name.startswith("log")
    assert toys.error(result) < 0.06


@pytest.mark.slow
def test_no_tensor_of_a_linked_model_strays_to_the_default_device():
    with torch.device("meta"):
        result = run(growth, 120, measure=[stats.lognorm(0.3, scale=0.4), None])
        text = str(result)
    assert text == str(run(growth, 120, measure=[stats.lognorm(0.3, scale=0.4), None]))


@pytest.mark.slow
def test_the_check_names_a_better_model_than_the_one_named():
    check = solve(problems.arrhenius(), 800, model="gp").check()
    assert not check.ok
    assert any("log scale" in message and 'model="auto"' in message for message in check.messages)
    assert len(check.plot().axes) == 2


def test_the_check_sees_noise_that_was_given_too_low():
    messages = " ".join(run(budget=600, noise_variance=0.004, model="gp").check().messages)
    assert "Leave noise_variance out" in messages


@pytest.mark.filterwarnings("error:Every output")
def test_counts_that_equal_the_threshold_by_chance_are_no_plateau():
    study = Study([(0, 1)], 3, 100)
    study.tell(np.c_[[0.1, 0.4, 0.45, 0.55, 0.9, *[0.5] * 6]], [1, 3, 3, 3, 6, 2, 4, 3, 3, 1, 5])
    assert study.result().contains([[0.1], [0.9]]).tolist() == [False, True]


def test_a_penalty_does_no_harm_and_is_pointed_out():
    result = run(lambda x, rng: np.where((x > 0.7).all(axis=1), 1e6, toys.noisy(x, rng)), 600)
    assert toys.error(result) < 0.03
    assert "Check failed" in str(result)
    assert "or NaN rather than a penalty" in result.check().messages[0]


def test_a_typo_is_named_by_its_id_until_it_is_corrected():
    study = Study(SQUARE, 0.8, 200, initial_replicates=5)
    batch = study.ask()
    outputs = toys.outputs(batch)
    study.tell(None, np.where(batch.ids == 17, 1234.0, outputs), ids=batch.ids)
    assert "(id 17)" in study.result().check().messages[0]
    assert toys.error(study.result()) < 0.06
    study.correct([17], outputs[17:18])
    assert study.result().check().ok


@pytest.mark.parametrize(("typos", "some_are_safe"), [(1, True), (4, False)])
@pytest.mark.slow
def test_nothing_is_safe_while_several_typos_count_in_the_mean(typos, some_are_safe):
    study = Study(SQUARE, 0.8, 200, initial_replicates=5)
    batch, points = study.ask(), np.random.default_rng(0).random((500, 2))
    ids, outputs = [6, 17, 31, 52][:typos], toys.outputs(batch)
    study.tell(None, np.where(np.isin(batch.ids, ids), 1234.0, outputs), ids=batch.ids)
    assert study.result().in_conservative_set(points).any() == some_are_safe
    assert ("no setting is called safe" in study.result().check().messages[0]) != some_are_safe
    study.correct(ids, outputs[ids])
    assert study.result().in_conservative_set(points).any()


@pytest.mark.parametrize("factor", [100, -1000])
@pytest.mark.slow
def test_a_typo_is_named_where_other_sites_have_outputs_as_large(factor):
    rng, study = np.random.default_rng(0), Study([(0.1, 0.9999)], 5, 400)
    loads = np.repeat(1 - np.geomspace(0.9, 1e-4, 40), 5)
    outputs = rng.gamma(5, 0.2 / (1 - loads))
    study.tell(loads[:, None], outputs)
    assert study.result().check().ok
    study.tell(loads[[35], None], [factor * 5.0])
    assert f"An output of {factor * 5} lies far from the rest" in study.result().check().messages[0]


@pytest.mark.parametrize("scheme", toys.SCHEMES)
@pytest.mark.slow
def test_no_scheme_repeats_a_point_without_noise(scheme):
    result = run(bowl, 30, scheme=scheme, noise_variance=0, model="gp")
    assert result.design.counts.tolist() == [1] * 30


def test_a_simulator_without_noise_is_noticed():
    result = run(bowl, 80)
    assert len(result.design) > 0.85 * 80
    assert "no noise" in str(result)
    assert toys.error(result) < 0.002


def test_the_verdict_is_taken_back_when_noise_shows_up():
    calls = itertools.count()
    result = run(lambda x, rng: toys.noisy(x, rng) if next(calls) > 25 else bowl(x), 500, vectorized=False)
    assert "no noise" not in str(result)
    assert result.noise_variance(GRID).mean() ** 0.5 == pytest.approx(0.2, rel=0.4)


def test_a_pass_fail_study_starts_with_many_sites():
    study = Study(SQUARE, 0.5, 800)
    for _ in range(2):
        batch = study.ask()
        study.tell(batch.rows, (toys.outputs(batch) > 0.8).tolist(), ids=batch.ids)
    result = study.result()
    assert result.rounds == 0
    assert len(result.design) > 3 * len(Study(SQUARE, 0.5, 800).ask().sites)
    assert 0.9 * study.calls < len(result.design) < study.budget / 4


@pytest.mark.slow
def test_all_four_separate_regions_are_found():
    laws = [stats.norm()] * 2
    result = adabatch.estimate(lambda x: 12.5 - abs(x[0] * x[1]), laws, adabatch.Below(0), 150)
    assert result.contains(list(itertools.product((-3.8, 3.8), repeat=2))).all()
    assert result.volume().estimate == pytest.approx(8.03e-7, rel=0.03)


@pytest.mark.slow
def test_the_interval_and_the_check_admit_tails_that_no_call_has_seen():
    study, rows = (
        Study([stats.norm()] * 3, adabatch.Below(0), 45, noise_variance=0),
        np.random.default_rng(0).normal(size=(45, 3)),
    )
    study.tell(rows, 3 - rows[:, 0])
    result = study.result()
    assert result.volume().high > 2 * stats.norm.sf(3)
    assert "another region" in result.check().messages[0]


@pytest.mark.slowest
def test_a_tolerance_waits_for_the_tails():
    def margin(x):
        return min(
            0.85 - 0.1 * x[0] if x[0] <= 3.5 else 4 - x[0], 2.3 - x[1] if x[1] <= 2 else 0.5 - 0.1 * x[1]
        )

    result = adabatch.estimate(margin, [stats.norm()] * 2, adabatch.Below(0), 250, tolerance=6e-7)
    assert (result.stopped_by, result.volume().estimate) == ("tolerance", pytest.approx(3.2e-5, rel=0.05))


def test_a_tolerance_far_below_the_sets_mass_can_be_met():
    result = adabatch.estimate(lambda x: np.sin(x[0]), [stats.norm()], 0.3, 200, tolerance=1e-3)
    assert (result.stopped_by, result.volume().estimate) == ("tolerance", pytest.approx(0.378, abs=2e-3))


@pytest.mark.slow
def test_rare_large_outputs_count_toward_the_mean():
    """The median is 0 everywhere. Such an answer is weak, but it must rule something out."""

    def losses(x, rng):
        return (rng.random(len(x)) < 0.1) * rng.lognormal(-0.5, 1, len(x)) * 10 * bowl(x)

    volumes = np.array([run(losses, 1200, seed=seed).volume() for seed in range(6)])
    assert volumes[:, 0].mean() == pytest.approx(0.523, abs=0.12)
    assert sum(low < 0.523 < high for _, low, high in volumes) >= 5
    assert np.mean(volumes[:, 2] - volumes[:, 1]) < 0.7


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_told_sites_with_one_output_each_show_their_noise_law(seed):
    problem, rng = problems.outbreak(), np.random.default_rng(seed)
    low, high = np.array(list(problem.bounds.values())).T
    rows = rng.uniform(low, high, (400, len(low)))
    study = Study(problem.bounds, problem.threshold, len(rows), side=problem.side)
    study.tell(rows, problem(rows, rng))
    assert problem.scorer(2**14).error_rate(study.result().contains) < 0.06


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.slow
def test_outputs_without_noise_that_stop_at_a_plateau_get_no_logarithm(side):
    def clipped(x):
        return side * np.maximum(np.sin(3 * x[:, 0]) * x[:, 1] + x[:, 2] * x[:, 3] - 0.6, 0)

    result = adabatch.estimate(clipped, [(0, 1)] * 4, side * 0.2, 120, vectorized=True)
    points = np.random.default_rng(0).random((4000, 4))
    assert not result.model.link.name.startswith("log")
    assert np.mean(result.contains(points) != (clipped(points) >= side * 0.2)) < 0.005
