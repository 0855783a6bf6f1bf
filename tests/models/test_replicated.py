from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood

from adabatch.core.evidence import gaussian_evidence
from adabatch.models import ReplicatedGP

KERNELS = [
    "rbf",
    "matern52",
    "matern32",
    gpytorch.kernels.ScaleKernel(gpytorch.kernels.RQKernel(ard_num_dims=2)),
]


def unit(model, X):
    return (X - model.bounds[0]) / (model.bounds[1] - model.bounds[0])


def stock_on_raw_rows(model, X, Y):
    center, scale = model.output_scaling
    noise = model.noise_variance(X)[:, None] / scale**2
    modules = {"covar_module": model.covar_module, "mean_module": model.mean_module}
    return SingleTaskGP(unit(model, X), (Y - center) / scale, noise, outcome_transform=None, **modules)


@pytest.mark.filterwarnings("ignore:Data")
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("noise", [None, 4.0, lambda x: x[:, 0] ** 2])
def test_the_posterior_is_stock_gpytorchs_on_the_raw_rows(rows, probes, kernel, noise):
    model = ReplicatedGP(*rows, noise, kernel=kernel).fit()
    center, scale = model.output_scaling
    ours, stock = model.posterior(probes), stock_on_raw_rows(model, *rows).posterior(unit(model, probes))
    torch.testing.assert_close(ours.mean, stock.mean * scale + center, rtol=1e-6, atol=0)
    torch.testing.assert_close(ours.covariance_matrix, stock.covariance_matrix * scale**2, rtol=0, atol=1e-5)
    torch.testing.assert_close(model(probes).mean * scale + center, ours.mean[:, 0])


@pytest.mark.filterwarnings("ignore:Data")
@pytest.mark.parametrize("options", [{}, {"kernel": "matern32"}, {"mean": "zero", "prior": False}])
def test_the_fit_maximises_the_likelihood_of_the_raw_rows(rows, options):
    model = ReplicatedGP(*rows, **options).fit()
    center, scale = model.output_scaling
    full = SingleTaskGP(
        unit(model, rows[0]),
        (rows[1] - center) / scale,
        likelihood=gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()),
        covar_module=model.covar_module,
        mean_module=model.mean_module,
        outcome_transform=None,
    )
    full.likelihood.noise = model.likelihood.noise.detach()
    mll = ExactMarginalLogLikelihood(full.likelihood, full)
    ours = mll(full(*full.train_inputs), full.train_targets).item()
    gain = (-fit_gpytorch_mll_scipy(mll).fval - ours) * len(rows[0])
    assert gain < 0.1


def test_gpytorchs_own_likelihood_of_the_model_counts_the_replicates(rows):
    model = ReplicatedGP(*rows).fit().train()
    fitted = model.likelihood.noise.item()
    model.likelihood.noise = 5 * fitted
    fit_gpytorch_mll_scipy(ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.likelihood.noise.item() == pytest.approx(fitted, rel=0.03)


def test_the_lengthscale_prior_is_botorchs(rows):
    ours = ReplicatedGP(*rows).covar_module.base_kernel.lengthscale_prior
    theirs = get_covar_module_with_dim_scaled_prior(2).lengthscale_prior
    assert (ours.loc.item(), ours.scale.item()) == pytest.approx((theirs.loc.item(), theirs.scale.item()))


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient_matches_finite_differences(rows, kernel):
    model = ReplicatedGP(*rows, kernel=kernel)
    data, point = model._data(), np.append(model._vector.read() + 0.2, -2.0)

    def evidence(values):
        prior = model._vector.linearize(values[:-1], data.unit)
        return gaussian_evidence(prior, data.means, np.exp(values[-1]) / data.counts, learn_noise=True)

    numeric = [
        (evidence(point + h).value - evidence(point - h).value) / 2e-5 for h in 1e-5 * np.eye(len(point))
    ]
    assert evidence(point).gradient == pytest.approx(numeric, abs=1e-5)


def test_a_zero_mean_is_zero_in_the_outputs_units(rows):
    model = ReplicatedGP(*rows, mean="zero").fit()
    assert model.posterior(torch.tensor([[1e6, 1e6]])).mean.item() == 0


def test_a_changed_hyperparameter_is_never_served_from_the_cache(rows, probes):
    model = ReplicatedGP(*rows).fit()
    assert model.surrogate() is model.surrogate()
    before = model.posterior(probes).variance
    model.covar_module.base_kernel.lengthscale = 0.05
    assert (model.posterior(probes).variance > before).all()


def shift(build, outputs, sites):
    model = build(sites, outputs).fit()
    return (model.posterior(sites).mean - sites).abs().max().item()


def test_site_noise_discounts_a_wild_replicate_and_leaves_other_noise_alone():
    rng = np.random.default_rng(0)
    X, own = torch.linspace(0, 1, 30).double().repeat(10)[:, None], partial(ReplicatedGP, site_noise=True)
    for noise in (rng.normal(size=(300, 1)), rng.lognormal(size=(300, 1)), rng.random((300, 1)) < 0.1):
        Y = X + 0.2 * torch.tensor(noise)
        assert shift(own, Y, X) == shift(ReplicatedGP, Y, X)
    Y = X + 0.2 * torch.tensor(rng.normal(size=(300, 1)))
    Y[15] += 40
    assert shift(own, Y, X) < 0.06 < shift(ReplicatedGP, Y, X)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 2], [1, 2]), {}, "train_X has shape"),
        (([[1], [2]], [[1]]), {}, "train_Y has shape"),
        (([[1], [2]], [[1], [np.nan]]), {}, "NaN"),
        (([[1], [2]], [[1], [2]], -1), {}, "noise_variance is -1"),
        (([[1], [2]], [[1], [2]]), {"kernel": "cubic"}, "matern52"),
        (([[1], [2]], [[1], [2]]), {"bounds": [[1], [0]]}, "bounds"),
        ((np.arange(10_001)[:, None], np.zeros(10_001)), {}, "10,000 sites"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        ReplicatedGP(*arguments, **options)


def test_a_signal_hidden_by_noise_stays_in_doubt():
    X = torch.linspace(0, 1, 25, dtype=torch.float64)[:, None]
    truth, covered = 0.5 * torch.sin(6 * X), []
    for seed in range(20):
        Y = truth + torch.tensor(np.random.default_rng(seed).normal(size=X.shape))
        posterior = ReplicatedGP(X, Y, noise_variance=1.0).fit().posterior(X)
        covered.append(((posterior.mean - truth).abs() < 1.96 * posterior.variance.sqrt()).double().mean())
    assert np.mean(covered) > 0.9
