import math
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
import torch
from scipy.stats import norm

from adabatch.bermudan import BasketPut, GeometricBrownian, MaxCall, Option, Policy, Process, price
from benchmarks.grid import Grid
from tests.toys import SCHEMES

PUT = Option(BasketPut(40), GeometricBrownian(40, 0.06, 0.2), 1.0, 5)
CALL = Option(MaxCall(100), GeometricBrownian([90, 90], 0.05, 0.2, 0.1), 3.0, 4)
SAMPLE = Path(__file__).parent / "samples" / "policy-v1.json"


def black_scholes(spot, strike, rate, sigma, years):
    d = (math.log(spot / strike) + (rate + sigma**2 / 2) * years) / (sigma * years**0.5)
    return spot * norm.cdf(d) - strike * math.exp(-rate * years) * norm.cdf(d - sigma * years**0.5)


@pytest.fixture(scope="module")
def priced():
    return price(CALL, 3000, upper_bound=True, outer_paths=300, inner_paths=100)


def test_the_grid_agrees_with_quantlib():
    today, days = ql.Date(1, 1, 2030), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.06, 0.0))
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(40)), dividend, rate, volatility)
    exercise = ql.BermudanExercise([today + 73 * date for date in range(1, 6)])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), exercise)
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 1000, 1000))
    assert Grid(PUT).value == pytest.approx(option.NPV(), abs=2e-4)


def test_regret_is_the_value_given_up():
    grid, european = Grid(PUT), black_scholes(40, 40, 0.06, 0.2, 1) - 40 + 40 * math.exp(-0.06)
    assert grid.regret(lambda date, x, rights: np.zeros(len(x), dtype=bool)) == pytest.approx(
        grid.value - european, rel=0.02
    )


@pytest.mark.slow
def test_the_bracket_holds_the_exact_value(priced):
    grid, (low, high) = Grid(CALL), priced.bracket
    assert low < grid.value < high < 1.02 * low
    assert grid.regret(priced.policy.should_exercise, 50_000) < 0.01


def test_the_upper_bound_holds_for_a_poor_policy():
    poor = price(PUT, 4, control_variate=False, upper_bound=True, outer_paths=300)
    assert poor.bracket[0] + 0.02 < Grid(PUT).value < poor.bracket[1]


@pytest.mark.parametrize(
    ("scheme", "model"), [*((s, "gp") for s in SCHEMES), ("MSA", "tgp"), ("DDSA", "hetgp")]
)
@pytest.mark.slow
def test_every_scheme_and_model_learns_the_put(scheme, model):
    policy = price(PUT, 60 if scheme == "cIMSPE" else 400, scheme=scheme, model=model, paths=2).policy
    assert Grid(PUT, 601).regret(policy.should_exercise, 20_000) < (0.04 if scheme == "cIMSPE" else 0.01)


def test_the_control_variate_cuts_the_error_and_adds_no_bias():
    process = GeometricBrownian([90, 100], 0.05, [0.2, 0.3], [0.1, 0.0], 0.5)
    on, off = (
        price(Option(MaxCall(100), process, 1, 1), control_variate=flag, paths=400_000)
        for flag in (True, False)
    )
    assert on.std_error < 0.3 * off.std_error
    assert on.value == pytest.approx(off.value, abs=3 * off.std_error)


@pytest.mark.parametrize("dates", [1, pytest.param(6, marks=pytest.mark.slowest)])
@pytest.mark.slow
def test_a_call_without_dividends_is_european(dates):
    option = Option(lambda s: s[:, 0] - 100, GeometricBrownian(100, 0.05, 0.2), 1.0, dates)
    found = price(option)
    assert found.value == pytest.approx(black_scholes(100, 100, 0.05, 0.2, 1), abs=3 * found.std_error)
    assert not any(found.policy.should_exercise(date, [101, 110, 130]).any() for date in range(1, dates))
    assert found.policy.should_exercise(dates, [99, 101]).tolist() == [False, True]


def test_dates_with_almost_no_paths_in_the_money():
    option = Option(BasketPut(24), GeometricBrownian(40, 0.06, 0.2), 1.0, 5)
    with pytest.warns(UserWarning, match="Few of the"):
        found = price(option, 300)
    assert 1 not in found.results
    assert found.value == pytest.approx(Grid(option).value, abs=3 * found.std_error)


def test_correlated_prices_have_their_moments():
    matrix = [[1, 0.5, -0.3], [0.5, 1, 0], [-0.3, 0, 1]]
    process = GeometricBrownian([1, 1, 1], 0.05, [0.1, 0.2, 0.3], [0, 0.02, 0.1], matrix)
    later = process.step(torch.ones(200_000, 3).double(), 2.0, torch.Generator().manual_seed(0)).numpy()
    assert later.mean(axis=0) == pytest.approx(np.exp([0.1, 0.06, -0.1]), rel=0.003)
    assert np.corrcoef(np.log(later).T) == pytest.approx(np.array(matrix), abs=0.01)
    assert not process.exchangeable


@pytest.mark.slow
def test_another_process_and_a_numpy_payoff():
    class Lognormal(Process):
        spot, rate = 40.0, 0.06

        def step(self, prices, years, generator):
            shocks = torch.randn(prices.shape, generator=generator, dtype=prices.dtype)
            return prices * torch.exp(0.04 * years + 0.2 * years**0.5 * shocks)

    found = price(Option(lambda s: np.maximum(40 - s.numpy()[:, 0], 0), Lognormal(), 1.0, 5), 3000)
    assert found.value == pytest.approx(Grid(PUT).value, abs=0.04)


@pytest.mark.slow
def test_a_payoff_and_a_process_may_work_in_place():
    class InPlace(Process):
        spot, rate, dividend = 40.0, 0.06, 0.0

        def step(self, prices, years, generator):
            return prices.copy_(PUT.process.step(prices, years, generator))

    found = price(Option(lambda s: s.neg_().add_(40)[:, 0], InPlace(), 1.0, 5), 500)
    assert found.value == pytest.approx(Grid(PUT).value, abs=0.015)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_a_put_without_interest_is_european():
    found = price(Option(BasketPut(40), GeometricBrownian(36, 0.0, 0.2), 1.0, 5))
    assert found.value == pytest.approx(black_scholes(36, 40, 0, 0.2, 1) + 4, abs=0.015)


@pytest.mark.slow
def test_a_policy_survives_saving(priced, tmp_path):
    priced.policy.save(tmp_path / "policy.json")
    loaded, prices = (
        Policy.load(tmp_path / "policy.json"),
        np.random.default_rng(0).uniform(50, 200, (2000, 2)),
    )
    for date in range(1, 5):
        assert (
            loaded.should_exercise(date, prices[:, ::-1]) == priced.policy.should_exercise(date, prices)
        ).all()
    assert priced.plot(2).axes[0].get_xlabel() == "price 1"


@pytest.mark.slow
def test_no_tensor_strays_to_the_default_device():
    options = {"paths": 100, "upper_bound": True, "outer_paths": 9, "inner_paths": 9}
    with torch.device("meta"):
        found = price(CALL, 60, **options)
    assert found.bracket == price(CALL, 60, **options).bracket


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GeometricBrownian([1, 1, 1], 0, 0.2, correlation=-0.9), "not positive semi-definite"),
        (lambda: GeometricBrownian([1, 1], 0, 0.2, correlation=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: GeometricBrownian([1, 1], 0, [0.2] * 3), "volatility has shape"),
        (lambda: GeometricBrownian(-1, 0, 0.2), "spot is -1"),
        (lambda: Option(BasketPut(1), PUT.process, 1, 0), "dates is 0"),
        (lambda: price(Option(lambda s: s, CALL.process, 1, 2)), "payoff returned shape"),
        (lambda: price(Option(lambda s: (40 - s[:, 0]).sqrt(), PUT.process, 1, 2)), "payoff is not finite"),
        (lambda: price(Option(BasketPut(1), PUT.process, 1, 1), scheme="best"), "scheme"),
        (lambda: Policy.load(SAMPLE).should_exercise(6, [30]), "date is 6"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
