"""Logs of many distinct rows. The bar for pooling is lowered, so that they stay quick."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from adabatch import Above, Below, Choice, Integer, Study
from adabatch.core.kernels import StationaryPrior
from adabatch.design import locate
from adabatch.models import LinkedGP, cells
from adabatch.models.solvers.inducing import InducingSolver
from adabatch.models.solvers.partition import Partition
from tests import toys
from tests.device import simulated_device

ROWS = 12_000
POINTS = np.random.default_rng(0).random((ROWS, 2))
OUTPUTS = toys.noisy(POINTS, np.random.default_rng(1))
VOLUME = np.mean(toys.bowl(np.random.default_rng(2).random((10**6, 2))) >= 0.8)

pytestmark = pytest.mark.usefixtures("coarse")


@pytest.fixture(autouse=True)
def few_cells(monkeypatch):
    for name, value in {
        "_LEAST_CELLS": 150,
        "_MOST_CELLS": 150,
        "_PILOT_CELLS": 40,
        "_KEPT": (200, 200),
    }.items():
        monkeypatch.setattr(cells, name, value)


def told(outputs=OUTPUTS, threshold=0.8, more=0, points=POINTS, **keywords):
    study = Study(toys.SQUARE, threshold, len(points) + more, **keywords)
    study.tell(points, outputs)
    return study


def test_the_solver_gives_the_exact_posterior_of_averages_over_cells():
    rng = np.random.default_rng(0)
    rows = torch.tensor(rng.random((60, 1, 2)) + 0.1 * rng.normal(size=(60, 5, 2)))
    points, tests = (torch.tensor(rng.random((n, 2))) for n in (4, 7))
    prior = StationaryPrior(np.inf, torch.tensor([0.9, 1.3], dtype=torch.float64), 2.0, 0.0)
    noise, targets = torch.tensor(rng.uniform(0.01, 0.1, 64)), torch.tensor(rng.normal(size=64))
    factor = InducingSolver(rows).factorize(prior, torch.cat([rows.mean(1), points]), noise)

    everything = torch.cat([rows.flatten(0, 1), points])
    average = torch.block_diag(*[torch.full((1, 5), 0.2)] * 60, torch.eye(4)).double()
    inverse = (average @ prior.covariance(everything, everything) @ average.T + torch.diag(noise)).inverse()
    exact = prior.covariance(tests, everything) @ average.T
    cross, close = prior.kernel(prior.features(tests), factor.basis), {"rtol": 1e-3, "atol": 1e-3}
    whitened, weights = factor.whiten(cross), factor.solve(targets)
    assert_close(cross @ factor.coefficients(weights), exact @ inverse @ targets, **close)
    assert_close(whitened @ whitened.T, exact @ inverse @ exact.T, rtol=0, atol=1e-5)
    assert_close(factor.inverse_diagonal(), inverse.diagonal(), **close)
    assert_close(factor.times(weights), targets)
    assert_close(factor.solve_whitened(whitened[0]), inverse @ exact[0], **close)


@given(st.integers(1, 60), st.integers(1, 4), st.integers(1, 200))
def test_a_partition_keeps_equal_points_together_and_to_its_size(size, inputs, n):
    points = torch.tensor(np.random.default_rng(n).integers(0, 5, (n, inputs)) * 1.0)
    strata = torch.zeros(n, dtype=torch.int64)
    cell = Partition(points, torch.ones(n).double(), size, np.random.default_rng(0), strata)(points, strata)
    distinct = len(points.unique(dim=0))
    assert len(cell.unique()) <= min(size, distinct)
    assert len(torch.cat([points, cell[:, None]], 1).unique(dim=0)) == distinct


def test_many_sites_are_located_as_a_few_are():
    sites = np.concatenate([POINTS, [[0.0, -0.0]]])
    wanted = np.concatenate([POINTS[[5, 11_000]], [[-0.0, 0.0], [2, 2]], POINTS[:1, ::-1]])
    assert locate(sites, wanted).tolist() == [5, 11_000, ROWS, -1, -1]


@pytest.mark.parametrize("model", ["auto", "gp", "tgp", "hetgp"])
def test_every_row_counts_and_is_kept(model):
    result = told(model=model).result()
    assert result.model.design.counts.sum() == len(result.design) == ROWS
    assert len(result.model.design) <= 150
    assert toys.error(result) < 0.006
    assert result.volume().low < VOLUME < result.volume().high
    assert "pooled into" in str(result)
    assert result.check().ok


def test_cells_are_finer_near_the_contour_and_along_the_inputs_that_matter():
    design = told(POINTS[:, 0] + OUTPUTS - toys.bowl(POINTS), 0.5).result().model.design
    widths, near = np.ptp(design.cells.rows, axis=1), np.abs(design.sites[:, 0] - 0.5) < 0.1
    assert np.median(widths[:, 0]) < np.median(widths[:, 1]) / 4
    assert design.counts[near].mean() < design.counts[~near].mean() / 1.3


def test_the_slope_within_a_cell_is_no_noise():
    quiet = toys.bowl(POINTS) + 0.01 * np.random.default_rng(0).normal(size=ROWS)
    assert told(quiet).result().noise_variance([0.5, 0.55])[0] ** 0.5 == pytest.approx(0.01, rel=0.3)


def test_passes_and_fails_stay_so():
    result = told(OUTPUTS > 0.8, 0.5).result()
    assert "pass/fail" in str(result)
    assert toys.error(result) < 0.01


def test_without_noise_rows_stand_for_their_cells():
    result = told(toys.bowl(POINTS), noise_variance=0).result()
    design = result.model.design
    np.testing.assert_array_equal(design.means, toys.bowl(design.sites))
    assert toys.error(result) < 0.001
    assert "most of them near the contour" in str(result)


def test_cells_in_many_inputs_are_objected_to():
    rng, study = np.random.default_rng(0), Study([(0, 1)] * 8, 4, ROWS)
    study.tell(x := rng.random((ROWS, 8)), x.sum(axis=1) + 0.3 * rng.normal(size=ROWS))
    assert "coarse where 8 inputs matter" in str(study.result())


def curved(x):
    return np.exp(np.sin(4 * x[:, :3]).sum(axis=1) * (1 + x[:, 3:].mean(axis=1)) / 2)


@pytest.mark.parametrize("limit", [Above(3), Below(3), Above(3, probability=0.5)])
def test_the_rows_correct_what_cells_average_away(limit):
    rng, study = np.random.default_rng(0), Study([(0, 1)] * 6, limit, 5 * ROWS)
    study.tell(x := rng.random((5 * ROWS, 6)), curved(x) + 0.3 * rng.normal(size=len(x)))
    result, x = study.result(), rng.random((2**15, 6))
    truth = np.mean((curved(x) <= 3) == isinstance(limit, Below))
    assert result.volume().estimate == pytest.approx(truth, abs=0.01)
    assert result.volume().low < truth < result.volume().high
    # Predictions move with the set.
    excess = (result.predict(x[:2000])[0] - (limit.probability or 3)) * (
        -1 if isinstance(limit, Below) else 1
    )
    assert np.mean(result.contains(x[:2000]) == (excess >= 0)) > 0.98


def test_a_correction_rises_and_can_be_undone():
    correction = told(np.exp(3 * OUTPUTS), 12).result().parts[0].correction
    means = np.linspace(-5, 2 * correction.fitted[-1], 5000)
    assert (np.diff(correction.forth(means)) > 0).all()
    np.testing.assert_allclose(correction.back(correction.forth(means)), means, atol=1e-9)


def test_a_typo_is_named_and_does_no_harm():
    outputs = OUTPUTS.copy()
    outputs[6] = 1e7
    result = told(outputs).result()
    assert "(id -7)" in str(result)
    assert toys.error(result) < 0.006


def test_a_region_that_always_fails_is_found():
    result = told(np.where(POINTS[:, 0] > 0.8, np.nan, OUTPUTS)).result()
    assert result.crashes[0].mass == pytest.approx(0.2, abs=0.02)


def test_a_log_that_is_sorted_by_an_input_is_not_taken_for_a_drift():
    order = np.argsort(POINTS[:, 1])
    assert told(OUTPUTS[order], points=POINTS[order]).result().check().ok
    assert "drift up" in str(told(OUTPUTS + np.linspace(-0.05, 0.05, ROWS)).result())


def test_whole_numbers_and_choices_keep_their_values():
    rng = np.random.default_rng(0)
    log = {"x": POINTS[:, 0], "n": rng.integers(1, 6, ROWS), "kind": rng.choice(["a", "b", "c"], ROWS)}

    def mean(x, n, kind):
        return x + n / 5 + (kind == "b") / 2

    study = Study({"x": (0, 1), "n": Integer(1, 5), "kind": Choice(["a", "b", "c"])}, 1.2, ROWS + 50)
    study.tell(log, mean(**log) + 0.2 * rng.normal(size=ROWS))
    assert np.mean(study.result().contains(log) != (mean(**log) >= 1.2)) < 0.015
    assert set(study.ask().columns()["n"]) <= {1, 2, 3, 4, 5}


@pytest.mark.parametrize(("scheme", "model"), [("MSA", LinkedGP), ("ADSA", "hetgp")])
@pytest.mark.slow
def test_a_study_goes_on_from_a_log_and_resumes_exactly(scheme, model, tmp_path):
    whole = told(more=120, scheme=scheme, model=model)
    with told(more=120, scheme=scheme, model=model, journal=tmp_path / "j") as study:
        batch = study.ask(60)
        study.tell(None, toys.outputs(batch), ids=batch.ids)
    batch = whole.ask(60)
    whole.tell(None, toys.outputs(batch), ids=batch.ids)
    result = toys.finish(whole)
    toys.assert_same(toys.finish(Study.load(tmp_path / "j", model=model)), result)
    assert result.model.design.counts.sum() == ROWS + 120


def test_new_calls_explore_what_the_log_left_out():
    left = POINTS * [0.4, 1]
    result = toys.finish(told(toys.noisy(left, np.random.default_rng(0)), more=3000, points=left))
    assert toys.error(result) < 0.015


def test_a_file_is_told_and_exported_whole(tmp_path):
    Study({"a": (0, 1), "b": (0, 1)}, {"out": Above(0.8)}, ROWS, journal=(path := tmp_path / "j")).close()
    rows = [f"{a!r},{b!r},{y!r}" for (a, b), y in zip(POINTS.tolist(), OUTPUTS.tolist(), strict=True)]
    assert "Recorded 12,000 calls" in toys.command("tell", path, table="\n".join(["a,b,out", *rows]))
    assert [line.partition(",")[2] for line in toys.command("export", path).splitlines()[1:]] == rows


@pytest.mark.slow
def test_the_work_keeps_to_its_device():
    with simulated_device():
        study = told(more=50, device="cuda")
        volume, batch = study.result().volume(), study.ask()
    assert volume.low < VOLUME < volume.high
    assert len(batch) == 50
