import numpy as np
import pytest
from scipy import ndimage, stats

from adabatch import problems


def test_the_papers_values():
    branin, hartman = problems.branin().truth, problems.hartman6().truth
    assert branin(np.array([[0, 0], [0.5, 0.5], [1, 1]])) == pytest.approx(
        [4.46014142, -0.573827, -1.04221924]
    )
    assert hartman(np.array([[0.5] * 6, [0] * 6])) == pytest.approx([0.11328416, 0.97138849])


@pytest.mark.parametrize(
    ("name", "volume"), [("branin", 0.3775), ("hartman6", 0.883), ("four_branch", 4.46e-3)]
)
def test_published_volumes(name, volume):
    scorer = getattr(problems, name)().scorer()
    assert scorer.volume == pytest.approx(volume, rel=0.005)
    assert scorer.error_rate(lambda x: np.zeros(len(x), dtype=bool)) == pytest.approx(volume, rel=0.005)


def test_the_noise_has_its_stated_law():
    rng, x = np.random.default_rng(0), np.tile([0.75, 0.5], (20_000, 1))
    for problem, law in [
        (problems.branin(4.0), stats.norm(0, 2)),
        (problems.branin_hetero(), stats.t(3, 0, 1.6)),
    ]:
        assert stats.kstest(problem(x, rng) - problem.truth(x), law.cdf).pvalue > 0.01


def test_himmelblaus_set_is_in_parts():
    problem, axis = problems.himmelblau(), np.linspace(-5, 5, 200)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    assert ndimage.label((problem.truth(grid) <= problem.threshold).reshape(200, 200))[1] == 3
