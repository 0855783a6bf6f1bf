"""The criteria by name and as classes, in the paper's schemes; and stock BoTorch models in a study."""

from functools import partial

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Log, Normalize
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch.testing import assert_close

import adabatch
from adabatch import acquisition as acq
from adabatch import schemes
from adabatch.core import pool as pools
from adabatch.core.sites import CRITERIA, Outlook
from tests.acquisition.kinds import LEVEL, REFERENCES, model_of

BOX = [(0, 2), (10, 20)]
CLASSES = {"truvar": acq.TruVar, "mile": acq.MILE, "eavc": acq.EAVC, "isur": acq.IntegratedSUR}


def simulate(x, rng):
    return 50 + 4 * np.sin(2 * x[:, 0]) + 0.3 * x[:, 1] + rng.normal(size=len(x))


def run(budget=400, **options):
    return adabatch.estimate(simulate, BOX, 56, budget, **{"model": "gp", "vectorized": True} | options)


@pytest.mark.parametrize("name", CLASSES)
def test_a_name_is_its_class(name):
    posterior = model_of("ours").surrogate()
    outlook = Outlook(posterior, pools.whole(posterior, REFERENCES, LEVEL))
    scores = CRITERIA[name].score(outlook, outlook.pool.prediction, torch.tensor([2.0, 9]).double())
    found = scores.exp() if CRITERIA[name].logarithmic else scores
    for column, replicates in zip(found.T, (2, 9), strict=True):
        built = CLASSES[name](posterior, REFERENCES, replicates, LEVEL)
        assert_close(column, built(REFERENCES[:, None]) * (len(REFERENCES) if built.averages else 1))


@pytest.mark.parametrize(
    "scheme",
    [
        schemes.FB(40, acquisition="randomized_straddle"),
        schemes.RB(acquisition="lse", candidates=300),
        schemes.DDSA(acquisition="truvar", candidates=300),
        schemes.ADSA(acquisition="mile", candidates=300),
        schemes.ABSUR(acquisition="eavc", candidates=100),
        schemes.ABSUR(acquisition="truvar", candidates=300, optimizer="gradient"),
    ],
    ids=lambda scheme: f"{type(scheme).__name__}-{scheme.acquisition}",
)
@pytest.mark.slow
def test_a_seed_gets_one_design_in_step_alone_and_from_its_journal(scheme, tmp_path, capsys):
    options = {"scheme": scheme, "side": "below", "model": "gp", "vectorized": True}
    many = adabatch.estimate_many(simulate, BOX, 56, 360, seeds=[0, 3], **options)
    assert not capsys.readouterr().err
    alone = run(360, **options, seed=3, journal=tmp_path / "whole.jsonl")
    lines = (tmp_path / "whole.jsonl").read_text().splitlines(True)
    (tmp_path / "cut.jsonl").write_text("".join(lines[:-5]))
    resumed = run(360, **options, seed=3, journal=tmp_path / "cut.jsonl")
    for other in (many[1], resumed):
        np.testing.assert_array_equal(other.design.sites, alone.design.sites)
        np.testing.assert_array_equal(other.design.counts, alone.design.counts)


def test_lse_keeps_to_its_points_and_only_narrows_them(tmp_path):
    posterior, memory = model_of("ours").surrogate(), {}
    wide, narrow = (
        Outlook(posterior, pools.whole(posterior, REFERENCES, LEVEL), rho, memory=memory) for rho in (3, 1)
    )
    assert_close(narrow.intervals, wide.intervals)
    result = run(scheme=schemes.FB(acquisition="lse", candidates=5, optimizer="gradient"))
    assert 20 < len(result.design) <= 25


@pytest.mark.slow
def test_absur_takes_a_class_that_looks_ahead_and_no_other():
    by_name, by_class = (
        run(scheme=schemes.ABSUR(acquisition=own, candidates=200)) for own in ("isur", acq.IntegratedSUR)
    )
    np.testing.assert_array_equal(by_name.design.sites, by_class.design.sites)
    np.testing.assert_array_equal(by_name.design.counts, by_class.design.counts)
    for own in ("cucb", acq.ContourUCB, partial(acq.MILE, replicates=3)):
        with pytest.raises(ValueError, match="looks ahead: give gsur, timse"):
            schemes.ABSUR(acquisition=own)


@pytest.mark.parametrize("noise", [1.0, None])
@pytest.mark.parametrize("own_units", [False, True])
@pytest.mark.slow
def test_a_stock_model_is_given_the_means_and_their_variances_and_its_posterior_is_the_results(
    noise, own_units
):
    made = []

    class Mine(SingleTaskGP):
        def __init__(self, train_X, train_Y, train_Yvar, **options):
            super().__init__(train_X, train_Y, train_Yvar, **options)
            made.append((self, train_Y[:, 0], train_Yvar[:, 0]))

    options = (
        {"input_transform": Normalize(2), "covar_module": ScaleKernel(MaternKernel())} if own_units else {}
    )
    result = run(260, scheme="DDSA", model=partial(Mine, **options), noise_variance=noise)
    stock, means, variances = made[-1]
    assert means.numpy() == pytest.approx(result.design.means)
    assert variances.numpy() * result.design.counts == pytest.approx(1, rel=1e-3 if noise else 0.3)
    at = torch.tensor([0, 10]) + REFERENCES * torch.tensor([2, 10])
    ours, its = result.model.posterior(at), stock.posterior(at if own_units else REFERENCES)
    assert_close((ours.mean, ours.variance), (its.mean, its.variance), rtol=1e-4, atol=0)


@pytest.mark.slow
def test_a_stock_models_study_resumes_from_its_journal(tmp_path):
    options = {"scheme": schemes.FB(20), "model": partial(SingleTaskGP, input_transform=Normalize(2))}
    whole = run(320, **options, journal=tmp_path / "whole.jsonl")
    lines = (tmp_path / "whole.jsonl").read_text().splitlines(True)
    (tmp_path / "cut.jsonl").write_text("".join(lines[:-5]))
    np.testing.assert_array_equal(
        run(320, **options, journal=tmp_path / "cut.jsonl").design.sites, whole.design.sites
    )


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (SingleTaskVariationalGP, "takes no train_Yvar"),
        (EnsembleMapSaasSingleTaskGP, "is an ensemble"),
        (partial(SingleTaskGP, outcome_transform=Log()), "transforms its outputs by Log"),
    ],
)
def test_a_stock_model_that_cannot_serve_is_refused_before_any_call(model, reason):
    with pytest.raises(UnsupportedError, match=reason):
        adabatch.estimate(lambda x: pytest.fail("called"), BOX, 56, 300, scheme="ADSA", model=model)
