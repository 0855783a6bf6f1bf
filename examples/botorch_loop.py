"""adabatch's acquisitions in a plain BoTorch loop: where is the noisy Branin function below 30?"""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from adabatch.acquisition import AdaptiveBatchSUR, ContourUCB, optimize_site_and_replicates

torch.manual_seed(0)
simulator, threshold, noise_variance = Branin(noise_std=10.0), 30.0, 100.0
bounds = simulator.bounds
X = draw_sobol_samples(bounds, n=20, q=1, seed=0).squeeze(1)
counts = torch.full((20, 1), 10.0, dtype=torch.float64)
Y = simulator(X.expand(10, 20, 2)).mean(0)[:, None]

for step in range(8):
    # A stock model on the means. It cannot know the variance of one replicate, so the criterion is told.
    model = SingleTaskGP(X, Y, noise_variance / counts, input_transform=Normalize(2, bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    if step % 2:
        x, _ = optimize_acqf(ContourUCB(model, threshold), bounds, q=1, num_restarts=4, raw_samples=128)
        replicates = 20
    else:
        absur = AdaptiveBatchSUR(model, 0.01, 0.5, threshold, noise_variance)
        x, replicates, _ = optimize_site_and_replicates(absur, bounds, replicate_bounds=(5, 200), seed=step)
    X = torch.cat([X, x])
    Y = torch.cat([Y, simulator(x.expand(replicates, 2)).mean().view(1, 1)])
    counts = torch.cat([counts, torch.tensor([[replicates]])])

tests = draw_sobol_samples(bounds, n=1024, q=1, seed=1).squeeze(1)
wrong = (model.posterior(tests).mean[:, 0] < threshold) != (simulator.evaluate_true(tests) < threshold)
print(f"{counts.sum():.0f} calls at {len(X)} sites; error rate {wrong.double().mean():.3f}")
