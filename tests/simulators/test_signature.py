import functools

import numpy as np
import pytest
import torch

from adabatch.batch import Batch
from adabatch.simulators.runner import Runner


def call(simulate, row, names, **options):
    seen = []
    batch = Batch(np.array([row], dtype=float), np.array([1]), np.array([0]), np.array([7]))
    Runner(simulate, names=names, **options).run(batch, seen.append)
    return seen[0].values[0]


def passed_on(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


def unpacked(function):
    return functools.wraps(function)(lambda x: function(*x))


@pytest.mark.parametrize(
    "simulate",
    [
        lambda b, a: a - b,
        lambda b, a, /: a - b,
        lambda a, b=None: a - b,
        lambda *, a, b, c=1: a - b,
        lambda rng, b, a: a - b + rng.random() - np.random.default_rng(7).random(),
        lambda **inputs: inputs["a"] - inputs["b"],
        lambda rng, **inputs: inputs["a"] - len(inputs),
        passed_on(lambda b, a: a - b),
        functools.cache(lambda b, a: a - b),
        functools.partial(lambda c, b, a: a - b, 0),
        # These can take the array, so they get it.
        lambda a, **others: a[0] - a[1],
        lambda *args, **kwargs: args[0][0] - args[0][1],
        passed_on(lambda x, rng: x[0] - x[1]),
        unpacked(lambda a, b: a - b),
    ],
)
def test_inputs_arrive_as_the_signature_asks(simulate):
    assert call(simulate, [5, 2], ["a", "b"]) == pytest.approx(3)


def test_values_and_columns_have_their_kinds():
    got = []
    options = {"names": list("abcd"), "kinds": [float, int, ("FIFO", "LIFO"), ("auto", 4)]}
    for vectorized in (False, True):
        call(lambda **inputs: got.append(inputs), [2, 2.9999999, 1, 1], vectorized=vectorized, **options)
    assert repr(got[0]) == "{'a': 2.0, 'b': 3, 'c': 'LIFO', 'd': 4}"
    assert [column.tolist() for column in got[1].values()] == [[2], [3], ["LIFO"], [4]]
    assert [column.dtype for column in got[1].values()] == [np.float64, np.int64, "U4", object]


def test_one_input_goes_by_name_only_if_it_is_no_float():
    assert call(lambda x, rng: x.shape == (1,), [1], ["x"])
    assert call(lambda x, rng: x == "b", [1], ["x"], kinds=[("a", "b")])
    assert call(lambda x: type(x) is int, [1], ["x"], kinds=[int])
    assert call(lambda x: x.shape == (1,), [1], ["servers"], kinds=[int])


def test_a_module_gets_named_tensors():
    class Table(torch.nn.Module):
        def forward(self, b, a):
            return a.exp() * torch.tensor([10, 20])[b]

    assert call(Table(), [0, 1], ["a", "b"], kinds=[float, int]) == 20


def test_a_mismatch_names_both_sides():
    with pytest.raises(TypeError, match=r"no parameter for the inputs \['load'\].*requires \['lod'\]"):
        Runner(lambda lod, speed, rng: 0, names=["load", "speed"])
