import numpy as np
import pytest
from scipy import stats

from adabatch.reporting._statistics import estimate, holm, mean_interval, p_value
from benchmarks import intervals


@pytest.mark.parametrize("law", ["normal", "log-normal, σ = 0.5", "counts, with ties"])
@pytest.mark.parametrize("seeds", [5, 10, 50])
def test_intervals_cover_made_up_results(law, seeds):
    assert 0.92 < intervals.coverage(law, seeds, 1000, np.random.default_rng(0)) < 0.975


def test_the_bootstrap_covers_skewed_results_more_often_than_students_t():
    values = intervals.LAWS["log-normal, σ = 1"](np.random.default_rng(0), (20, 1500))
    mean, error, low, high = mean_interval(values)
    assert np.mean((low < 0) & (high > 0)) > 0.03 + np.mean(abs(mean) < stats.t.ppf(0.975, 19) * error)


def test_the_best_of_equals_is_seldom_said_to_differ():
    assert intervals.false_findings(10, 150, np.random.default_rng(0)) <= 0.05


def test_the_test_and_wilsons_interval_are_scipys():
    first, second = np.random.default_rng(0).normal(size=(2, 12))
    assert p_value(estimate(first - second)) == pytest.approx(stats.ttest_rel(first, second).pvalue)
    for hits in (0, 7, 20):
        found = estimate([1] * hits + [0] * (20 - hits), yes_or_no=True)
        assert (found.low, found.high) == pytest.approx(
            stats.binomtest(hits, 20).proportion_ci(method="wilson")
        )


def test_holms_method_by_hand():
    np.testing.assert_allclose(holm([0.04, np.nan, 0.01, 0.011], 4), [0.08, np.nan, 0.04, 0.04])


def test_equal_values_have_no_width_and_prove_little():
    assert estimate([0.1] * 7)[:4] == (0.1, 0, 0.1, 0.1)
    assert [p_value(estimate(own)) for own in ([0] * 9, np.diff(np.arange(0, 25, 5) / 90))] == [1, 0.125]
