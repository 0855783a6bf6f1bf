"""Leave-one-out predictions, in closed form."""

from typing import NamedTuple

import torch

from adabatch._checks import Array
from adabatch.core.linalg import NOISE_FLOOR
from adabatch.core.tensors import to_numpy
from adabatch.models.surrogate import Surrogate


class LeftOut(NamedTuple):
    """At each site, the mean and the sd given the other sites.

    Attributes:
        scores: The site's residual, over the root of the sum of both sds' squares.
        noise_sd: Of the site's own mean.
    """

    mean: Array
    sd: Array
    scores: Array
    noise_sd: Array


@torch.no_grad()
def left_out(model: Surrogate) -> LeftOut:
    solution, scaling = model.solution, model.scaling
    precision, weights = solution.factor.inverse_diagonal(), solution.weights
    mean = (model.site_targets() - weights / precision) * scaling.scale + scaling.center
    sd = (1 / precision - solution.noise).clamp_min(NOISE_FLOOR).sqrt() * scaling.scale
    noise_sd = solution.noise.sqrt() * scaling.scale
    return LeftOut(*to_numpy(torch.stack([mean, sd, weights * precision.rsqrt(), noise_sd])))
