"""Several rights, and uneven dates."""

import itertools

import numpy as np
import pytest
import torch

from adabatch.bermudan import BasketPut, GeometricBrownian, Option, Policy, Process, price
from adabatch.bermudan.schedule import Schedule
from benchmarks.grid import Grid
from benchmarks.regression import longstaff_schwartz
from tests.bermudan.test_pricing import black_scholes

STOCK = GeometricBrownian(100, 0.05, 0.3)
SWING = Option(BasketPut(100), STOCK, 2.0, [0.2, 0.3, 0.5, 1.4, 1.5, 2.0], rights=2, refraction=0.3)


@pytest.fixture(scope="module")
def priced():
    return price(SWING, 150, paths=20_000)


def allowed(times, rights, refraction):
    """Every set of so many times that may all be used."""
    sets = itertools.combinations(times, rights)
    return [own for own in sets if all(np.diff(own) > refraction - 1e-9)]


@pytest.mark.parametrize("seed", range(20))
def test_a_schedule_has_the_room_that_brute_force_finds(seed):
    rng = np.random.default_rng(seed)
    times, refraction = np.sort(rng.choice(np.arange(1, 15), 7, replace=False)) / 10, rng.integers(5) / 10
    room = [max(n for n in range(8) if allowed(times[start:], n, refraction)) for start in range(7)]
    schedule = Schedule(times.tolist(), room[0], refraction)
    assert [schedule.usable(date, 99) for date in range(1, 8)] == room or room[0] == 1
    with pytest.raises(ValueError, match=f"only {room[0]} fit"):
        Schedule(times.tolist(), room[0] + 1, refraction)


@pytest.mark.parametrize(("rights", "value"), [(1, 9.8574), (2, 19.2311), (3, 28.0930)])
def test_the_grid_has_the_known_values(rights, value):
    assert Grid(Option(BasketPut(100), STOCK, 1, 50, rights, 0.1), 601).value == pytest.approx(
        value, abs=2e-3
    )


@pytest.mark.slow
def test_a_swing_on_uneven_dates_has_the_grids_value_and_delta(priced):
    grid, (delta, error) = Grid(SWING), priced.delta
    assert grid.regret(priced.policy.should_exercise, 20_000) < 1e-3 * grid.value
    assert priced.value == pytest.approx(grid.value, abs=3 * priced.std_error + 1e-3 * grid.value)
    assert priced.std_error < 0.06
    assert delta == pytest.approx([grid.delta], abs=3 * error[0])
    assert error[0] < 0.01


@pytest.mark.slow
def test_the_regression_that_we_compare_with_is_sound():
    grid = Grid(SWING)
    assert grid.regret(longstaff_schwartz(SWING, 12_000, 0).should_exercise, 20_000) < 1e-3 * grid.value


@pytest.mark.slow
def test_a_swings_policy_is_saved_and_drawn_by_its_rights(priced, tmp_path):
    priced.policy.save(tmp_path / "policy.json")
    loaded, prices = Policy.load(tmp_path / "policy.json"), np.linspace(50, 110, 200)
    none, one, two = (loaded.should_exercise(3, prices, rights=n) for n in range(3))
    assert two.tolist() == priced.policy.should_exercise(3, prices, rights=2).tolist()
    assert 0 == none.sum() < one.sum() < two.sum()
    with pytest.raises(ValueError, match="say how many are left"):
        loaded.should_exercise(3, prices)
    with pytest.raises(ValueError, match="rights is 3"):
        loaded.should_exercise(3, prices, rights=3)
    assert "1 of 2 rights" in priced.plot(3, rights=1).get_suptitle()
    assert priced.results[3] is priced.boundaries[3, 2]


def test_a_right_for_every_date_is_a_strip_of_europeans():
    times = [0.1, 0.7, 1.0]
    found = price(Option(BasketPut(100), STOCK, 1, times, rights=3), paths=20_000)
    puts = [black_scholes(100, 100, 0.05, 0.3, t) - 100 + 100 * np.exp(-0.05 * t) for t in times]
    assert found.value == pytest.approx(sum(puts), abs=3 * found.std_error)


@pytest.mark.slow
def test_a_sure_path_is_exercised_on_its_best_dates():
    class Clock(Process):
        spot, rate = 0.0, 0.1

        def step(self, prices, years, generator):
            return prices + years

    def payoff(clock):
        return 2 + torch.sin(9 * clock[:, 0])

    times = [0.1, 0.2, 0.5, 0.8, 0.9, 1.0]
    worth = {t: np.exp(-0.1 * t) * (2 + np.sin(9 * t)) for t in times}
    best = max(sum(map(worth.get, own)) for own in allowed(times, 3, 0.3))
    assert price(Option(payoff, Clock(), 1, times, 3, 0.3), 10, paths=2).value == pytest.approx(best)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"dates": [0.5, 0.2, 1]}, "0.2 after 0.5"),
        ({"dates": [0.5, 0.5, 1]}, "each time once"),
        ({"dates": [0.5, 1.5]}, "past the maturity"),
        ({"dates": [0.5, 0.9]}, "before the maturity"),
        ({"dates": [0, 1]}, "after now"),
        ({"dates": []}, "a list of 1 to"),
        ({"dates": [np.nan, 1]}, "finite"),
        ({"dates": 10**9}, "dates is"),
        ({"dates": 4, "rights": 5}, "only 4 fit"),
        ({"dates": 10, "rights": 3, "refraction": 0.5}, "only 2 fit on these dates, 0.5 years apart"),
        ({"dates": 4, "rights": 0}, "rights is 0"),
        ({"dates": 4, "refraction": -1}, "refraction is -1"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        Option(BasketPut(100), STOCK, 1, **terms)


def test_a_swing_has_no_upper_bound():
    with pytest.raises(ValueError, match="one right"):
        price(SWING, upper_bound=True)
