import numpy as np
import pytest
import torch

from adabatch.bermudan import BasketPut, GeometricBrownian, Heston, Option, Policy, price
from benchmarks.heston import heston_put

TERMS = {"spot": 100, "rate": 0.05, "variance": 0.04, "kappa": 2.5, "theta": 0.04, "xi": 0.66, "rho": -0.8}
# The variance touches zero in all but the first.
CASES = [
    {"xi": 0.2, "dividend": 0.03, "variance": 0.09},
    {},
    {"kappa": 0.5, "xi": 1.0, "rho": -0.9, "rate": 0.0},
    {"xi": 2.0, "rho": 0.5, "variance": 1e-9},
    {"rho": -1.0},
]


@pytest.mark.parametrize("changes", CASES)
def test_a_step_keeps_the_moments_that_are_known(changes):
    process, n = Heston(**TERMS | changes), 40_000
    start = torch.tensor(process.spot).repeat(n, 1)
    prices, variances = process.step(start, 0.25, torch.Generator().manual_seed(0)).numpy().T
    now, decay = process.spot[1], np.exp(-0.25 * process.kappa)
    mean = process.theta + (now - process.theta) * decay
    spread = process.xi**2 / process.kappa * (1 - decay) * (now * decay + process.theta * (1 - decay) / 2)
    forward = 100 * np.exp(0.25 * (process.rate - process.dividend))
    for values, expected in [(prices, forward), (variances, mean), ((variances - mean) ** 2, spread)]:
        assert values.mean() == pytest.approx(expected, abs=4 * values.std() / n**0.5)
    assert variances.min() >= 0


@pytest.mark.parametrize("changes", CASES)
@pytest.mark.slow
def test_a_european_put_has_the_closed_forms_value(changes):
    option = Option(BasketPut(100), Heston(**TERMS | changes), 0.5, 1)
    found = price(option, paths=40_000)
    assert found.value == pytest.approx(heston_put(option)[0], abs=3.5 * found.std_error)
    assert found.std_error < 0.03


def test_a_short_step_has_its_skew():
    process = Heston(100, 0.0, 0.01, 2, 0.04, 1.0, -0.9)
    exact = heston_put(Option(BasketPut(101.5), process, 11 / 360, 1))[0] - 1.5
    later = process.step(
        torch.tensor(process.spot).repeat(100_000, 1), 11 / 360, torch.Generator().manual_seed(0)
    )
    # In one substep this call is a fifth too dear.
    assert (later[:, 0] - 101.5).clamp_min(0).mean() == pytest.approx(exact, rel=0.04)


@pytest.mark.parametrize("changes", [{"xi": 0}, {"xi": 1e-7}, {"xi": 0, "kappa": 0, "theta": 1}])
def test_a_variance_that_does_not_move_is_black_and_scholes(changes):
    ours, plain = (
        price(Option(BasketPut(100), process, 0.25, 1), paths=20_000)
        for process in (Heston(**TERMS | changes), GeometricBrownian(100, 0.05, 0.2))
    )
    assert ours.value == pytest.approx(plain.value, abs=3.5 * np.hypot(ours.std_error, plain.std_error))


@pytest.mark.slow
def test_a_bermudan_put_agrees_with_finite_differences(tmp_path):
    option = Option(BasketPut(100), Heston(**TERMS), 0.5, [0.125, 0.25, 0.5])
    found = price(option, 600, paths=30_000, upper_bound=True, outer_paths=100, inner_paths=100)
    (value, slope), (delta, error) = heston_put(option, (50, 100, 50)), found.delta
    assert found.bracket[0] < value < found.bracket[1] < 1.04 * value
    assert delta == pytest.approx([slope], abs=0.005)
    assert error.shape == (1,)
    found.policy.save(tmp_path / "policy.json")
    # A calm market is no reason to wait.
    calm, wild = Policy.load(tmp_path / "policy.json").should_exercise(2, [[90, 0.01], [90, 0.2]])
    assert calm
    assert not wild
    # Paths all but never get here.
    assert found.policy.should_exercise(1, [[50, 0.0], [50, 0.04], [20, 0.1]]).all()
    axes = found.plot(2).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("price", "variance")


@pytest.mark.parametrize(
    ("name", "value"), [("rho", 1.1), ("variance", -0.1), ("xi", -1), ("kappa", 1e6), ("theta", np.nan)]
)
def test_bad_terms_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        Heston(**TERMS | {name: value})
