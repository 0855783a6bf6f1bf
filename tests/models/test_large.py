"""Designs of thousands of sites. The bar for "large" is lowered, so that the exact way can be compared."""

import contextlib

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from adabatch import Study, _progress
from adabatch.core.linalg import inverse_diagonal, solve
from adabatch.models import HeteroskedasticGP, LinkedGP, ReplicatedGP, StudentTGP, sketch
from adabatch.models.solvers import subset
from tests import toys

SMALL = 150
POINTS = np.random.default_rng(0).random((500, 2))


@contextlib.contextmanager
def lowered_bar():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subset, "LARGE", SMALL)
        patch.setattr(sketch, "LEAST_SITES", SMALL)
        yield


def told(simulate, threshold=0.8, **keywords):
    study = Study(toys.SQUARE, threshold, len(POINTS), **keywords)
    study.tell(POINTS, simulate(POINTS, np.random.default_rng(1)))
    return study.result()


@given(st.integers(1, 40), st.integers(1, 16))
def test_solves_by_the_factor_equal_those_by_the_inverse(size, width):
    root = torch.tensor(np.random.default_rng(size).normal(size=(size, size)))
    matrix = root @ root.T + torch.eye(size)
    factor = torch.linalg.cholesky(matrix)
    assert_close(inverse_diagonal(factor, width), matrix.inverse().diagonal())
    assert_close(solve(factor, root[0]), matrix.inverse() @ root[0])


def test_neighbourhoods_hold_each_site_once():
    with lowered_bar():
        parts = subset.SubsetSolver().parts(torch.tensor(POINTS))
    assert torch.cat(parts).sort().values.tolist() == list(range(len(POINTS)))
    assert max(map(len, parts)) <= SMALL
    assert all(np.ptp(POINTS[part], axis=0).max() < 0.6 for part in parts)


@pytest.mark.parametrize("kind", [ReplicatedGP, StudentTGP, HeteroskedasticGP, LinkedGP])
@pytest.mark.slow
def test_a_fit_on_a_subset_predicts_as_the_full_fit_does(kind):
    outputs, grid = toys.noisy(POINTS, np.random.default_rng(1)), torch.tensor(toys.GRID[::9])
    full = kind(POINTS, outputs).fit().posterior(grid)
    with lowered_bar():
        model = kind(POINTS, outputs).fit()
        quick = model.posterior(grid)
        assert len(model.subset()) < 200
    assert len(model.surrogate().sites) == len(POINTS)
    assert ((quick.mean - full.mean).square() / full.variance).mean() < 0.5
    assert 0.6 < (quick.variance / full.variance).sqrt().mean() < 1.5


@pytest.mark.parametrize(
    ("simulate", "threshold"),
    [(toys.noisy, 0.8), (lambda x, rng: toys.noisy(x, rng) > 0.8, 0.5)],
    ids=["noisy", "pass or fail"],
)
@pytest.mark.slow
def test_a_large_designs_answer_is_near_the_exact_one_and_keeps_to_its_device(simulate, threshold):
    exact = told(simulate, threshold)
    with lowered_bar(), torch.device("meta"):
        quick = told(simulate, threshold)
        volume, error, check = quick.volume(), quick.expected_error(), quick.check()
    assert volume.low < exact.volume().estimate < volume.high
    assert volume.high - volume.low == pytest.approx(exact.volume().high - exact.volume().low, rel=0.4)
    assert error == pytest.approx(exact.expected_error(), rel=0.4)
    assert check.ok


@pytest.mark.parametrize("watched", [True, False])
def test_a_long_fit_shows_progress_to_whoever_watches(watched, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: watched)
    ReplicatedGP(POINTS[:30], toys.bowl(POINTS[:30])).fit()
    assert ("Fitting 30 sites" in capsys.readouterr().err) == watched
