"""The outputs' units change no model's answer."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from adabatch import Study
from adabatch.models import LinkedGP
from tests.toys import GRID, SQUARE, bowl

X = np.repeat(np.random.default_rng(0).random((40, 2)), 3, axis=0)
OUTPUTS = {
    "even": lambda rng: bowl(X) + 0.2 * rng.normal(size=len(X)),
    "heavy": lambda rng: bowl(X) + 0.1 * rng.standard_t(2.2, len(X)),
    "skewed": lambda rng: bowl(X) * rng.gamma(2, 0.5, len(X)),
    "rounded": lambda rng: np.round(5 * bowl(X) + (0.1 + 3 * X[:, 1] ** 2) * rng.normal(size=len(X))) / 5,
    "counts": lambda rng: rng.poisson(3 * bowl(X)) / 3,
    "two values": lambda rng: 1.5 * (rng.random(len(X)) < bowl(X) / 2),
    "mostly zero": lambda rng: (rng.random(len(X)) < 0.3) * rng.exponential(3 * bowl(X)),
    "a penalty": lambda rng: np.where(X.min(axis=1) > 0.7, 1e4, bowl(X) + 0.2 * rng.normal(size=len(X))),
    "no noise": lambda rng: bowl(X) + 0.3 * np.abs(X[:, 0] - 0.5),
}
MODELS = {name: name for name in ("auto", "gp", "tgp", "hetgp")}
MODELS["linked"] = partial(LinkedGP, link="sinh")


@cache
def answer(model, kind, scale, shift):
    study = Study(SQUARE, 0.79 * scale + shift, len(X), model=MODELS[model])
    study.tell(X, OUTPUTS[kind](np.random.default_rng(1)) * scale + shift, as_is=True)
    fitted, points = study.result().model, torch.tensor(GRID[::37])
    posterior = fitted.posterior(points)
    spreads = torch.stack([posterior.variance[:, 0], fitted.noise_variance(points)]).sqrt().numpy()
    return (posterior.mean[:, 0].numpy() - shift) / scale, spreads / scale


@pytest.mark.parametrize("kind", OUTPUTS)
@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=1)
@given(st.floats(-9, 9), st.floats(-100, 100))
@example(-6.0, -37.0)
@example(3.0, 5.0)
@pytest.mark.slow
def test_any_scale_and_shift_leave_the_answer_as_it_is(model, kind, log_scale, shift):
    # The log link has its floor at zero, so it only enters the race where that is below the outputs.
    origin = -3.0 if model == "auto" else 0.0
    shift = origin - abs(shift) if model == "auto" else shift
    mean, spreads = answer(model, kind, 1.0, origin)
    other_mean, other_spreads = answer(model, kind, 10**log_scale, shift * 10**log_scale)
    assert (np.abs(other_mean - mean) < 0.02 * spreads[0]).all()
    assert other_spreads == pytest.approx(spreads, rel=0.02)


@pytest.mark.parametrize("kind", OUTPUTS)
@pytest.mark.slow
def test_a_scale_alone_leaves_the_choice_of_link_as_it_is(kind):
    mean, spreads = answer("auto", kind, 1.0, 0.0)
    for scale in (1e-7, 1000.0):
        other_mean, other_spreads = answer("auto", kind, scale, 0.0)
        assert (np.abs(other_mean - mean) < 0.02 * spreads[0]).all()
        assert other_spreads == pytest.approx(spreads, rel=0.02)


def test_the_noise_that_is_fitted_to_rounded_outputs_does_not_depend_on_their_units():
    rng = np.random.default_rng(1)
    x = np.repeat(rng.random((80, 2)), 3, axis=0)
    y, sds = np.round(10 * x[:, 0] + (0.4 + 3 * x[:, 1]) * rng.normal(size=len(x))), []
    for scale in (1, 1000):
        study = Study(SQUARE, 5.0 * scale, len(x))
        study.tell(x, y * scale)
        sds.append(np.sqrt(study.result().noise_variance([[0.5, 0.1], [0.5, 0.9]])) / scale)
    assert sds[1] == pytest.approx(sds[0], rel=0.02)
    assert sds[0] == pytest.approx([0.7, 3.1], rel=0.3)
