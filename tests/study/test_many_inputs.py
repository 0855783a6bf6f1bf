"""Idle inputs, trends, and rare sets in many inputs."""

import numpy as np
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text
from scipy import stats

import adabatch
from adabatch import Below
from adabatch.core.evidence import gaussian_evidence
from adabatch.models import LinkedGP, ReplicatedGP
from adabatch.models.priors.lengthscales import Shared
from adabatch.models.priors.trends import Trend
from adabatch.problems import Problem
from adabatch.space.domain import Domain
from adabatch.space.measure import parse_measure
from adabatch.space.rare import focus

LOADS = [stats.expon()] * 10


def total(x):
    return x.sum(axis=1)


def hill(x):
    return np.sin(4 * x[:, 3]) + 3 * (x[:, 17] - 0.4) ** 2


@pytest.fixture(scope="module")
def loads(tmp_path_factory):
    journal = tmp_path_factory.mktemp("loads") / "j.jsonl"
    return adabatch.estimate(total, LOADS, Below(3), 45, vectorized=True, journal=journal), journal


@pytest.fixture(scope="module")
def idle():
    return adabatch.estimate(
        Problem(hill, None, noise_variance=0.04), [(0, 1)] * 20, 0.7, 900, vectorized=True
    )


@pytest.mark.slow
def test_a_sum_of_loads_gets_a_trend_in_its_own_units_and_its_exact_probability(loads):
    assert "a linear trend in the inputs' own units" in loads[0].model.in_words()
    assert loads[0].volume().estimate == pytest.approx(stats.gamma(10).cdf(3), rel=0.03)


def test_a_trend_comes_back_from_a_journal_and_from_a_state_dict(loads):
    result, journal = loads
    assert "trend_module.moments" in journal.read_text("utf-8")
    again = adabatch.Study.load(journal).result()
    np.testing.assert_array_equal(again.predict([[0.3] * 10]), result.predict([[0.3] * 10]))
    model, sites = result.model, torch.tensor(result.design.sites)
    other = LinkedGP(sites, result.design.means, 0.0, bounds=model.layout, threshold=3)
    other.load_state_dict(model.state_dict())
    assert other.posterior(sites + 1).mean[:, 0].numpy() == pytest.approx(result.design.means + 10, rel=1e-3)


@pytest.mark.slow
def test_a_quadratic_trend_is_found():
    result = adabatch.estimate(
        lambda x: total(x[:, 1:] ** 2) - 3 * x[:, 0], [(-1, 1)] * 12, 3, 50, vectorized=True
    )
    assert "quadratic trend" in result.model.in_words()
    assert result.expected_error() < 1e-3


def with_trend(rows):
    model = ReplicatedGP(*rows, 4.0)
    trend = Trend.over(model._data().unit, (), False, 2)
    model.start_from(np.array([-1.0, -0.5, -2.0, 0.1, 0.5, -0.7]), trend)
    return model


def test_a_trends_posterior_is_that_of_its_coefficients_by_brute_force(rows, probes):
    model, (X, Y) = with_trend(rows), rows
    (center, scale), (low, high) = model.output_scaling, model.bounds
    unit, n = (torch.cat([X, probes]) - low) / (high - low), len(X)
    sites = model._data().unit
    z = (unit - sites.mean(0)) / sites.std(0, correction=0)
    powers = {0.5: z, -0.7: (z**2 - 1) / 2**0.5}
    K = model.covar_module(unit).to_dense() + sum(
        np.exp(log) * (1 + t @ t.T / 2) for log, t in powers.items()
    )
    gain = torch.linalg.solve(K[:n, :n] + 4 / scale**2 * torch.eye(n), K[:n, n:]).T
    mean, covariance = 0.1 + gain @ ((Y[:, 0] - center) / scale - 0.1), K[n:, n:] - gain @ K[:n, n:]
    found = model.posterior(probes)
    torch.testing.assert_close(found.mean[:, 0], mean * scale + center, rtol=1e-5, atol=0)
    torch.testing.assert_close(found.variance[:, 0], covariance.diag() * scale**2, rtol=1e-4, atol=0)
    torch.testing.assert_close(model.eval()(probes).variance, covariance.diag(), rtol=1e-3, atol=0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = draw_matheron_paths(model, torch.Size([500]))(probes).detach()
    assert ((draws.mean(0) - found.mean[:, 0]) / draws.std(0)).abs().max() < 0.2
    torch.testing.assert_close(draws.var(0), found.variance[:, 0], rtol=0.35, atol=0)


def test_a_trends_gradient_matches_finite_differences(rows):
    model = with_trend(rows)
    data, point = model._data(), model._vector.read()

    def evidence(values):
        return gaussian_evidence(
            model._vector.linearize(values, data.unit), data.means, 0.1 / data.counts, False
        )

    numeric = [(evidence(point + h).value - evidence(point - h).value) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert evidence(point).gradient == pytest.approx(numeric, abs=1e-5)


@given(st.lists(st.floats(-3, 6.9), min_size=7, max_size=12))
def test_the_shared_prior_has_the_right_gradient_and_a_positive_curvature(logs):
    logs, prior = np.array(logs), Shared.of(len(logs))
    numeric = [
        (prior.penalty(logs + h).value - prior.penalty(logs - h).value) / 2e-5
        for h in 1e-5 * np.eye(len(logs))
    ]
    assert prior.penalty(logs).gradient == pytest.approx(numeric, abs=1e-4)
    assert np.linalg.eigvalsh(prior.penalty(logs).curvature).min() > 0


@pytest.mark.slow
def test_idle_inputs_are_found_named_and_cheap(idle):
    assert "The inputs that matter: x4, x18. The calls show next to no effect of 18 other inputs." in str(
        idle
    )
    assert Problem(hill, [(0, 1)] * 20, 0.7).scorer(2**12).error_rate(idle.contains) < 0.03
    assert idle.importance()["x4"] + idle.importance()["x18"] > 0.97
    assert idle.check().ok


def test_a_picture_says_where_every_other_input_is_held(idle):
    (note,) = (
        text.get_text() for text in idle.plot(["x4", "x18"]).findobj(Text) if "held" in text.get_text()
    )
    assert note.startswith("The other 18 inputs are held at x1\xa0=\xa00.5, x2")
    assert note.count("\xa0=\xa00.5") == 18


def test_an_input_that_seemed_idle_is_taken_up_again():
    rng, study = np.random.default_rng(0), adabatch.Study([(0, 1)] * 12, 0.5, 1000, initial_sites=60)

    def tell(x):
        study.tell(x, x[:, 0] + 4 * np.maximum(x[:, 7] - 0.8, 0) + 0.03 * rng.normal(size=len(x)))

    tell(rng.random((60, 12)).repeat(2, axis=0) * np.where(np.arange(12) == 7, 0.8, 1))
    assert np.flatnonzero(study.result().joint.active).tolist() == [0]
    for _ in range(6):
        tell(study.ask().rows)
    assert np.flatnonzero(study.result().joint.active).tolist() == [0, 7]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_trend_does_not_hide_a_second_failure_mode(seed):
    def margin(x):  # The second mode shows only far out, in an input that the first does not use.
        return np.minimum(3 - total(x[:, :4]) / 2, 10 * (3 - x[:, 7]))

    result = adabatch.estimate(margin, [stats.norm()] * 8, Below(0), 100, vectorized=True, seed=seed)
    assert result.contains([[0] * 7 + [3.5]]).all()
    assert result.volume().low < 2 * stats.norm.sf(3) < result.volume().high


def steep_and_gentle(x):  # The steep mode shows only where it nearly fails; elsewhere the gentle one is less.
    return np.minimum(3 - total(x[:, :6]) / 6**0.5, 0.3 * (3 - x[:, 11]))


@pytest.mark.slow
def test_a_few_sites_in_a_hidden_failure_mode_are_named_and_followed_up():
    rng, study = (
        np.random.default_rng(0),
        adabatch.Study([stats.norm()] * 12, Below(0), 200, noise_variance=0),
    )
    usual = rng.normal(size=(70, 12))
    usual[:30, 11] += 3
    study.tell(usual, 0.3 * (3 - usual[:, 11]))
    assert not any("second failure mode" in message for message in study.result().check().messages)
    far = 3 * rng.normal(size=(3, 12)).clip(-1.5, 1.5)
    far[:, :6], far[:, 11] = 2 + rng.normal(size=(3, 6)) / 2, 0
    study.tell(far, steep_and_gentle(far))
    assert any("second failure mode" in message for message in study.result().check().messages)
    asked = study.ask().rows
    assert np.count_nonzero(total(asked[:, :6]) / 6**0.5 > 2) >= 3


@pytest.mark.slowest
def test_a_tolerance_is_met_on_few_calls_in_five_inputs():
    exact = stats.norm.sf(3)
    result = adabatch.estimate(
        total, [stats.norm()] * 5, 3 * 5**0.5, 250, vectorized=True, tolerance=exact / 50
    )
    assert (result.stopped_by, result.calls < 70) == ("tolerance", True)
    assert result.volume().estimate == pytest.approx(exact, rel=0.02)


def test_weighted_draws_find_a_rare_shell_in_a_hundred_inputs():
    measure, rng = (
        parse_measure([stats.norm()] * 100, Domain.parse([(-8, 8)] * 100)),
        np.random.default_rng(0),
    )
    points, weights = focus(measure, lambda x: 60 - total(x**2), rng, effort=16)(2**13, rng)
    assert weights @ (total(points**2) < 60) == pytest.approx(stats.chi2(100).cdf(60), rel=0.15)


@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_a_choice_that_changes_the_shape_matters_also_in_inference_mode():
    def shapes(x):
        return np.where(
            x[:, 2] == 0, np.sin(6 * x[:, 0]) + x[:, 1], np.cos(9 * x[:, 0]) * np.sin(5 * x[:, 1])
        )

    bounds = [(0, 1), (0, 1), adabatch.Integer(0, 1), *[(0, 1)] * 4]
    with torch.inference_mode():
        assert "matter: x1, x2, x3." in str(adabatch.estimate(shapes, bounds, 0.3, 130, vectorized=True))


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(("simulate", "budget"), [(total, 4), (lambda x: np.ones(len(x)), 80)])
@pytest.mark.slow
def test_no_input_is_called_idle_without_evidence(simulate, budget):
    assert "matter" not in str(adabatch.estimate(simulate, [(0, 1)] * 9, 2, budget, vectorized=True))


@pytest.mark.slow
def test_a_log_input_is_held_on_the_contour():
    bounds = {"k": adabatch.Real(1e-6, 1, log=True), "a": (0, 1), "b": (0, 1)}
    result = adabatch.estimate(lambda k, a, b: np.log10(k) + a + b, bounds, -3, 25, model="gp")
    assert 3e-5 < float(result.plot(["a", "b"]).axes[0].get_title().split("\xa0")[-1]) < 3e-4


def test_a_kernel_that_is_assigned_takes_the_place_of_a_trend(rows):
    model = with_trend(rows)
    model.covar_module = ScaleKernel(MaternKernel())
    with pytest.warns(UserWarning, match="lost the trend"):
        assert model.fit().trend_module is None


@pytest.mark.slowest
def test_an_input_that_decides_much_of_a_rare_set_is_not_called_idle():
    def margin(x):
        return 4 - x[:, 0] - 0.09 * x[:, 1]

    result = adabatch.estimate(margin, [stats.norm()] * 8, Below(0), 50, vectorized=True)
    assert "matter: x1, x2." in str(result)


@pytest.mark.slowest
def test_the_conservative_set_is_safe_at_more_points_than_its_search_draws():
    rng, study = np.random.default_rng(0), adabatch.Study([(0, 1)] * 12, 0.0, 200, model="gp")
    x = rng.random((200, 12))
    study.tell(x, np.sin(4 * x).sum(axis=1) / 2 - 0.5 + 0.3 * rng.normal(size=200))
    result, points = study.result(), rng.random((2**13, 12))
    safe = points[result.in_conservative_set(points)]
    assert len(safe) > 4000
    assert (result.joint.draws(safe, rng) < 0).any(axis=1).mean() < 0.07
