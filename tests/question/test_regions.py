import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import adabatch
from adabatch import Above, Below, Study
from adabatch.question.regions import Band
from tests import toys
from tests.toys import GRID, SQUARE, bowl

SAMPLES = Path(__file__).parents[1] / "records" / "samples"


@given(st.floats(-8, 8), st.floats(-3, 2), st.floats(-4, 2))
def test_a_bands_chance_is_the_normal_mass_between_its_edges(mean, log_sd, log_width):
    law, band = stats.norm(mean, 10**log_sd), Band(1.0, 1.0 + 10**log_width)
    depth = band.depth(np.array(mean), np.array(10**log_sd))
    inside = law.cdf(band.high) - law.cdf(1) if mean > 1 else law.sf(1) - law.sf(band.high)
    assert ndtr(depth) == pytest.approx(inside, rel=1e-6, abs=1e-200)
    assert ndtr(-depth) == pytest.approx(law.cdf(1) + law.sf(band.high), rel=1e-6, abs=1e-200)


@pytest.fixture(scope="module")
def narrow():
    return adabatch.estimate(toys.noisy, SQUARE, [Above(0.79), Below(0.81)], 400, vectorized=True, model="gp")


def test_a_band_is_asked_of_one_posterior(narrow):
    mean, points = narrow.predict(GRID)[0], GRID[np.abs(bowl(GRID) - 0.8) < 0.08][::3]
    draws = np.concatenate(
        [narrow.parts[0].belief.draws(points, np.random.default_rng(s)) for s in range(20)]
    )
    share = np.mean((draws >= 0.79) & (draws <= 0.81), axis=0)
    # At a point all the terms err in size together, but in the draws the rough one does so place by place.
    assert narrow.probability(points) == pytest.approx(share, abs=0.025)
    assert (narrow.contains(GRID) == ((mean >= 0.79) & (mean <= 0.81))).all()
    assert len(narrow.model.design) == len(narrow.design)
    assert str(narrow).count("Model") == 1


def test_a_narrow_band_has_its_true_volume(narrow):
    exact = 2 / 3 * (0.81**1.5 - 0.79**1.5)
    assert narrow.volume().estimate == pytest.approx(exact, rel=0.12)
    assert narrow.volume().low < exact < narrow.volume().high


@pytest.mark.parametrize(("low", "high"), [(0.02, 30), (-5, 0.8)])
@pytest.mark.slow
def test_both_edges_of_a_wide_band_are_found_behind_a_link(low, high):
    def mean(x):
        return np.exp(8 * (bowl(x) - 0.8))

    def simulate(x, rng):
        return mean(x) * rng.gamma(4, 0.25, len(x))

    result = adabatch.estimate(simulate, SQUARE, [Below(high), Above(low)], 600, vectorized=True)
    assert "log scale" in str(result)
    assert np.mean(result.contains(GRID) != ((mean(GRID) >= low) & (mean(GRID) <= high))) < 0.015


@pytest.mark.slow
def test_of_two_limits_on_one_side_the_tighter_counts():
    both, one = (adabatch.estimate(toys.noisy, SQUARE, t, 60) for t in ([Below(2), Below(0.8)], Below(0.8)))
    toys.assert_same(both, one)


def test_a_journal_with_a_fit_for_each_limit_resumes_with_one_for_each_quantity(tmp_path):
    path = shutil.copy(SAMPLES / "journal-v2-band.jsonl", tmp_path / "j")
    study, rng = Study.load(path), np.random.default_rng(0)
    assert (study.calls, len(study.ask())) == (53, 8)
    models = [fit.model.partition("/")[0] for fit in study.loop.records.state.fits.values()]
    assert sorted(model.startswith("probit") for model in models) == [False, True]
    while not study.done:
        x = (batch := study.ask()).rows[:, 0]
        study.tell(None, {"a": rng.normal(x, 0.1), "b": rng.normal(x, 0.4)}, ids=batch.ids)
    found = Study.load(path).result()["a"].crossings()
    assert [crossing.estimate for crossing in found] == pytest.approx([0.4, 0.6], abs=0.06)
