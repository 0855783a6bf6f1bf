"""Shares with a total, and other thin polytopes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linprog, minimize

import adabatch
from adabatch import Above, Choice, Real, Study
from adabatch.space.domain import Domain
from adabatch.space.mixture import measure_on


def shares(n, entry=(0, 1)):
    names = [f"p{i}" for i in range(n)]
    return dict.fromkeys(names, entry), " + ".join(names)


def draws(bounds, feasible, n=4096):
    return measure_on(Domain.parse(bounds, feasible), None).draw(n, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("n", "rule", "parts"), [(2, "== 1", 2), (3, "== 1", 3), (20, "== 1", 20), (7, "<= 1", 8)]
)
def test_shares_are_uniform_on_the_simplex(n, rule, parts):
    bounds, total = shares(n)
    points = draws(bounds, f"{total} {rule}")
    assert min(stats.kstest(column, stats.beta(1, parts - 1).cdf).pvalue for column in points.T) > 1e-3
    assert np.abs(points.sum(axis=1) - 1).max() < 2e-15 if parts == n else points.sum(axis=1).max() <= 1


def test_bounds_further_rules_and_other_inputs_match_plain_rejection():
    bounds = {
        "a": (10, 60),
        "b": (0, 30),
        "c": (5, 90),
        "d": (0, 20),
        "water": 5,
        "heat": stats.norm(),
        "oven": Choice(["gas", "fan"]),
    }
    points = draws(
        bounds,
        "a + b + c + d + water == 100 and 2 * b >= a / 2 + d and a * d < 300 and b < 25 and heat + a > 0",
    )
    a, b, d = np.random.default_rng(1).uniform([10, 0, 0], [60, 30, 20], (40_000, 3)).T
    c = 95 - a - b - d
    plain = np.array([a, b, c, d])[:, (c >= 5) & (c <= 90) & (2 * b >= a / 2 + d) & (a * d < 300) & (b < 25)]
    assert min(stats.ks_2samp(*pair).pvalue for pair in zip(points.T, plain, strict=False)) > 1e-3
    assert stats.kstest(points[:, 5], "norm").pvalue > 1e-3
    assert points[:, 6].mean() == pytest.approx(0.5, abs=0.03)


def test_recipes_on_a_grid_too_large_to_list_are_equally_likely():
    bounds, total = shares(8, Real(0, 1, step=0.05))
    counts = np.bincount(np.rint(draws(bounds, f"{total} == 1") * 20).astype(int).ravel(), minlength=21)
    np.testing.assert_allclose(counts / counts.sum(), stats.betabinom(20, 1, 7).pmf(range(21)), atol=0.006)


@settings(max_examples=10)
@given(st.integers(0, 2**16))
def test_a_point_moves_to_the_nearest_that_meets_the_rules(seed):
    rng, (bounds, total) = np.random.default_rng(seed), shares(5)
    domain = Domain.parse(bounds, f"{total} == 1 and p0 + 2 * p1 <= 0.5 and p2 >= p3")
    point = rng.random(5)
    rules = [
        {"type": "eq", "fun": lambda x: x.sum() - 1},
        {"type": "ineq", "fun": lambda x: [0.5 - x[0] - 2 * x[1], x[2] - x[3]]},
    ]
    nearest = minimize(
        lambda x: np.square(x - point).sum(), point, bounds=[(0, 1)] * 5, constraints=rules, tol=1e-12
    ).x
    moved = domain.onto_rules(point[None], typed=True)
    np.testing.assert_allclose(moved[0], nearest, atol=1e-3)
    assert domain.allows(moved).all()


@pytest.fixture(scope="module")
def three():
    bounds, total = shares(3)
    return adabatch.estimate(
        lambda x: x[0] + 0.5 * x[1], bounds, Above(0.5), 25, feasible=f"{total} == 1", noise_variance=0
    )


@pytest.mark.slow
def test_three_shares_have_their_volume_and_their_sections(three):
    assert np.abs(three.design.sites.sum(axis=1) - 1).max() < 1e-15
    assert three.volume().low < 0.5 < three.volume().high < three.volume().low + 0.01
    assert three.crossings("p0", at={"p1": 1, "p2": 1})[0].estimate == pytest.approx(1 / 3, abs=0.005)
    (line,) = three.contour()
    np.testing.assert_allclose(line @ [1, 0.5], 0.5, atol=0.005)
    assert three.importance()["p1"] < 0.1
    with pytest.warns(UserWarning, match="fails at 1 point, by up to 0.01"):
        assert three.contains([[0.7, 0.2, 0.1], [0.66, 0.22, 0.11]]).tolist() == [True, False]
    with pytest.raises(ValueError, match="no share can move on its own"):
        three.ranges()


def test_three_shares_are_drawn_as_a_triangle(three):
    (axes,) = three.plot().axes
    assert not axes.axison
    assert {text.get_text().split()[0] for text in axes.texts} >= {"p0", "p1", "p2"}


@pytest.mark.parametrize("n", [4, 12])
@pytest.mark.usefixtures("coarse")
@pytest.mark.slow
def test_the_cheapest_recipe_is_that_of_a_linear_program(n):
    rng, (_, total) = np.random.default_rng(n), shares(n)
    gains, prices, tops = rng.random(n), 1 + rng.random(n), rng.uniform(0.3, 0.6, n)
    bounds = {f"p{i}": (0.01, top) for i, top in enumerate(tops)}
    cost, level = " + ".join(f"{price} * p{i}" for i, price in enumerate(prices)), gains.mean() + 0.1
    study = Study(bounds, Above(level), 60, feasible=f"{total} == 1", noise_variance=0, initial_sites=60)
    batch = study.ask()
    study.tell(None, batch.rows @ gains, ids=batch.ids)
    pick = study.result().best(minimize=cost)
    least = linprog(prices, [-gains], [-level], [np.ones(n)], [1], list(bounds.values())).fun
    assert pick.bound <= least <= pick.cost < 1.01 * least
    assert sum(pick.setting.values()) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(
    ("entry", "rule", "words"),
    [
        ((0, 0.3), "== 1", "No setting within the bounds"),
        ((0, 1), "== 3", "at its very bound"),
        (Real(0.01, 1, log=True), "== 1", "with no law or log scale"),
    ],
)
def test_a_total_that_cannot_be_drawn_is_refused(entry, rule, words):
    bounds, total = shares(3, entry)
    with pytest.raises(ValueError, match=words):
        Study(bounds, 0.5, 100, feasible=f"{total} {rule}")
