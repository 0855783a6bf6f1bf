"""GPyTorch's own controls."""

from functools import partial

import numpy as np
import pytest
import torch
from botorch.cross_validation import efficient_loo_cv
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling.pathwise import draw_kernel_feature_paths
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import NormalPrior
from torch.testing import assert_close

from adabatch.design import locate
from adabatch.models import HeteroskedasticGP, LinkedGP, ReplicatedGP, StudentTGP

MODELS = [ReplicatedGP, StudentTGP, HeteroskedasticGP, LinkedGP]


@pytest.mark.parametrize("kind", MODELS)
def test_a_frozen_lengthscale_is_held(kind, rows):
    model = kind(*rows)
    model.covar_module.base_kernel.lengthscale = 0.2
    model.covar_module.base_kernel.raw_lengthscale.requires_grad_(False)
    assert model.fit().covar_module.base_kernel.lengthscale[0].tolist() == pytest.approx([0.2, 0.2])
    assert model.covar_module.outputscale.item() != 1


@pytest.mark.parametrize("kind", [ReplicatedGP, HeteroskedasticGP])
def test_frozen_noise_is_held(kind, rows):
    model = kind(*rows)
    model.likelihood.noise = 0.5
    model.likelihood.raw_noise.requires_grad_(False)
    assert model.fit().likelihood.noise.item() == pytest.approx(0.5)


@pytest.mark.parametrize("kind", MODELS)
def test_an_assigned_kernel_is_used(kind, rows, probes):
    assigned, given = kind(*rows), kind(*rows, kernel=ScaleKernel(MaternKernel(0.5)))
    assigned.covar_module = ScaleKernel(MaternKernel(0.5))
    assert_close(assigned.fit().posterior(probes).variance, given.fit().posterior(probes).variance)


def test_each_input_keeps_to_its_own_interval(rows):
    limits = Interval(torch.tensor([0.01, 1.0]), torch.tensor([0.1, 10.0]), transform=None)
    kernel = RBFKernel(ard_num_dims=2, lengthscale_constraint=limits)
    first, second = ReplicatedGP(*rows, kernel=kernel).fit().covar_module.lengthscale[0].tolist()
    assert (0.01 <= first <= 0.1001, 1 <= second <= 10) == (True, True)


def test_set_train_data_replaces_the_data(rows, probes):
    model = ReplicatedGP(*rows, 0.0).fit()
    (center, scale), targets = model.output_scaling, torch.linspace(-1, 1, 7).double()
    with pytest.raises(RuntimeError, match="strict=False"):
        model.set_train_data(probes, targets)
    model.set_train_data(probes, targets, strict=False)
    assert_close(model.posterior(probes).mean[:, 0], center + scale * targets, atol=0.01, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", [*MODELS[:-1], partial(LinkedGP, link="log")])
def test_a_models_own_rows_stand_for_their_replicates(kind, dtype, rows, probes):
    order = rows[0][:, 0].argsort()  # That of the design.
    model = kind(rows[0][order], rows[1][order]).fit().to(dtype)
    design, before, (X,), Y = model.design, model.posterior(probes), model.train_inputs, model.train_targets
    model.set_train_data(X, Y)
    assert torch.equal(model.posterior(probes).mean, before.mean)
    assert torch.equal(model.posterior(probes).variance, before.variance)

    # The first site goes, and the second gets a replicate.
    model.set_train_data(torch.cat([X[1:], X[1:2]]), torch.cat([Y[1:], Y[1:2] + 0.1]), strict=False)
    assert model.design.counts.tolist() == [design.counts[1] + 1, *design.counts[2:]]
    assert model.design.means[1:].tolist() == design.means[2:].tolist()
    assert model.design.means[0] == pytest.approx(design.means[1], abs=2)

    design = model.design
    model.set_train_data(inputs=model.train_inputs[0] + 0.01)
    assert model.design.sites == pytest.approx(design.sites + 0.01)
    assert model.design.means.tolist() == design.means.tolist()
    model.train_targets = raised = model.train_targets + 1
    assert_close(model.train_targets, raised, atol=0.1, rtol=0)
    assert model.design.counts.tolist() == design.counts.tolist()
    assert model.design.sum_squares.tolist() == design.sum_squares.tolist()


@pytest.mark.parametrize("kind", MODELS)
def test_an_assigned_transform_is_refused(kind, rows):
    model = kind(*rows)
    model.input_transform = Normalize(2)
    with pytest.raises(ValueError, match="takes no input_transform"):
        model.fit()


def test_botorchs_leave_one_out_is_in_the_outputs_units(rows):
    model = ReplicatedGP(*rows).fit()
    found, sites = efficient_loo_cv(model, observation_noise=False).posterior, model.train_inputs[0]
    for index in (0, 7):
        others = (rows[0] != sites[index]).any(1)
        without = ReplicatedGP(rows[0][others], rows[1][others])
        without.load_state_dict(model.state_dict())
        expected = without.posterior(sites[index, None])
        assert found.mean[index].item() == pytest.approx(expected.mean.item(), rel=1e-5)
        assert found.variance[index].item() == pytest.approx(expected.variance.item(), rel=1e-3)


@pytest.mark.parametrize("kind", MODELS)
def test_the_training_data_keep_the_order_of_the_rows(kind):
    torch.manual_seed(0)
    X = torch.rand(30, 2, dtype=torch.float64)
    Y = X.sum(1, keepdim=True) + 0.01 * torch.randn(30, 1)
    first = kind(X[:20].repeat(3, 1), Y[:20].repeat(3, 1) + 0.01 * torch.randn(60, 1)).fit()
    assert torch.equal(first.train_inputs[0], X[:20])
    model = first.condition_on_observations(X[20:], Y[20:])
    assert torch.equal(model.train_inputs[0], X)
    assert (efficient_loo_cv(model).posterior.mean[:, 0] - Y).abs().max() < 0.1
    model.set_train_data(X.flip(0), model.train_targets.flip(0))
    assert torch.equal(model.train_inputs[0], X.flip(0))
    sites = model.design.sites
    model.set_train_data(targets=model.train_targets + (torch.arange(30) == 0) / 10)
    moved = (torch.tensor(model.design.means) - Y[locate(X.numpy(), model.design.sites), 0]).argmax()
    assert model.design.sites[moved].tolist() == X[-1].tolist()
    np.testing.assert_equal(model.design.sites, sites)


def test_prior_paths_are_in_the_outputs_units(rows, probes):
    torch.manual_seed(0)
    model = ReplicatedGP(*rows).fit()
    (center, scale), samples = (
        model.output_scaling,
        draw_kernel_feature_paths(model, torch.Size([4000]))(probes),
    )
    sd = (scale * model.covar_module.outputscale.sqrt()).item()
    assert samples.mean().item() == pytest.approx(
        (center + scale * model.mean_module.constant).item(), abs=sd / 10
    )
    assert samples.std().item() == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("kind", MODELS)
def test_float32_gives_the_variances_of_float64_on_data_with_little_noise(kind):
    torch.manual_seed(0)
    X, probes = torch.rand(60, 2).repeat(2, 1), torch.rand(20, 2)
    model = kind(X.double(), (4 * X).sin().sum(1, keepdim=True) + 1e-3 * torch.randn(120, 1)).fit()
    expected = model.posterior(probes.double()).variance.float()
    assert_close(model.float().posterior(probes).variance, expected, rtol=0.01, atol=0)


@pytest.mark.parametrize("kind", MODELS)
def test_a_noise_function_may_return_numpy(kind, rows, probes):
    with torch.device("meta"):
        model = kind(*rows, lambda x: x[:, 0].numpy() + 2).fit()
        found = model.noise_variance(probes)
    assert_close(found / found[0], (probes[:, 0] + 2) / (probes[0, 0] + 2))


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_a_prior_and_a_constraint_that_are_added_to_the_kernel_are_honoured(kind, rows):
    model = kind(*rows)
    model.covar_module.register_prior("mine", NormalPrior(3.0, 0.01), "outputscale")
    model.covar_module.base_kernel.register_constraint("raw_lengthscale", Interval(0.05, 0.1))
    kernel = model.fit().covar_module
    assert kernel.outputscale.item() == pytest.approx(3, abs=0.05)
    assert kernel.base_kernel.lengthscale.max() <= 0.1001


def test_a_constraint_on_gaussian_noise_is_honoured(rows, probes):
    model = ReplicatedGP(*rows)
    model.likelihood.noise_covar.register_constraint("raw_noise", Interval(2.0, 3.0))
    variance = model.fit().noise_variance(probes)[0] / model.output_scaling[1] ** 2
    assert variance.item() == pytest.approx(2, rel=1e-3)


def test_a_variance_for_each_row_gives_the_posterior_of_the_stock_model(rows, probes):
    X, Y = rows
    Yvar = torch.linspace(1, 9, len(Y)).double()[:, None]
    model = ReplicatedGP(X, Y, train_Yvar=Yvar).fit()
    (center, scale), (low, high) = model.output_scaling, model.bounds
    modules = {
        "covar_module": model.covar_module,
        "mean_module": model.mean_module,
        "outcome_transform": None,
    }
    stock = SingleTaskGP((X - low) / (high - low), (Y - center) / scale, Yvar / scale**2, **modules)
    expected, found = stock.posterior((probes - low) / (high - low)), model.posterior(probes)
    assert_close(found.mean, expected.mean * scale + center, rtol=1e-5, atol=0)
    assert_close(found.variance, expected.variance * scale**2, rtol=1e-4, atol=0)
    with pytest.raises(ValueError, match="train_Yvar must have a finite variance"):
        ReplicatedGP(X, Y, train_Yvar=-Yvar)


@pytest.mark.parametrize("kind", [HeteroskedasticGP, LinkedGP])
def test_a_fold_takes_the_state_of_the_whole(kind):
    X = torch.linspace(0, 1, 30).double().repeat(8)[:, None]
    Y = X + (0.02 + X**2) * torch.tensor(np.random.default_rng(0).normal(size=X.shape))
    whole, fold = kind(X, Y).fit(), kind(X[X > 0.1][:, None], Y[X > 0.1][:, None])
    fold.load_state_dict(whole.state_dict())
    assert_close(fold.noise_variance(X[10:30]), whole.noise_variance(X[10:30]), rtol=0.3, atol=0)


def test_state_that_is_written_in_place_is_used(rows, probes):
    model, other = ReplicatedGP(*rows).fit(), ReplicatedGP(rows[0], rows[1] + 5).fit()
    for name, tensor in model.state_dict().items():
        tensor.copy_(other.state_dict()[name])
    assert_close(model.posterior(100 * probes).mean, other.posterior(100 * probes).mean)
