"""No member of a batch affects another."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, rosen
from torch.testing import assert_close

from adabatch.core.climb import climb
from adabatch.core.evidence import Evidence
from adabatch.core.fit import maximize
from adabatch.core.linalg import factorize, factorize_unchecked
from adabatch.core.posterior import condition
from tests.core.conftest import THRESHOLD, noise


def test_a_padded_posterior_is_each_members_own(batch):
    at = batch.pool.prediction
    covariance, means = batch.posterior.covariance(at, at), batch.posterior.mean(at.points)
    for member, gp in enumerate(batch.dense):
        np.testing.assert_allclose(at.mean[member] - THRESHOLD, gp.m(batch.draws(member)), atol=1e-5)
        np.testing.assert_allclose(covariance[member], gp.covariance(batch.draws(member)), atol=1e-6)
    assert_close(means, at.mean)
    assert_close(covariance.diagonal(dim1=1, dim2=2), at.variance)


@pytest.mark.parametrize("q", [1, 4])
def test_conditioning_is_refitting(batch, q):
    posterior, at = batch.posterior, batch.pool.prediction
    new, gp = at[:q], batch.dense[3]
    within, variances = posterior.covariance(new, new), noise(new.points) / 5
    gain = condition(within, variances, posterior.covariance(new, at))[3].numpy()
    surprise = condition(within, variances, (2.0 - new.mean)[..., None])[3, :, 0].numpy()
    later = gp.after(batch.draws(3)[:q], np.full(q, 5))
    later.means = np.append(gp.means, np.full(q, 2.0))
    np.testing.assert_allclose(
        gp.covariance(batch.draws(3)) - gain.T @ gain, later.covariance(batch.draws(3)), atol=1e-6
    )
    np.testing.assert_allclose(gp.m(batch.draws(3)) + surprise @ gain, later.m(batch.draws(3)), atol=1e-4)


def test_only_the_member_that_needs_jitter_gets_it():
    root = torch.tensor(np.random.default_rng(0).normal(size=(3, 6, 6)))
    covariance, none = root @ root.mT, torch.zeros(3, 6).double()
    covariance[1] = 1e6 * (torch.ones(6, 6) - 1e-7 * torch.eye(6)).double()
    assert factorize_unchecked(covariance, none)[:, 0, 0].isnan().tolist() == [False, True, False]
    factor = factorize(covariance, none)
    assert torch.equal(factor[::2], torch.linalg.cholesky(covariance[::2]))
    assert_close(factor[1] @ factor[1].T, covariance[1], rtol=1e-5, atol=0)


def test_a_factor_of_nans_is_a_failure_whatever_the_device_reports(monkeypatch):
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda matrix: (matrix * torch.nan, torch.tensor(0)))
    with pytest.raises(ValueError, match="not positive definite"):
        factorize(torch.eye(3), torch.ones(3))


def test_each_search_ends_where_it_would_alone_and_at_the_maximum():
    rng = np.random.default_rng(0)
    peaks, starts = rng.uniform(-4, 4, (2, 12, 3))
    peaks[5] = np.nan
    limits = np.tile([-3.0, 3.0], (3, 1))

    def search(peak, start):
        def evidence(x):
            return Evidence(
                -np.cosh(x - peak).sum(-1), -np.sinh(x - peak), 0.3 * np.eye(3) + 0 * x[..., None]
            )

        return maximize(evidence, start, limits, 1e-8)

    found, heights = search(peaks, starts)
    for member in range(12):
        np.testing.assert_allclose(found[member], search(peaks[member], starts[member])[0], atol=1e-12)
    assert np.isneginf(heights).tolist() == [member == 5 for member in range(12)]
    np.testing.assert_allclose(np.delete(found, 5, 0), np.delete(peaks, 5, 0).clip(-3, 3), atol=2e-3)


def test_each_climb_ends_where_it_would_alone_and_where_scipy_does():
    bounds = torch.tensor([[-2.0, -1.0], [0.8, 3.0]]).double()
    starts = torch.tensor(np.random.default_rng(0).uniform(*bounds.numpy(), (8, 2)))

    def objective(x):
        return -100 * (x[..., 1] - x[..., 0] ** 2) ** 2 - (1 - x[..., 0]) ** 2

    found = climb(objective, starts, bounds, 200, 1e-14)
    assert_close(found, torch.stack([climb(objective, start, bounds, 200, 1e-14) for start in starts]))
    np.testing.assert_allclose(found, [minimize(rosen, [0, 0], bounds=bounds.T).x] * 8, atol=1e-3)
