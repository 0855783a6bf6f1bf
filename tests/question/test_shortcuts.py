"""Each way of sparing work, against the same answer worked out in full."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtr

from adabatch import Above, Below, Choice, Lowest, Random, Study, _progress
from adabatch.models.selection.contest import Contest
from adabatch.question.joint import SURE, Crash, Joint
from adabatch.question.optimum import Search
from adabatch.question.posterior import CalibratedPosterior
from adabatch.study.settings import Settings

pytestmark = pytest.mark.usefixtures("coarse")
POINTS = np.random.default_rng(0).random((6000, 2))
SQUARE = [(0, 1)] * 2


def told(limits, outputs, bounds=SQUARE, **keywords):
    study = Study(bounds, limits, 240, initial_sites=60, initial_replicates=4, **keywords)
    batch = study.ask()
    study.tell(None, outputs(batch.rows, np.random.default_rng(0)), ids=batch.ids)
    return study.result()


@pytest.fixture(scope="module")
def joint():
    def outputs(x, rng):
        noise = 0.05 * rng.normal(size=(3, len(x)))
        return {"a": x[:, 0] + noise[0], "b": x[:, 1] + noise[1], "c": x.sum(axis=1) + noise[2]}

    return told({"a": Above(0.6), "b": Below(0.5), "c": Above(0.9)}, outputs, model="gp").joint


@pytest.mark.parametrize("crash", [None, (True, 0), (True, None), (False, 1)])
def test_an_integral_skips_only_points_that_add_nothing(joint, crash, monkeypatch):
    if crash:
        joint = Joint(joint.beliefs[:2], (Crash(joint.beliefs[2], *crash),))
    exact, inside, seen = joint.z_score(POINTS), joint.contains(POINTS), []
    whole = CalibratedPosterior.mean_and_z_score
    monkeypatch.setattr(
        CalibratedPosterior, "mean_and_z_score", lambda own, x: seen.append(len(x)) or whole(own, x)
    )
    z_score, contained = joint.z_score_and_inside(POINTS, SURE)
    assert ndtr(z_score) == pytest.approx(ndtr(exact), abs=2e-5)
    assert (contained == inside).all()
    assert sum(seen) < 0.7 * 3 * len(POINTS)


def test_draws_of_several_limits_have_the_chances_of_the_set(joint):
    z_scores = joint.z_score(POINTS)
    points = POINTS[np.abs(z_scores) < 6][:200]
    inside = joint.inside_draws(points, np.random.default_rng(0))
    assert inside.mean(axis=0) == pytest.approx(ndtr(joint.z_score(points)), abs=0.06)


def test_only_contested_pairs_of_options_have_a_contest(monkeypatch):
    held, hold = [], Contest.hold
    monkeypatch.setattr(Contest, "hold", lambda *given: held.append(1) or hold(*given))

    def costs(x, rng):
        means = {"a": x[:, 0], "b": 0.6 - x[:, 0], "c": 1 + x[:, 1], "d": 2 - x[:, 1], "e": 1.5 + 0 * x[:, 0]}
        return {name: mean + 0.1 * rng.normal(size=len(x)) for name, mean in means.items()}

    result = told(Lowest(list("abcde")), costs)
    assert np.mean(result.winner(POINTS) == np.where(POINTS[:, 0] < 0.3, "a", "b")) > 0.98
    assert "Try model" not in str(result)
    assert len(held) == 1


def test_a_study_with_idle_pairs_resumes_to_the_same_design(tmp_path):
    def run(name, pause):
        study = Study({"x": (0, 1)}, Lowest(list("abcd")), 220, journal=tmp_path / name)
        while not study.done:
            batch = study.ask()
            x, rng = batch.rows[:, 0], np.random.default_rng(batch.ids[0])
            means = {"a": x, "b": 0.6 - x, "c": 1 + x, "d": 2 - x}
            study.tell(None, {k: m + 0.1 * rng.normal(size=len(x)) for k, m in means.items()}, ids=batch.ids)
            if pause:
                study.close()
                study = Study.load(tmp_path / name)
        study.close()
        return study.loop.calls.sites

    assert run("a", False) == pytest.approx(run("b", True))


def test_a_figure_over_conditions_gains_from_all_its_nodes():
    bounds = {"x": (0, 1), "u": Random(stats.norm()), "v": Random(stats.norm())}
    result = told(
        Above(0, probability=0.9), lambda x, _: x[:, 0] + x[:, 1] + x[:, 2] ** 2, bounds, noise_variance=0
    )
    integral, designs = result.parts[0].belief.integral, np.full((24, 1), 0.5)
    few, many = (
        integral.summary(designs, n, np.random.default_rng(0)).figures[1].numpy() for n in (256, 4096)
    )
    assert many.std() < 0.5 * few.std()
    assert many.mean() == pytest.approx(few.mean(), abs=0.03)


def test_a_search_goes_on_evolving_where_gradients_lead_nowhere():
    measure = Study([(0, 1)] * 8, 0, 500).loop.settings.measure
    steps = Search(
        measure,
        lambda x: np.ceil(10 * x).sum(axis=1),
        lambda x: x.sum(axis=1) - 2,
        lambda: np.ones(8),
        np.random.default_rng(0),
    )
    assert steps.cost(steps.run(measure.draw(1, steps.rng), 12)[:1])[0] <= 21


def test_no_cell_mixes_the_values_of_a_choice_that_matters():
    rng, names = np.random.default_rng(0), [f"k{i}" for i in range(20)]
    x, kind = rng.random(4000), rng.integers(20, size=4000)
    study = Study({"x": (0, 1), "kind": Choice(names)}, Below(0.5), 4000, model="gp")
    points = {"x": x, "kind": np.array(names)[kind]}
    study.tell(points, x + np.sin(kind) / 3 + 0.2 * rng.normal(size=4000))
    result = study.result()
    assert not np.ptp(result.parts[0].told.design.cells.rows[..., 1], axis=1).any()
    assert np.mean(result.contains(points) != (x + np.sin(kind) / 3 <= 0.5)) < 0.02


@pytest.mark.parametrize(("cost", "sign"), [("y", 1), ("-y", -1)])
def test_no_link_fits_the_end_of_a_cost_that_is_sought(cost, sign):
    def hinge(x, rng):
        return sign * (5 + 20 * (x[:, 0] - 0.5).clip(0) + 0.05 * rng.normal(size=len(x)))

    def ends_fitted(part):
        return {trial.link.fits[sign < 0] for trial in Contest.hold(part.build).trials}

    assert ends_fitted(told(None, hinge, minimize=cost).unlimited[0]) == {False}
    assert True in ends_fitted(told(sign * 6, hinge).parts[0])


@pytest.mark.parametrize(
    ("changes", "seeds", "device"),
    [
        ({}, 1, "cpu"),
        ({}, 50, "cuda"),
        ({"budget": 50_000}, 1, "cuda"),
        ({"device": "cuda"}, 1, "cuda"),
        ({"bounds": {"x": (0, 1), "u": Random(stats.norm())}}, 1, "cuda"),
    ],
)
def test_auto_leaves_small_studies_on_the_cpu(changes, seeds, device, monkeypatch):
    given = Study(SQUARE, 0, 1000)._given | {"device": "auto"} | changes
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(Settings, "__post_init__", lambda _: None)
    assert Settings.parse(given, seeds).device.type == device


def test_the_search_for_a_pick_shows_its_progress(monkeypatch, capsys):
    result = told(0.5, lambda x, rng: x[:, 0] + 0.05 * rng.normal(size=len(x)), model="gp")
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    result.best("x1 + x2")
    assert "Seeking the cheapest setting" in capsys.readouterr().err
