import numpy as np
import pytest
import torch
from scipy import stats

from adabatch.schemes.draws import draw_each
from adabatch.space.domain import Domain
from adabatch.space.measure import parse_measure
from adabatch.space.rare import focus


def test_draws_follow_the_truncated_law_even_far_in_a_tail():
    measure = parse_measure({"a": stats.norm()}, Domain.parse({"a": (9, 12), "b": (2, 4)}))
    draws = measure.draw(4096, np.random.default_rng(0))
    assert draws.mean(axis=0) == pytest.approx([stats.truncnorm(9, 12).mean(), 3], abs=1e-3)
    assert measure.from_unit(measure.to_unit(draws)) == pytest.approx(draws)


def test_a_sampler_keeps_its_dependence_within_the_bounds():
    law = stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]])
    measure = parse_measure(law, Domain.parse([(-2, 2)] * 2))
    draws = measure.draw(5000, np.random.default_rng(0))
    assert draws.shape == (5000, 2)
    assert measure.cut_off == pytest.approx(1 - law.cdf([2, 2], lower_limit=[-2, -2]), rel=0.1)
    assert np.abs(draws).max() <= 2
    assert np.corrcoef(draws.T)[0, 1] > 0.8


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ([stats.norm()], "1 distributions for 2 inputs"),
        (["normal", None], "scipy.stats distribution"),
        ([stats.uniform(5, 1), None], "no mass"),
        ({"speed": stats.norm()}, "'speed'"),
        (lambda n, rng: rng.random((n, 2)) + 5, "almost none"),
        (lambda n, rng: rng.random((n, 3)), r"expected \(n, 2\)"),
        ("normal", "give None"),
    ],
)
def test_a_bad_measure_is_named(measure, message):
    with pytest.raises((ValueError, TypeError), match=message):
        parse_measure(measure, Domain.parse([(0, 1)] * 2))


@pytest.mark.parametrize(
    ("dimension", "law", "score", "mass"),
    [
        (2, stats.norm(), lambda x: np.abs(x[:, 0]) - 4.5, 2 * stats.norm.sf(4.5)),
        (12, stats.norm(), lambda x: x.sum(axis=1) / 12**0.5 - 4.2, stats.norm.sf(4.2)),
        (2, None, lambda x: 0.03 - np.hypot(x[:, 0] - 1, x[:, 1]), np.pi * 0.03**2 / 256),
    ],
)
def test_rare_masses_match_closed_forms(dimension, law, score, mass):
    rng = np.random.default_rng(0)
    measure = parse_measure([law] * dimension, Domain.parse([(-8, 8)] * dimension))
    points, weights = focus(measure, score, rng, effort=1)(2**15, rng)
    assert weights @ (score(points) >= 0) == pytest.approx(mass, rel=0.06)


def test_a_sampler_is_screened_without_bias():
    rng = np.random.default_rng(0)
    measure = parse_measure(lambda n, rng: rng.normal(size=(n, 1)), Domain.parse([(-8, 8)]))
    points, weights = focus(measure, lambda x: x[:, 0] - 3, rng, effort=64)(8192, rng)
    assert weights @ (points[:, 0] > 3) == pytest.approx(stats.norm.sf(3), rel=0.12)
    assert weights.sum() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("second", [(1e6, 1e6 + 1 / 3), stats.norm()])
def test_the_draws_that_a_device_makes_are_the_measures_own(second):
    measure = parse_measure(None, Domain.parse([(-0.1, 0.7), second]))
    rngs = [np.random.default_rng(seed) for seed in range(3)]
    made = draw_each(measure, 1000, rngs, torch.zeros((), dtype=torch.float64))
    np.testing.assert_equal(
        made.numpy(), [measure.draw(1000, np.random.default_rng(seed)) for seed in range(3)]
    )
