import functools
import random
import signal
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from botorch.test_functions import Branin
from numpy.testing import assert_allclose, assert_array_equal

from adabatch.simulators.runner import Runner


class Scaled:
    def __call__(self, x, scale=1, *, rng):
        return scale * rng.normal()


@pytest.mark.parametrize(
    "simulate",
    [
        lambda x, rng: rng.normal(),
        lambda x, rng, /: rng.normal(),
        Scaled(),
        functools.partial(Scaled(), scale=1),
    ],
)
def test_rng_follows_from_the_seed(run, simulate):
    assert run(simulate).values.tolist() == [np.random.default_rng(100 + i).normal() for i in range(4)]


def test_only_a_parameter_named_rng_gets_one(run):
    assert run(lambda x, scale=2, **others: scale * x[0] + len(others)).values.tolist() == [0, 2, 4, 6]


def test_global_generators_are_seeded_and_restored(run):
    def draw(x=None):
        return random.random() + np.random.normal() + torch.rand(()).item()

    def reset():
        random.seed(1), np.random.seed(1), torch.manual_seed(1)

    first = run(draw).values
    reset()
    expected = draw()
    reset()
    assert_array_equal(run(draw).values, first)
    assert draw() == expected
    assert len(set(first)) == 4


def test_gpus_are_seeded_and_restored_whatever_the_device(run, monkeypatch):
    cuda = Mock(**{"device_count.return_value": 1, "get_rng_state_all.return_value": "before"})
    monkeypatch.setattr(torch, "cuda", cuda)
    on_cpu = run(lambda x: torch.initial_seed(), 2, device="cpu").values.tolist()
    assert [call.args[0] for call in cuda.manual_seed_all.call_args_list] == on_cpu
    assert len({*on_cpu, 100, 101}) == 4  # NumPy has the calls' own seeds, and the same kind of generator.
    cuda.set_rng_state_all.assert_called_once_with("before")


@pytest.mark.parametrize("seeds_itself", [False, True])
def test_an_idle_gpu_is_seeded_only_for_the_call_that_starts_it(run, monkeypatch, seeds_itself):
    gpu, tracker = torch.Generator(), Mock(wraps=type(torch.cuda._lazy_seed_tracker)())
    monkeypatch.setattr("adabatch.simulators.calls.seeding._has_gpu", lambda cuda: True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(torch.cuda, "_lazy_seed_tracker", tracker)
    monkeypatch.setattr(torch.cuda, "default_generators", (gpu,))

    def simulate(x):
        if x[0] == 1 and seeds_itself:
            torch.manual_seed(7)
        if x[0] == 3:  # This is what torch does as CUDA starts.
            for seed, _ in filter(None, tracker.get_calls()):
                seed()
            assert gpu.initial_seed() == torch.initial_seed()
        return tracker.queue_seed_all.call_count

    assert run(simulate).values.tolist() == ([1, 2, 3, 3] if seeds_itself else [1] * 4)


@pytest.mark.parametrize(
    "one", [1, True, np.float32(1), np.ones((1, 1)), [1], torch.ones(1, requires_grad=True)]
)
def test_kinds_of_number(run, one):
    assert run(lambda x: one).values.tolist() == [1] * 4


def test_failed_calls_keep_their_cause(run):
    outputs = run(lambda x: [np.nan, -np.inf, None, 7][int(x[0])], 5, catch=[IndexError])
    assert_array_equal(outputs.values, [np.nan, -np.inf, np.nan, 7, np.nan])
    assert outputs.causes == {
        10: "the simulator returned nan",
        11: "the simulator returned -inf",
        12: "the simulator returned None",
        14: "IndexError: list index out of range",
    }


@pytest.mark.parametrize(
    ("simulate", "vectorized", "kind", "message"),
    [
        (lambda x: x, False, ValueError, r"shape \(2,\): expected one real number"),
        (lambda x: "1.5", False, TypeError, "expected one real number"),
        (lambda x: 1j, False, TypeError, "expected one real number"),
        (lambda x: x, True, ValueError, r"shape \(4,\) or \(4, 1\)"),
        (lambda x: 1.0, True, ValueError, r"shape \(4,\) or \(4, 1\)"),
    ],
)
def test_wrong_outputs_are_never_caught(run, simulate, vectorized, kind, message):
    with pytest.raises(kind, match=message):
        run(simulate, vectorized=vectorized, catch=Exception)


def test_a_bad_row_spares_its_chunk(run):
    def simulate(x):
        x += 1
        if 3 in x[:, 0]:
            raise ArithmeticError("diverged")
        return x[:, :1]

    seen = []
    outputs = run(simulate, 7, seen, vectorized=True, chunk_size=5, catch=ArithmeticError)
    assert_array_equal(outputs.values, [1, 2, np.nan, 4, 5, 6, 7])
    assert outputs.causes == {12: "ArithmeticError: diverged"}
    assert [len(part.ids) for part in seen] == [5, 2]


def test_modules_get_tensors_of_their_dtype(run, batch):
    rows = torch.from_numpy(batch(4).rows)
    assert_array_equal(run(Branin()).values, Branin()(rows))
    layer = torch.nn.Linear(2, 1)
    assert_allclose(run(layer).values, layer(rows.float()).detach()[:, 0])


def test_a_module_in_train_mode_is_left_as_found(run):
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Linear(2, 1), torch.nn.Dropout())
    before = {name: value.clone() for name, value in module.state_dict().items()}
    values = run(module, 40).values
    torch.testing.assert_close(dict(module.state_dict()), before, rtol=0, atol=0)
    assert module.training
    assert 5 < np.sum(values == 0) < 35


def test_ctrl_c_lets_a_record_finish(batch):
    seen = []

    def record(outputs):
        signal.raise_signal(signal.SIGINT)
        seen.extend(outputs.ids)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Runner(sum, names=["a", "b"]).run(batch(4), record)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert seen == [10]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("simulate", "./sim"),
        ("simulate", lambda load, speed: 0),
        ("kinds", [str]),
        ("kinds", [()]),
        ("kinds", [int, int]),
        ("workers", 0),
        ("workers", 2.0),
        ("workers", True),
        ("chunk_size", 0),
        ("vectorized", "no"),
        ("catch", "ValueError"),
        ("catch", BaseException),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        Runner(**{"simulate": sum, "names": ["a"], name: value})
