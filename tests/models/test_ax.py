"""Our models and criteria in Ax itself."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP

from adabatch import acquisition, models


@pytest.fixture(scope="module")
def loop():
    from examples import ax_loop  # Here, so that only the worker which needs Ax waits for it.

    return ax_loop


@pytest.mark.parametrize(
    ("model", "criterion", "known_error"),
    [
        (SingleTaskGP, acquisition.ContourUCB, False),
        (models.ReplicatedGP, acquisition.ContourUCB, True),
        (models.StudentTGP, acquisition.ExpectedFeasibility, True),
        (models.HeteroskedasticGP, acquisition.ContourEntropy, False),
        (models.LinkedGP, acquisition.GradientSUR, False),
    ],
)
@pytest.mark.slow
def test_picks_lie_on_the_contour_also_after_saving_and_loading(
    loop, model, criterion, known_error, tmp_path
):
    from ax.adapter.cross_validation import cross_validate

    torch.manual_seed(0)  # Ax's searches start from global draws.
    client, rng = loop.level_set_client(model, criterion), np.random.default_rng(0)
    start, picks = np.split(loop.run(client, loop.FIRST_TRIALS + 2, rng, known_error), [loop.FIRST_TRIALS])
    client.save_to_json_file(str(tmp_path / "saved.json"))
    client = type(client).load_from_json_file(str(tmp_path / "saved.json"))
    picks = np.append(picks, loop.run(client, 3, rng, known_error))
    # The first picks explore, as eight trials leave much in doubt.
    assert np.median(np.abs(picks[2:] - loop.THRESHOLD)) < 8 < np.median(np.abs(start - loop.THRESHOLD)) / 3
    adapter = client._generation_strategy.adapter
    assert type(adapter.generator.surrogate.model) is model
    # Each trial is left out in turn. Fewer folds would be drawn from NumPy's global generator.
    misses = [fold.predicted.means[0] - fold.observed.data.means[0] for fold in cross_validate(adapter)]
    assert np.median(np.abs(misses)) < 15


@pytest.mark.slow
def test_ax_knows_our_classes_if_it_is_imported_first():
    code = """import ax.storage.botorch_modular_registry as known, adabatch.acquisition as ours
assert ours.TargetedIMSE in known.ACQUISITION_FUNCTION_REGISTRY
assert "LinkedGP" in known.MODEL_REGISTRY.values()"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_transform_that_we_would_not_apply_is_refused(loop):
    from botorch.models.transforms.input import Warp

    client = loop.level_set_client()
    spec = client._generation_strategy._nodes[1].generator_specs[0].generator_kwargs["surrogate_spec"]
    spec.model_configs[0].input_transform_classes = [Warp]
    with pytest.raises(ValueError, match="leave out Warp"):
        loop.run(client, loop.FIRST_TRIALS + 1, np.random.default_rng(0))


@pytest.mark.slow
def test_an_integrated_criterion_takes_its_points_from_the_search_space(loop):
    torch.manual_seed(0)
    client = loop.level_set_client(criterion=acquisition.IntegratedSUR)
    start, picks = np.split(
        loop.run(client, loop.FIRST_TRIALS + 3, np.random.default_rng(0)), [loop.FIRST_TRIALS]
    )
    assert np.abs(picks - loop.THRESHOLD).max() < np.median(np.abs(start - loop.THRESHOLD))


@pytest.mark.slow
def test_a_weight_sees_the_log10_of_a_log_scaled_input(loop):
    client, seen = loop.level_set_client(), []
    client._experiment.search_space.parameters["load"].set_log_scale(True)
    options = client._generation_strategy._nodes[1].generator_specs[0].generator_kwargs
    options["botorch_acqf_options"]["weight"] = lambda X: seen.append(X.reshape(-1, 2)) or X[..., 0] * 0 + 1
    loop.run(client, loop.FIRST_TRIALS + 1, np.random.default_rng(0))
    ends = torch.stack(torch.cat(seen).detach().aminmax(dim=0)).numpy()
    assert ends == pytest.approx(np.array([[1, 1], [np.log10(50), 5]]), rel=0.05)


@pytest.mark.parametrize("name", acquisition.__all__[:-1])
@pytest.mark.slow
def test_every_criterion_picks_in_ax_or_is_refused_and_a_minimised_metric_keeps_its_sign(loop, name):
    criterion = getattr(acquisition, name)

    def pick(objective):
        torch.manual_seed(0)
        client = loop.level_set_client(criterion=criterion)
        client.configure_optimization(objective)
        return loop.run(client, loop.FIRST_TRIALS + 1, np.random.default_rng(0))[-1]

    if issubclass(criterion, acquisition.GainPerCost):
        with pytest.raises(UnsupportedError, match="Ax has no parameter"):
            pick("stress")
    else:
        assert abs(pick("-stress") - loop.THRESHOLD) < 40
