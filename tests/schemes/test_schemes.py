from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorStandardDeviation
from scipy import stats
from torch.testing import assert_close

import adabatch
from adabatch import acquisition, problems, schemes
from adabatch.core.sites import CRITERIA
from adabatch.models import ReplicatedGP
from adabatch.schemes.allocation import Allocation
from adabatch.schemes.lookahead import Lookahead, Shortlist
from adabatch.schemes.round import Round, Timing
from adabatch.schemes.ruled import Position
from adabatch.space.spacing import farthest_first
from tests import toys


def batches(scheme, budget=900, **keywords):
    """The counts of each round after the initial design."""
    study, counts = adabatch.Study(toys.SQUARE, 0.8, budget, scheme=scheme, model="gp", **keywords), []
    while not study.done:
        batch = study.ask()
        study.tell(batch.rows, toys.outputs(batch))
        counts.append(batch.counts)
    return counts[1:], study.result()


@pytest.mark.parametrize("model", ["gp", "tgp", "hetgp"])
@pytest.mark.parametrize("scheme", toys.SCHEMES)
@pytest.mark.slow
def test_every_scheme_learns_the_set_with_every_model(scheme, model):
    budget = 150 if scheme == "cIMSPE" else 500
    result = toys.run(budget=budget, scheme=scheme.lower(), model=model)
    assert result.calls == result.design.counts.sum() == budget
    assert toys.error(result) < (0.06 if scheme == "cIMSPE" else 0.04)
    # A design that did not adapt would put 27% of its later calls this near to the contour.
    rounds, sites, counts = result.told.allocations.T
    near = np.abs(toys.bowl(result.design.sites[sites]) - 0.8) < 0.15
    assert np.average(near, weights=counts * (rounds > 0)) > 0.5


@pytest.mark.parametrize("optimizer", ["candidates", "gradient"])
@pytest.mark.parametrize("criterion", [*CRITERIA, partial(acquisition.ContourUCB, rho=3.0)])
@pytest.mark.slow
def test_every_criterion_puts_sites_near_the_contour(criterion, optimizer):
    result = toys.run(
        scheme=schemes.FB(50, acquisition=criterion, optimizer=optimizer, candidates=200), model="gp"
    )
    # MILE aims two sds inside the set. Sites at random would be 0.31 away.
    assert np.median(np.abs(toys.bowl(result.design.sites[20:]) - 0.8)) < (
        0.15 if criterion == "mile" else 0.1
    )


def test_a_stock_acquisition_can_pick_the_site():
    result = toys.run(scheme=schemes.FB(100, acquisition=PosteriorStandardDeviation))
    assert (np.abs(result.design.sites[20:] - 0.5).max(axis=1) > 0.4).all()


@pytest.mark.parametrize(("c_bt", "sites"), [(5, 51), (10, 37), (20, 30), (40, 25), (80, 23)])
def test_ddsa_has_the_papers_design_sizes(c_bt, sites):
    scheme = schemes.DDSA(c_bt=c_bt)
    result = adabatch.estimate(
        problems.branin(), toys.SQUARE, 0, 2000, scheme=scheme, model="gp", vectorized=True
    )
    assert len(result.design) == scheme.least_sites(20, 200, 2000, 2) == sites


def test_ladders_keep_to_their_levels_and_the_ratchet_never_falls():
    levels = [5, 10, 20, 40]
    multi, ratchet = (
        np.concatenate(batches(kind(levels), 1500)[0])[:-1] for kind in (schemes.MLB, schemes.RB)
    )
    assert set(multi) | set(ratchet) <= set(levels)
    assert (np.diff(multi) < 0).any()
    assert set(np.diff(np.searchsorted(levels, ratchet))) == {0, 1}


@pytest.mark.parametrize("scheme", ["MLB", "RB", "ABSUR"])
def test_no_site_gets_over_a_twentieth_of_the_budget(scheme):
    assert toys.run(budget=1000, scheme=scheme).design.counts.max() <= 50


@pytest.mark.parametrize("optimizer", ["candidates", "gradient"])
@pytest.mark.slow
def test_dearer_calls_make_absur_replicate_less(optimizer):
    cheap, dear = (
        toys.run(scheme=schemes.ABSUR(cost, max_replicates=200, optimizer=optimizer)) for cost in (1e-3, 1)
    )
    assert cheap.design.counts[20:].mean() > 3 * dear.design.counts[20:].mean()


def test_absur_recovers_costs_from_timings():
    scheme, state, measure = (
        schemes.ABSUR(T_sim="auto"),
        {},
        adabatch.Study(toys.SQUARE, 0, 9).loop.settings.measure,
    )
    for k in range(20, 200, 20):
        model = ReplicatedGP(np.random.default_rng(0).random((k, 2)), np.zeros(k)).surrogate()
        overhead = 0.2 + 1e-3 * k + 1e-5 * k**2
        step = Round(model, 0.0, measure, 0, 1, None, state, timing=Timing(k, 0.03 * k, overhead))
        costs = tuple(map(float, scheme.costs(Position.of(step, 1))))
    assert costs == pytest.approx((0.03, overhead), rel=1e-3)
    assert toys.error(toys.run(scheme=scheme)) < 0.04


def test_fdsa_spends_a_third_on_a_design_that_it_keeps():
    assert len(toys.run(budget=1500, scheme="FDSA").design) == 50


@pytest.mark.slow
def test_cimspe_makes_one_call_a_round_at_new_and_old_sites():
    counts, result = batches("cIMSPE", 120, initial_sites=10, initial_replicates=3)
    assert [c.tolist() for c in counts] == [[1]] * 90
    assert 10 < len(result.design) < 100


def test_msa_honours_its_round_size_and_its_cap():
    counts, result = batches(schemes.MSA(round_size=70, keep=1, max_sites=24))
    assert [c.sum() for c in counts] == [70] * 10
    assert len(result.design) == 24


@pytest.mark.parametrize("name", toys.SCHEMES)
@pytest.mark.slow
def test_batches_can_fill_the_workers(name):
    counts, _ = batches(getattr(schemes, name)(multiple_of=16), budget=603)
    assert all(c.sum() % 16 == 0 for c in counts[:-1])


@pytest.mark.parametrize("scheme", toys.SCHEMES)
@pytest.mark.slow
def test_every_scheme_keeps_to_the_measure(scheme):
    measure = [stats.norm(0.3, 0.03), stats.norm(0.7, 0.06)]
    result = toys.run(budget=90 if scheme == "cIMSPE" else 400, scheme=scheme, measure=measure)
    assert (np.abs(result.design.sites - [0.3, 0.7]) < [0.15, 0.3]).all()


def test_look_aheads_equal_the_refitted_variance(rows, probes):
    model = ReplicatedGP(*rows).fit()
    now, weights = model.surrogate(), torch.linspace(1, 2, 5).double()
    targets = now.predict(probes[2:])
    ahead, total = Lookahead(now, now.predict(probes[:2]), targets, weights, steps=4), 0
    plan = torch.tensor([3, 15, 3, 16])
    for index in plan:
        total += ahead.gains(4)[index]
        ahead.observe(index[None], 4)
    added = ahead.candidates.points[plan].repeat(4, 1)
    later = model.condition_on_observations(added, torch.zeros(16, 1)).surrogate()
    drop = targets.variance - later.predict(probes[2:]).variance
    assert_close(total, weights @ drop, rtol=1e-5, atol=0)
    assert_close(ahead.variance, later.predict(ahead.candidates.points).variance, rtol=1e-4, atol=0)
    sources = ahead.candidates[plan]
    assert_close(
        now.variance_drop(targets, sources, now.look_ahead_noise(sources.points) / 4), drop, atol=1e-5, rtol=0
    )


@pytest.fixture
def ahead(rows):
    now = ReplicatedGP(*rows).fit().surrogate()
    points = torch.tensor(np.random.default_rng(2).random((350, 2)) * [2, 30] + [1, 100])
    return Lookahead(now, now.predict(points[:300]), now.predict(points[300:]), torch.ones(50).double(), 60)


def test_a_block_of_calls_and_a_shortlist_equal_single_steps(ahead):
    indices, calls = torch.tensor([3, 40, 200]), torch.tensor([2.0, 5.0, 1.0]).double()
    ahead.observe(torch.tensor([7]), 3)
    block, shortlist = ahead.fork(), Shortlist.of(ahead.shortlist(torch.arange(201)).numpy())
    block.observe(indices, calls)
    for index, count in zip(indices, calls, strict=True):
        ahead.observe(index[None], count)
        shortlist.observe(int(index), int(count))
    assert_close(block.gains(4), ahead.gains(4))
    np.testing.assert_allclose(shortlist.gains(4), ahead.gains(4)[:201], rtol=1e-6)


def test_planning_survives_a_posterior_that_rounding_has_swamped():
    rng = np.random.default_rng(0)
    X, points = (torch.tensor(rng.random((n, 2))) for n in (200, 150))
    model = ReplicatedGP(X, X.sum(1), 0.0, bounds=torch.tensor([[0.0, 0.0], [1.0, 1.0]]))
    model.covar_module.outputscale, model.covar_module.base_kernel.lengthscale = 1e7, 30.0
    now = model.surrogate()
    new, targets = now.predict(points[:100]), now.predict(points[100:])
    assert torch.linalg.eigvalsh(now.covariance(new, new))[0] < -now.least_noise
    ahead = Lookahead(now, new, targets, 1 / targets.variance, 100)
    allocation = Allocation([ahead], len(X), 100)
    with np.errstate(all="raise", under="ignore"):
        allocation.spend([1] * 100, new=1.0, old=-1.0)
    assert allocation.counts[len(X) :].tolist() == [1] * 100
    assert ahead.gains(1).isfinite().all()
    assert now.variance_drop(targets, new, now.noise_at(new)).isfinite().all()
    assert not now.variance_drop(targets, new[:0], now.noise_at(new[:0])).any()
    assert acquisition.TargetedIMSE(model, points[100:], 1.0)(points[None, :100]).isfinite().all()


def test_an_allocation_gains_what_plain_greedy_steps_do(ahead):
    def gain(ahead, picks):
        total = 0
        for pick in picks:
            gains = ahead.gains(3)
            index = gains.argmax() if pick is None else torch.tensor(pick)
            total += gains[index].item()
            ahead.observe(index[None], 3)
        return total

    allocation = Allocation([ahead.fork()], sites=15, room=300)
    allocation.spend([3] * 60, new=1.0, old=1.0)
    picks = np.repeat(np.arange(315), allocation.counts // 3)
    assert len(picks) == 60
    assert gain(ahead.fork(), picks) > 0.995 * gain(ahead, [None] * 60)


def test_an_allocation_opens_no_more_sites_than_it_has_room_for(ahead):
    allocation = Allocation([ahead], sites=15, room=4)
    allocation.spend([3] * 60, new=1.0, old=0.01)
    assert (np.count_nonzero(allocation.counts[15:]), allocation.counts.sum()) == (4, 180)


def test_farthest_first_takes_the_end_of_a_gap_and_then_its_middle():
    line = np.linspace(0, 1, 101)[:, None]
    assert line[farthest_first(line, 2, line[:, 0] ** 2), 0].tolist() == [1, 0.5]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: schemes.FB(0), "replicates is 0"),
        (lambda: schemes.MLB(eta=1), "eta is 1"),
        (lambda: schemes.RB(levels=[]), "levels"),
        (lambda: schemes.ABSUR(T_sim="fast"), "T_sim"),
        (lambda: schemes.ABSUR(min_replicates=9, max_replicates=3), "max_replicates is 3"),
        (lambda: schemes.ADSA(c_bt=-1), "c_bt is -1"),
        (lambda: schemes.DDSA(acquisition="ei"), "choose from cucb"),
        (lambda: schemes.MSA(max_sites=20_000), "10,000"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
