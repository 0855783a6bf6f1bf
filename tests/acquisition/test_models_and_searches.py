"""Every criterion with every kind of model, and with every search."""

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch.testing import assert_close

from adabatch import acquisition as acq
from adabatch.models import ReplicatedGP
from tests.acquisition.kinds import (
    AHEAD,
    BOTH,
    BOUNDS,
    INTEGRATED,
    LEVEL,
    MODELS,
    OF_A_POINT,
    REFERENCES,
    X,
    Y,
    build,
    model_of,
    points,
    stock,
)

EVERY = OF_A_POINT + INTEGRATED


def refusal(criterion, kind):
    """The manual's table."""
    if kind == "Log" and criterion in INTEGRATED:
        return "needs a Gaussian posterior"
    return "noise_variance is needed" if kind in ("fixed noise", "Student") and criterion in AHEAD else None


@pytest.mark.parametrize("kind", MODELS)
def test_each_pair_gives_a_value_and_a_gradient_for_each_batch_or_is_refused_when_built(kind):
    members = (3,) if "batched" in kind or "fantasies" in kind else ()
    for criterion in EVERY:
        options = {}
        if reason := refusal(criterion, kind):
            with pytest.raises(UnsupportedError, match=reason):
                build(criterion, kind)
            if "noise" not in reason:
                continue
            options = {"noise_variance": 0.05}
        options |= {"points": REFERENCES} if criterion is acq.LevelSetAmbiguity and "32" not in kind else {}
        for q, pending in [(1, None), *[(2, REFERENCES[:1])] * (kind != "Log")]:
            sites = (
                points(4 * q, 7)
                .view(4, *[1] * len(members), q, 2)
                .to(torch.float32 if "32" in kind else None)
            )
            built = build(criterion, kind, X_pending=pending, **options)
            cases = [(built, sites)]
            if criterion in AHEAD:
                cases.append((acq.GainPerCost(built), torch.cat([sites, 3 + sites[..., :1]], -1)))
            for function, at in cases:
                values = function(at := at.clone().requires_grad_())
                slopes = torch.autograd.grad(values.sum(), at)[0]
                assert values.shape == (4, *members), criterion
                assert (values.isfinite().all(), slopes.isfinite().all(), slopes.any()) == (True,) * 3, (
                    criterion
                )
                assert_close(function(at[2:3])[0], values[2], rtol=2e-2 if "32" in kind else 1e-5, atol=1e-12)


def members_of(kind):
    if kind == "batched":
        return [stock(X, own) for own in (Y, -Y, 2 * Y)]
    if kind == "ours, batched":
        return [ReplicatedGP(X, own).fit() for own in (Y, -Y, 2 * Y)]
    whole, found = model_of(kind), []
    for member in range(3):
        one = SingleTaskGP(X, Y, covar_module=ScaleKernel(MaternKernel(ard_num_dims=2)))
        one.covar_module.outputscale = whole.covar_module.outputscale[member]
        one.covar_module.base_kernel.lengthscale = whole.covar_module.base_kernel.lengthscale[member]
        one.mean_module.constant, one.likelihood.noise = (
            whole.mean_module.constant[member],
            whole.likelihood.noise[member],
        )
        found.append(one.eval())
    return found


@pytest.mark.parametrize("kind", ["batched", "ours, batched", "ensemble"])
def test_a_batch_gives_each_members_value_and_an_ensemble_their_mean(kind):
    sites, members = points(10, 8).view(5, 2, 2), members_of(kind)
    for criterion in EVERY:
        alone = torch.stack([build(criterion, model=own)(sites) for own in members], -1)
        built = build(criterion, kind)
        found, expected = (
            (built(sites), alone.mean(-1)) if kind == "ensemble" else (built(sites[:, None]), alone)
        )
        assert_close(found, expected, rtol=2e-3, atol=1e-9, msg=criterion.__name__)


def test_a_transform_gives_the_level_set_of_the_transformed_outputs():
    sites = points(6, 9)[:, None]
    posterior = model_of("two outputs").posterior(sites)
    mean, variance = posterior.mean[:, 0] @ BOTH.weights + 0.1, posterior.variance[:, 0] @ BOTH.weights**2
    assert_close(build(acq.ContourUCB, "two outputs")(sites), 1.96 * variance.sqrt() - (mean - LEVEL).abs())
    for criterion in set(EVERY) - {acq.MILE}:
        negated = build(criterion, "ours, transformed", threshold=-LEVEL)
        assert_close(negated(sites), build(criterion)(sites), rtol=1e-3, atol=1e-12)
    with pytest.raises(UnsupportedError, match="or a posterior_transform"):
        acq.ContourUCB(model_of("two outputs"))


@pytest.mark.parametrize("criterion", EVERY)
@pytest.mark.slow
def test_botorchs_searches_give_batches_of_distinct_points(criterion):
    torch.manual_seed(0)
    built, few = build(criterion), {"num_restarts": 2, "raw_samples": 16, "options": {"maxiter": 8}}
    for batch, value in [
        optimize_acqf(built, BOUNDS, 2, **few),
        optimize_acqf(built, BOUNDS, 2, sequential=True, **few),
        optimize_acqf_mixed(built, BOUNDS, 2, fixed_features_list=[{0: 0.1}, {0: 0.9}], **few),
        optimize_acqf_discrete(built, 2, REFERENCES),
    ]:
        assert (batch.shape, value.isfinite().all()) == ((2, 2), True)
        assert criterion in INTEGRATED or (batch[0] - batch[1]).norm() > 0.01


def best_on_a_grid(built, allowed=lambda grid: slice(None)):
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 21).double()] * 2)
    scores = built.at_sites((grid := grid[allowed(grid)])[:, None])
    best = max(scores(grid.new_full((len(grid), 1), r)).max() for r in range(1, 41))
    return best.exp() if built.logarithmic else best


@pytest.mark.parametrize(("criterion", "kind"), [*((own, "ours") for own in AHEAD), (acq.EAVC, "ensemble")])
@pytest.mark.slow
def test_the_joint_search_beats_a_grid_for_any_criterion(criterion, kind):
    built = acq.GainPerCost(build(criterion, kind), 0.02, 0.5)
    site, count, value = acq.optimize_site_and_replicates(built, BOUNDS, (1, 40), raw_samples=256)
    assert_close(value, built(torch.cat([site, site.new_tensor([[count]])], 1))[0])
    assert value > 0.999 * best_on_a_grid(built)


def rule(indices, coefficients, side):
    return [(torch.tensor(indices), torch.tensor(coefficients).double(), side)]


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"inequality_constraints": rule([0, 1], [1, 1], 1.3)}, lambda x: x.sum(1) > 1.3 - 1e-7),
        (
            {"equality_constraints": rule([0, 1], [1, -1], 0.2)},
            lambda x: (x[:, 0] - x[:, 1] - 0.2).abs() < 1e-7,
        ),
        ({"fixed_features": {1: 0.5}}, lambda x: x[:, 1] == 0.5),
        (
            {"fixed_features": {1: 0.5}, "inequality_constraints": rule([0, 1], [1, 1], 1.0)},
            lambda x: (x[:, 1] == 0.5) & (x[:, 0] > 0.5 - 1e-7),
        ),
    ],
)
@pytest.mark.slow
def test_the_joint_search_keeps_to_constraints_for_every_site_of_a_batch(options, allowed):
    built = acq.GainPerCost(build(acq.IntegratedSUR, X_pending=REFERENCES[:1]), 0.02, 0.5)
    sites, counts, values = acq.optimize_site_and_replicates(
        built, BOUNDS, (1, 40), q=2, raw_samples=256, num_restarts=4, **options
    )
    assert (allowed(sites).all(), counts.dtype, counts.shape) == (True, torch.int64, (2,))
    assert values[0] > 0.999 * best_on_a_grid(built, allowed) > values[1] * 0.999
    assert_close(built.X_pending, REFERENCES[:1])
    assert_close(values.sum(), built(torch.cat([sites, counts[:, None]], 1))[0])


@pytest.mark.parametrize(
    ("kind", "options", "error", "message"),
    [
        ("batched", {}, UnsupportedError, "search each alone"),
        ("ours", {"inequality_constraints": rule([0], [1], 2)}, InfeasibilityError, "No point meets"),
        ("ours", {"fixed_features": {2: 1}}, ValueError, "bounds has 2"),
        (
            "ours",
            {"equality_constraints": rule([[0, 0], [1, 0]], [1, 1], 1)},
            UnsupportedError,
            "tie several sites",
        ),
        ("ours", {"q": 0}, ValueError, "q is 0"),
    ],
)
def test_what_the_joint_search_cannot_do_is_said(kind, options, error, message):
    with pytest.raises(error, match=message):
        acq.optimize_site_and_replicates(
            acq.AdaptiveBatchSUR(model_of(kind)), BOUNDS.numpy(), (1, 9), **options
        )
