"""Without noise, a mean that is the least or the greatest of several modes."""

import numpy as np
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import adabatch
from adabatch import Below, Choice, Random
from adabatch.models.selection.facets import fit_facets

NORMALS, FAILS = [stats.norm()] * 8, Below(0)


def gentle(x):
    return 0.3 * (3 - x[:, 7])


def system(x):
    """The modes are independent, and the steep one shows only where it nearly fails."""
    return np.minimum(4 * (3 - x[:, :4].sum(axis=1) / 2), gentle(x))


def told(x, simulate=system, bounds=NORMALS, limit=FAILS, more=0):
    study = adabatch.Study(bounds, limit, len(x) + more, noise_variance=0)
    study.tell(x, simulate(x))
    return study


@given(st.integers(0, 1000), st.integers(1, 8), st.sampled_from([np.min, np.max]), st.floats(-8, 8))
def test_two_planes_are_recovered_in_any_units(seed, inputs, extreme, power):
    rng = np.random.default_rng(seed)
    terms = np.column_stack([rng.normal(size=(30 * inputs, inputs)), np.ones(30 * inputs)])
    heights = terms[:, :-1] @ (rng.normal(size=(inputs, 2)) + np.eye(inputs, 1) * [3, -3])
    (found,) = fit_facets(terms, 10**power * (5 + extreme(heights, axis=1)))
    same = (terms @ found.planes.T).argmin(axis=1) == heights.argmin(axis=1)
    assert same.all() or not same.any()


def test_one_plane_gets_no_crease():
    terms = np.column_stack([np.random.default_rng(0).normal(size=(50, 3)), np.ones(50)])
    assert not fit_facets(terms, terms @ [1, 2, 3, 4])


@pytest.mark.slow
def test_modes_of_unequal_slopes_are_both_traced_and_come_back_from_a_journal(tmp_path):
    path, exact = tmp_path / "j.jsonl", 1 - stats.norm.cdf(3) ** 2
    result = adabatch.estimate(system, NORMALS, FAILS, 90, vectorized=True, journal=path)
    assert "a trend of 2 planes" in str(result)
    assert result.volume().estimate == pytest.approx(exact, rel=0.015)
    x = 3 * np.random.default_rng(0).normal(size=(50, 8))
    np.testing.assert_array_equal(adabatch.Study.load(path).result().predict(x), result.predict(x))


def test_a_facet_that_few_sites_touch_is_sought_at_once_but_not_reported():
    x = np.random.default_rng(0).normal(size=(60, 8))
    study = told(x, more=200)
    while not study.loop.records.state.fits:
        study.tell(rows := study.ask().rows, gentle(rows))
    x[:4, :4] += 2.5
    study.tell(x[:4], system(x[:4]))
    study.ask()
    (fit,) = study.loop.records.state.fits.values()
    assert "trend_module.facets" in fit.hyperparameters
    result = study.result()
    assert "planes" not in result.model.in_words()
    assert not result.check().ok


def test_modes_that_bend_are_followed_by_the_kernel():
    def bent(x):
        return system(x) + 0.05 * np.sin(x[:, 7])

    x, others = 2 * np.random.default_rng(0).normal(size=(2, 250, 8)) + 0.5
    result = told(x, bent).result()
    assert "2 planes" in result.model.in_words()
    assert np.median(np.abs(result.predict(others)[0] - bent(others))) < 0.005


def test_botorch_draws_paths_through_the_facets():
    x, others = np.random.default_rng(0).random((2, 40, 3))
    model = told(x, lambda x: x.max(axis=1), [(0, 1)] * 3, 0.7).result().model
    paths = draw_matheron_paths(model, torch.Size([2]))(torch.tensor(others)).detach()
    np.testing.assert_allclose(paths, [others.max(axis=1)] * 2, atol=0.01)


@pytest.mark.slow
def test_facets_go_with_a_choice_a_random_input_and_a_cost():
    def margin(size, kind, load):
        return min(size * (1 + (kind == "steel")) - load, 0.2 * (size - 1))

    inputs = {"size": (0, 6), "kind": Choice(["wood", "steel"]), "load": Random(stats.norm(2, 0.5))}
    limit = adabatch.Above(0, probability=0.99)

    def excess(seed):
        pick = adabatch.estimate(
            margin, inputs, limit, 50, minimize="size", noise_variance=0, seed=seed
        ).best()
        ratio = pick.cost / (stats.norm.ppf(0.99, 2, 0.5) / 2)
        # Each pick is only 95% likely to meet the limit, so one may miss it by a hair.
        assert (pick.setting["kind"], 0.99 < ratio < 1.12) == ("steel", True)
        return ratio - 1

    # With so few calls, three runs in eight stop 7% to 10% on the safe side. Which do turns on rounding.
    assert any(excess(seed) < 0.02 for seed in range(4))
