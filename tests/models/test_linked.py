import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import qUpperConfidenceBound
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch.testing import assert_close

from adabatch import acquisition
from adabatch.design import Design
from adabatch.models import HeteroskedasticGP, LinkedGP, ReplicatedGP, StudentTGP
from adabatch.models.likelihoods.quasi import Integrated
from adabatch.models.likelihoods.variance_law import VarianceLaw
from adabatch.models.priors.links import BY_CODE, LINKS, Link
from adabatch.models.selection.race import Trial, improve
from adabatch.outputs.profile import Kind

BOX = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
LINE = torch.linspace(0.05, 0.95, 19, dtype=torch.float64)[:, None]


def sample(draw, sites=40, replicates=8, seed=0):
    x = np.repeat((np.arange(sites) + 0.5) / sites, replicates)
    return torch.tensor(x[:, None]), torch.tensor(draw(x, np.random.default_rng(seed))[:, None] * 1.0)


def blow_up(x, rng):
    return np.exp(8 * x) * rng.gamma(4, 0.25, len(x))


@pytest.fixture(scope="module")
def logged():
    return LinkedGP(*sample(blow_up), bounds=BOX, link="log").fit()


@pytest.mark.parametrize(
    ("link", "outputs", "noise", "likelihood"),
    [
        (Link("probit", 0, 1), [[1, 1, 0, 1], [0, 0, 0, 0]], None, lambda y, m: stats.bernoulli.pmf(y, m)),
        (Link("log", 0, 1), [[0.1, -0.2], [2.0, 3.1]], 0.3, lambda y, m: stats.norm.pdf(y, m, 0.3**0.5)),
        (Link("logistic", 0, 2), [[1.1, 0.6], [1.3, 1.4]], 0.2, lambda y, m: stats.norm.pdf(y, m, 0.2**0.5)),
    ],
)
def test_the_posterior_of_two_sites_matches_quadrature(link, outputs, noise, likelihood):
    X = torch.tensor([[0.3], [0.6]], dtype=torch.float64)
    model = LinkedGP(
        X.repeat_interleave(len(outputs[0]), 0), np.ravel(outputs), noise, bounds=BOX, threshold=1.0
    )
    latent = model.adopt(Trial(link, "rbf", np.array([np.log(0.4), 0.5, 0.2]), 0.0, 1.0)).surrogate()
    covariance = np.exp(0.5) * np.exp(-0.5 * (0.3 / 0.4) ** 2 * (1 - np.eye(2)))
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 500)] * 2), -1).reshape(-1, 2)
    means = link.scale * {"probit": special.ndtr, "log": np.exp, "logistic": special.expit}[link.name](grid)
    weights = stats.multivariate_normal([0.2, 0.2], covariance).pdf(grid)
    weights *= np.prod([likelihood(y, means[:, site]) for site in (0, 1) for y in outputs[site]], axis=0)
    for values, (mean, sd) in [
        (grid, latent.marginals(X)),
        (means, latent.output_moments(*latent.marginals(X))),
    ]:
        exact = np.average(values, 0, weights)
        spread = np.average((values - exact) ** 2, 0, weights) ** 0.5
        assert (np.abs(mean.numpy() - exact) < 0.2 * spread).all()
        assert sd.numpy() == pytest.approx(spread, rel=0.25)


def test_many_sites_that_each_say_little_give_the_exact_posterior():
    """All are at one latent value, whose posterior is then a one-dimensional integral."""
    x, passed = np.linspace(0, 1, 400)[:, None], np.arange(400) % 25 > 0
    model = LinkedGP(x, passed, bounds=BOX).adopt(
        Trial(Link("probit", 0, 1), "rbf", np.array([6.0, 1.0, 0.0]), 0.0, 1.0)
    )
    grid = np.linspace(0, 4, 4001)
    weights = stats.norm.pdf(grid, 0, np.exp(0.5)) * stats.binom.pmf(384, 400, stats.norm.cdf(grid))
    mean, sd = model.surrogate().marginals(LINE[9:10])
    assert mean.item() == pytest.approx(exact := np.average(grid, weights=weights), abs=0.02)
    assert sd.item() == pytest.approx(np.average((grid - exact) ** 2, weights=weights) ** 0.5, rel=0.15)


def test_the_identity_link_is_the_plain_gp(rows, probes):
    ours, plain = LinkedGP(*rows, 4.0, link="identity").fit(), ReplicatedGP(*rows, 4.0).fit()
    assert_close(ours.posterior(probes).mean, plain.posterior(probes).mean, atol=0.2, rtol=0)


def test_it_targets_the_mean_and_not_the_median():
    model = LinkedGP(
        *sample(lambda x, rng: np.exp(4 * x) * rng.exponential(size=len(x)), 150, 6), link="log"
    ).fit()
    # The median is 0.69 of the mean, and a GP on the logarithms would give 0.56.
    assert (model.posterior(LINE).mean / (4 * LINE).exp()).mean().item() == pytest.approx(1, abs=0.08)


def test_the_noise_follows_the_mean(logged):
    assert_close(logged.noise_variance(LINE[5:]).sqrt(), 0.5 * (8 * LINE[5:, 0]).exp(), rtol=0.25, atol=0)


@pytest.mark.parametrize(
    ("draw", "threshold", "links"),
    [
        (lambda x, rng: 7 - blow_up(x, rng), -43, {"log_ceiling"}),
        (lambda x, rng: (x > 0.4) + 0.1 * rng.normal(size=len(x)), 0.5, {"logistic"}),
        (lambda x, rng: np.sin(5 * x) + 0.3 * rng.normal(size=len(x)), 0, {"identity"}),
        (lambda x, rng: rng.random(len(x)) < x, 0.5, {"probit"}),
        (blow_up, 50, {"log"}),
        (lambda x, rng: np.maximum(x - 0.5, 0) + 0.003 * rng.normal(size=len(x)), 0.1, {"hinge"}),
        (lambda x, rng: np.sinh(30 * x - 15), 0, {"sinh"}),
    ],
)
def test_the_evidence_finds_the_link(draw, threshold, links):
    assert LinkedGP(*sample(draw), threshold=threshold).fit().link.name in links


def test_a_rate_of_lucky_passes_is_fitted_if_asked_for():
    trials = sample(lambda x, rng: rng.random(len(x)) < 0.5 + 0.5 * stats.norm.cdf(x, 0.6, 0.04), 40, 200)
    model = LinkedGP(*trials, link="probit_floor", threshold=0.75).fit()
    assert 0.3 < model.link.ends[0] < 0.53
    assert model.posterior(LINE).mean[[2, -2], 0].tolist() == pytest.approx([0.5, 1], abs=0.04)


@pytest.mark.parametrize("name", LINKS)
def test_every_link_fits_and_is_its_own_inverse(name):
    model = LinkedGP(
        *sample(lambda x, rng: 0.2 + 0.6 * x + 0.02 * rng.normal(size=len(x)), 12, 4), link=name
    ).fit()
    assert_close(model.posterior(LINE).mean, 0.2 + 0.6 * LINE, atol=0.08, rtol=0)
    assert_close(model.link.latent(model.link(LINE)), LINE)


def test_single_outputs_are_enough():
    model = LinkedGP(*sample(blow_up, 150, 1), threshold=50).fit()
    assert_close(model.posterior(LINE[4:]).mean.log(), 8 * LINE[4:], atol=0.4, rtol=0)


@given(st.floats(0.5, 3), st.floats(0.05, 30), st.floats(0.05, 30))
def test_the_quasi_likelihood_is_its_integral(power, output, mean):
    law = VarianceLaw(0.7, 2.0, power, 0.0, 0.0, 30.0, 0.3, 0.03)
    quasi = Integrated(law, LINE).quasi(
        *torch.tensor([[output, output], [mean, output]], dtype=torch.float64)
    )
    exact = integrate.quad(lambda t: (output - t) / law(LINE.new_tensor(t)).item(), output, mean)[0]
    assert (quasi[0] - quasi[1]).item() == pytest.approx(exact, rel=0.03, abs=3e-3)


def test_it_is_a_botorch_model_in_the_outputs_units(logged):
    posterior = logged.posterior(LINE)
    assert_close(posterior.mean.log(), 8 * LINE, atol=0.35, rtol=0)
    assert_close(pickle.loads(pickle.dumps(logged)).posterior(LINE).mean, posterior.mean)
    fresh = LinkedGP(*sample(blow_up), bounds=BOX, link="log")
    fresh.load_state_dict(logged.state_dict())
    assert_close(fresh.posterior(LINE).variance, posterior.variance)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        paths = draw_matheron_paths(logged, torch.Size([256]))(LINE)
        best = optimize_acqf(qUpperConfidenceBound(logged, 0.1), BOX, 1, 2, 16)[0]
    assert_close(paths.mean(0), posterior.mean[:, 0], rtol=0.05, atol=0)
    assert best.item() > 0.95
    fantasy = logged.fantasize(LINE[9:10], SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert (fantasy.posterior(LINE[9:10]).variance < posterior.variance[9]).all()


@pytest.mark.parametrize(
    "build",
    [
        acquisition.ContourUCB,
        acquisition.MisclassificationProbability,
        acquisition.ContourEntropy,
        acquisition.ExpectedFeasibility,
        lambda model, **level: acquisition.GradientSUR(model, 5, noise_variance=600.0, **level),
        lambda model, **level: acquisition.TargetedIMSE(model, LINE, 5, **level),
        lambda model, **level: acquisition.IntegratedSUR(model, LINE, 5, **level),
    ],
)
def test_acquisitions_take_a_threshold_in_the_outputs_units(logged, build):
    fine = torch.linspace(0, 1, 201, dtype=torch.float64)
    assert fine[build(logged, threshold=np.exp(4))(fine[:, None, None]).argmax()].item() == pytest.approx(
        0.5, abs=0.1
    )


@pytest.mark.parametrize(
    "kind", [HeteroskedasticGP, StudentTGP, LinkedGP, lambda *data: ReplicatedGP(*data, site_noise=True)]
)
def test_outputs_that_tie_by_chance_still_have_noise(kind):
    model = kind(*sample(lambda x, rng: rng.random(len(x)) < np.minimum(0.5 + 4 * x, 0.98), 30, 10)).fit()
    assert model.posterior(LINE).variance.sqrt().min() > 2e-3


@pytest.mark.parametrize(
    ("values", "exact", "two"),
    [
        (np.sqrt(np.arange(12.0)), True, False),
        (np.arange(12) % 2, False, True),
        (np.arange(12) * 3, False, False),
        (np.arange(12) * 0.1, False, False),
        (np.r_[np.zeros(10), 0.1234, 0.56789], False, False),
    ],
)
def test_only_ties_that_chance_cannot_explain_mean_no_noise(values, exact, two):
    twice = np.r_[np.arange(12), np.arange(5)]
    design = Design.from_rows(twice[:, None] * 1.0, values[twice] * 1.0)
    assert (design.profile.kind is Kind.NOISE_FREE, design.profile.values is not None) == (exact, two)


@pytest.mark.parametrize(
    ("largest", "jitter", "kind"),
    [(3.0, 2e-16, Kind.NOISE_FREE), (3.0, 1e-11, Kind.NOISY), (1e30, 1e-9, Kind.NOISY)],
)
def test_rounding_in_a_margin_near_zero_is_not_noise(largest, jitter, kind):
    margins, twice = np.r_[3e-5, np.sqrt(np.arange(1.0, 8)), largest], np.r_[np.arange(9), np.arange(5)]
    outputs = margins[twice]
    outputs[0] += jitter
    assert Design.from_rows(twice[:, None] * 1.0, outputs).profile.kind is kind


def test_rivals_in_a_batch_get_what_each_gets_alone():
    rng = np.random.default_rng(0)
    X = rng.random((40, 2)).repeat(6, axis=0)
    model = LinkedGP(X, np.maximum(3 * X.sum(axis=1) - 3, 0) + 0.2 * rng.normal(size=len(X)), threshold=1.0)
    model.fit_noise()
    family, vector, unit = model._observe(), model._vector, model._data().unit
    trials = [Trial(link, "rbf", vector.fresh()) for link in family.links(np.arange(20)).values()]
    assert len(trials) > 4
    for trial, together in zip(trials, improve(trials, vector, unit, family, 3, 0.3, -np.inf), strict=True):
        (alone,) = improve([trial], vector, unit, family, 3, 0.3, -np.inf)
        assert together.evidence == pytest.approx(alone.evidence, abs=0.02)
        assert together.values == pytest.approx(alone.values, abs=1e-6)


def test_a_stored_fit_knows_its_link_by_a_code_that_never_changes():
    released = (
        "identity log log_floor log_ceiling softplus softplus_ceiling hinge hinge_ceiling logistic sinh rough"
    )
    names = [*released.split(), "probit", "probit_floor", "probit_ceiling"]
    assert [BY_CODE[code] for code in range(len(names))] == names
    assert len(BY_CODE) == len(LINKS)
