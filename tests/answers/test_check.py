"""Each finding of the check, on data that has its fault and no other."""

from functools import partial
from unittest.mock import Mock

import gpytorch
import numpy as np
import pytest
from scipy import stats

from adabatch import Above, Below, Random, Study
from adabatch.answers.call_checks import _changes_over_time
from adabatch.design import Design
from adabatch.models import ReplicatedGP, StudentTGP
from tests.toys import GRID, SQUARE, bowl, noisy


def stiff(train_X, train_Y, **options):
    """A model that can only be nearly a plane."""
    kernel = gpytorch.kernels.RBFKernel()
    kernel.lengthscale = 30
    return ReplicatedGP(train_X, train_Y, kernel=kernel.requires_grad_(False), **options)


def fitted(x, y, threshold=0.8, **keywords):
    study = Study(SQUARE, threshold, len(x), **keywords)
    study.tell(x, y)
    return study.result()


def messages(x, y, **keywords):
    return " ".join(fitted(x, y, **keywords).check().messages)


@pytest.fixture
def sites():
    return np.random.default_rng(0).random((150, 2))


def test_sites_near_the_contour_that_are_missed(sites):
    x, rng = np.repeat(sites, 8, axis=0), np.random.default_rng(1)
    assert not messages(x, noisy(x, rng), model="gp")
    # Each site has an offset of its own, which its replicates do not show.
    smooth = partial(ReplicatedGP, kernel=gpytorch.kernels.LinearKernel())
    assert "a site that is left out is missed" in messages(
        x, noisy(x, rng) + np.repeat(rng.normal(0, 0.3, 150), 8), model=smooth
    )


def test_a_fit_that_lies_below_the_outputs(sites):
    x, rng = np.repeat(sites, 2, axis=0), np.random.default_rng(1)
    y = bowl(x) + 0.02 * rng.normal(size=len(x)) + 2.0 * (rng.random(len(x)) < 0.12)
    robust = partial(StudentTGP, fit_to="means", degrees_of_freedom=2.5)
    assert "lie above the fitted mean" in messages(x, y, model=robust)


@pytest.mark.slow
def test_sites_without_noise_on_the_wrong_side(sites):
    y = 0.8 + np.sin(20 * sites[:, 0]) * np.cos(15 * sites[:, 1])
    assert "sites on the wrong side" in messages(sites, y, model=stiff, noise_variance=0)
    assert not messages(sites, bowl(sites), noise_variance=0)


def test_a_hole_far_from_the_contour_that_the_fit_ignores(sites):
    x, rng = np.repeat(np.vstack([sites, [0.9, 0.9]]), 6, axis=0), np.random.default_rng(1)
    y = noisy(x, rng) - 1.6 * (x == 0.9).all(axis=1)
    result, hole, beside = fitted(x, y, model="tgp"), [[0.9, 0.9]], [[0.7, 0.95]]
    assert "Far from the contour" in str(result.check())
    assert result.probability(hole) == 0.5
    assert result.in_conservative_set(hole + beside).tolist() == [False, True]
    assert not all(low <= 0.9 <= high for low, high in result.ranges().values())
    assert result.volume().low < result.integrals.volume(0.95).low - 0.002


def test_too_few_sites_call_nothing_safe(sites):
    few, enough = (fitted(x, bowl(x), noise_variance=0) for x in (sites[:6], sites[:60]))
    assert few.probability(GRID).max() > 0.99
    assert not few.in_conservative_set(GRID).any()
    assert few.ranges() is None
    assert few.volume()[1:] == few.crossings(0, at=[0.5, 0.5])[0][1:] == (0, 1)
    assert enough.in_conservative_set(GRID).any()


def test_a_ratio_is_left_open_where_it_is_not_defined(sites):
    x, rng = np.repeat(sites, 4, axis=0), np.random.default_rng(1)
    arrivals = (1 + rng.poisson(30, len(x))) * (x[:, 0] > 0.3)
    outputs = {"lost": rng.binomial(arrivals, 0.4 * x[:, 1]), "arrivals": arrivals}
    result = fitted(x, outputs, {"lost / arrivals": Below(0.2)})
    assert "not defined there" in str(result.check())
    assert result.probability([[0.1, 0.2], [0.1, 0.8]]).tolist() == [0.5, 0.5]
    assert result.in_conservative_set([[0.1, 0.1], [0.8, 0.1]]).tolist() == [False, True]
    assert result.volume().low < 0.35
    assert result.volume().high > 0.65


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_mean_over_conditions_that_crash_is_left_open():
    def stress(size, load, rng):
        return np.where(load - size > 0.5, np.nan, load - size + 0.05 * rng.normal(size=len(load)))

    study = Study({"size": (0, 1), "load": Random((0, 1))}, Below(0.3), 10**4)
    rng = np.random.default_rng(0)
    rows = {"size": rng.random(600), "load": rng.random(600)}
    study.tell(rows, stress(**rows, rng=rng))
    sizes, result = {"size": [0.25, 0.8]}, study.result()
    assert "those designs are left open" in str(result.check())
    assert result.probability(sizes)[0] == 0.5
    assert result.in_conservative_set(sizes).tolist() == [False, True]
    assert result.volume().low < 0.55
    study.revise(failed="ignore")
    assert study.result().in_conservative_set(sizes).all()


def test_a_pick_under_a_multivariate_law_is_refused():
    law = stats.multivariate_normal([0.5, 0.5], 0.01)
    with pytest.raises(ValueError, match="though that has a law"):
        Study(SQUARE, 0.8, 100, measure=law, minimize="x1")


@pytest.mark.parametrize(
    ("change", "words"), [("none", ""), ("days", "shift from round to round"), ("drift", "drift up")]
)
@pytest.mark.slow
def test_a_simulator_that_changes_over_time(change, words):
    rng, study = np.random.default_rng(3), Study(SQUARE, 0.8, 600, model="gp")
    while not study.done:
        batch = study.ask()
        shift = {"none": 0, "days": 0.2 * (-1) ** (study.loop.calls.rounds // 1), "drift": batch.ids / 1500}[
            change
        ]
        study.tell(None, noisy(batch.rows, rng) + shift, ids=batch.ids)
    found = " ".join(study.result().check().messages)
    assert words in found if words else not found


def test_drift_in_rows_that_were_told_at_once():
    rng = np.random.default_rng(0)
    x = rng.permutation(np.repeat(GRID[::23], 5, axis=0))
    assert "drift down" in messages(x, noisy(x, rng) - np.linspace(0, 0.4, len(x)), model="gp")


def test_a_rare_event_raises_no_false_alarm():
    """Most sites have too few calls to see it."""
    rng, x = np.random.default_rng(1), np.linspace(0, 1, 100)
    study = Study([(0, 1)], Above(0, probability=0.999), 10**6)
    for _ in range(30):
        rows = np.concatenate([np.repeat(rng.choice(x, 40), 5), np.full(3000, x[rng.integers(50, 60)])])
        study.tell(rows[:, None], 2 + 2 * rows + rng.normal(size=len(rows)))
    assert study.result().check().messages == []


@pytest.mark.parametrize(("day_sd", "alarms"), [(0, 0), (1, 10)])
def test_rounds_of_a_rare_event_are_told_apart_only_if_they_differ(day_sd, alarms):
    rng, counts = np.random.default_rng(0), np.repeat([2, 1000], [40, 3])
    places, rounds = np.tile(np.repeat(np.arange(43), counts), 40), np.repeat(np.arange(40), counts.sum())
    part = Mock(exact=False, **{"posterior.model.output.return_value": np.full(43, 0.001)})
    part.told.design = Design.from_rows(np.arange(43.0)[:, None], np.zeros(43))
    part.noise_sds, part.posterior.region.margin.return_value = np.full(43, 0.001**0.5), np.zeros(43)
    found = []
    for _ in range(10):
        values = rng.random(len(places)) < 0.001 * rng.lognormal(0, day_sd, 40)[rounds]
        part.told.timeline = values, places, rounds, np.arange(len(places))
        found += _changes_over_time(part)
    assert len(found) == alarms
