import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_equal


class NAType:
    """As pandas' `NA`."""


class Frame:
    def __init__(self, **data):
        self.columns, self.data = list(data), data

    def __getitem__(self, label):
        return self.data[label]


def test_a_dict_gives_named_outputs(run):
    def simulate(a, b):
        wait, cost = [(1, 2), (None, 3), (np.inf, NAType())][int(a)]
        return {"wait": wait, "cost": cost, "note": "ok", "path": [1, 2]} | ({} if a else {"full": True})

    outputs = run(simulate, 3)
    assert_equal(outputs.named, {"wait": [1, nan, np.inf], "cost": [2, 3, nan], "full": [1, nan, nan]})
    assert_equal(outputs.values, [nan] * 3)
    assert list(outputs.causes) == [12]


@pytest.mark.parametrize("table", [dict, Frame])
def test_bisection_merges_named_columns(run, table):
    def simulate(a, b):
        if 1 in a:
            raise ArithmeticError("diverged")
        return table(wait=np.ma.masked_equal(a, 3), odd=a % 2 == 1, note=["ok"] * len(a))

    outputs = run(simulate, 5, vectorized=True, catch=ArithmeticError)
    assert_equal(outputs.named, {"wait": [0, nan, 2, nan, 4], "odd": [0, nan, 0, 1, 0]})
    assert_equal(outputs.values, [nan] * 5)
    assert outputs.causes == {11: "ArithmeticError: diverged"}


def test_a_frame_of_one_column_is_also_the_unnamed_output(run):
    outputs = run(lambda x: Frame(y=x[:, 0]), 2, vectorized=True)
    assert outputs.values.tolist() == outputs.named["y"].tolist() == [0, 1]


@pytest.mark.parametrize(
    "returned",
    [
        np.ma.masked_equal([1, 9], 9),
        np.ma.array([1, "hidden"], dtype=object, mask=[0, 1]),
        [1, np.ma.masked],
        np.array([1, NAType()]),
    ],
)
def test_missing_marks_are_failed_calls(run, returned):
    outputs = run(lambda x: returned, 2, vectorized=True)
    assert_equal(outputs.values, [1, nan])
    assert list(outputs.causes) == [11]


def test_a_tuple_is_told_what_to_return(run):
    with pytest.raises(ValueError, match=r"tuple.*one real number, or a dict of named numbers") as caught:
        run(lambda x: (1.0, 0.1))
    assert "vectorized" not in str(caught.value)


def test_columns_of_the_wrong_length_are_refused(run):
    with pytest.raises(ValueError, match=r"shapes \{'wait': \(\)\}"):
        run(lambda x: {"wait": x.sum()}, vectorized=True)
