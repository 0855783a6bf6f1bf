import copy

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

from adabatch.core.laplace import SiteTerms, find_mode
from adabatch.models import ReplicatedGP, StudentTGP

LINE = torch.linspace(0, 1, 25).double()[:, None]


def test_the_posterior_is_close_to_quadrature_on_two_sites():
    X, Y = torch.tensor([[0.0], [1.0]]).double(), torch.tensor([[-1.0], [1.0]]).double()
    model = StudentTGP(X, Y, 0.05, degrees_of_freedom=30, fit_to="means")
    f = np.stack(np.meshgrid(*[np.linspace(-4, 4, 801)] * 2), axis=-1).reshape(-1, 2)
    prior = stats.multivariate_normal([0, 0], model.covar_module(X).to_dense().detach()).pdf(f)
    density = prior * stats.t(30, scale=np.sqrt(0.05 * 28 / 30)).pdf(Y.numpy().T - f).prod(axis=1)
    mean = np.average(f, weights=density, axis=0)
    sd = np.sqrt(np.average((f - mean) ** 2, weights=density, axis=0))
    posterior = model.posterior(X)
    assert posterior.mean[:, 0].numpy() == pytest.approx(mean, abs=0.01)
    assert posterior.variance[:, 0].sqrt().numpy() == pytest.approx(sd, rel=0.06)


@pytest.mark.parametrize("fit_to", ["means", "replicates"])
@pytest.mark.parametrize("noise", [None, 4.0])
def test_the_gradient_matches_finite_differences_with_an_outlier(rows, fit_to, noise):
    X, Y = rows
    Y[(X[3] == X).all(1)] += 30
    model = StudentTGP(X, Y, noise, fit_to=fit_to)
    data, point = model._data(), np.append(model._vector.read(), [-3.0, 0.3])

    def evidence(values):
        return model._likelihood(data).evidence(model._vector.linearize(values[:-2], data.unit), values[-2:])

    numeric = [
        (evidence(point + h).value - evidence(point - h).value) / 2e-4 for h in 1e-4 * np.eye(len(point))
    ]
    assert evidence(point).gradient == pytest.approx(numeric, abs=2e-3)


@pytest.mark.parametrize("fit_to", ["means", "replicates"])
def test_many_degrees_of_freedom_give_the_gaussian_model(rows, probes, fit_to):
    ours = StudentTGP(*rows, 4.0, degrees_of_freedom=1e6, fit_to=fit_to).fit().posterior(probes)
    gaussian = ReplicatedGP(*rows, 4.0).fit().posterior(probes)
    torch.testing.assert_close(ours.mean, gaussian.mean, atol=0.02, rtol=0)
    torch.testing.assert_close(ours.variance, gaussian.variance, atol=0, rtol=0.02)


@given(st.integers(0, 10**6), st.floats(2.1, 10), st.floats(1e-3, 1))
@example(1, 3.0, 0.03125)  # Newton's method alone ends at a saddle.
@example(751, 2.125, 2**-9)  # And here at one with two ways up.
def test_the_mode_search_ends_at_a_maximum(seed, nu, spread):
    rng, ones = np.random.default_rng(seed), torch.ones(25).double()
    K = torch.exp(-((LINE - LINE.T) ** 2) / 0.05)
    terms = SiteTerms(torch.tensor(rng.standard_cauchy(25)), ones, 0 * ones, ones, spread * ones, nu)
    weights, f = find_mode(0 * ones, K, terms)
    noise, at = torch.distributions.StudentT(nu * ones, 0, (spread / nu) ** 0.5), f.clone().requires_grad_()
    (slope,) = torch.autograd.grad(noise.log_prob(terms.means - at).sum(), at, create_graph=True)
    (curvature,) = torch.autograd.grad(-slope.sum(), at)
    assert (curvature < 0).any() or spread > 0.5
    torch.testing.assert_close(K @ weights, K @ slope.detach(), atol=2e-2, rtol=0)
    assert torch.linalg.eigvals(torch.eye(25) + curvature[:, None] * K).real.min() > 0


@pytest.mark.parametrize("replicates", [1, 4, 10])
@pytest.mark.parametrize("noise", [None, 0.01])
def test_a_wild_output_moves_it_a_tenth_as_far_as_the_gaussian_model(replicates, noise):
    X = LINE.repeat(replicates, 1)
    clean = torch.sin(5 * X) + 0.1 * torch.tensor(np.random.default_rng(0).normal(size=X.shape))
    wild = clean.clone()
    wild[12] += 5

    def move(build):
        before, after = (build(X, Y, noise).fit().posterior(X[12:13]).mean.item() for Y in (clean, wild))
        return abs(after - before)

    assert move(StudentTGP) < 0.1 * move(ReplicatedGP)


def test_the_variance_and_the_look_ahead_follow_from_the_scale(rows, probes):
    model = StudentTGP(*rows, 6.0, degrees_of_freedom=5, fit_to="means").fit()
    surrogate, scale = model.surrogate(), 6.0 * 3 / 5
    assert model.noise_variance(probes).numpy() == pytest.approx(6.0)
    assert surrogate.look_ahead_noise(probes).numpy() == pytest.approx(scale * 6 / 4, rel=1e-5)
    assert surrogate.site_noise.numpy() == pytest.approx(scale * 6 / 4, rel=1e-5)
    # The allocation rule takes every site to have its expected noise.
    unit, weights = surrogate.scaling.cube.unit, torch.arange(7).double()
    K, cross = (surrogate.prior.covariance(unit(surrogate.sites), unit(x)) for x in (surrogate.sites, probes))
    noise = torch.diag(surrogate.site_noise / surrogate.counts) / surrogate.scaling.scale**2
    expected = torch.linalg.solve(K + noise, cross @ weights)
    torch.testing.assert_close(
        surrogate.influence(surrogate.predict(probes), weights), expected, atol=1e-4, rtol=0
    )


def test_skewed_noise_leaves_it_on_the_mean():
    X = LINE.repeat(40, 1)
    Y = torch.tensor(np.random.default_rng(0).exponential(size=X.shape))  # Its median is 0.69.
    assert StudentTGP(X, Y).fit().posterior(LINE).mean.mean().item() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("seed", range(3))
def test_so_does_skew_that_changes_direction(seed):
    """An option's rewards are like this. The skews cancel over the design, but not at any site."""
    X = LINE.repeat(100, 1)
    Y = (X - 0.5).sign() * torch.tensor(np.random.default_rng(seed).lognormal(size=X.shape) - np.exp(0.5))
    means = StudentTGP(X, Y).fit().posterior(LINE).mean
    assert (means * (LINE - 0.5).sign()).mean().item() == pytest.approx(0, abs=0.15)  # The median's is -0.65.


class Variational(gpytorch.models.ApproximateGP):
    """GPyTorch's own inference, under the prior of one of ours and with its sites as inducing points."""

    def __init__(self, ours, X):
        law = gpytorch.variational.CholeskyVariationalDistribution(len(X))
        super().__init__(
            gpytorch.variational.VariationalStrategy(self, X, law, learn_inducing_locations=False)
        )
        self.mean_module, self.covar_module = copy.deepcopy([ours.mean_module, ours.covar_module])
        self.likelihood = copy.deepcopy(ours.student_t)

    def forward(self, X):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(X), self.covar_module(X))


@pytest.mark.slow
def test_the_posterior_is_close_to_gpytorchs_variational_one_and_far_from_a_gaussian_fit():
    Y = torch.sin(6 * LINE) + 0.1 * torch.tensor(np.random.default_rng(0).standard_t(4, (25, 1)))
    Y[[6, 17]] += 2.5
    ours = StudentTGP(LINE, Y, fit_to="means").fit()
    center, scale = ours.output_scaling
    with torch.random.fork_rng():
        torch.manual_seed(0)
        stock = Variational(ours, LINE).double()
        bound = gpytorch.mlls.VariationalELBO(stock.likelihood, stock, len(LINE))
        optimizer = torch.optim.LBFGS(
            stock.variational_parameters(), max_iter=150, line_search_fn="strong_wolfe"
        )

        def loss():
            optimizer.zero_grad()
            (value := -bound(stock(LINE), (Y[:, 0] - center) / scale)).backward()
            return value

        optimizer.step(loss)
    expected, found = stock.eval()(LINE), ours.posterior(LINE)
    mean, sd = (expected.mean * scale + center).detach(), (expected.stddev * scale).detach()
    assert ((found.mean[:, 0] - mean) / sd).abs().max() < 0.3
    assert found.variance[:, 0].sqrt().numpy() == pytest.approx(sd.numpy(), rel=0.25)
    assert ((ReplicatedGP(LINE, Y).fit().posterior(LINE).mean[:, 0] - mean) / sd).abs().max() > 5


@pytest.mark.parametrize(("name", "low", "high"), [("deg_free", 30.0, 40.0), ("noise", 0.5, 0.6)])
@pytest.mark.parametrize("how", ["prior", "constraint", "a new likelihood"])
def test_a_prior_or_a_constraint_on_the_likelihood_is_honoured(rows, name, low, high, how):
    model, prior = StudentTGP(*rows), gpytorch.priors.NormalPrior((low + high) / 2, (high - low) / 20)
    assert not low < getattr(StudentTGP(*rows).fit().student_t, name) < high
    if how == "prior":
        model.student_t.register_prior("mine", prior, name)
    elif how == "constraint":
        model.student_t.register_constraint(f"raw_{name}", gpytorch.constraints.Interval(low, high))
    else:
        model.student_t = gpytorch.likelihoods.StudentTLikelihood(**{f"{name}_prior": prior})
    assert low < getattr(model.fit().student_t, name) < high


def test_outputs_that_mostly_tie_keep_their_mean():
    """The median deviation is then 0 at every site."""
    x = np.repeat(np.linspace(0, 1, 8), 7)[:, None]
    y = x + np.tile([0, 0, 0, 0, 0, -0.3, 0.3], 8)[:, None]
    with np.errstate(all="raise", under="ignore"):
        mean = StudentTGP(x, y).fit().posterior(torch.tensor([[0.4]], dtype=torch.float64)).mean
    assert mean.item() == pytest.approx(0.4, abs=0.03)
