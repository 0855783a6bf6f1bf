import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adabatch.design import Design

ROWS = st.lists(
    st.tuples(st.sampled_from([0.0, -0.0, 1.0, 1 + 1e-12, 7.0]), st.floats(-1e3, 1e3)), min_size=1
)


def pool(rows):
    table = np.array(rows).reshape(-1, 2)
    return Design.from_rows(table[:, :1], table[:, 1])


@given(ROWS, st.integers(0, 20))
def test_merged_pieces_have_the_statistics_of_all_rows(rows, cut):
    design = pool(rows[:cut]).merge(pool(rows[cut:]))
    assert sorted(design.sites[:, 0]) == sorted({site for site, _ in rows})
    for i, site in enumerate(design.sites[:, 0]):
        values = [value for x, value in rows if x == site]
        assert design.counts[i] == len(values)
        assert design.means[i] == pytest.approx(np.mean(values), abs=1e-9)
        assert design.sum_squares[i] == pytest.approx(len(values) * np.var(values), abs=1e-6)
        assert sorted(design.raw_values[design.raw_sites == i]) == sorted(values)


@given(ROWS, st.randoms(use_true_random=False))
def test_the_order_of_rows_changes_no_bit(rows, random):
    one, other = pool(rows), pool(random.sample(rows, len(rows)))
    assert one.means.tolist() == other.means.tolist()
    assert one.sum_squares.tolist() == other.sum_squares.tolist()


def test_a_large_offset_costs_no_precision():
    assert pool([(0, 1e12 + 1), (0, 1e12 + 2), (0, 1e12 + 3)]).sds.tolist() == [1.0]
