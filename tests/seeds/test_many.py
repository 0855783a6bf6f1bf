"""`estimate_many` gives each seed what `estimate` gives it."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats

import adabatch
from adabatch import Below, Choice, Integer, acquisition, models, problems, schemes
from adabatch.core import linalg
from adabatch.seeds import batching
from adabatch.simulators import Command, SimulatorError
from benchmarks import features
from tests import toys
from tests.toys import bowl, noisy

pytestmark = pytest.mark.slow
RULED = toys.SCHEMES[:7]
USUAL = {"simulate": noisy, "bounds": toys.SQUARE, "threshold": 0.8, "budget": 330}
USUAL |= {"scheme": "ADSA", "model": "gp", "vectorized": True}
PAPER = partial(models.ReplicatedGP, mean="zero", prior=False)
HETERO = {"simulate": problems.branin_hetero(), "threshold": 0}


@pytest.fixture
def agree(capsys):
    """Compares each seed with its own study. Returns the results, and the notes on those that ran alone."""

    def agree(seeds=(4, 0, 7), **keywords):
        results = adabatch.estimate_many(**USUAL | keywords, seeds=list(seeds))
        notes = capsys.readouterr().err
        for seed, together in zip(seeds, results, strict=True):
            assert_same(together, adabatch.estimate(**USUAL | keywords, seed=seed))
        return results, notes

    return agree


def assert_same(together, alone):
    np.testing.assert_array_equal(together.told.allocations, alone.told.allocations)
    np.testing.assert_allclose(together.design.sites, alone.design.sites, atol=1e-9)
    np.testing.assert_allclose(together.design.means, alone.design.means, atol=1e-9)
    np.testing.assert_allclose(*(own.predict(alone.design.sites) for own in (together, alone)), atol=1e-5)
    assert [(f.id, f.cause) for f in together.failures] == [(f.id, f.cause) for f in alone.failures]
    assert (together.calls, together.stopped_by) == (alone.calls, alone.stopped_by)


@pytest.mark.parametrize(
    "keywords", [{"noise_variance": 0.04}, HETERO, HETERO | {"model": "tgp"}], ids=["known", "gp", "tgp"]
)
@pytest.mark.parametrize("scheme", RULED)
def test_every_scheme_advances_in_step(agree, scheme, keywords):
    assert not agree(scheme=scheme, **keywords)[1]


def named(x1, x2, rng):
    return {"wait": x1**2 + x2 + 0.2 * rng.normal(), "cost": x1 + rng.normal()}


IN_STEP = {
    "the paper's model": {"model": PAPER},
    "a known scale for tgp": {"model": "tgp", "noise_variance": lambda x: 0.02 + x[:, 0] / 10},
    "a gradient search": {"scheme": schemes.ADSA(optimizer="gradient")},
    "a joint gradient search": {"scheme": schemes.ABSUR(optimizer="gradient")},
    "an integral": {"scheme": schemes.DDSA(acquisition="timse", candidates=600)},
    "a look ahead": {"scheme": schemes.RB(acquisition="gsur", multiple_of=4)},
    "own test points": {"scheme": schemes.ADSA(test_points=300)},
    "laws": {"measure": [stats.beta(2, 3), None], "side": "below"},
    "a sampler": {"measure": lambda n, rng: rng.random((n, 2)) ** 2, "feasible": "x1 + x2 < 1.5"},
    "a rare set": {
        "measure": [stats.norm(0.3, 0.09)] * 2,
        "scheme": "MLB",
        "budget": 150,
        "noise_variance": 0.04,
    },
    "few points": {"bounds": [Integer(0, 2), Choice([0, 1])], "scheme": "DDSA"},
    "chunks": {"chunk_size": 7},
    "an initial design alone": {"initial_sites": 11, "initial_replicates": 30},
    "pass or fail": {"simulate": lambda x, rng: noisy(x, rng) > 0.8, "threshold": 0.5, "model": "tgp"},
    "outputs by name": {"simulate": named, "threshold": {"wait": Below(0.8)}, "vectorized": False},
    "a global generator": {"simulate": lambda x: bowl(x) + 0.2 * np.random.randn(len(x))},
    "threads": {"workers": ThreadPoolExecutor(2), "vectorized": False},
}


@pytest.mark.parametrize("name", IN_STEP)
def test_other_features_advance_in_step(agree, name):
    assert not agree(**IN_STEP[name])[1]


@pytest.mark.parametrize(
    ("output", "outcome"),
    [
        ("normal", "in step"),
        ("flaky", "alone"),
        *(pytest.param(own, "in step", marks=pytest.mark.slowest) for own in ("skewed", "counts")),
    ],
)
def test_studies_of_the_matrix_advance_in_step_unless_calls_fail(output, outcome):
    index, case = next(pair for pair in enumerate(features.cases_in_step()) if pair[1]["output"] == output)
    assert features.judge_in_step(case, index) == (outcome, [])


@pytest.mark.skipif(sys.platform == "win32", reason="the program is an sh script")
def test_a_program_gets_each_studys_own_ids_and_seeds(agree):
    program = Command(["sh", "-c", "echo $(( ({id} + {seed}) % 5 ))"])
    assert not agree(simulate=program, vectorized=False, budget=24, threshold=2.5, workers=2)[1]


ALONE = {
    "the scheme is MSA": {"scheme": "MSA"},
    'model="auto"': {"model": "auto"},
    'only "gp" and "tgp"': {"model": "hetgp"},
    "a kernel or a mean of your own": {
        "model": partial(models.ReplicatedGP, kernel=gpytorch.kernels.RQKernel())
    },
    "a BoTorch class": {"scheme": schemes.FB(acquisition=acquisition.ContourUCB)},
    "a fixed threshold": {"threshold": adabatch.Quantile(0.6)},
    "not on the mean": {"threshold": Below(0.8, probability=0.7)},
    "without noise": {"simulate": bowl, "noise_variance": 0, "budget": 15},
    "a tolerance": {"tolerance": 0.2},
    "noise is so small": {"simulate": lambda x, rng: rng.normal(bowl(x), 1e-4), "budget": 1500},
    "no plain number": {
        "simulate": lambda x, rng: adabatch.Items(bowl(x) + rng.normal(size=3)),
        "vectorized": False,
    },
}


@pytest.mark.parametrize("why", ALONE)
def test_what_cannot_advance_in_step_runs_alone_and_says_why(agree, why):
    assert why in agree(seeds=[3, 1], **{"budget": 90} | ALONE[why])[1]


def failing_at(points, calls):
    def simulate(x, rng):
        calls.append(len(x))
        return np.where((x[:, None] == points).all(2).any(1), np.nan, noisy(x, rng))

    return simulate


@pytest.mark.filterwarnings("ignore:.*calls failed")
@pytest.mark.parametrize("scheme", ["MLB", "DDSA"])
@pytest.mark.parametrize("site", [2, -2])
def test_a_seed_with_a_failed_call_goes_on_alone_and_no_call_is_repeated(agree, scheme, site):
    before, calls = adabatch.estimate_many(**USUAL | {"scheme": scheme}, seeds=[4, 0, 7]), []
    results, notes = agree(scheme=scheme, simulate=failing_at(before[1].design.sites[[site]], calls))
    assert notes == "note: Seed 0 will go on alone, as a call gave no number.\n"
    assert ([result.failed > 0 for result in results], sum(calls)) == ([False, True, False], 2 * 3 * 330)
    assert_same(results[0], before[0])


@pytest.mark.parametrize("seed", [0, 1])
def test_a_seed_under_which_nothing_works_leaves_the_others_their_results(seed):
    before = adabatch.estimate_many(**USUAL, seeds=3)
    with pytest.warns(UserWarning, match=f"Seed {seed} has no result"):
        results = adabatch.estimate_many(
            **USUAL | {"simulate": failing_at(before[seed].design.sites, [])}, seeds=3
        )
    assert_same(results[2], before[2])
    with pytest.raises(SimulatorError, match="returned nan"):
        results[seed]


def raising_at(point):
    def simulate(x, rng):
        if (x == point).all(1).any():
            raise OSError("diverged")
        return noisy(x, rng)

    return simulate


@pytest.mark.parametrize(
    ("seed", "site", "workers"), [(0, 0, 1), (1, 0, 1), (0, -1, ThreadPoolExecutor(2)), (1, -1, 2)]
)
def test_a_seed_that_raises_leaves_the_others_in_step(seed, site, workers, capsys):
    before = adabatch.estimate_many(**USUAL, seeds=3)
    simulate = raising_at(before[seed].design.sites[site])
    with pytest.warns(UserWarning, match=f"Seed {seed} has no result. OSError: diverged"):
        results = adabatch.estimate_many(**USUAL | {"simulate": simulate}, workers=workers, seeds=3)
    assert not capsys.readouterr().err
    assert_same(results[1 - seed], before[1 - seed])
    assert_same(results[2], before[2])
    with pytest.raises(OSError, match="diverged"):
        results[seed]


def test_the_first_calls_count_also_if_the_seed_then_runs_alone():
    calls = []

    def simulate(x, rng):
        calls.append(x)
        return adabatch.Items(bowl(x) + rng.normal(size=3))

    adabatch.estimate_many(**USUAL | {"simulate": simulate, "vectorized": False, "budget": 120}, seeds=2)
    assert len(calls) == 240


@pytest.mark.filterwarnings("ignore:Seed 0 has no result")
def test_a_simulator_that_never_works_is_soon_given_up():
    calls = []
    with pytest.raises(SimulatorError, match="returned None"):
        adabatch.estimate_many(
            **USUAL | {"simulate": calls.append, "vectorized": False, "budget": 3000}, seeds=50
        )
    assert len(calls) <= 200


def test_a_seed_that_needs_jitter_leaves_the_others_as_they_were(agree, monkeypatch):
    before, attempt, jittered = agree(noise_variance=0.04)[0], linalg._attempt, []

    def fail_for_one_seed(covariance, noise):
        """Until it has jitter. The seed is known by the noise of its first site, in its own units."""
        factor, failed = attempt(covariance, noise)
        marked = torch.isclose(noise[..., :1], first_noise, rtol=0, atol=1e-14)
        jittered.append(marked.any())
        return factor, failed | marked

    study = adabatch.Study(toys.SQUARE, 0.8, 330, scheme="ADSA", model="gp", noise_variance=0.04)
    batch = study.ask()
    scale = np.std(noisy(batch.rows, np.random.default_rng(batch.seeds[0])).reshape(20, 5).mean(1))
    first_noise = torch.tensor(0.04 / 5 / scale**2 + linalg.NOISE_FLOOR, dtype=torch.float64)
    monkeypatch.setattr(linalg, "_attempt", fail_for_one_seed)
    results, notes = agree(noise_variance=0.04)
    assert (any(jittered), notes) == (True, "")
    assert_same(results[0], before[0])


def test_the_size_of_a_batch_changes_nothing(agree, monkeypatch):
    monkeypatch.setattr(batching, "_CPU_BYTES", 2_000_000)
    results, _ = agree(seeds=range(5))
    assert batching.batch_size(results[0].context.question, 5, 0.0) == 2
    assert batching.batch_size(results[0].context.question, 5, 1.0) == 1


def test_results_are_a_sequence_that_is_built_as_it_is_read(monkeypatch):
    results = adabatch.estimate_many(**USUAL, seeds=4, progress=True)
    assert (len(results), results.seeds, results[1:3].seeds) == (4, [0, 1, 2, 3], [1, 2])
    assert results[-1] is results[3] is results[2:][1]
    assert ["result" in vars(outcome) for outcome in results._outcomes] == [False, False, False, True]
    assert_same(pickle.loads(pickle.dumps(results))[0], results[0])
    assert str(results[0]) == str(adabatch.estimate(**USUAL))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"seeds": 0}, "seeds is 0"),
        ({"seeds": 2.5}, "seeds"),
        ({"seeds": "3"}, "seeds"),
        ({"seeds": True}, "seeds"),
        ({"seeds": 10**9}, "100,000"),
        ({"seeds": []}, "0 entries"),
        ({"seeds": [1, -1]}, "A seed is -1"),
        ({"seeds": [1, 2, 1]}, "has 1 twice"),
        ({"seeds": 2, "seed": 1}, "takes no seed"),
        ({"seeds": 2, "journal": "j"}, "takes no journal"),
        ({"seeds": 2, "sheme": "FB"}, "sheme"),
    ],
)
def test_bad_arguments_are_named_before_any_call(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        adabatch.estimate_many(**USUAL | {"simulate": lambda x: 1 / 0} | keywords)
