"""The loops that a user would write without adabatch. Each returns a classifier and its rounds."""

import itertools
import warnings

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc


def _loop(problem, budget, replicates, seed, surrogate):
    """Start as we do, then open the best of 1,000 candidates by `1.96·s - |m|`, refitting every 5 rounds."""
    rng, d = np.random.default_rng(seed), len(problem.bounds)
    sites = list(qmc.LatinHypercube(d, rng=rng).random(10 * d))
    outputs = [problem(np.tile(site, (10, 1)), rng) for site in sites]
    sobol = torch.quasirandom.SobolEngine(d, scramble=True, seed=seed)
    for rounds in itertools.count():
        left = budget - sum(map(len, outputs))
        predict = surrogate(np.array(sites), outputs, refit=rounds % 5 == 0 or not left)
        if not left:
            return lambda x, predict=predict: np.concatenate(
                [predict(part)[0] >= 0 for part in np.array_split(x, len(x) // 1000 + 1)]
            ), rounds
        candidates = sobol.draw(1000, dtype=torch.float64).numpy()
        mean, sd = predict(candidates)
        sites.append(candidates[np.argmax(1.96 * sd - np.abs(mean))])
        outputs.append(problem(np.tile(sites[-1], (min(replicates, left), 1)), rng))


def botorch_loop(problem, budget, replicates, seed):
    """A `SingleTaskGP` on the means, told the noise, with warm refits."""
    fitted = {}

    def surrogate(sites, outputs, refit):
        columns = [[np.mean(y), problem.noise_variance / len(y)] for y in outputs]
        means, noise = torch.tensor(columns, dtype=torch.float64).split(1, dim=1)
        model = SingleTaskGP(torch.as_tensor(sites), means, noise)
        for name, parameter in model.named_parameters():
            parameter.data.copy_(fitted.get(name, parameter.data))
        if refit:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            fitted.update({name: parameter.data for name, parameter in model.named_parameters()})

        @torch.no_grad()
        def predict(x):
            # One joint posterior is quicker here than a batch of single points.
            posterior = model.posterior(torch.as_tensor(x))
            return posterior.mean[:, 0].numpy(), posterior.variance[:, 0].sqrt().numpy()

        return predict

    torch.manual_seed(seed)
    with warnings.catch_warnings(action="ignore"):
        return _loop(problem, budget, replicates, seed, surrogate)


def hetgpy_loop(problem, budget, replicates, seed):
    """`hetgpy`'s constant-noise GP, grown by its own `update`, which refits from the last values."""
    from hetgpy import homGP

    model, seen = homGP(), [0]

    def surrogate(sites, outputs, refit):
        rows = np.repeat(sites[seen[0] :], [len(y) for y in outputs[seen[0] :]], axis=0)
        values, d = np.concatenate(outputs[seen[0] :]), sites.shape[1]
        if seen[0]:
            model.update(rows, values, maxit=100 if refit else 0)
        else:
            model.mle(rows, values, lower=np.full(d, 0.01), upper=np.full(d, 10.0), covtype="Gaussian")
        seen[0] = len(sites)

        def predict(x):
            prediction = model.predict(x)
            return prediction["mean"], np.sqrt(prediction["sd2"].clip(0))

        return predict

    with warnings.catch_warnings(action="ignore"):
        return _loop(problem, budget, replicates, seed, surrogate)


def gpflash_loop(problem, budget, replicates, seed):
    """`gpflash`'s GP on the means. It takes one noise variance for all sites, so it is told their mean."""
    import gpflash

    options = gpflash.OptzOptions()
    options.model_options.kernel_id = gpflash.KernelId.SqExp
    model = gpflash.GaussianProcess(options)

    def surrogate(sites, outputs, refit):
        means = np.array([y.mean() for y in outputs])
        noise = np.mean([problem.noise_variance / len(y) for y in outputs])
        if refit:
            model.fit(sites, means, sig2_f_val=noise)
        else:
            model.make_posterior(sites, means, model.hp_val_struct(), sig2_f_val=noise)

        def predict(x):
            prediction = model.predict(x)
            return prediction.mean_post_vec, np.sqrt(prediction.var_post_vec.clip(0))

        return predict

    return _loop(problem, budget, replicates, seed, surrogate)
