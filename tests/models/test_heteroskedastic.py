import numpy as np
import pytest
import torch

from adabatch.models import HeteroskedasticGP, ReplicatedGP

LINE = torch.linspace(0, 1, 101).double()[:, None]


def sample(sd, sites=40, replicates=10, seed=0):
    X = torch.linspace(0, 1, sites).double().repeat(replicates)[:, None]
    return X, torch.sin(6 * X) + sd(X) * torch.tensor(np.random.default_rng(seed).normal(size=X.shape))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("sites", "replicates"), [(40, 10), (300, 1)])
def test_a_rising_sd_is_learnt_within_a_quarter(sites, replicates, seed):
    model = HeteroskedasticGP(*sample(lambda x: 0.1 + x, sites, replicates, seed)).fit()
    assert (model.noise_variance(LINE).sqrt() / (0.1 + LINE[:, 0]) - 1).abs().mean() < 0.25


def test_noise_may_be_zero_on_half_the_domain():
    model = HeteroskedasticGP(*sample(lambda x: 0.5 * (x > 0.5))).fit()
    sd, miss = model.noise_variance(LINE).sqrt(), (model.posterior(LINE).mean - torch.sin(6 * LINE)).abs()
    assert sd[:40].max() < 0.02
    assert sd[60:].mean().item() == pytest.approx(0.5, rel=0.25)
    assert miss[:45].max() < 0.02
    assert miss.max() < 0.3


def test_constant_noise_gives_the_plain_model():
    data = sample(lambda x: 0.3)
    ours, plain = HeteroskedasticGP(*data).fit(), ReplicatedGP(*data).fit()
    torch.testing.assert_close(ours.noise_variance(LINE), plain.noise_variance(LINE), rtol=0.01, atol=0)


def test_the_surface_survives_a_state_dict():
    data = sample(lambda x: 0.1 + x)
    fitted, fresh = HeteroskedasticGP(*data).fit(), HeteroskedasticGP(*data)
    fresh.load_state_dict(fitted.state_dict())
    assert fresh.noise_variance(LINE)[-1] > 10 * fresh.noise_variance(LINE)[0]
    torch.testing.assert_close(fresh.noise_variance(LINE), fitted.noise_variance(LINE))
