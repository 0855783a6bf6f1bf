"""Each term of the doubt, on a problem with a known truth on which the answer is wrong without it."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import adabatch
from adabatch import problems
from adabatch.models.doubt.left_out import LeftOut
from adabatch.models.doubt.rough import Neighbours
from adabatch.models.doubt.treads import treads
from adabatch.space.measure import sobol
from benchmarks import kinds

LINE = np.linspace(0, 1, 2001)[:, None]


def told(mean, x, sd, threshold=0.0, replicates=2, seed=1, **keywords):
    x = x.repeat(replicates, axis=0)
    study = adabatch.Study([(0, 1)] * x.shape[1], threshold, len(x), **keywords)
    study.tell(x, mean(x) + sd * np.random.default_rng(seed).normal(size=len(x)))
    return study.result()


def points(n, inputs, seed=0):
    return sobol(n, inputs, np.random.default_rng(seed))


def holds(result, volume):
    return result.volume().low < volume < result.volume().high


@given(st.integers(2, 30), st.integers(1, 3))
def test_the_step_to_a_points_neighbours_is_that_to_a_site_beside_it_and_never_past_the_largest(
    sites, inputs
):
    rng = np.random.default_rng(sites)
    x, means = rng.random((sites, inputs)), rng.normal(size=sites)
    at = torch.tensor(np.array([x[0] + 1e-8, rng.random(inputs)]))
    beside, between = Neighbours(*map(torch.tensor, (x, means))).squares(at, torch.zeros(2)).T.tolist()
    assert beside == pytest.approx([max(means[0], 0) ** 2, min(means[0], 0) ** 2], abs=0.01)
    assert between[0] <= means.clip(0).max() ** 2 + 1e-9
    assert between[1] <= means.clip(max=0).min() ** 2 + 1e-9


@pytest.mark.slow
def test_a_model_that_is_too_unsure_has_its_doubt_shrunk():
    problem, ratios = problems.hartman6(), []
    for seed in range(3):
        result = adabatch.estimate(
            problem, problem.bounds, 0, 6000, noise_variance=1, vectorized=True, seed=seed
        )
        ratios.append(result.expected_error() / problem.scorer(2**14).error_rate(result.contains))
    assert 0.8 < np.mean(ratios) < 1.4


def test_a_contour_that_leans_one_way_widens_that_side_alone():
    """A smooth fit rounds off a jump, so a threshold near the jump's foot is crossed too early."""
    result = told(lambda x: (x.sum(axis=1) > 2) + 0.02 * x[:, 0] - 0.15, points(200, 4), 0.01, model="gp")
    estimate, low, high = result.volume()
    assert low < 0.5 < estimate - 0.1
    assert high - estimate < (estimate - low) / 2


@pytest.mark.parametrize("sign", [1, -1])
def test_sites_that_lean_one_way_widen_that_side_where_no_tread_does(sign, monkeypatch):
    monkeypatch.setattr("adabatch.models.doubt.treads._ODDS", 1e-300)

    def steep(x):
        return sign * (np.exp(2 * x.sum(axis=1) - 4) ** 3 - 0.2)

    result = told(steep, points(200, 4), 0.01, model="gp")
    shift = result.parts[0].posterior.error_model.terms[1].low
    # The fit rings below the threshold, where the mean is flat.
    toward, away = (shift.up, shift.down)[::sign]
    assert toward > 0.2
    assert away == 0
    assert holds(result, np.mean(steep(points(2**14, 4)) > 0))


def left_out_of(shape, sites, seed):
    """Sites on a ramp, each predicted with an sd of 1 and seen through this shape with an sd of 1."""
    rng, ones = np.random.default_rng(seed), np.ones(sites)
    mean = rng.uniform(-5, 5, sites)
    seen = shape(mean + rng.normal(size=sites)) + rng.normal(size=sites)
    return LeftOut(mean, ones, (seen - mean) / 2**0.5, ones)


@pytest.mark.parametrize("seed", range(3))
def test_the_sites_decide_whether_there_is_a_tread_and_where_it_crosses(seed):
    def on_a_tread(ramp):
        return np.where(np.abs(ramp - 0.5) < 4, 0.5 + (ramp - 0.5) / 4, ramp)  # It crosses at -1.5.

    assert treads(left_out_of(lambda ramp: ramp, 1000, seed), 0, spread=5, inputs=3).chances[0] > 0.85
    chances, rises, _ = treads(left_out_of(on_a_tread, 1000, seed), 0, spread=5, inputs=3)
    assert chances[0] < 0.001
    assert chances @ rises == pytest.approx(1.5, abs=0.6)


def test_a_tread_that_no_site_speaks_for_costs_less_the_surer_the_fit_is():
    few = left_out_of(lambda ramp: ramp, 5, 0)
    odds = [1 - treads(few, 0, spread, 3).chances[0] for spread in (5, 50, 200)]
    assert odds[0] > 0.2 > 0.025 > odds[1] > odds[2]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_threshold_on_a_flat_tread_could_be_crossed_anywhere_on_it(sign):
    def stairs(x):
        return sign * (np.floor(z := 3 * x.sum(axis=1) - 4) + 0.1 * (z - 0.1))

    truth = np.mean(stairs(points(2**16, 3)) >= 0)
    assert holds(told(stairs, points(256, 3), 0.1, model="gp"), truth)


@pytest.mark.slow
def test_the_teeth_of_a_saw_lie_no_deeper_than_the_joint_draws_miss():
    def saw(x):
        return np.ceil(trucks := 1.7 + 4 * x[:, 0]) / trucks - 1.06

    result = told(saw, points(64, 1), 0.01)
    assert result.probability(LINE[saw(LINE) < 0]).max() < 0.98
    assert saw(LINE[result.z_score(LINE) > result.integrals.conservative_z_score(0.95)]).min() > 0


@pytest.mark.slow
def test_ripples_that_the_fit_is_too_smooth_for_stay_out_of_the_conservative_set():
    def rippled(x):
        return x.sum(axis=1) - 1 + 0.045 * np.sin(90 * x[:, 0] - 50 * x[:, 1])

    x = points(2**13, 2, seed=5)
    safe = told(rippled, points(128, 2), 0.1, model="gp").in_conservative_set(x)
    assert rippled(x[safe]).min() > 0
    assert safe.mean() > 0.35


def test_near_points_may_differ_by_more_than_the_kernel_allows_and_at_times_by_far_more():
    belief = told(lambda x: x.sum(axis=1) - 1, points(128, 2), 0.1, model="gp").parts[0].belief
    belief.error_model.terms[2].neighbours.means.fill_(0)  # No jumps, as both points lie on the contour.
    near = np.array([[0.5, 0.5], [0.58, 0.42]])
    here, there = belief.draws(near, np.random.default_rng(0)).T
    assert np.std(here - there) > 2 * np.diff(belief.draws(near, np.random.default_rng(0), ["fit"])).std()
    assert stats.kurtosis(here - there) > 2


@pytest.mark.slow
def test_a_tooth_that_no_site_has_hit_stays_out_of_the_conservative_set_where_the_sites_show_others():
    def saw(x):
        return np.ceil(trucks := 0.7 + 7 * (x @ [0.85, 0.15])) / trucks - 1.03

    x = points(2**14, 2, seed=3)
    assert not told(saw, points(128, 2, seed=1), 0.01).in_conservative_set(x[saw(x) < 0]).any()


def test_a_smooth_mean_without_noise_is_left_no_doubt_about_jumps():
    result = told(lambda x: np.sin(3 * x[:, 0]) - x[:, 1], points(64, 2), 0, noise_variance=0)
    assert result.expected_error() < 1e-4


def test_a_plateau_that_slopes_through_the_threshold_is_not_taken_to_be_flat():
    def throughput(x):
        return (x[:, 0] > 0.5) * (2 + 0.25 * (x[:, 1] - 0.5))

    result = told(throughput, points(128, 2), 0.3, threshold=1.9)
    assert result.probability([[0.8, 0.02]])[0] < 0.95
    assert holds(result, 0.45)


def busy(seed, tail):
    """A quiet, gentle mean, which crosses the threshold only where the noise is 100 times as loud."""
    x, rng = points(64, 2).repeat(8, axis=0), np.random.default_rng(seed)

    def loudness(x):
        return 0.03 + 3 * special.expit(10 * (x.sum(axis=1) - 1.4))

    def mean(x):
        return 0.1 * np.sin(3 * x[:, 0]) - 0.5 + 0.3 * loudness(x)

    study = adabatch.Study([(0, 1)] * 2, 0, len(x))
    study.tell(x, mean(x) + loudness(x) * rng.standard_t(tail, len(x)))
    return study.result(), np.mean(mean(points(2**14, 2)) > 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tail", [4, 100])
def test_a_set_that_loud_noise_hides_is_not_ruled_out_by_the_quiet_sites(seed, tail):
    result, volume = busy(seed, tail)
    assert result.volume().high > 0.8 * volume  # The set is nearly all of the loud part.
    assert result.probability([[0.95, 0.95]])[0] > 0.15
    mean, sd = result.predict([[0.95, 0.95]])
    assert abs(mean[0] - 0.43) < 2 * sd[0]


def test_the_volume_of_an_exact_fit_allows_for_the_spacing_of_its_points():
    for cut in (0.4001, 0.5001, 0.25005):
        assert holds(told(lambda x: x[:, 0], points(16, 1), 0, cut, 1, noise_variance=0), 1 - cut)


def test_the_jumps_of_a_staircase_move_far_parts_of_the_contour_together():
    def stairs(x):
        return np.floor(6 * x.sum(axis=1)) + x.sum(axis=1) - 6.9

    belief = told(stairs, points(128, 2), 0.1, model="gp").parts[0].belief
    ends = np.array([[0.1, 0.9], [0.9, 0.1]])
    draws = np.vstack([belief.draws(ends, np.random.default_rng(seed), ["rough"]) for seed in range(6)])
    assert stats.spearmanr(draws).statistic > 0.03


def test_one_jump_leaves_the_far_side_of_it_safe():
    result = told(lambda x: 2.0 * (x.sum(axis=1) > 1) - 1, points(128, 2), 0.1, model="gp")
    assert result.in_conservative_set([[0.9, 0.8]]).all()


@pytest.mark.slow
def test_a_failure_mode_that_the_fit_has_only_dented_counts_in_the_interval():
    case = kinds.systems(34)  # A gentle mode hides a steep one, of which the fit finds a quarter.
    _, low, high = case.solve(34).volume()
    # Under other rounding it finds all of it. The interval is then the integral's own, of half a percent.
    assert 0.995 * low < case.volume < 1.005 * high


def test_the_sd_on_a_floor_at_the_threshold_is_of_the_size_of_the_errors_there():
    result = told(lambda x: 5 * np.maximum(x[:, 0] - 0.5, 0), points(64, 1), 0.05)
    mean, sd = result.predict(np.linspace(0, 0.4, 9)[:, None])
    assert "floor" in str(result)
    assert np.abs(mean / sd).max() < 3
    assert sd.max() < 0.05


def test_a_crossing_that_may_lie_at_a_bound_reaches_that_very_bound():
    result = told(lambda x: 5 * np.maximum(x[:, 0] - 0.5, 0), points(64, 1), 0.2)
    assert result.crossings()[0].low == 0


def test_an_edge_far_below_a_floor_leaves_the_floor_in_no_doubt():
    band = [adabatch.Above(-5), adabatch.Below(0.2)]
    result = told(lambda x: np.maximum(x[:, 0] - 0.5, 0), points(64, 1), 0.01, threshold=band)
    assert result.probability([[0.1], [0.3]]).min() > 0.99
    assert holds(result, 0.7)


@pytest.mark.parametrize("seed", range(4))
def test_half_of_a_law_is_not_taken_for_an_unseen_region(seed):
    rng, study = np.random.default_rng(seed), adabatch.Study([stats.norm()], 0, 400)
    study.tell(x := 1.5 * rng.normal(size=(200, 1)).repeat(2, axis=0), x[:, 0] + rng.normal(size=400))
    assert np.ptp(study.result().volume()) < 0.25


def test_a_fit_that_follows_more_noise_than_was_said_has_an_interval_that_allows_for_it():
    def result(said):
        return told(lambda x: x.sum(axis=1) - 0.4, points(128, 2), 0.6, replicates=4, noise_variance=said**2)

    assert result(0.6).parts[0].posterior.offset == 0
    assert 0.1 < result(0.1).parts[0].posterior.offset < 0.15  # A site's standard error is 0.3.
    assert holds(result(0.1), 1 - 0.4**2 / 2)
