"""What MSA's exploration and the contest must do, each of which takes a rule of its own."""

import numpy as np
import pytest
from scipy import stats

import adabatch
from adabatch.models import ReplicatedGP
from adabatch.models.selection.contest import Contest
from adabatch.schemes.aim import Aim
from adabatch.space.domain import Domain
from adabatch.space.measure import parse_measure, sobol
from adabatch.space.rare import focus
from tests import toys


def points(n, inputs):
    return sobol(n, inputs, np.random.default_rng(0))


def told(x, y, threshold, more=0, **keywords):
    study = adabatch.Study([(0, 1)] * x.shape[1], threshold, len(x) + more, **keywords)
    study.tell(x, y)
    return study


def noise(x):
    return np.random.default_rng(1).normal(size=len(x))


def test_a_design_keeps_growing():
    """The model would be content with the sites that it starts with."""
    result = adabatch.estimate(
        lambda x, rng: x[:, 0] + 0.3 * rng.normal(size=len(x)),
        [(0, 1)],
        0.5,
        3000,
        model="gp",
        vectorized=True,
    )
    assert len(result.design) > 70


def test_the_edge_of_a_region_that_always_fails_is_probed():
    x = points(64, 2).repeat(3, axis=0)
    y = np.where(x[:, 0] > 0.7, np.nan, x[:, 0] + 0.02 * noise(x))
    sites = told(x, y, 0.2, 2000, model="gp", crashes="outside").ask(100).sites
    new = sites[~np.isin(sites[:, 0], x[:, 0])]
    assert np.count_nonzero(np.abs(new[:, 0] - 0.7) < 0.08) >= 4


def test_scouts_look_on_the_side_where_the_model_is_sure():
    x = np.random.default_rng(0).normal(size=(30, 2))
    study = adabatch.Study([stats.norm()] * 2, 3, 600, noise_variance=0)
    study.tell(x, x[:, 0])
    assert np.count_nonzero(study.ask(20).rows[:, 0] < -1) >= 2


def test_some_scouts_range_over_inputs_that_seem_idle():
    x = np.random.default_rng(0).random((64, 12))
    study = told(x, x[:, 0], 0.5, 500, noise_variance=0, model="gp")
    for _ in range(4):
        study.tell(rows := study.ask().rows, rows[:, 0])
    near_faces = np.abs(study.result().design.sites[64:, 1:] - 0.5) > 0.485
    assert np.count_nonzero(near_faces.sum(axis=1) >= 4) >= 2


def test_a_link_that_shows_only_in_later_calls_serves_the_rounds_after_them():
    def growth(x):
        return np.exp(6 * x[:, 0]) * (1 + 0.1 * noise(x))

    narrow, wide = (0.45 + 0.1 * points(8, 1)).repeat(8, axis=0), points(64, 1).repeat(8, axis=0)
    study, links = told(narrow, growth(narrow), 20, 5000, initial_sites=4), []
    for _ in range(2):
        study.tell(rows := study.ask().rows, growth(rows))
        links += [fit.model.split("/")[0] for fit in study.loop.records.state.fits.values()]
        study.tell(wide, growth(wide), as_is=True)
    assert links == ["identity", "log"]


def test_a_link_that_wins_twice_skips_a_contest(monkeypatch):
    held, hold = [], Contest.hold
    monkeypatch.setattr(Contest, "hold", lambda *given: held.append(1) or hold(*given))
    toys.run(budget=1500, noise_variance=0.04, scheme=adabatch.schemes.MSA(growth=1), simulate=wavy)
    assert len(held) == 3  # At the start, once the calls have doubled, and for the result.


def wavy(x, rng):
    return np.sin(7 * x[:, 0] * x[:, 1]) + 0.2 * rng.normal(size=len(x))


def test_a_plain_model_wins_a_tie():
    x = points(64, 2).repeat(4, axis=0)
    model = told(x, 3 + x.sum(axis=1) + 0.5 * noise(x), 4).result().model
    assert isinstance(model, ReplicatedGP)
    assert model.surrogate().prior.smoothness == np.inf


def test_a_rough_mean_gets_a_rough_kernel():
    walk = np.cumsum(np.random.default_rng(0).normal(size=128))
    x = np.linspace(0, 1, 128)[:, None].repeat(3, axis=0)
    assert (
        told(x, walk.repeat(3) + 0.1 * noise(x), walk.mean()).result().model.surrogate().prior.smoothness
        == 1.5
    )


def test_a_jump_without_noise_does_not_wreck_the_fit():
    x = points(128, 2)
    result = told(x, toys.bowl(x) + 0.5 * (x.sum(axis=1) > 1.5), 0.8, noise_variance=0).result()
    assert result.model.link.name == "rough"
    assert toys.error(result) < 0.002


def test_a_mean_that_eases_onto_a_floor_gets_that_link():
    x = points(256, 2).repeat(2, axis=0)
    y = np.logaddexp(0, 30 * (toys.bowl(x) - 0.9)) - 3 + 0.1 * noise(x)
    assert told(x, y, -2.5).result().model.link.name == "softplus"


def test_a_floor_without_noise_does_not_decide_the_lengthscale():
    x = points(64, 1).repeat(5, axis=0)
    model = told(x, np.maximum(x[:, 0] - 0.5, 0) * (1 + 0.3 * noise(x)), 0.2, model="hetgp").result().model
    assert model.surrogate().prior.lengthscale.item() > 0.18


@pytest.mark.slow
def test_idle_inputs_together_add_little_error():
    def hill(x):
        return np.sin(4 * x[:, 3]) + 3 * (x[:, 17] - 0.4) ** 2

    x, tests = points(128, 30).repeat(2, axis=0), np.random.default_rng(0).random((4000, 30))
    result = told(x, hill(x) + 0.3 * noise(x), 0.7).result()
    assert np.mean(result.contains(tests) != (hill(tests) > 0.7)) < 0.031


@pytest.mark.parametrize("seed", range(3))
def test_weighted_draws_weigh_two_far_half_spaces_in_forty_inputs(seed):
    def score(x):
        return np.maximum(x[:, :20].sum(axis=1) / 20**0.5 - 4, 3 * (x[:, 20:].sum(axis=1) / 20**0.5 - 4))

    measure = parse_measure([stats.norm()] * 40, Domain.parse([(-8, 8)] * 40))
    rng = np.random.default_rng(seed)
    hints = 1.5 * rng.normal(size=(2, 40)) + 2 * np.eye(2).repeat(20, axis=1)
    x, weights = focus(measure, score, rng, effort=16, hints=hints)(2**12, rng)
    assert weights @ (score(x) > 0) == pytest.approx(2 * stats.norm.sf(4), rel=0.15)


def test_points_about_a_pick_leave_most_idle_inputs_cheap():
    x, cost = points(256, 24), " + ".join(f"x{i}" for i in range(1, 25))
    result = told(x, x[:, 0] + 0.05 * noise(x), 0.5, minimize=cost, model="gp").result()
    aim = Aim.of(result.joint, result.measure, result.context.cost, None, np.random.default_rng(0))
    assert np.median(aim.nearby[:, 1:].sum(axis=1)) < 0.15


def finalists(x, y, threshold, **keywords):
    contest = Contest.hold(told(x, y, threshold, **keywords).result().parts[0].build)
    return {(trial.link.name, trial.kernel) for trial in contest.trials}


def test_the_plainest_model_runs_to_the_end_though_a_link_leads():
    x = points(64, 1).repeat(4, axis=0)
    assert ("identity", "rbf") in finalists(x, (x[:, 0] > 0.5) + 0.1 * noise(x), 0.5)


def test_without_noise_a_first_look_does_not_rule_out_the_links_for_range_and_for_kinks():
    x = points(64, 2)
    links = {
        link
        for link, _ in finalists(x, np.tanh(9 * (x.sum(axis=1) - 1)).clip(-0.9, 0.9), 0, noise_variance=0)
    }
    assert links >= {"sinh", "rough"}


def test_exact_outputs_that_tie_at_a_floor_rule_out_a_logarithm():
    x = points(64, 2)
    links = {link for link, _ in finalists(x, np.maximum(toys.bowl(x) - 0.6, 0), 0.2, noise_variance=0)}
    assert "hinge" in links
    assert not links & {"log", "log_floor"}


def test_sites_whose_outputs_all_tie_by_chance_are_not_taken_to_have_no_noise():
    x = points(16, 1).repeat(4, axis=0)
    passes = np.random.default_rng(0).random(64) < np.clip(8 * (x[:, 0] - 0.45), 0.02, 0.98)
    assert told(x, passes, 0.5, model="hetgp").result().noise_variance([[0.1]])[0] > 0.005
