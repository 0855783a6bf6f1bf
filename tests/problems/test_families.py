"""Paths of a GP, and tables of measured values."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from adabatch.problems import Problem, draws, gp_draw
from adabatch.problems.base import Scorer
from adabatch.problems.measured import from_table


@pytest.mark.parametrize(
    ("name", "kernel"),
    [("rbf", RBFKernel()), ("matern52", MaternKernel(2.5)), ("matern32", MaternKernel(1.5))],
)
def test_the_paths_vary_as_their_kernel_says(name, kernel, monkeypatch):
    monkeypatch.setattr(draws, "_QUANTILE_POINTS", 2)  # The shift cancels in a difference.
    points = np.array([[0.1, 0.1, 0.1], [0.15, 0.2, 0.1], [0.3, 0.2, 0.3], [0.9, 0.8, 0.9]])
    values = np.array([gp_draw(3, 0.4, name, seed=seed).truth(points) for seed in range(1000)])
    kernel.lengthscale = 0.4
    correlation = kernel(torch.tensor(points, dtype=torch.float32)).to_dense().detach().numpy()[0, 1:]
    np.testing.assert_allclose(
        ((values[:, 1:] - values[:, :1]) ** 2).mean(0), 2 * (1 - correlation), rtol=0.15
    )


@pytest.mark.parametrize(("dimension", "volume"), [(1, 0.5), (2, 0.05), (6, 0.8)])
def test_the_set_has_the_volume_that_was_asked_for(dimension, volume):
    points = np.random.default_rng(1).random((20_000, dimension))
    assert np.mean(gp_draw(dimension, volume=volume, seed=3).truth(points) >= 0) == pytest.approx(
        volume, abs=0.015
    )


def test_a_batch_is_scored_as_each_problem_alone_even_if_one_set_is_rare():
    scorers = [Problem(lambda x: x[:, 0], [(0, 1)] * 2, level).scorer(2048) for level in (0.5, 0.999)]
    stacked = Scorer.stacked(scorers)
    said = stacked.points[..., 0] > np.array([[0.4], [0.9995]])
    np.testing.assert_allclose(stacked.error_of(said), [0.1, 0.0005], rtol=0.1)
    np.testing.assert_allclose(stacked.precision_of(said), [5 / 6, 1], rtol=0.02)
    np.testing.assert_allclose(stacked.recall_of(said), [1, 0.5], rtol=0.1)


def test_repeated_rows_are_replicates(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n0,1\n1,5\n0,3\n2,7\n")
    problem = from_table(tmp_path / "t.csv", 2)
    assert problem.truth(np.array([[0.0], [1], [2]])).tolist() == [2, 5, 7]
    assert set(problem(np.zeros((50, 1)), np.random.default_rng(0))) == {1, 3}
    assert problem.scorer().weights.tolist() == [1 / 3] * 3
    with pytest.raises(ValueError, match=r"no row at \[0.5\]"):
        problem.truth(np.array([[0.5]]))


@pytest.mark.parametrize(
    "content",
    [
        b"x,kind,y\n0.5,a,1\n1.5,b,2.5\n",
        b"\xef\xbb\xbfx;kind;y\r\n0,5;a;1\r\n1,5;b;2,5\r\n\r\n",
        b"x\tkind\ty\n0.5\ta\t1\n1.5\tb\t2.5",
        b'Rig 3, June\n\n,"x", kind, y\n0,0.5, a, 1\n1,1.5, b, 2.5\n',
    ],
)
def test_a_table_as_people_save_it(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    problem = from_table(tmp_path / "t.csv", 2)
    assert (list(problem.bounds), problem.bounds["x"]) == (["x", "kind"], (0.5, 1.5))
    assert problem.truth(np.array([[0.5, 0], [1.5, 1]])).tolist() == [1, 2.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n0,1\n1,\n", 'row 3, column "y" is empty'),
        ("x,y\n0,1\n1,nan\n", 'row 3, column "y"'),
        ("x,y\n0,1\n1,inf\n", 'row 3, column "y"'),
        ("x,y\n0,1\nNA,2\n3,4\n", 'row 3, column "x"'),
        ("x,y\n0,1\n1.5o,2\n3,4\n", 'row 3, column "x"'),
        ("x,k,y\n0,a,1\n1,,2\n2,b,2\n", 'row 3, column "k" is empty'),
        ("x,k,y\n0,a,1\n1,NA,2\n2,b,2\n", 'row 3, column "k"'),
        ("x,k,y\n0,a,1\n1,A,2\n2,b,2\n", "both 'A' and 'a'"),
        ("x,x,y\n0,1,1\n1,2,2\n", 'both "x"'),
        ("0,1\n1,2\n", "has no header"),
        ("x,,y\n0,1,1\n1,2,2\n", "column 2 has no name"),
        ("x,y,\n0,1,1\n1,2,2\n", "column 3 has no name|cells"),
        ("y\n1\n2\n", "only the column"),
        ("x,y\n", "no rows"),
        ("x,y\n0,5\n1,6\n", "run from 5 to 6"),
        ("id,x,y\n" + "".join(f"{i},{i % 3},{i}\n" for i in range(12)), '"id" only numbers the rows'),
        ("x,y\n1,2\n1,3\n", "1 distinct setting"),
    ],
)
def test_a_table_with_a_fault_is_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        from_table(tmp_path / "t.csv", 2)
