"""GPyTorch's own controls."""

import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from torch.testing import assert_close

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
