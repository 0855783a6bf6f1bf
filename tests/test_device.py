"""Every model, scheme and answer on a simulated GPU, which must give just what the CPU gives."""

import gc
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from scipy import stats

import adabatch
from adabatch import Above, Below, acquisition, bermudan, models, problems, schemes
from adabatch.core import tensors
from adabatch.core.linalg import invert
from adabatch.models.surrogate import Surrogate
from benchmarks import gpu
from tests import toys
from tests.device import DeviceError, simulated_device
from tests.toys import GRID, bowl, noisy


@pytest.fixture(autouse=True)
def _one_way(monkeypatch):
    """The CPU's own ways to invert and to cut up work round otherwise, so here it takes the device's."""
    monkeypatch.setattr(tensors, "_CPU_CHUNK", tensors._DEVICE_CHUNK)
    monkeypatch.setattr(torch, "cholesky_inverse", inverse_by_product)


def inverse_by_product(factor):
    half = torch.linalg.solve_triangular(factor, torch.eye(factor.shape[-1]).to(factor), upper=False)
    return half.mT @ half


def growth(x, rng):
    return np.exp(8 * (bowl(x) - 0.8)) * 0.8 * rng.gamma(4, 0.25, len(x))


def both(x, rng):
    return {"a": noisy(x, rng), "b": noisy(x[:, ::-1], rng)}


CASES = {
    **{scheme: {"scheme": scheme, "model": "gp"} for scheme in toys.SCHEMES},
    "auto": {},
    "a link": {"simulate": growth, "measure": [stats.lognorm(0.3, scale=0.4), None]},
    "pass or fail": {"simulate": lambda x, rng: noisy(x, rng) > 0.8, "threshold": 0.5},
    "no noise": {"simulate": bowl, "budget": 30},
    "tgp": {"model": "tgp", "scheme": "ADSA"},
    "hetgp": {"model": "hetgp", "scheme": schemes.DDSA(acquisition="isur", optimizer="gradient")},
    **{
        name: {"model": "gp", "scheme": schemes.FB(acquisition=name, candidates=60)}
        for name in ("randomized_straddle", "lse")
    },
    **{
        name: {"model": "gp", "scheme": schemes.ABSUR(acquisition=name, candidates=60)}
        for name in ("truvar", "mile", "eavc")
    },
    "a stock model": {"model": SingleTaskGP, "scheme": "DDSA"},
    "own kernel": {"model": partial(models.ReplicatedGP, kernel=gpytorch.kernels.RQKernel())},
    "rare": {"measure": [stats.norm(0.2, 0.04)] * 2, "noise_variance": lambda x: x[:, 0] / 10, "model": "gp"},
    "a trend": {
        "simulate": lambda x: x.sum(axis=1),
        "bounds": [stats.expon()] * 2,
        "threshold": 3,
        "budget": 25,
    },
    "facets": {"simulate": lambda x: x.max(axis=1), "budget": 30},
    "several limits": {"simulate": both, "threshold": {"a": Below(0.8), "b": Above(0.5)}, "model": "gp"},
    "a band": {"threshold": [Above(0.6), Below(1.0)]},
    "near the optimum": {"threshold": adabatch.NearOptimum(0.5), "model": "gp"},
    "a quantile": {"threshold": adabatch.Quantile(0.7), "model": "gp"},
    "a tolerance": {"tolerance": 0.08, "budget": 400, "model": "gp"},
    "failures": {"simulate": lambda x, rng: np.where(x[:, 0] > 0.7, np.nan, noisy(x, rng)), "model": "gp"},
}


def study(device, **keywords):
    keywords = {"simulate": noisy, "bounds": toys.SQUARE, "threshold": 0.8, "budget": 75} | keywords
    return adabatch.estimate(**keywords, vectorized=True, device=device)


def answers(result):
    alone = result[result.parts[0].goal.estimand.output]
    at_points = (result.contains, result.probability, result.in_band, result.in_vorobev_set)
    at_points += (result.in_conservative_set, alone.predict, alone.noise_variance)
    overall = result.volume(), result.band_volume(), result.importance(), alone.tail_mean(), str(result)
    sections = result.crossings("x1", at={"x2": 0.5}), result.contour()
    return [result.design.sites, *(answer(GRID[::16]) for answer in at_points), *overall, *sections]


@pytest.mark.filterwarnings("ignore:.*calls failed")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_a_study_and_its_answers_are_the_same_on_the_device(name):
    ask = answers if name not in toys.SCHEMES else lambda result: (result.design.sites, result.predict(GRID))
    with simulated_device() as device:
        found = ask(study("cuda", **CASES[name]))
    assert device.operations > device.waits > 0
    assert not device.unrepeatable
    np.testing.assert_equal(found, ask(study("cpu", **CASES[name])))


@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_random_inputs_are_the_same_on_the_device():
    inputs = {
        "x1": adabatch.Real(0.1, 1, log=True, scatter=0.05),
        "x2": adabatch.Random(np.linspace(0, 0.5, 30)),
        ("a", "b"): adabatch.Random(stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])),
    }

    def found(device):
        result = study(
            device,
            bounds=inputs,
            threshold=Below(0.9, probability=0.9),
            budget=90,
            initial_sites=40,
            initial_replicates=2,
            model="gp",
        )
        return result.design.sites, result.volume(), result.predict([[0.5]])

    with simulated_device() as device:
        there = found("cuda")
    assert not device.unrepeatable
    np.testing.assert_equal(there, found("cpu"))


@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_a_pick_and_safe_ranges_are_the_same_on_the_device():
    def decide(device):
        result = study(
            device, simulate=both, threshold={"a": Above(0.8)}, minimize="b", budget=120, model="gp"
        )
        return result.best(), result.ranges()

    with simulated_device():
        found = decide("cuda")
    assert found == decide("cpu")


@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_a_journal_and_the_pictures_come_from_the_device(tmp_path):
    with simulated_device():
        first = study("cuda", simulate=growth, journal=tmp_path / "j.jsonl")
        again = adabatch.Study.load(tmp_path / "j.jsonl", device="cuda").result()
        toys.assert_same(first, again)
        assert {parameter.device.type for parameter in again.model.parameters()} == {"cuda"}
        assert again.plot().axes
        assert again.check().plot().axes


@pytest.mark.parametrize("kind", ["ReplicatedGP", "StudentTGP", "HeteroskedasticGP", "LinkedGP"])
def test_a_model_and_its_acquisitions_are_the_same_on_the_device(kind, rows, probes):
    def values(device):
        X, Y, points = (part.to(device) for part in (*rows, probes))
        model = getattr(models, kind)(X, Y, lambda x: x[:, 0].cpu().numpy() + 2).fit()
        integrated = acquisition.IntegratedSUR, acquisition.TruVar, acquisition.MILE, acquisition.EAVC
        criteria = [
            acquisition.GradientSUR(model, threshold=60),
            acquisition.LevelSetAmbiguity(model, 60, points=points),
            acquisition.RandomizedStraddle(model, 60, seed=0),
            *(kind(model, X, 5, 60) for kind in integrated),
        ]
        found = [model.posterior(points, observation_noise=True).variance[:, 0]]
        return torch.cat(found + [criterion(points[:, None]) for criterion in criteria]).tolist()

    with simulated_device():
        found = values("cuda")
    assert found == values("cpu")


@pytest.mark.slow
def test_an_option_is_priced_the_same_on_the_device():
    option = bermudan.Option(bermudan.MaxCall(100), bermudan.GeometricBrownian([90, 90], 0.05, 0.2), 3, 3)
    price = partial(bermudan.price, option, 60, paths=100, upper_bound=True, outer_paths=9, inner_paths=9)
    with simulated_device():
        found = price(device="cuda")
    assert found.bracket == pytest.approx(price().bracket, rel=1e-9)


# The counts differ by about 6% between machines, as rounding changes a study's path.
@pytest.mark.parametrize(("model", "operations", "waits"), [("auto", 64_000, 2300), ("gp", 23_000, 1150)])
@pytest.mark.slowest
def test_a_run_on_hartman6_keeps_to_its_operations_and_waits(model, operations, waits):
    problem = problems.hartman6()
    with simulated_device() as device:
        keywords = {"model": model, "noise_variance": 1.0, "side": problem.side, "budget": 6000}
        str(study("cuda", simulate=problem, bounds=problem.bounds, threshold=problem.threshold, **keywords))
    assert device.operations < operations
    assert device.waits < waits


@pytest.mark.parametrize("model", ["auto", "gp", "tgp", "hetgp"])
@pytest.mark.slow
def test_old_posteriors_free_their_memory_without_the_garbage_collector(model):
    def posteriors():
        return sum(issubclass(type(thing), Surrogate) for thing in gc.get_objects())

    gc.disable()
    try:
        before = posteriors()
        result = adabatch.estimate(
            lambda x, rng: rng.exponential(1 + 9 * x[0]), [(0, 1)] * 7, 3, 2000, model=model
        )
        assert posteriors() - before < result.rounds / 2
    finally:
        gc.enable()


@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_the_benchmark_of_a_gpu_tells_agreement_from_a_fault(capsys):
    sound = gpu.Case("sound", partial(gpu.many, "scheme=DDSA budget=250", 2), same_path=True)
    faulty = gpu.Case("faulty", lambda device: gpu.told(60, device, seed=device != "cpu"), same_path=True)
    broken = gpu.Case("broken", lambda device: sound.run(device) if device == "cpu" else 1 / 0)
    with simulated_device():
        assert gpu.against_cpu("cuda", [sound])
        assert not gpu.against_cpu("cuda", [broken, faulty])
    printed = capsys.readouterr().out
    assert ("DISAGREE" in printed, "ZeroDivisionError" in printed) == (True, True)


def many(device, seeds, budget=500, problem=problems.branin(), **keywords):  # noqa: B008
    keywords = {"scheme": "ADSA", "model": "gp", "vectorized": True, "device": device} | keywords
    return adabatch.estimate_many(problem, problem.bounds, 0, budget, seeds=seeds, **keywords)


@pytest.mark.parametrize(
    "keywords",
    [
        *({"scheme": scheme} for scheme in toys.SCHEMES[:7]),
        {"model": "tgp", "scheme": schemes.MLB(optimizer="gradient")},
        {"measure": [stats.norm(0.7, 0.05)] * 2, "noise_variance": 0.01, "budget": 80, "scheme": "DDSA"},
    ],
)
@pytest.mark.slow
def test_many_seeds_are_the_same_on_the_device(keywords):
    with simulated_device() as device:
        there = [result.design for result in many("cuda", 2, **keywords)]
    assert not device.unrepeatable
    for design, result in zip(there, many("cpu", 2, **keywords), strict=True):
        np.testing.assert_equal((design.sites, design.counts), (result.design.sites, result.design.counts))


@pytest.mark.slowest
def test_more_seeds_take_hardly_more_operations_and_few_waits():
    counts = []
    for seeds in (1, 12):
        with simulated_device() as device:
            results = many("cuda", seeds, 6000, problems.hartman6(), noise_variance=1.0)
        counts.append(device.operations)
    assert counts[1] < 1.2 * counts[0]
    assert device.waits <= 6 * (len(results._outcomes[0].trace.ends) - 1)


@pytest.mark.slow
def test_a_payoff_and_a_weight_in_numpy_work_on_the_device(rows):
    def found(device):
        process = bermudan.GeometricBrownian([90, 90], 0.05, 0.2)
        option = bermudan.Option(lambda prices: 100 - np.asarray(prices).min(axis=1), process, 1, 3)
        model = models.ReplicatedGP(*(part.to(device) for part in rows)).fit()
        criterion = acquisition.ContourEntropy(model, 60, weight=lambda x: np.exp(-np.asarray(x)[:, 0]))
        values = criterion(model.train_inputs[0][:, None]).tolist()
        return values, bermudan.price(option, 60, paths=100, device=device).value

    with simulated_device():
        there = found("cuda")
    values, price = found("cpu")
    # A CPU leaves out the paths that have stopped, which changes a product's rounding.
    assert there == (values, pytest.approx(price, rel=1e-9))


def test_a_process_uploads_its_constants_once():
    process = bermudan.GeometricBrownian([90, 90], 0.05, 0.2)
    with simulated_device() as device:
        prices = torch.ones(5, 2, dtype=torch.float64, device="cuda")
        for _ in range(9):
            prices = process.step(prices, 0.1, torch.Generator("cuda"))
    assert device.waits == device.uploads == 2


def test_sums_on_the_device_repeat_and_are_the_cpus():
    rows, index = torch.arange(12.0).view(6, 2), torch.tensor([0, 2, 0, 0, 2, 1])
    with simulated_device() as device:
        there, places = rows.to("cuda"), index.to("cuda")
        found = (
            tensors.add_rows(there[:3] * 0, places, there).tolist(),
            tensors.running_sum(there[:, 0]).tolist(),
        )
        assert not device.unrepeatable
        there.index_add(0, places, there), there[:, 0].cumsum(0)
    assert device.unrepeatable == {"index_add", "cumsum"}
    assert found == ([[10, 13], [10, 11], [10, 12]], [0, 2, 6, 12, 20, 30])


def test_the_two_ways_to_invert_a_factor_agree(monkeypatch):
    monkeypatch.undo()
    root = torch.tensor(np.random.default_rng(0).normal(size=(3, 9, 9))).tril() + 4 * torch.eye(9)
    with simulated_device():
        found = invert(root.to("cuda")).cpu()
    torch.testing.assert_close(found, invert(root))
    torch.testing.assert_close(found, torch.linalg.inv(root @ root.mT))


def test_the_device_catches_an_array_that_is_taken_without_a_copy(monkeypatch):
    monkeypatch.setattr(tensors.to_numpy, "__code__", (lambda tensor: tensor.detach().numpy()).__code__)
    study("cpu", model="gp")
    with simulated_device(), pytest.raises(TypeError, match="copy it to the host"):
        study("cuda", model="gp")


def test_the_device_refuses_mixing_and_counts_its_use():
    with simulated_device() as device:
        there = torch.ones(3, device="cuda")
        for mix in (
            lambda: there + torch.ones(3),
            lambda: torch.ones(3)[there.long()],
            lambda: there @ np.ones(3),
        ):
            with pytest.raises((DeviceError, TypeError)):
                mix()
        device.operations = 0
        assert (there[there > 0].sum().item(), there.cpu().device.type) == (3, "cpu")
    assert (device.operations, device.waits, device.uploads) == (3, 3, 0)


def test_the_device_counts_each_kind_of_upload():
    with simulated_device() as device:
        there = torch.as_tensor(np.ones(3), device="cuda")
        there.copy_(torch.zeros(3))
        found = [torch.ones(3).to("cuda"), there.new_tensor([1.0]), there[[0, 2]], there[torch.tensor([1])]]
        assert device.waits == device.uploads == 6
        found += [
            *torch.nn.Linear(2, 2).to(device="cuda").parameters(),
            *torch.nn.Linear(2, 2).to("cuda").parameters(),
        ]
        assert {tensor.device.type for tensor in found} == {"cuda"}
