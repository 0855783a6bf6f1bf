"""Every criterion and every kind of model, on one small data set in the unit square."""

from functools import cache

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Log
from gpytorch.likelihoods import BernoulliLikelihood, StudentTLikelihood
from gpytorch.mlls import VariationalELBO

from adabatch import acquisition as acq
from adabatch import models

LEVEL = 0.3
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()
OF_A_POINT = [
    *(acq.ContourUCB, acq.RandomizedStraddle, acq.LevelSetAmbiguity, acq.MisclassificationProbability),
    *(acq.ContourEntropy, acq.ExpectedFeasibility, acq.GradientSUR),
]
INTEGRATED = [acq.TargetedIMSE, acq.IntegratedSUR, acq.TruVar, acq.MILE, acq.EAVC]
AHEAD = [acq.GradientSUR, *INTEGRATED]


def points(n, seed):
    return torch.tensor(np.random.default_rng(seed).random((n, 2)))


X, REFERENCES = points(14, 0), points(24, 1)
Y = (3 * X[:, :1]).sin() + X[:, 1:] - 0.9 + 0.4 * (points(14, 2)[:, :1] - 0.5)
BOTH = ScalarizedPosteriorTransform(torch.tensor([0.7, -0.4]).double(), offset=0.1)


def stock(X=X, Y=Y, **options):
    model = SingleTaskGP(X, Y, **options)
    model.covar_module.lengthscale = 0.4
    if "train_Yvar" not in options:
        model.likelihood.noise = 0.2
    return model


def variational(targets, likelihood=None):
    model = SingleTaskVariationalGP(X, targets, likelihood=likelihood, inducing_points=X[:8].clone()).double()
    model.model.covar_module.lengthscale = 0.5
    evidence = VariationalELBO(model.likelihood, model.model, len(X))
    steps = torch.optim.Adam(model.model.variational_parameters(), 0.1)
    for _ in range(15):
        steps.zero_grad()
        (-evidence(model.model(X), targets[:, 0])).backward()
        steps.step()
    return model


def ensemble():
    model = EnsembleMapSaasSingleTaskGP(X, Y, num_taus=3)
    model.covar_module.base_kernel.lengthscale = 0.3 + points(3, 3)[:, None]
    return model


#: How to make each, and the keywords that every criterion then gets.
MODELS = {
    "ours": (lambda: models.ReplicatedGP(X, Y).fit(), {}),
    "ours, linked": (lambda: models.LinkedGP(X, (Y + 2).exp(), link="log").fit(), {"threshold": 10.0}),
    "ours, batched": (
        lambda: models.ReplicatedGP(X.expand(3, -1, -1), torch.stack([Y, -Y, 2 * Y])).fit(),
        {},
    ),
    "ours, fantasies": (lambda: model_of("ours").condition_on_observations(REFERENCES[:1], Y[:3, None]), {}),
    "ours, transformed": (
        lambda: model_of("ours"),
        {"posterior_transform": ScalarizedPosteriorTransform(-BOUNDS[1, :1])},
    ),
    "learnt noise": (stock, {}),
    "fixed noise": (lambda: stock(train_Yvar=torch.full_like(Y, 0.02)), {}),
    "batched": (lambda: stock(X.expand(3, -1, -1), torch.stack([Y, -Y, 2 * Y])), {}),
    "ensemble": (ensemble, {}),
    "variational": (lambda: variational(Y), {}),
    "Bernoulli": (lambda: variational((Y > LEVEL).double(), BernoulliLikelihood()), {}),
    "Student": (lambda: variational(Y, StudentTLikelihood()), {}),
    "two outputs": (lambda: stock(X, torch.cat([Y, Y.flip(0)], 1)), {"posterior_transform": BOTH}),
    "a list": (lambda: ModelListGP(stock(), model_of("ours")), {"posterior_transform": BOTH}),
    "float32": (lambda: stock(X.float(), Y.float()), {}),
    "ours, float32": (lambda: models.ReplicatedGP(X, Y).fit().float(), {}),
    "Log": (lambda: stock(X, (Y + 2).exp(), outcome_transform=Log()), {"threshold": 10.0}),
}


@cache
def model_of(kind):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return MODELS[kind][0]().eval().requires_grad_(False)


def build(criterion, kind="ours", model=None, **options):
    own = {"reference_points": REFERENCES} if criterion in INTEGRATED else {}
    own |= {"seed": 1} if criterion is acq.RandomizedStraddle else {}
    return criterion(model or model_of(kind), **{"threshold": LEVEL} | own | MODELS[kind][1] | options)
