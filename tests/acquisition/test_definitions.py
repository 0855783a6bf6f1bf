"""Each criterion against brute force: simulate the next outputs, and condition a plain GP on them."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from adabatch import acquisition as acq
from tests.acquisition.kinds import (
    AHEAD,
    INTEGRATED,
    LEVEL,
    OF_A_POINT,
    REFERENCES,
    X,
    Y,
    build,
    model_of,
    points,
    stock,
)

CANDIDATES = points(5, 4)


def marginals(model, at=REFERENCES):
    posterior = model.posterior(at)
    return posterior.mean[..., 0].numpy() - LEVEL, posterior.variance[..., 0].sqrt().numpy()


def futures(model, sites, replicates, n=4096):
    """`m` and `s` at the references, after each of `n` draws of the sites' means."""
    posterior = model.posterior(sites)
    noise = (model.posterior(sites, observation_noise=True).variance - posterior.variance) / replicates
    law = stats.qmc.MultivariateNormalQMC(
        posterior.mean[:, 0], posterior.distribution.covariance_matrix + noise[:, 0].diag(), rng=0
    )
    outputs = torch.tensor(law.random(n))[..., None]
    # A plain GP on all the data, with the model's kernel, mean and units.
    centre, scale = model.outcome_transform.means.item(), model.outcome_transform.stdvs.item()
    every, level = torch.cat([X, sites]), centre + scale * model.mean_module.constant.item()
    variances = torch.cat([scale**2 * model.likelihood.noise.expand(len(X)), noise[:, 0]])
    across = scale**2 * model.covar_module(every, REFERENCES).to_dense()
    weights = torch.linalg.solve(scale**2 * model.covar_module(every).to_dense() + variances.diag(), across)
    mean = level + (torch.cat([Y.expand(n, -1, -1), outputs], 1)[..., 0] - level) @ weights
    return mean.numpy() - LEVEL, (scale**2 - (across * weights).sum(0)).sqrt().numpy()


def by_brute_force(criterion, m, s, later_m, later_s, eta):
    p, later_p = stats.norm.cdf(m / s), stats.norm.cdf(later_m / later_s)
    return {
        acq.TargetedIMSE: np.mean((s**2 - later_s**2) * stats.norm.pdf(0, m, s)),
        acq.IntegratedSUR: np.mean(p * (1 - p) - later_p * (1 - later_p)),
        acq.TruVar: (np.maximum(9 * s**2, eta**2) - np.maximum(9 * later_s**2, eta**2))[abs(m) < 3 * s].sum(),
        acq.MILE: (later_m > 1.96 * later_s).sum(1).mean() - (m > 1.96 * s).sum(),
        acq.EAVC: np.abs(later_p.mean(1) - p.mean()).mean(),
    }[criterion]


@pytest.mark.parametrize("criterion", INTEGRATED)
@pytest.mark.parametrize(("q", "replicates"), [(1, 1), (1, 30), (2, 4)])
def test_an_integrated_criterion_is_what_simulated_outputs_give(criterion, q, replicates):
    model = model_of("learnt noise")
    built = build(criterion, "learnt noise", replicates=replicates)
    for start in range(3):
        sites = CANDIDATES[start : start + q]
        later = futures(model, sites, replicates)
        expected = by_brute_force(criterion, *marginals(model), *later, float(getattr(built, "eta", 0)))
        rough = {"abs": 0.004 * q} if criterion is acq.MILE else {"rel": 0.005 if q == 1 else 0.03}
        assert built(sites).item() == pytest.approx(expected, **rough)
    assert_close(
        build(criterion, "learnt noise", replicates=replicates, X_pending=sites[1:])(sites[:1]),
        built(sites),
        rtol=0.03,
        atol=0,
    )


def test_eavc_of_a_trial_is_what_weighting_draws_by_its_outcome_gives():
    model, built = model_of("Bernoulli"), build(acq.EAVC, "Bernoulli")
    for site in CANDIDATES[:2]:
        posterior = model.posterior(torch.cat([site[None], REFERENCES])).distribution
        f = stats.qmc.MultivariateNormalQMC(posterior.mean, posterior.covariance_matrix, rng=0).random(2**14)
        passes, volume = stats.norm.cdf(f[:, 0]), (f[:, 1:] > LEVEL).mean(1)
        expected = sum(
            w.mean() * abs(np.average(volume, weights=w) - volume.mean()) for w in (passes, 1 - passes)
        )
        assert built(site[None]).item() == pytest.approx(expected, rel=0.02)
        # The Gaussian output that stands in for a trial explains as much of the variance as the trial does.
        explained = np.cov(passes, f[:, 0])[0, 1] ** 2 / (passes.mean() * (1 - passes.mean()))
        sd, gap = np.sqrt(f[:, 0].var() - np.array([0, explained])), abs(f[:, 0].mean() - LEVEL)
        fall = -np.diff(stats.norm.cdf(-gap / sd))[0]
        assert build(acq.GradientSUR, "Bernoulli")(site[None]).item() == pytest.approx(fall, rel=0.02)


def test_the_randomized_straddles_beta_is_chi_squared():
    model = model_of("learnt noise")
    built = [acq.RandomizedStraddle(model, LEVEL, seed=seed) for seed in range(300)]
    assert stats.kstest([own.beta for own in built], stats.chi2(2).cdf).pvalue > 0.01
    m, s = marginals(model, CANDIDATES)
    assert built[0](CANDIDATES[:, None]).numpy() == pytest.approx(built[0].beta ** 0.5 * s - abs(m))
    assert acq.RandomizedStraddle(model).beta != acq.RandomizedStraddle(model).beta


def test_lse_intersects_its_intervals_at_its_points_only():
    first, second = stock(X[:9], Y[:9]).requires_grad_(False), model_of("learnt noise")
    built = acq.LevelSetAmbiguity(
        second, LEVEL, 4, previous=acq.LevelSetAmbiguity(first, LEVEL, 4, REFERENCES)
    )
    (m1, s1), (m2, s2) = marginals(first), marginals(second)
    expected = np.minimum(np.minimum(m1 + 2 * s1, m2 + 2 * s2), -np.maximum(m1 - 2 * s1, m2 - 2 * s2))
    assert built(REFERENCES[:, None]).numpy() == pytest.approx(expected)
    assert (expected < 2 * s2 - abs(m2) - 1e-3).any()
    m, s = marginals(second, CANDIDATES)
    assert built(CANDIDATES[:, None]).numpy() == pytest.approx(2 * s - abs(m))


def test_truvars_target_falls_by_epochs():
    m, s = marginals(model_of("learnt noise"))
    widest = 3 * s[abs(m) < 3 * s].max()
    found = [
        build(acq.TruVar, "learnt noise", eta=eta).eta.item() for eta in (None, 0.9 * widest, 30 * widest)
    ]
    assert found == pytest.approx([0.1 * widest, 0.9 * widest, 0.3 * widest])


def test_mile_below_is_mile_above_of_the_negative():
    mirrored = build(acq.MILE, model=stock(X, -Y), threshold=-LEVEL, side="below")
    assert_close(mirrored(CANDIDATES[:, None]), build(acq.MILE, "learnt noise")(CANDIDATES[:, None]))


def joined(sites, replicates):
    return torch.cat([sites, sites.new_tensor(replicates).expand(*sites.shape[:-1])[..., None]], -1)


@pytest.mark.parametrize("criterion", AHEAD)
def test_gain_per_cost_is_the_gain_over_the_cost_and_a_loss_is_never_better_for_costing_more(criterion):
    sites = points(40, 5)[:, None]
    gain = build(criterion, replicates=7)(sites)
    found = acq.GainPerCost(build(criterion), 0.5, 2.0)(joined(sites, 7))
    assert_close(found, torch.where(gain > 0, gain / 5.5, gain * 5.5), rtol=1e-9, atol=1e-90)
    assert (gain < 0).any() == (criterion is acq.MILE)


def test_gain_per_cost_counts_what_a_point_adds_to_the_pending_ones():
    def alone(sites, replicates):
        return acq.GainPerCost(build(acq.TargetedIMSE), 0, 1)(joined(sites, replicates))

    x = CANDIDATES[:1]
    again = acq.GainPerCost(build(acq.TargetedIMSE, X_pending=joined(x, 200)), 0, 1)(joined(x, 5))
    assert again < 0.01 * alone(x, 5)
    assert_close(alone(torch.cat([x, x]), [200, 5]), alone(x, 200) + again)


@pytest.mark.parametrize("criterion", OF_A_POINT + INTEGRATED)
@pytest.mark.parametrize("kind", ["ours", "ensemble", "Bernoulli"])
def test_gradients_are_finite_differences(criterion, kind):
    built = build(criterion, kind)
    cases = [(built, CANDIDATES[:2, None]), (built, CANDIDATES[None, :2])]
    if criterion in AHEAD:
        cases.append((acq.GainPerCost(built), joined(CANDIDATES[None, :2], [3, 8])))
    for function, at in cases:
        size = function(at).abs()
        assert torch.autograd.gradcheck(
            lambda x, f=function, s=size: f(x) / s, at.clone().requires_grad_(), rtol=2e-3, atol=1e-4
        )


@pytest.mark.parametrize("criterion", OF_A_POINT + INTEGRATED)
@pytest.mark.parametrize("kind", ["ours", "float32"])
def test_far_from_the_contour_values_are_finite_and_in_order(criterion, kind):
    sites = points(30, 6)[:, None].to(model_of(kind).train_inputs[0]).requires_grad_()
    near, far = (build(criterion, kind, threshold=level)(sites) for level in (30, 1e4))
    for values in (near, far):
        assert torch.cat([values, torch.autograd.grad(values.sum(), sites)[0].ravel()]).isfinite().all()
        assert len(values.unique()) > 10
    # TruVar goes on with the least sure point, however sure that is.
    assert (near > far).all() or criterion is acq.TruVar
