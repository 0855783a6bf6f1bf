"""The control variate, the delta, and what the models see of many assets."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from adabatch.bermudan import (
    BasketPut,
    GeometricBrownian,
    GeometricPut,
    Heston,
    MaxCall,
    Option,
    Policy,
    Process,
    price,
)
from adabatch.bermudan.pricing import paths_of
from adabatch.bermudan.view import View
from benchmarks.grid import Grid, on_the_geometric_mean
from tests.device import simulated_device


class Crashing(GeometricBrownian):
    """It has its parent's mean, but not its variance."""

    def step(self, prices, years, generator):
        jumps = torch.poisson(torch.full_like(prices, years), generator)
        return super().step(prices, years, generator) * 0.7**jumps * np.exp(0.3 * years)


class BesideWeather(Process):
    spot, rate, dividend = (3.0, 100.0), 0.05, 0.0
    traded, names = [1], ["weather", "power"]

    def step(self, prices, years, generator):
        normal = torch.randn(prices.shape, generator=generator, dtype=prices.dtype)
        power = prices[:, 1] * torch.exp(0.03 * years + 0.2 * years**0.5 * normal[:, 1])
        return torch.stack([prices[:, 0] + 5 * years + normal[:, 1] * years**0.5, power], 1)


@pytest.mark.parametrize(
    ("payoff", "process"),
    [
        (MaxCall(100), GeometricBrownian([100] * 3, 0.05, 0.3, 0.1, 0.3)),
        (MaxCall(100), GeometricBrownian([90, 100, 110], 0.05, [0.1, 0.0, 0.6], [0, 0.1, 0.2], -0.3)),
        (lambda s: s[:, 0] - s[:, 1] + 5, GeometricBrownian([100, 100], 0.05, 0.3, correlation=1)),
        (lambda s: (s.amin(1) > 70) * 1.0, GeometricBrownian([100] * 14, 0.05, 0.2, correlation=0.5)),
        (BasketPut(100), Heston(100, 0.05, 0.09, 1, 0.04, 1.0, -0.7, 0.02)),
        (BasketPut(100), Crashing(100, 0.05, 0.2)),
        (BasketPut(100), BesideWeather()),
    ],
)
def test_a_hedges_gains_have_mean_zero(payoff, process):
    paths = paths_of(Option(payoff, process, 0.5, 1), True, True, torch.device("cpu"))
    source, states = torch.Generator().manual_seed(0), paths.market.spots(40_000)
    paths.hedge.learn(0, states, source)
    gains = paths.hedge.gains(0, states, paths.market.step(states, 0.5, source))[:, 1, 0]
    assert abs(gains.mean()) <= 4 * gains.std() / 200 + 1e-6


@pytest.mark.parametrize(("size", "traded"), [(3, (0, 1, 2)), (4, (1, 3)), (15, tuple(range(1, 15)))])
@pytest.mark.parametrize("sort", [False, True])
def test_a_views_jacobian_is_that_of_autograd(size, traded, sort):
    view, rng = View(GeometricPut(9), size, traded, sort, True), np.random.default_rng(0)
    states, moves = torch.tensor(rng.uniform(1, 2, (2, 5, size)))
    tangent = view.tangent(states)
    slopes = torch.tensor(rng.normal(size=tangent.features.shape))

    def features(at):
        return view.features(at, view.payoffs(at))

    torch.testing.assert_close(
        (tangent.features, tangent.push(moves)), torch.autograd.functional.jvp(features, states, moves)
    )
    torch.testing.assert_close(
        tangent.pull(slopes), torch.autograd.functional.vjp(features, states, slopes)[1]
    )
    assert len(view.names("abcdefghijklmno"[:size])) == slopes.shape[1]


def test_the_delta_of_a_digital_and_of_an_asset_that_does_not_matter():
    option = Option(lambda s: s[:, 0] > 100, GeometricBrownian([100, 50], 0.05, 0.2), 1, 1)
    delta, error = price(option).delta
    assert (np.abs(delta - [np.exp(-0.05) * norm.pdf(0.15) / 20, 0]) < 3.5 * error).all()
    assert error[0] < 5e-4


def test_the_payoff_sees_only_what_is_traded():
    option = Option(BasketPut(100), BesideWeather(), 1, 1)
    grid, found = (
        Grid(Option(BasketPut(100), GeometricBrownian(100, 0.05, 0.2), 1, 1)),
        price(option, paths=20_000),
    )
    assert found.value == pytest.approx(grid.value, abs=3.5 * found.std_error)
    assert found.delta[0] == pytest.approx([grid.delta], abs=0.01)


@pytest.mark.parametrize(("assets", "shown"), [(4, "price"), (40, "payoff")])
@pytest.mark.slow
def test_a_geometric_basket_is_a_put_on_one_asset(assets, shown, tmp_path):
    process = GeometricBrownian([100] * assets, 0.05, np.linspace(0.1, 0.3, assets), 0.0, 0.2)
    option = Option(GeometricPut(100), process, 1, 3)
    grid, found = Grid(on_the_geometric_mean(option), 601), price(option, 600, paths=10_000)
    found.policy.save(tmp_path / "policy.json")
    assert (
        grid.regret(Policy.load(tmp_path / "policy.json").should_exercise, 10_000, process)
        < 1e-3 * grid.value
    )
    assert found.value == pytest.approx(grid.value, abs=3.5 * found.std_error)
    assert found.plot(2).axes[0].get_xlabel().startswith(shown)


@pytest.mark.parametrize(
    "option",
    [
        Option(lambda s: 100 - s.mean(1), GeometricBrownian([100] * 2, 0.05, 0.2), 1, 3),
        Option(BasketPut(100), Heston(100, 0.05, 0.04, 2.5, 0.04, 0.66, -0.8), 0.1, 3, rights=2),
        Option(GeometricPut(100), GeometricBrownian([100] * 14, 0.05, 0.2), 1, 3),
    ],
)
@pytest.mark.slow
def test_no_step_waits_for_the_device(option):
    with simulated_device() as device:
        found = price(option, 20, paths=500, device="cuda")
        before = device.waits
        found.follower.continuation(0, found.follower.market.spots(500), np.random.default_rng(0))
        assert device.waits == before + 1
        delta = found.delta
    here = price(option, 20, paths=500)
    np.testing.assert_allclose([found.value, *delta[0]], [here.value, *here.delta[0]], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"traded": [2]}, "traded is"),
        ({"traded": []}, "traded is"),
        ({"names": ["a", "a"]}, "2 different texts"),
        ({"dividend": [0, 0, 0]}, "one for each of its 1 prices"),
        ({"step": lambda self, prices, *_: prices[:, 1]}, "step returned shape"),
        ({"step": lambda self, prices, *_: prices / 0}, "reached the state"),
    ],
)
def test_a_faulty_process_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        price(Option(BasketPut(100), type("Faulty", (BesideWeather,), changes)(), 1, 1), paths=9)


@pytest.mark.parametrize(
    ("payoff", "volatility", "value", "slope"),
    [(BasketPut(0), 0.2, 0, 0), (BasketPut(120), 0, 120 * np.exp(-0.025) - 100, -1)],
)
def test_an_option_that_is_worthless_or_sure(payoff, volatility, value, slope):
    found = price(Option(payoff, GeometricBrownian(100, 0.05, volatility), 1, 2), 20, paths=50)
    assert (found.value, found.delta[0][0]) == pytest.approx((value, slope), abs=1e-4)


@pytest.mark.parametrize(("drift", "reversion"), [(0.05, 0), (0.0, 1.5)], ids=["no convexity", "reverting"])
@pytest.mark.slow
def test_a_martingale_that_is_none_is_refused(drift, reversion):
    class Drifting(Process):
        spot, rate, dividend = 100.0, 0.05, 0.0

        def step(self, prices, years, generator):
            normal = torch.randn(prices.shape, generator=generator, dtype=prices.dtype)
            logs = (prices / 100).log() * np.exp(-reversion * years)
            return 100 * (logs + drift * years + 0.3 * years**0.5 * normal).exp()

    with pytest.raises(ValueError, match="do not grow at the rate"):
        price(Option(BasketPut(100), Drifting(), 1, 3), 20, paths=20_000)


@pytest.mark.parametrize(
    ("payoff", "volatility"), [(MaxCall(100), 4), (MaxCall(100), 20), (BasketPut(45), 0.2)]
)
def test_a_price_that_few_paths_decide_has_no_bracket(payoff, volatility):
    with pytest.warns(UserWarning, match="Few of the 20,000 paths"):
        found = price(
            Option(payoff, GeometricBrownian(100, 0.05, volatility), 1, 1), paths=20_000, upper_bound=True
        )
    assert found.bracket == (0, np.inf)


def test_the_terms_of_a_process_cannot_change_under_it():
    stock, heston = GeometricBrownian(100, 0.05, 0.3), Heston(100, 0.05, 0.04, 2.5, 0.04, 0.66, -0.8)
    for process, name in [(stock, "volatility"), (stock, "dividend"), (heston, "rho")]:
        with pytest.raises(AttributeError, match="make a new one"):
            setattr(process, name, 0.4)
    with pytest.raises(ValueError, match="read-only"):
        stock.volatility[0] = 0.4


def test_a_payoff_may_use_the_methods_of_an_array():
    ours, theirs = (
        price(Option(payoff, GeometricBrownian([100, 90], 0.05, 0.3), 1, 1), paths=500, control_variate=False)
        for payoff in (MaxCall(100), lambda s: np.max(s, axis=1) - 100)
    )
    assert ours.value == theirs.value


@pytest.mark.parametrize("volatility", [0.8, 1.5, 3, 6])
def test_a_hedge_adds_no_bias_at_a_high_volatility(volatility):
    found = price(Option(BasketPut(100), GeometricBrownian(100, 0.0, volatility), 1, 1), paths=20_000)
    assert found.value == pytest.approx(200 * norm.cdf(volatility / 2) - 100, abs=3.5 * found.std_error)
