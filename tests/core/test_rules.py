"""Each rule against the paper's equation, by brute force."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from adabatch.core import pool, rules
from adabatch.core.sites import CRITERIA, Box, Outlook, best_site
from tests.core.conftest import THRESHOLD, noise

SQUARE = torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()


def omega(gp, x):
    weights = norm.cdf(-np.abs(gp.m(x)) / gp.s(x))
    return weights / weights.sum()


def s_after(gp, x, calls):
    return gp.after(x[None], np.array([calls])).s(x[None])[0]


def gsur(gp, x, calls):
    gap = abs(gp.m(x[None])[0])
    return norm.cdf(-gap / gp.s(x[None])[0]) - norm.cdf(-gap / s_after(gp, x, calls))


def test_cucb_picks_by_the_quartiles_of_the_mean_over_the_mean_sd(batch):
    outlook = Outlook(batch.posterior, batch.pool)

    def score(at):
        return CRITERIA["cucb"].score(outlook, at, torch.ones(1))[..., 0]

    sites = best_site(batch.posterior, batch.pool.prediction, score, None).points
    polished = best_site(batch.posterior, batch.pool.prediction, score, Box(SQUARE)).points
    gains = []
    for member, gp in enumerate(batch.dense):
        x = batch.draws(member)
        low, high = np.sort(gp.m(x))[[37, 112]]

        def cucb(points, gp=gp, rho=(high - low) / (3 * gp.s(x).mean())):  # noqa: B008
            return rho * gp.s(points) - np.abs(gp.m(points))

        assert sites[member, 0].tolist() == x[cucb(x).argmax()].tolist()
        gains.append(cucb(polished[member].numpy())[0] - cucb(x).max())
    assert min(gains) > 0


@pytest.mark.parametrize("name", ["gsur", "misclassification", "entropy", "feasibility", "timse", "isur"])
def test_a_named_criterion_is_its_definition(batch, name):
    outlook, calls = Outlook(batch.posterior, batch.pool), torch.full((16, 1), 7.0).double()
    found = CRITERIA[name].score(outlook, batch.pool.prediction, calls)[..., 0].exp().numpy()
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    weights, fine = weights / weights.sum(), np.linspace(-9, 9, 20_001)
    for member in (0, 5):
        gp, draws = batch.dense[member], batch.draws(member)
        m, s = gp.m(draws), gp.s(draws)
        for index in np.argsort(np.abs(m) / s)[:12:4]:
            p = norm.cdf(-abs(m[index]) / s[index])
            later = gp.after(draws[[index]], np.array([7])).s(draws)
            next_p = norm.cdf((m + np.sqrt(s**2 - later**2) * z[:, None]) / later)
            tent = np.maximum(2 * s[index] - np.abs(m[index] + s[index] * fine), 0)
            expected = {
                "gsur": gsur(gp, draws[index], 7),
                "misclassification": p,
                "entropy": -p * np.log(p) - (1 - p) * np.log(1 - p),
                "feasibility": np.trapezoid(tent * norm.pdf(fine), fine),
                "timse": (s**2 - later**2) @ norm.pdf(0, m, s),
                "isur": (norm.cdf(m / s) * norm.cdf(-m / s) - weights @ (next_p * (1 - next_p))).sum(),
            }
            assert found[member, index] == pytest.approx(expected[name], rel=2e-3)


@pytest.mark.parametrize(
    ("remaining", "multiple", "calls"), [(999, 1, 10), (4, 1, 4), (999, 8, 8), (999, 32, 32)]
)
def test_fb_gives_the_picked_site_its_replicates(batch, remaining, multiple, calls):
    move = rules.fb(batch.turn(remaining, multiple), batch.pick, 10)
    assert torch.equal(move.site, batch.pick(None).points)
    assert (set(move.calls.flatten().tolist()), move.added.sum()) == ({calls}, 0)


@pytest.mark.parametrize("gamma", [0.02, 0.06, 0.1, 0.9])
@pytest.mark.parametrize(
    ("rule", "eta", "open_levels"), [(rules.mlb, 0.5, [5, 10, 40, 160]), (rules.rb, 0.8, [10, 40])]
)
def test_a_ladder_takes_the_highest_level_that_keeps_the_sd_above_its_target(
    batch, rule, eta, open_levels, gamma
):
    before = rules.Rung(*(torch.full((16, 1), value, dtype=torch.float64) for value in (gamma, 10)))
    move, rung = rule(batch.turn(), batch.pick, before, torch.tensor([5, 10, 40, 160]).double(), eta)
    for member, gp in enumerate(batch.dense):
        sds, target = {r: s_after(gp, move.site[member, 0].numpy(), r) for r in open_levels}, gamma
        while sds[open_levels[0]] < target:
            target *= eta
        assert move.calls[member] == rung.level[member] == max(r for r, sd in sds.items() if sd >= target)
        assert rung.gamma[member].item() == pytest.approx(target)


def test_a_ladder_starts_from_the_mean_sd_at_the_sites(batch):
    rung = rules.first_rung(batch.posterior, torch.tensor([3, 10, 40]).double())
    for member, gp in enumerate(batch.dense):
        typical = np.quantile(gp.counts, 0.5, method="lower")
        assert rung.gamma[member].item() == pytest.approx(gp.s(gp.sites).mean(), rel=1e-5)
        assert rung.level[member] == max(level for level in (3, 10, 40) if level <= max(typical, 3))


@pytest.mark.parametrize(("limits", "overhead"), [((5, 16), 0.05), ((1, 60), 0.2), ((5, 60), 30.0)])
def test_absur_has_the_most_gain_for_its_cost(batch, limits, overhead):
    few = batch.pool[:30]
    move = rules.absur(
        batch.turn(), Outlook(batch.posterior, few), CRITERIA["gsur"], None, limits, 0.01, overhead
    )
    counts = range(limits[0], limits[1] + 1)
    for member in (1, 4, 7):
        gp, x = batch.dense[member], batch.draws(member)[:30]
        values = np.array([[gsur(gp, site, r) / (0.01 * r + overhead) for r in counts] for site in x])
        site, calls = np.unravel_index(values.argmax(), values.shape)
        assert (move.site[member, 0].tolist(), move.calls[member]) == (x[site].tolist(), counts[calls])


def test_an_allocation_is_the_one_that_best_steadies_the_weighted_mean(batch):
    """With the means' weights `U` held, `Σ ω·m` has the variance `Σ U²τ²/r`: convex, so greed is best."""
    move = rules.fdsa(batch.turn(), batch.pool, 10)
    for member, gp in enumerate(batch.dense):
        x, k = batch.draws(member), len(gp.sites)
        squares = np.square(omega(gp, x) @ gp.weights(x)) * noise(gp.sites)
        best = gp.counts.copy()
        for _ in range(round(10 * k**0.5)):
            best[(squares / best - squares / (best + 1)).argmax()] += 1
        totals = gp.counts + move.added[member, :k].numpy()
        assert (totals.sum(), move.calls[member], move.added[member, k:].sum()) == (best.sum(), 0, 0)
        assert np.abs(totals - best).max() <= 1
        assert squares @ (1 / totals) == pytest.approx(squares @ (1 / best), rel=0.01)


def test_adsa_does_whichever_leaves_less_weighted_variance(batch):
    opened = []
    for c_bt in (1, 10):
        move = rules.adsa(batch.turn(), batch.pick, batch.pool, c_bt)
        allocated = rules.fdsa(batch.turn(), batch.pool, c_bt).added.numpy()
        for member, gp in enumerate(batch.dense):
            x, added = batch.draws(member), allocated[member]
            by_old = gp.after(gp.sites, added[: len(gp.sites)])
            by_new = gp.after(batch.pick(None).points[member].numpy(), added.sum(keepdims=True))
            opened.append(omega(gp, x) @ by_new.s(x) ** 2 < omega(gp, x) @ by_old.s(x) ** 2)
            assert move.calls[member] == added.sum() * opened[-1]
            assert move.added[member].tolist() == (added * (not opened[-1])).tolist()
    assert 4 < sum(opened) < 28


def test_ddsa_opens_or_allocates_a_round_of_the_same_size(batch):
    new, old = (
        rules.ddsa(batch.turn(), batch.pick, lambda: batch.pool, 10, opens) for opens in (True, False)
    )
    assert new.calls[:, 0].tolist() == [round(10 * len(gp.sites) ** 0.5) for gp in batch.dense]
    assert (new.added.sum(), old.calls.sum()) == (0, 0)
    assert torch.equal(old.added, rules.fdsa(batch.turn(), batch.pool, 10).added)


def test_screened_draws_keep_the_nearest_and_weigh_the_rest_without_bias(batch):
    rng, totals = np.random.default_rng(1), []
    for _ in range(40):
        points = torch.tensor(rng.random((16, 1000, 2)))
        both = (
            pool.whole(batch.posterior, points, THRESHOLD),
            pool.screened(batch.posterior, points, THRESHOLD),
        )
        gaps = [(own.prediction.mean - THRESHOLD).abs().sort().values[:, :150] for own in both]
        torch.testing.assert_close(*gaps)
        totals.append(
            [[(own.weights * own.prediction.sd).sum(), own.log_contour_weights().exp().sum()] for own in both]
        )
    assert len(both[1].prediction) < 250
    np.testing.assert_allclose(*np.mean(totals, axis=0), rtol=0.015)


@given(st.lists(st.tuples(st.floats(0, 10), st.integers(1, 50)), min_size=1), st.integers(1, 500))
def test_pegging_spends_the_round_as_water_filling_would(sites, size):
    shares, counts = np.array(sites, dtype=float).T
    shares = np.round(shares, 3) if shares.max() > 1e-3 else np.ones_like(shares)
    low, high = 0.0, 1e9
    for _ in range(100):
        level = (low + high) / 2
        low, high = (level, high) if np.maximum(level * shares - counts, 0).sum() < size else (low, level)
    added = rules.peg(torch.tensor(shares), torch.tensor(counts), torch.tensor([size]).double()).numpy()
    assert added.sum() == size
    assert added.min() >= 0
    assert np.abs(added - np.maximum(level * shares - counts, 0)).max() < 1 + 1e-6
