import itertools
import random
import subprocess
import sys
import warnings
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from botorch.test_functions import Branin
from scipy import stats

import adabatch
from adabatch import schemes
from adabatch.simulators import SimulatorError
from tests import toys
from tests.toys import GRID, SQUARE, bowl, error, noisy, run

MODELS = ["gp", "tgp", "hetgp"]


@pytest.mark.slow
def test_a_seed_decides_the_result_and_schemes_share_their_start():
    one = run(seed=3)
    toys.assert_same(one, run(seed=3))
    assert (run(seed=3, scheme="DDSA").design.sites[:20] == one.design.sites[:20]).all()
    assert not np.isin(run(seed=4).design.sites, one.design.sites).any()


@pytest.mark.parametrize("scheme", ["MSA", "ADSA", "MLB", schemes.ABSUR(optimizer="gradient")])
@pytest.mark.slow
def test_units_do_not_matter(scheme):
    low, width = np.array([0, 1e8]), np.array([1e-3, 1e8])
    scaled = adabatch.estimate(
        lambda x, rng: 1e4 * noisy((x - low) / width, rng) + 1e6,
        [(0, 1e-3), (1e8, 2e8)],
        1e4 * 0.8 + 1e6,
        600,
        scheme=scheme,
        vectorized=True,
    )
    assert np.mean(scaled.contains(low + GRID * width) != run(scheme=scheme).contains(GRID)) < 0.005


@pytest.mark.slow
def test_the_side_below_is_the_complement():
    above, below = run(), run(side="below")
    assert (above.contains(GRID) != below.contains(GRID)).all()
    assert above.probability(GRID) + below.probability(GRID) == pytest.approx(1)
    assert above.volume().estimate + below.volume().estimate == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scheme", ["MSA", "ADSA", "RB", "ABSUR"])
@pytest.mark.parametrize("noise", [None, 0.0])
@pytest.mark.slow
def test_a_noise_free_simulator(model, scheme, noise):
    assert (
        error(
            run(
                bowl,
                300 if noise is None and scheme != "MSA" else 60,
                model=model,
                scheme=scheme,
                noise_variance=noise,
            )
        )
        < 0.003
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("value", "word"), [(0.0, "empty"), (0.8, "full"), (3.0, "full")])
@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_a_constant_simulator(model, value, word):
    result = run(lambda x: np.full(len(x), value), 120, model=model, scheme="ADSA" if value else "MSA")
    assert (result.contains(GRID) == (word == "full")).all()
    assert f"is {word}" in str(result)


@pytest.mark.parametrize(("threshold", "word", "volume"), [(50, "empty", 0), (-50, "full", 1)])
@pytest.mark.parametrize("scheme", ["MSA", "ABSUR", "DDSA"])
@pytest.mark.usefixtures("coarse")
@pytest.mark.usefixtures("coarse")
@pytest.mark.slowest
def test_a_threshold_out_of_range_is_said_plainly(threshold, word, volume, scheme):
    result = adabatch.estimate(noisy, SQUARE, threshold, 300, scheme=scheme)
    assert f"is {word}" in str(result)
    estimate, low, high = result.volume()
    assert estimate == pytest.approx(volume, abs=1e-6)
    assert high - low == pytest.approx(1 - 0.05 ** (1 / len(result.design)), abs=1e-6)


def test_one_input():
    result = adabatch.estimate(lambda x, rng: x[0] + 0.3 * rng.normal(), {"load": (0, 4)}, 1, 500)
    assert result.contains([0.9, 1.1]).tolist() == [False, True]
    assert result.volume().estimate == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_one_replicate_at_every_site(model):
    result = run(budget=100, scheme=schemes.FB(1), initial_replicates=1, model=model)
    assert result.design.counts.tolist() == [1] * 100
    assert error(result) < 0.08


@pytest.mark.parametrize("budget", [1, 2, 3, 7, 40, 150])
@pytest.mark.parametrize("scheme", ["MSA", "ADSA", "ABSUR", "MLB", "FDSA"])
@pytest.mark.slow
def test_a_small_budget_is_spent_exactly(budget, scheme):
    result = run(budget=budget, scheme=scheme)
    assert result.calls == result.design.counts.sum() == budget
    assert np.isfinite(result.predict(GRID)).all()
    assert budget < 40 or error(result) < 0.15


def test_arrays_of_any_real_kind():
    result = adabatch.estimate(
        noisy, torch.tensor([[0, 1], [0, 1], [0, 1]]), torch.tensor(0.8), np.int32(300)
    )
    corners = [[0, 0, 0], [1, 1, 1]]
    for x in (
        corners,
        np.float32(corners),
        torch.tensor(corners),
        torch.tensor(corners).half().requires_grad_(),
    ):
        assert result.contains(x).tolist() == [False, True]


def test_a_torch_module_is_a_simulator():
    result = adabatch.estimate(Branin(noise_std=5.0), [(-5, 10), (0, 15)], 50, 1000)
    x = torch.tensor(GRID * 15 - [5, 0])
    assert np.mean(result.contains(x) != (Branin()(x) >= 50).numpy()) < 0.02
    assert result.model.posterior(x[:5]).mean[:, 0].numpy() == pytest.approx(result.predict(x[:5])[0])


@pytest.mark.parametrize("function", [lambda x: np.exp(x[:, 0]) / 50, lambda x: torch.exp(x[:, 0]) / 50])
@pytest.mark.slow
def test_known_noise_may_be_a_function(function):
    result = run(noise_variance=function)
    assert result.noise_variance(GRID) == pytest.approx(np.exp(GRID[:, 0]) / 50)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_a_flat_noise_free_region_does_not_hide_the_contour(model):
    def simulate(x, rng):
        return 0.1 - np.maximum(x[:, 0] - 0.85 + 0.04 * rng.normal(size=len(x)), 0) * 5

    for seed in range(4):
        result = adabatch.estimate(
            simulate, [(0, 1)], 0, 1200, initial_sites=20, model=model, vectorized=True, seed=seed
        )
        assert result.contains([0.8, 0.92]).tolist() == [True, False]


@pytest.mark.slow
def test_workers_change_nothing():
    def simulate(x):
        return bowl(x) + 0.2 * np.random.normal()

    toys.assert_same(run(simulate, 300, vectorized=False), run(simulate, 300, vectorized=False, workers=3))


def test_global_state_is_left_as_found():
    def state():
        generators = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        return generators, torch.get_default_dtype(), torch.get_num_threads(), list(warnings.filters)

    run(budget=60)
    before = state()
    run(lambda x: bowl(x) + np.random.normal(size=len(x)), scheme="ABSUR", model="tgp").volume()
    assert state() == before


def test_importing_does_not_load_torch():
    code = "import sys, adabatch, adabatch.cli, adabatch.simulators; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_failed_calls_are_counted_left_out_and_reported_once():
    def flaky(x, rng):
        luck = rng.random()
        if luck < 0.05:
            raise OSError("no licence")
        return None if luck < 0.1 else np.inf if luck < 0.15 else noisy(x, rng)

    with pytest.warns(UserWarning, match="calls failed") as caught:
        result = run(flaky, vectorized=False, catch=OSError, failed="ignore")
    assert len(caught) == 1
    assert 60 < result.failed == 600 - result.design.counts.sum() < 120
    assert any("no licence" in failure.cause for failure in result.failures)
    assert error(result) < 0.04


@pytest.mark.filterwarnings("ignore:.*calls failed")
@pytest.mark.parametrize("scheme", ["MSA", "FB", "MLB", "ABSUR", "ADSA", "DDSA"])
@pytest.mark.slow
def test_schemes_leave_a_region_that_always_fails(scheme):
    result = run(
        lambda x, rng: np.where(x[:, 0] > 0.6, np.nan, noisy(x, rng)), 2000, scheme=scheme, model="gp"
    )
    assert sum(failure.id >= 1000 for failure in result.failures) < 120
    working = GRID[GRID[:, 0] < 0.6]
    assert np.mean(result.contains(working) != (bowl(working) >= 0.8)) < 0.03


def test_a_simulator_that_never_works_stops_early_with_its_cause():
    calls = []

    def broken(x):
        calls.append(x)
        raise KeyError("missing setting")

    with pytest.raises(SimulatorError, match="missing setting"):
        run(broken, 5000, vectorized=False, catch=KeyError)
    assert len(calls) == 50


@pytest.mark.slow
def test_an_outage_stops_a_journaled_run_before_it_spends_the_budget(tmp_path):
    calls, keywords = itertools.count(), {"vectorized": False, "journal": tmp_path / "j.jsonl"}
    with pytest.raises(SimulatorError, match="in a row"):
        run(lambda x, rng: noisy(x, rng) if next(calls) < 300 else None, 1500, **keywords)
    with pytest.warns(UserWarning, match="calls failed"):
        result = run(budget=1500, same_simulator=True, **keywords)
    assert (result.calls, result.failed) == (1500, next(calls) - 300)
    assert result.failed <= 64


@pytest.mark.parametrize("fails", [lambda x, rng: rng.random() < 0.9, lambda x, rng: x[0] > 0.2])
@pytest.mark.slow
def test_many_failures_are_no_outage(fails, tmp_path):
    def simulate(x, rng):
        return None if fails(x, rng) else noisy(x, rng)

    with pytest.warns(UserWarning, match="calls failed"):
        assert (
            run(simulate, 1500, vectorized=False, initial_replicates=10, journal=tmp_path / "j.jsonl").calls
            == 1500
        )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": {"speed": (50, 5)}}, r'bounds\["speed"\] is \(50, 5\): the low end must be below'),
        ({"bounds": np.array([[0, 1], [2, 3]])}, r"\[\(0.0, 1.0\), \(2.0, 3.0\)\]"),
        ({"bounds": [(0, np.inf)]}, "finite"),
        ({"bounds": [(0, 1)] * 101}, "limit is 100"),
        ({"bounds": [(0, 1), (0, 1, 2)]}, "bounds"),
        ({"threshold": np.nan}, "threshold"),
        ({"threshold": "1"}, "threshold"),
        ({"budget": 0}, "budget is 0"),
        ({"budget": 10.5}, "whole"),
        ({"side": "left"}, "above, below"),
        ({"scheme": "ASDA"}, "scheme is 'ASDA'"),
        ({"scheme": "FB", "budget": 200_000}, "10,000 sites"),
        ({"scheme": "DDSA", "budget": 10**8}, "10,000 sites"),
        ({"model": "forest"}, "model is 'forest'"),
        ({"model": partial(adabatch.models.ReplicatedGP, kernel="cubic")}, "kernel"),
        ({"noise_variance": -1}, "noise_variance"),
        ({"noise_variance": lambda x: x}, "noise_variance returned shape"),
        ({"initial_sites": 50, "initial_replicates": 50}, "initial_sites"),
        ({"tolerance": 0}, "tolerance"),
        ({"seed": -1}, "seed"),
        ({"device": "tpu"}, "device"),
        ({"device": "cuda:99"}, "CUDA GPU"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_arguments_are_named_before_any_call(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        adabatch.estimate(pytest.fail, **{"bounds": SQUARE, "threshold": 0, "budget": 100, **keywords})


DEVICE_CASES = [
    *({"scheme": scheme} for scheme in toys.SCHEMES),
    {"model": "tgp", "scheme": "ADSA"},
    {"model": "hetgp", "scheme": schemes.DDSA(acquisition="isur", optimizer="gradient")},
    {"model": partial(adabatch.models.ReplicatedGP, kernel=gpytorch.kernels.RQKernel())},
    {"measure": [stats.norm(0.2, 0.04)] * 2, "noise_variance": lambda x: x[:, 0] / 10},
]


@pytest.mark.parametrize("keywords", DEVICE_CASES)
@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_no_tensor_strays_to_the_default_device(keywords):
    with torch.device("meta"):
        result = run(budget=60, **keywords)
        volume = result.volume()
    toys.assert_same(result, run(budget=60, **keywords))
    assert volume.low <= volume.high
