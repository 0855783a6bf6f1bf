"""What only a real GPU can show: its own kernels and generators, and other processes beside it."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

import adabatch
from adabatch import acquisition, bermudan, models
from adabatch.reporting import read_run
from tests import toys
from tests.test_device import CASES, answers, growth, study
from tests.toys import GRID, bowl

pytestmark = [pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU"), pytest.mark.slow]


@pytest.mark.filterwarnings("ignore:.*calls failed")
@pytest.mark.parametrize("name", CASES)
def test_a_study_repeats_and_agrees_with_the_cpus(name):
    there, again, here = (study(device, **CASES[name]) for device in ("cuda", "cuda", "cpu"))
    assert {(p.device.type, p.dtype) for p in there.parts[0].model.parameters()} == {("cuda", torch.float64)}
    np.testing.assert_equal(answers(there), answers(again))
    # Without noise, rounding can change the design.
    assert there.volume() == pytest.approx(here.volume(), abs=1e-3)


@pytest.mark.parametrize(("writer", "reader"), [("cuda", "cpu"), ("cpu", "cuda")])
def test_what_one_device_stored_opens_on_the_other(tmp_path, writer, reader):
    first = study(writer, simulate=growth, journal=tmp_path / "j.jsonl")
    again = adabatch.Study.load(tmp_path / "j.jsonl", device=reader).result()
    np.testing.assert_allclose(again.predict(GRID), first.predict(GRID), rtol=1e-5)
    option = bermudan.Option(
        bermudan.MaxCall(100), bermudan.GeometricBrownian([90, 90], 0.05, 0.2, 0.1), 3, 3
    )
    policy = bermudan.price(option, 300, paths=100, device=writer).policy
    policy.save(tmp_path / "policy.json")
    loaded, prices = bermudan.Policy.load(tmp_path / "policy.json", device=reader), 80 + 80 * GRID
    assert 0 < policy.should_exercise(2, prices).mean() < 1
    np.testing.assert_equal(loaded.should_exercise(2, prices), policy.should_exercise(2, prices))


@pytest.mark.parametrize(
    ("payoff", "process", "rights"),
    [
        (bermudan.BasketPut(100), bermudan.Heston(100, 0.05, 0.04, 2.5, 0.04, 0.66, -0.8), 1),
        (bermudan.BasketPut(100), bermudan.GeometricBrownian(100, 0.05, 0.3), 2),
        (bermudan.GeometricPut(100), bermudan.GeometricBrownian([100] * 20, 0.05, 0.2, 0, 0.2), 1),
        (lambda s: 100 - np.asarray(s).mean(axis=1), bermudan.GeometricBrownian([100] * 4, 0.05, 0.2), 1),
    ],
)
def test_an_option_repeats_and_agrees_with_the_cpus(payoff, process, rights):
    option = bermudan.Option(payoff, process, 1, [0.2, 0.5, 0.6, 1], rights, 0.2)
    keywords = {"paths": 20_000, "upper_bound": rights == 1, "outer_paths": 50}
    there, again, here = (
        bermudan.price(option, 600, **keywords, device=own) for own in ("cuda", "cuda", "cpu")
    )
    assert (there.value, there.upper_bound) == (again.value, again.upper_bound)
    assert there.value == pytest.approx(here.value, abs=4 * np.hypot(there.std_error, here.std_error))
    assert (np.abs(there.delta[0] - here.delta[0]) < 4.5 * np.hypot(there.delta[1], here.delta[1])).all()
    assert there.plot(2).axes


class Noisy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.sd = torch.nn.Parameter(torch.tensor(0.2))

    def forward(self, x):
        assert x.is_cuda
        return bowl(x) + self.sd * torch.randn(len(x), device=x.device)


def test_a_module_draws_the_same_on_the_gpu_in_workers_and_leaves_its_generator_alone():
    torch.manual_seed(5)
    before = torch.cuda.get_rng_state()
    here, apart = (study("cuda", simulate=Noisy(), budget=300, model="gp", workers=n) for n in (1, 2))
    assert torch.equal(before, torch.cuda.get_rng_state())
    toys.assert_same(here, apart)
    assert toys.error(here) < 0.06
    assert here.noise_variance(GRID[:1]) == pytest.approx(0.04, rel=0.3)


def test_a_simulator_that_starts_cuda_gets_the_draws_of_one_that_finds_it_started():
    code = """import adabatch, torch
for _ in range(2):
    simulate = lambda x: x[0] + torch.randn((), device="cuda").item()
    print(adabatch.estimate(simulate, [(0, 1)], 0.5, 40, model="gp").design.means.tolist())"""
    printed = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    first, second = map(json.loads, printed.splitlines())
    assert first == second


@pytest.mark.parametrize("kind", ["ours", "stock", "stock in float32"])
@pytest.mark.parametrize("name", ["ContourUCB", "GradientSUR", "IntegratedSUR", "TruVar", "MILE", "EAVC"])
def test_botorch_finds_the_contour_on_the_gpu(kind, name):
    torch.manual_seed(0)
    place = {"device": "cuda", "dtype": torch.float32 if "float32" in kind else torch.float64}
    X, points = torch.rand(60, 2, **place), torch.rand(256, 2, **place)
    Y = bowl(X)[:, None] + 0.05 * torch.randn(60, 1, **place)
    model = (models.ReplicatedGP if kind == "ours" else SingleTaskGP)(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    given = () if name in ("ContourUCB", "GradientSUR") else (points,)
    criterion = getattr(acquisition, name)(model, *given, threshold=0.8)
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], **place)
    pick, _ = optimize_acqf(criterion, bounds, q=1, num_restarts=4, raw_samples=128)
    assert pick.is_cuda
    assert bowl(pick).item() == pytest.approx(0.8, abs=0.25)


def test_a_sweep_on_the_gpu_scores_as_the_cpus(tmp_path):
    for device in ("cuda", "cpu"):
        words = f"scheme=ADSA seeds=4 budget=500 device={device} hydra.run.dir={device}".split()
        subprocess.run([sys.executable, "-m", "adabatch.run", *words], check=True, cwd=tmp_path)
    there, here = (read_run(tmp_path / device, seed=3).result for device in ("cuda", "cpu"))
    assert there["error_rate"] == pytest.approx(here["error_rate"])
    assert there["device_name"] == torch.cuda.get_device_name() != here["device_name"]
