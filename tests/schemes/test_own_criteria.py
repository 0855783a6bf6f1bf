"""What a user's criterion is given, and that its randomness repeats."""

import random
from functools import partial

import numpy as np
import pytest
import torch

import adabatch
from adabatch.acquisition import ContourUCB, GradientSUR


def sites(criterion, seed=0):
    def simulate(x, rng):
        return 10 * x[0] + 0.3 * rng.normal()

    scheme = adabatch.schemes.FB(acquisition=criterion)
    result = adabatch.estimate(simulate, [(0, 1)], 7, 120, scheme=scheme, model="gp", seed=seed)
    return np.asarray(result.design.sites)[10:, 0]


def forwarding(base):
    class Mine(base):
        def __init__(self, model, **kwargs):
            super().__init__(model, **kwargs)

    return Mine


@pytest.mark.parametrize(
    ("criterion", "same_as"),
    [
        (forwarding(ContourUCB), ContourUCB),
        (forwarding(GradientSUR), GradientSUR),
        (partial(forwarding(ContourUCB), rho=3), partial(ContourUCB, rho=3)),
        (lambda model, **kwargs: ContourUCB(model, rho=3, **kwargs), partial(ContourUCB, rho=3)),
        (lambda model: ContourUCB(model, rho=3), partial(ContourUCB, rho=3)),
    ],
)
def test_a_criterion_gets_the_studys_threshold_however_it_takes_its_arguments(criterion, same_as):
    found = sites(criterion)
    np.testing.assert_array_equal(found, sites(same_as))
    assert abs(np.median(found) - 0.7) < 0.05


def test_a_criterions_own_mistake_is_not_swallowed():
    with pytest.raises(TypeError, match="unexpected keyword argument 'rh0'"):
        sites(lambda model, **kwargs: ContourUCB(model, rh0=1, **kwargs))


def test_draws_from_the_global_generators_follow_the_seed_and_leave_those_alone():
    drawn = []

    def criterion(model, threshold):
        drawn.append((float(torch.rand(())), np.random.rand(), random.random()))
        return ContourUCB(model, threshold)

    def draws(seed):
        drawn.clear()
        sites(criterion, seed)
        return list(drawn)

    before, first = torch.get_rng_state(), draws(0)
    assert torch.equal(before, torch.get_rng_state())
    torch.rand(3), np.random.rand(3), random.random()
    assert draws(0) == first
    assert len(set(np.ravel([first, draws(1)]))) == 6 * len(first)


def test_a_nan_never_wins():
    class Logged(ContourUCB):
        def forward(self, X):
            return super().forward(X).log()

    np.testing.assert_array_equal(sites(partial(Logged, rho=3)), sites(partial(ContourUCB, rho=3)))
    with pytest.raises(ValueError, match="Logged is NaN at all 1000 candidates"):
        sites(partial(Logged, rho=0))
