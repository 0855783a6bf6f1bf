import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import adabatch
from adabatch import problems
from adabatch.models.doubt.terms import Marginals
from adabatch.outputs.thresholds import Thresholds
from adabatch.space.measure import sobol
from tests import toys
from tests.toys import GRID, SQUARE, bowl, noisy, run


@pytest.fixture(scope="module", params=["even noise", "a plateau"])
def result(request):
    def plateau(x, rng):
        return np.minimum(bowl(x), 0.95) + 0.08 * rng.normal(size=len(x))

    return run(noisy if request.param == "even noise" else plateau, budget=300)


@pytest.fixture(scope="module")
def draws(result):
    """Points, and whether each is in the set under draws of the whole posterior, made here from its terms."""
    points, rng, belief = (
        sobol(1024, 2, np.random.default_rng(1)),
        np.random.default_rng(2),
        result.parts[0].belief,
    )
    x = torch.tensor(points)
    mean, covariance = belief.model.moments(x)
    at = Marginals.of(belief.model, Thresholds.of(belief.region), x, mean, covariance.diagonal().sqrt())
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    scores, values = rng.choice(nodes, (4000, 1), p=weights / weights.sum()), mean.numpy()
    for term in belief.error_model.terms:
        if term.name == "rough":
            scaled = belief.model.scaled(x) / term.length
            shape = 0.15 + 0.85 * torch.exp(-0.5 * torch.cdist(scaled, scaled) ** 2)
        elif term.name == "plateau":
            lean, spread = term.residual.moments(x)
            shape = spread + torch.outer(lean, lean)
        else:
            shape = covariance if term.name == "fit" else torch.ones_like(covariance)
        scale = term.sd(at) / shape.diagonal().sqrt()
        roots, vectors = np.linalg.eigh((shape * torch.outer(scale, scale)).numpy())
        deviations = rng.normal(size=(4000, len(x))) @ (vectors * np.sqrt(roots.clip(0))).T
        own = scores
        if term.name == "rough":
            roots, vectors = np.linalg.eigh(shape.numpy())
            field = rng.normal(size=(4000, len(x))) @ (vectors * np.sqrt(roots.clip(0))).T
            own = nodes[np.searchsorted(np.cumsum(weights[:-1]) / weights.sum(), stats.norm.cdf(field))]
        values = values + np.exp(term.vagueness * own) * deviations
    return points, values >= belief.region.threshold


@pytest.mark.slow
def test_the_volume_matches_brute_force_joint_draws(result, draws):
    expected = np.quantile(draws[1].mean(axis=1), [0.5, 0.05, 0.95])
    assert result.volume(0.9) == pytest.approx(expected, abs=0.005)
    assert result.volume().low < 1 - 2 / 3 * 0.8**1.5 < result.volume().high


def test_the_expected_error_and_the_band_match_brute_force(result, draws):
    points, inside = draws
    assert result.expected_error() == pytest.approx(np.mean(inside != result.contains(points)), rel=0.1)
    assert result.probability(points) == pytest.approx(inside.mean(axis=0), abs=0.04)
    many = sobol(2**14, 2, np.random.default_rng(1))
    assert result.band_volume(0.8) == pytest.approx(result.in_band(many, 0.8).mean(), rel=0.1)
    assert (result.in_band(points, 0.8) == (np.abs(result.probability(points) - 0.5) < 0.4)).all()


def test_the_vorobev_set_has_the_expected_volume(result):
    points = sobol(2**15, 2, np.random.default_rng(1))
    assert result.in_vorobev_set(points).mean() == pytest.approx(result.probability(points).mean(), abs=0.002)


@pytest.mark.parametrize("level", [0.7, 0.95])
@pytest.mark.slow
def test_the_conservative_set_lies_inside_as_often_as_it_says(result, draws, level):
    points, inside = draws
    held = inside[:, result.in_conservative_set(points, level)].all(axis=1).mean()
    assert (
        level - 0.02 < held < level + 0.15
    )  # These few points pass over some misses that the set allows for.


def test_a_result_pickles():
    result = run(budget=100)
    str(result)
    toys.assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.slow
def test_a_tolerance_ends_the_study_and_the_budget_caps_it():
    early, capped = run(budget=50_000, tolerance=0.008), run(budget=500, tolerance=1e-4)
    assert (early.stopped_by, capped.stopped_by, capped.calls) == ("tolerance", "budget", 500)
    assert 0.006 < early.expected_error() < 0.008
    assert early.calls < 10_000


@pytest.mark.slow
def test_a_probability_of_one_in_a_hundred_thousand():
    problem = problems.rare_parabola()
    exact = integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(4.1 + 0.2 * v**2), -8, 8)[0]
    result = adabatch.estimate(
        problem, problem.bounds, 0, 3000, side="below", measure=problem.measure, vectorized=True
    )
    assert result.volume().estimate == pytest.approx(exact, rel=0.25)


@pytest.mark.usefixtures("coarse")
@pytest.mark.slowest
def test_dependent_inputs():
    law = stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]])
    result = adabatch.estimate(
        lambda x, rng: x.sum() + rng.normal(), [(-6, 6)] * 2, 4, 2000, measure=law, model="gp"
    )
    assert result.volume().estimate == pytest.approx(stats.norm.sf(4 / 3.6**0.5), rel=0.15)


@pytest.mark.parametrize("scheme", ["MSA", "DDSA"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_the_near_optimal_set(scheme, sign):
    def hill(x, rng):
        return sign * (2 - 8 * np.square(x - [0.4, 0.6]).sum(axis=1)) + 0.3 * rng.normal(size=len(x))

    side = "above" if sign > 0 else "below"
    result = adabatch.estimate(
        hill, SQUARE, adabatch.NearOptimum(0.5), 2000, side=side, scheme=scheme, vectorized=True
    )
    assert result.threshold == pytest.approx(sign * 1.5, abs=0.05)
    assert result.volume().estimate == pytest.approx(np.pi / 16, rel=0.12)


@pytest.mark.parametrize(("level", "side"), [(0.95, "above"), (1e-3, "below")])
@pytest.mark.slowest
def test_tail_risk(level, side):
    result = adabatch.estimate(
        lambda x, rng: x @ [0.6, 0.8] + 0.5 * rng.normal(size=len(x)),
        [(-7, 7)] * 2,
        adabatch.Quantile(level),
        3000,
        side=side,
        measure=[stats.norm()] * 2,
        vectorized=True,
    )
    quantile, tail = stats.norm.ppf(level), min(level, 1 - level)
    assert result.threshold == pytest.approx(quantile, abs=0.06)
    assert abs(result.tail_mean()) == pytest.approx(stats.norm.pdf(quantile) / tail, abs=0.08)


def test_the_noise_surface_is_exposed():
    result = run(lambda x, rng: bowl(x) + (0.05 + x[:, 0] / 2) * rng.normal(size=len(x)), 1500, model="hetgp")
    assert np.sqrt(result.noise_variance([[0.1, 0.8], [0.8, 0.2]])) == pytest.approx([0.1, 0.45], rel=0.25)
    assert result.noise_variance(GRID).shape == (1600,)


@pytest.mark.parametrize("inputs", [1, 2, 5])
@pytest.mark.slow
def test_plots_use_the_users_names(inputs):
    names = ["load", "speed", "c", "d", "e"][:inputs]
    result = adabatch.estimate(lambda x, rng: noisy(x[[0, -1]], rng), dict.fromkeys(names, (0, 1)), 0.8, 400)
    labels = {label for axes in result.plot().axes for label in (axes.get_xlabel(), axes.get_ylabel())}
    assert {names[0], names[-1]} <= labels


@pytest.mark.parametrize("sd", [0, 1e-4])
@pytest.mark.slow
def test_the_volume_of_an_almost_noise_free_plane(sd):
    result = adabatch.estimate(lambda x, rng: x.sum() + sd * rng.normal(), SQUARE, 1, 600 if sd else 100)
    assert result.volume() == pytest.approx((0.5,) * 3, abs=2e-3)
    assert result.in_conservative_set([[0.6, 0.6], [0.4, 0.4]]).tolist() == [True, False]


@pytest.mark.slow
def test_few_sites_claim_no_certainty():
    assert run(budget=1).expected_error() > 0.05
    assert toys.error(run(budget=2000, initial_sites=1, tolerance=0.02)) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    "simulate",
    [
        lambda x: max(x[0] - 0.5, 0),
        lambda x, rng: max(x[0] + x[1] - 1, 0) * rng.gamma(5, 0.2),
        lambda x: int(4 * x[0]) - 1,
    ],
)
def test_a_plateau_at_the_threshold_meets_it(simulate):
    result = adabatch.estimate(simulate, SQUARE, 0, 300, side="below")
    estimate, low, high = result.volume()
    assert low <= 0.5 <= high
    assert estimate == pytest.approx(0.5, abs=0.03)
    assert result.contains([[0.4, 0.4], [0.6, 0.6]]).tolist() == [True, False]


@pytest.mark.usefixtures("coarse")
@pytest.mark.slowest
def test_a_plateau_of_equal_outputs_does_not_meet_a_tolerance():
    def fails(x, rng):
        return x.sum(axis=1) + 0.3 * rng.normal(size=len(x)) > 5

    for seed in (0, 3):  # On these, the named model alone is sure of a hundredth of the truth.
        result = adabatch.estimate(
            fails,
            [(-7, 7)] * 2,
            0.5,
            1500,
            measure=[stats.norm()] * 2,
            tolerance=1e-5,
            model="gp",
            vectorized=True,
            seed=seed,
        )
        assert result.volume().estimate == pytest.approx(stats.norm.sf(5 / 2**0.5), rel=0.5)


@pytest.mark.slowest
def test_the_near_optimal_interval_allows_for_doubt_about_the_peak():
    def hill(x, rng):
        return 2 - 8 * (x[:, 0] - 0.4) ** 2 + 0.3 * rng.normal(size=len(x))

    near = adabatch.NearOptimum(0.5)
    volumes = [
        adabatch.estimate(hill, [(0, 1)], near, 500, model="gp", vectorized=True, seed=s).volume()
        for s in range(10)
    ]
    assert sum(low <= 0.5 <= high < low + 0.12 for _, low, high in volumes) >= 8


def test_a_result_from_few_sites_says_so(result):
    assert "so few sites" in repr(run(budget=5))
    assert "so few sites" not in repr(result)


def test_a_noise_function_may_change_its_argument():
    def meddling(x):
        x *= 0
        return x[:, 0] + 0.04

    toys.assert_same(run(noise_variance=meddling), run(noise_variance=lambda x: 0 * x[:, 0] + 0.04))


@pytest.mark.slowest
def test_a_plateau_that_slopes_through_the_threshold_is_not_taken_to_be_flat():
    def throughput(x, rng):
        mean = 0.3 + (x[:, 0] > 0.5) * (2 + 0.25 * (x[:, 1:].mean(axis=1) - 0.5))
        return mean * rng.gamma(4, 0.25, len(x))

    for seed in range(2):
        result = adabatch.estimate(throughput, [(0, 1)] * 3, 2.3, 3000, vectorized=True, seed=seed)
        assert result.volume().low < 0.25 < result.volume().high


@pytest.mark.parametrize(("threshold", "word"), [(100, "empty"), (-100, "full")])
def test_one_feasible_setting_that_leaves_no_doubt_in_words(threshold, word):
    study = adabatch.Study({"n": adabatch.Integer(1, 3)}, threshold, 40, feasible="n > 2", model="gp")
    study.tell(np.full((40, 1), 3), np.random.default_rng(0).normal(size=40))
    text = str(study.result())
    assert f"is {word} as far as the calls show." in text
    assert "There is only one feasible setting" in text
