"""A posterior as it would be with fewer sites, or with calls that are still to come."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import Array, IntArray
from adabatch.core.linalg import NOISE_FLOOR
from adabatch.core.tensors import like, to_numpy
from adabatch.design import locate
from adabatch.models.solvers.dense import Solver
from adabatch.models.surrogate import Surrogate


def restricted(model: Surrogate, index: Tensor) -> Surrogate:
    """The posterior given only the sites with these indices. It predicts, but cannot look ahead."""
    sites, noise = model.sites[index], model.solution.noise[index]
    unit = model.scaling.cube.unit(sites)
    factor = Solver().factorize(model.prior, unit, noise)
    weights = factor.solve(model.site_targets()[index] - model.prior.mean(unit))
    solution = replace(model.solution, weights=weights, noise=noise, factor=factor)
    return model.replaced(sites=sites, counts=model.counts[index], solution=solution, solver=Solver())


def expecting(model: Surrogate, points: Array, counts: IntArray) -> Surrogate:
    """The posterior with the variances that it will have once calls at `n x d` points are in."""
    if not len(points):
        return model
    place, solution = locate(to_numpy(model.sites), points), model.solution
    new = like(points[place < 0], model.sites)
    place[place < 0] = len(model.sites) + np.arange(len(new))
    sites, padding = torch.cat([model.sites, new]), new.new_zeros(len(new))
    added = like(np.bincount(place, counts, len(sites)), sites)
    site_noise = torch.cat([model.site_noise, model.look_ahead_noise(new)]) if len(new) else model.site_noise
    replicate = site_noise / model.scaling.scale**2
    noise = 1 / (torch.cat([1 / (solution.noise + NOISE_FLOOR), padding]) + added / replicate)
    unit = model.scaling.cube.unit(sites)
    factor = model.solver.factorize(model.prior, unit, noise)
    weights = torch.cat([solution.weights, padding])
    solution = replace(solution, weights=weights, noise=noise, factor=factor, replicate_noise=replicate)
    total = torch.cat([model.counts, padding]) + added
    return model.replaced(sites=sites, counts=total, solution=solution, site_noise=site_noise)
