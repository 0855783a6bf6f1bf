"""Every model, wherever BoTorch takes one."""

import copy
import gc
import json
import pickle
from pathlib import Path

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from adabatch.models import HeteroskedasticGP, LinkedGP, ReplicatedGP, StudentTGP


@pytest.fixture(params=[ReplicatedGP, StudentTGP, HeteroskedasticGP])
def model(request, rows):
    return request.param(*rows).fit()


def test_posteriors_take_batches_noise_and_transforms(model, probes):
    X = probes[:6].view(3, 1, 2, 2)
    latent, noisy = model.posterior(X), model.posterior(X, observation_noise=True)
    assert latent.rsample(torch.Size([5])).shape == (5, 3, 1, 2, 1)
    assert_close(latent.covariance_matrix[1, 0], model.posterior(X[1, 0]).covariance_matrix)
    assert_close(noisy.variance - latent.variance, model.noise_variance(X)[..., None])
    assert 2 < model.noise_variance(X).mean() < 8
    assert_close(model.posterior(X, observation_noise=torch.full((2, 1), 3.0)).variance, latent.variance + 3)
    doubled = ScalarizedPosteriorTransform(torch.tensor([-2.0]).double())
    assert_close(model.posterior(X, posterior_transform=doubled).mean, -2 * latent.mean)


def test_given_noise_is_in_the_outputs_units(model, probes):
    x, before = probes[:1], model.posterior(probes[:1])
    after = model.condition_on_observations(x, before.mean + 6, noise=2 * before.variance).posterior(x)
    assert_close(after.mean, before.mean + 2)
    assert_close(after.variance, before.variance * 2 / 3)


def test_plain_rows_join_a_copy_and_agree_with_a_batched_update(rows, probes):
    model = ReplicatedGP(*rows).fit()
    X, Y = torch.cat([probes[:2], rows[0][:1]]), torch.tensor([[40.0], [60.0], [55.0]]).double()
    pooled, batched = (
        model.condition_on_observations(X, Y),
        model.condition_on_observations(X, Y.expand(4, 3, 1)),
    )
    assert (len(model.design), len(pooled.design), batched.batch_shape) == (15, 17, (4,))
    assert_close(batched.posterior(probes).mean[2], pooled.posterior(probes).mean, atol=1e-4, rtol=0)
    assert_close(batched.posterior(probes).variance[2], pooled.posterior(probes).variance, atol=1e-4, rtol=0)


def test_fantasies_obey_the_law_of_total_variance(model, probes):
    sampler, noise = SobolQMCNormalSampler(torch.Size([1024]), seed=0), torch.ones(2, 1).double()
    fantasy = model.fantasize(probes[:6].view(3, 2, 2), sampler, observation_noise=noise)
    before, after = model.posterior(probes), fantasy.posterior(probes)
    assert after.mean.shape == (1024, 3, 7, 1)
    assert_close(after.mean.var(0) + after.variance[0], before.variance.expand(3, 7, 1), rtol=0.02, atol=0)
    again = fantasy.fantasize(probes[:1], SobolQMCNormalSampler(torch.Size([2]), seed=0))
    assert again.batch_shape == (2, 1024, 3)


def test_fit_gpytorch_mll_fits_it(model, rows, probes):
    other = type(model)(*rows)
    assert not fit_gpytorch_mll(ExactMarginalLogLikelihood(other.likelihood, other)).training
    assert_close(other.posterior(probes).mean, model.posterior(probes).mean)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_stock_acquisitions_find_the_high_ground(model, rows):
    torch.manual_seed(0)
    improvement = qLogNoisyExpectedImprovement(model, rows[0].unique(dim=0))
    best, _ = optimize_acqf(improvement, model.bounds, q=2, num_restarts=2, raw_samples=32)
    assert model.posterior(best).mean.max() > 64
    X = model.bounds.mean(0).repeat(1, 5, 1).requires_grad_()
    qKnowledgeGradient(model, num_fantasies=4)(X).backward()
    assert X.grad[0, 0].abs().sum() > 0


def test_it_joins_a_model_list(model, probes):
    assert_close(ModelListGP(model, model).posterior(probes).mean[:, 1:], model.posterior(probes).mean)


def test_copies_predict_the_same_after_a_prediction(model, rows, probes):
    model.posterior(probes.clone().requires_grad_()).mean.sum().backward()
    model(probes)
    expected, loaded = model.posterior(probes), type(model)(*rows)
    loaded.posterior(probes)
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(other.posterior(probes).mean, expected.mean)
        assert_close(other.posterior(probes).variance, expected.variance)
    single = model.to(torch.float32).posterior(probes.float()).mean
    assert_close(single, expected.mean.float(), atol=0.01, rtol=0)


@pytest.mark.slow
def test_look_aheads_leave_no_tensors_behind(model, probes):
    def tensors():
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    sampler = SobolQMCNormalSampler(torch.Size([4]), seed=0)
    model.fantasize(probes, sampler)
    before = tensors()
    for _ in range(200):
        model.fantasize(probes, sampler).posterior(probes)
    assert tensors() <= before


def test_pathwise_samples_are_in_the_outputs_units(model, probes):
    torch.manual_seed(0)
    samples, posterior = draw_matheron_paths(model, torch.Size([2000]))(probes), model.posterior(probes)
    assert_close(samples.mean(0), posterior.mean[:, 0], atol=0.2, rtol=0)
    assert_close(samples.var(0), posterior.variance[:, 0], atol=0, rtol=0.4)


def test_a_model_list_conditions_it(model, probes):
    Y = torch.full((7, 2), 60.0).double()
    both = ModelListGP(model, model).condition_on_observations([probes, probes], Y)
    alone = model.condition_on_observations(probes, Y[:, :1])
    assert_close(both.posterior(probes).mean[:, :1], alone.posterior(probes).mean)


@pytest.mark.parametrize("kind", [ReplicatedGP, StudentTGP, HeteroskedasticGP, LinkedGP])
def test_a_state_dict_of_an_earlier_release_predicts_as_it_did(kind):
    sample = json.loads((Path(__file__).parent / "samples" / "state-dicts-v1.json").read_text())
    stored, model = sample["models"][kind.__name__], kind(sample["X"], sample["Y"])
    model.load_state_dict({k: torch.tensor(v, dtype=torch.float64) for k, v in stored["state_dict"].items()})
    points = torch.tensor(sample["points"], dtype=torch.float64)
    assert model.posterior(points).mean[:, 0].tolist() == pytest.approx(stored["mean"])
    assert model.posterior(points).variance[:, 0].tolist() == pytest.approx(stored["variance"])
    assert model.noise_variance(points).tolist() == pytest.approx(stored["noise"])


@pytest.mark.parametrize("version", [2, 3])
def test_a_state_dict_with_a_trend_predicts_as_it_did(version):
    sample = json.loads((Path(__file__).parent / "samples" / f"state-dict-v{version}.json").read_text())
    model, points = (
        ReplicatedGP(sample["X"], sample["Y"]),
        torch.tensor(sample["points"], dtype=torch.float64),
    )
    model.load_state_dict({k: torch.tensor(v, dtype=torch.float64) for k, v in sample["state_dict"].items()})
    assert model.posterior(points).mean[:, 0].tolist() == pytest.approx(sample["mean"])
    assert model.posterior(points).variance[:, 0].tolist() == pytest.approx(sample["variance"])
