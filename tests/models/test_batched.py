"""Models of batched training data."""

import copy
import pickle
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import LogExpectedImprovement
from botorch.cross_validation import batch_cross_validation, efficient_loo_cv, gen_loo_cv_folds
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from adabatch import acquisition
from adabatch.models import HeteroskedasticGP, LinkedGP, ReplicatedGP, StudentTGP

BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()
POINTS = torch.tensor(np.random.default_rng(1).random((5, 2)))


@pytest.fixture(scope="module")
def data():
    """2 x 2 members of 120 rows, which differ in their sites, their units and their noise."""
    rng = np.random.default_rng(0)
    X = np.array([rng.random((k, 2))[np.arange(120) % k] for k in (8, 12, 15, 20)])
    noise = rng.normal(size=(4, 120))
    noise[1] *= np.exp(4 * X[1, :, 0] - 2)
    noise[2] = rng.standard_t(2.2, 120)
    noise[3] = rng.exponential(size=120) ** 2 - 2
    Y = (np.sin(4 * X[..., 0]) + X[..., 1] + 0.2 * noise) * [[1], [100], [0.01], [3]] + 5
    return torch.tensor(X).view(2, 2, 120, 2), torch.tensor(Y).view(2, 2, 120, 1)


def rational(X, Y):
    shape = X.shape[:-2]
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RQKernel(batch_shape=shape), batch_shape=shape)
    return ReplicatedGP(X, Y, kernel=kernel)


def with_prior(X, Y):
    model = StudentTGP(X, Y)
    model.student_t.register_prior("tails", gpytorch.priors.NormalPrior(8.0, 1.0), "deg_free")
    return model


KINDS = {
    "plain": ReplicatedGP,
    "site noise": partial(ReplicatedGP, site_noise=True, kernel="matern52", bounds=BOUNDS),
    "paper": partial(ReplicatedGP, mean="zero", prior=False),
    "known": partial(ReplicatedGP, noise_variance=lambda x: 0.1 + x[:, 0]),
    "each row's": lambda X, Y: ReplicatedGP(X, Y, train_Yvar=(0.1 + X[..., :1]) * Y.var(-2, keepdim=True)),
    "own kernel": rational,
    "t": StudentTGP,
    "t of means": partial(StudentTGP, fit_to="means", degrees_of_freedom=4),
    "t, known": partial(StudentTGP, noise_variance=0.3),
    "t, a prior": with_prior,
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_member_is_the_model_of_its_own_rows(data, kind):
    X, Y = data
    model = KINDS[kind](X, Y).fit()
    posterior = model.posterior(POINTS, observation_noise=True)
    assert (model.batch_shape, posterior.mean.shape) == ((2, 2), (2, 2, 5, 1))
    for member in np.ndindex(2, 2):
        alone = KINDS[kind](X[member], Y[member]).fit().posterior(POINTS, observation_noise=True)
        assert_close(posterior.mean[member], alone.mean, rtol=1e-6, atol=0)
        assert_close(posterior.covariance_matrix[member], alone.covariance_matrix, rtol=1e-4, atol=1e-12)


def test_some_members_have_site_noise_and_others_one_level(data):
    assert (KINDS["site noise"](*data).fit().prior_dof < 1e8).flatten().tolist() == [False, True, True, False]


@pytest.mark.parametrize("shape", [(), (2, 2), (3, 1, 1), (3, 2, 2), (2,)])
def test_the_posterior_is_stock_gpytorchs_on_the_raw_rows(data, shape):
    X, Y = data
    model = ReplicatedGP(X, Y, bounds=BOUNDS).fit()
    center, scale = model.output_scaling[..., None, None].unbind(-3)
    parts = {name: copy.deepcopy(getattr(model, name)) for name in ("covar_module", "mean_module")}
    noise = model.likelihood.noise.detach()[..., None].expand_as(Y)
    stock = SingleTaskGP(X, (Y - center) / scale, noise, outcome_transform=None, **parts)
    points = torch.tensor(np.random.default_rng(2).random((*shape, 4, 2)))
    ours, theirs = model.posterior(points), stock.posterior(points)
    assert_close((ours.mean - center) / scale, theirs.mean, atol=1e-5, rtol=0)
    assert_close(ours.covariance_matrix / scale**2, theirs.covariance_matrix, atol=1e-6, rtol=0)


@pytest.mark.parametrize("kind", [ReplicatedGP, StudentTGP])
def test_botorchs_tools_take_a_batch(data, kind):
    X, Y = (part[0] for part in data)
    model, alone = kind(X, Y), kind(X[1], Y[1]).fit()
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    now = model.posterior(POINTS)
    same = kind(X, Y)
    same.load_state_dict(model.state_dict())
    for other in (same, pickle.loads(pickle.dumps(model))):
        assert_close(other.posterior(POINTS).mean, now.mean)
    assert_close(
        copy.deepcopy(model).float().posterior(POINTS.float()).mean, now.mean.float(), rtol=1e-3, atol=0
    )

    for criterion in (
        partial(acquisition.GradientSUR, replicates=5, threshold=50),
        partial(acquisition.TargetedIMSE, reference_points=POINTS, threshold=50),
        partial(LogExpectedImprovement, best_f=5),
    ):
        assert_close(
            criterion(model)(POINTS[:, None, None])[:, 1],
            criterion(alone)(POINTS[:, None]),
            rtol=1e-4,
            atol=0,
        )

    added = POINTS[:2].expand(2, 2, 2), torch.full((2, 2, 1), 5.0).double()
    expected = alone.condition_on_observations(added[0][1], added[1][1]).posterior(POINTS).mean
    later = model.condition_on_observations(*added)
    assert type(later) is kind
    assert_close(later.posterior(POINTS).mean[1], expected, rtol=1e-5, atol=0)
    fantasy = model.fantasize(added[0], SobolQMCNormalSampler(torch.Size([64]), seed=0)).posterior(POINTS)
    assert fantasy.mean.shape == (64, 2, 5, 1)
    own = alone.fantasize(POINTS[:2], SobolQMCNormalSampler(torch.Size([2]), seed=0)).posterior(POINTS)
    assert_close(fantasy.variance[0, 1], own.variance[0], rtol=1e-4, atol=0)
    assert_close(fantasy.mean.mean(0), now.mean, rtol=0.05, atol=0)

    torch.manual_seed(0)
    paths = draw_matheron_paths(model, torch.Size([200]))(POINTS)
    assert ((paths.mean(0) - now.mean[..., 0]).abs() < 0.4 * now.variance[..., 0].sqrt()).all()


def test_gpytorchs_own_inference_sees_each_members_posterior(data):
    model = ReplicatedGP(*data).fit()
    center, scale = model.output_scaling[..., None].unbind(-2)
    assert_close(model(POINTS).mean * scale + center, model.posterior(POINTS).mean[..., 0], rtol=1e-5, atol=0)


def test_padding_does_not_pull_at_gpytorchs_likelihood(data):
    def slope(model):
        """Of the log likelihood in the noise, which GPyTorch divides by the sites."""
        value = ExactMarginalLogLikelihood(model.likelihood, model.train())(
            model(*model.train_inputs), model.train_targets
        )
        (found,) = torch.autograd.grad(value.sum(), model.likelihood.raw_noise)
        return found.flatten()[0] * model.train_targets.shape[-1]

    X, Y = data
    assert_close(slope(ReplicatedGP(X, Y)), slope(ReplicatedGP(X[0, 0], Y[0, 0])))


def test_batched_cross_validation(data):
    X, Y = (part[0, 0, :16] for part in data)
    found = batch_cross_validation(ReplicatedGP, ExactMarginalLogLikelihood, gen_loo_cv_folds(X, Y))
    assert_close(found.posterior.mean[0], ReplicatedGP(X[1:], Y[1:]).fit().posterior(X[:1]).mean)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda X, Y: efficient_loo_cv(ReplicatedGP(X, Y)), "a model of each member"),
        (HeteroskedasticGP, "takes no batch dimensions"),
        (LinkedGP, "takes no batch dimensions"),
        (lambda X, Y: ReplicatedGP(X, Y[0]), r"train_Y has shape \(2, 120, 1\): expected \(2, 2, 120, 1\)"),
        (partial(ReplicatedGP, kernel=gpytorch.kernels.RQKernel()), r"batch_shape=torch.Size\(\[2, 2\]\)"),
        (lambda X, Y: ReplicatedGP(X, Y).set_train_data(X, Y), "build a new model"),
    ],
)
def test_what_a_batch_cannot_do_is_refused(data, build, message):
    with pytest.raises((ValueError, UnsupportedError), match=message):
        build(*data)
