from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from scipy import integrate, stats
from torch.testing import assert_close

from adabatch import acquisition as acq
from adabatch.models import ReplicatedGP

LEVEL = 57.0
POINTWISE = [
    acq.ContourUCB,
    partial(acq.GradientSUR, replicates=5),
    acq.MisclassificationProbability,
    acq.ContourEntropy,
    acq.ExpectedFeasibility,
]
BOUNDS = torch.tensor([[1.0, 100.0], [3.0, 130.0]]).double()
GRID = torch.cartesian_prod(*(torch.linspace(*ends, 60).double() for ends in BOUNDS.T))


@pytest.fixture(params=["ours", "stock"])
def model(request, rows):
    if request.param == "ours":
        return ReplicatedGP(*rows).fit()
    return SingleTaskGP(*rows, input_transform=Normalize(2)).eval().requires_grad_(False)


def moments(model, X):
    latent, noisy = model.posterior(X), model.posterior(X, observation_noise=True)
    values = (latent.mean - LEVEL, latent.variance.sqrt(), noisy.variance - latent.variance)
    return [value[:, 0].numpy() for value in values]


def test_values_match_their_definitions(model, probes):
    m, s, noise = moments(model, probes)
    p, later = stats.norm.cdf(-abs(m) / s), np.sqrt(1 / (1 / s**2 + 5 / noise))
    gain = p - stats.norm.cdf(-abs(m) / later)

    def feasibility(m, s):
        return integrate.quad(
            lambda f: (2 * s - abs(f)) * stats.norm.pdf(f, m, s), -2 * s, 2 * s, points=[0]
        )[0]

    entropy = -p * np.log(p) - (1 - p) * np.log1p(-p)
    expected = [1.96 * s - abs(m), gain, p, entropy, list(map(feasibility, m, s))]
    for build, values in zip(POINTWISE, expected, strict=True):
        assert build(model, threshold=LEVEL)(probes[:, None]).numpy() == pytest.approx(
            values, rel=1e-4, abs=1e-90
        )
    joint = torch.cat([probes, torch.full((7, 1), 5.0)], 1)[:, None]
    per_cost = acq.AdaptiveBatchSUR(model, 0.1, 2.0, LEVEL)(joint)
    assert per_cost.numpy() == pytest.approx(gain / 2.5, rel=1e-4, abs=1e-90)


@pytest.mark.parametrize("build", POINTWISE)
def test_more_mass_is_always_better(model, probes, build):
    light, heavy = (build(model, threshold=LEVEL, weight=lambda x, w=w: x[:, 0] * w) for w in (0.1, 2))
    assert (heavy(probes[:, None]) > light(probes[:, None])).all()


@pytest.mark.parametrize("build", POINTWISE[1:])
def test_points_keep_their_order_where_phi_underflows(model, probes, build):
    m, s, _ = moments(model, probes)
    X = probes[:, None].requires_grad_()
    values = build(model, threshold=LEVEL + 1e4)(X)
    assert values.argsort().tolist() == np.argsort((m - 1e4) / s).tolist()
    gradient = torch.autograd.grad(values.sum(), X)[0]
    assert gradient.isfinite().all()
    assert (gradient != 0).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("build", POINTWISE)
@pytest.mark.slow
def test_optimize_acqf_matches_a_grid(model, build):
    torch.manual_seed(0)
    criterion = build(model, threshold=LEVEL)
    _, value = optimize_acqf(criterion, BOUNDS, q=1, num_restarts=8, raw_samples=256)
    assert value >= 0.97 * criterion(GRID[:, None]).max()


@pytest.mark.parametrize("overhead", [0.02, 0.5, 50])
@pytest.mark.slow
def test_the_joint_optimizer_matches_brute_force(model, overhead):
    criterion = acq.AdaptiveBatchSUR(model, 0.01, overhead, LEVEL, noise_variance=30.0)
    x, r, value = acq.optimize_site_and_replicates(criterion, BOUNDS, replicate_bounds=(2, 120))
    brute = criterion.at_sites(GRID[:, None])(torch.arange(2.0, 121)[:, None, None]).max().exp()
    assert (x.shape, type(r)) == ((1, 2), int)
    assert ((BOUNDS[0] <= x) & (x <= BOUNDS[1])).all()
    assert 2 <= r <= 120
    assert value >= brute * (1 - 1e-6)
    assert_close(value, criterion(torch.cat([x, torch.tensor([[r]])], 1))[0])


def test_fixed_noise_on_means_cannot_stand_for_a_replicates(rows, probes):
    model = SingleTaskGP(*rows, torch.ones_like(rows[1]), input_transform=Normalize(2))
    with pytest.raises(ValueError, match="noise_variance is needed"):
        acq.GradientSUR(model, replicates=5)
    assert (acq.GradientSUR(model, 5, LEVEL, noise_variance=4.0)(probes[:, None]) > 0).all()


def test_integrated_criteria_match_simulated_updates(model, probes):
    X, references = probes[:2], GRID[::97]
    joint = model.posterior(torch.cat([X, references]))
    gap, covariance = joint.mean[2:, 0].numpy() - LEVEL, joint.covariance_matrix.numpy()
    seen, variance = covariance[:2, :2] + 4.0 / 3 * np.eye(2), covariance.diagonal()[2:]
    gain = np.linalg.solve(seen, covariance[:2, 2:])
    drop = (gain * covariance[:2, 2:]).sum(axis=0)
    surprises = stats.qmc.MultivariateNormalQMC([0, 0], seen, rng=0).random(2**14)
    now, later = (
        stats.norm.cdf(gap / variance**0.5),
        stats.norm.cdf((gap + surprises @ gain) / (variance - drop) ** 0.5),
    )
    expected = {
        acq.IntegratedSUR: np.mean(now * (1 - now) - later * (1 - later)),
        acq.TargetedIMSE: np.mean(drop * stats.norm.pdf(0, gap, variance**0.5)),
    }
    for build, value in expected.items():
        criterion = build(model, references, 3, LEVEL, noise_variance=4.0)
        assert criterion(torch.stack([probes[2:4], X]))[1].item() == pytest.approx(value, rel=0.01)
        criterion.set_X_pending(X[1:])
        assert criterion(X[:1]).item() == pytest.approx(value, rel=0.01)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_batch_of_integrated_points_spreads_out(model):
    torch.manual_seed(0)
    criterion = acq.IntegratedSUR(model, GRID[::37], 20, LEVEL)
    X, value = optimize_acqf(criterion, BOUNDS, q=3, num_restarts=2, raw_samples=32, options={"maxiter": 30})
    assert value > 1.1 * criterion(X[:, None].repeat(1, 3, 1)).max()


@pytest.mark.parametrize(
    "name", [name for name in acq.__all__[:-1] if not issubclass(getattr(acq, name), acq.GainPerCost)]
)
def test_input_constructors_build_each_criterion(model, name):
    kind = getattr(acq, name)
    inputs = get_acqf_input_constructor(kind)(
        model=model, training_data=None, bounds=BOUNDS.T.tolist(), X_pending=GRID[:2], threshold=LEVEL
    )
    assert kind(**inputs).threshold == LEVEL
    assert_close(kind(**inputs).X_pending, GRID[:2])


@pytest.mark.parametrize("build", POINTWISE)
def test_a_candidate_keeps_away_from_pending_points(model, build):
    criterion = build(model, threshold=LEVEL)
    first = GRID[criterion(GRID[:, None]).argmax()]
    criterion.set_X_pending(first[None])
    second = GRID[criterion(GRID[:, None]).argmax()]
    assert ((first - second) / BOUNDS.diff(dim=0)).norm() > 0.01


def test_a_pending_point_counts_as_one_that_is_known_exactly(rows, probes):
    model = ReplicatedGP(*rows).fit()
    after = model.condition_on_observations(probes[:2], model.posterior(probes[:2]).mean, torch.zeros(2, 1))
    pending = acq.ContourUCB(model, LEVEL, X_pending=probes[:2])
    assert_close(pending(probes[2:, None]), acq.ContourUCB(after, LEVEL)(probes[2:, None]), atol=1e-4, rtol=0)


def test_a_numpy_noise_function_allows_gradients(model, probes):
    X = probes[:, None].requires_grad_()
    acq.GradientSUR(model, 5, LEVEL, noise_variance=lambda x: np.exp(x[:, 0].numpy()))(X).sum().backward()
    assert X.grad.abs().sum() > 0


def test_what_a_criterion_cannot_do_is_said(rows, probes):
    ours = ReplicatedGP(*rows).fit()
    logged = SingleTaskGP(*rows, input_transform=Normalize(2), outcome_transform=Log())
    with pytest.raises(UnsupportedError, match="Pending points, and q above 1, need a Gaussian posterior"):
        optimize_acqf_discrete(acq.ContourUCB(logged, LEVEL), 2, probes)
    with pytest.raises(UnsupportedError, match="IntegratedSUR needs a Gaussian posterior"):
        acq.IntegratedSUR(logged, probes.numpy(), threshold=LEVEL)
    with pytest.raises(UnsupportedError, match="ContourUCB does not look ahead"):
        acq.GainPerCost(acq.ContourUCB(ours))


@pytest.mark.parametrize("seed", range(4))
def test_the_search_for_a_point_on_the_contour_succeeds_in_float32(seed, recwarn):
    torch.manual_seed(seed)
    X = torch.randint(0, 10, (20, 2)).repeat(5, 1).float()
    criterion = acq.ContourUCB(ReplicatedGP(X, X.sum(1, keepdim=True) + torch.randn(100, 1)).fit(), 9.0)
    best, _ = optimize_acqf(criterion, torch.tensor([[0.0, 0], [9, 9]]), q=1, num_restarts=2, raw_samples=16)
    assert best.sum().item() == pytest.approx(9, abs=1)
    assert not [warning for warning in recwarn if "Optimization failed" in str(warning.message)]
