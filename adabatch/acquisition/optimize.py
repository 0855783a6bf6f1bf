"""The search over a site and its replicates together."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adabatch._checks import real_array, whole
from adabatch.acquisition.base import from_log
from adabatch.acquisition.sur import AdaptiveBatchSUR
from adabatch.core.climb import climb
from adabatch.core.tensors import like
from adabatch.space.measure import sobol

_GRID, _STEPS = 12, 200


def optimize_site_and_replicates(
    acquisition: AdaptiveBatchSUR,
    bounds: Any,
    replicate_bounds: tuple[int, int],
    *,
    num_restarts: int = 8,
    raw_samples: int = 1024,
    seed: int = 0,
) -> tuple[Tensor, int, Tensor]:
    """Maximise over the site and the number of replicates together.

    Sobol points are screened on a grid of `r`. The best are refined by gradient, with `r` continuous on
    a log scale, and each then takes the better of the two whole numbers beside its `r`.

    Args:
        acquisition: The criterion.
        bounds: `2 x d` low and high ends.
        replicate_bounds: The least and the most replicates.
        num_restarts: How many screened points to refine.
        raw_samples: How many points to screen.
        seed: Of those points.

    Returns:
        The `1 x d` site, its replicates, and the criterion's value there.
    """
    if not isinstance(acquisition, AdaptiveBatchSUR):
        raise TypeError(f"acquisition must be an AdaptiveBatchSUR, not {type(acquisition).__name__}.")
    box = real_array(bounds, "bounds")
    if box.ndim != 2 or len(box) != 2 or not np.isfinite(box).all() or (box[0] > box[1]).any():
        raise ValueError("bounds must be 2 x d: a row of finite low ends, then a row of high ends.")
    if len(replicate_bounds) != 2:
        raise ValueError(f"replicate_bounds is {replicate_bounds}: give (least, most).")
    least = whole(replicate_bounds[0], "replicate_bounds[0]")
    most = whole(replicate_bounds[1], "replicate_bounds[1]", at_least=least)
    unit = sobol(whole(raw_samples, "raw_samples"), box.shape[1], np.random.default_rng(seed))
    reference = next(acquisition.model.parameters(), torch.as_tensor(bounds).double())
    candidates = like(box[0] + unit * (box[1] - box[0]), reference)
    limits = like(box, reference)
    site, count = _relaxed(
        acquisition, candidates, limits, (least, most), whole(num_restarts, "num_restarts")
    )
    # The best site for a whole number of replicates is not quite the best for the relaxed one.
    counts = like([count - 1, count, count + 1], site).clamp(least, most)

    def objective(x: Tensor) -> Tensor:
        return acquisition.log_value(x, *acquisition.marginals(x), counts)

    sites = climb(objective, site.repeat(3, 1), limits, _STEPS)
    value, best = objective(sites).detach().max(0)
    return sites[best][None], int(counts[best]), from_log(value)


@torch.no_grad()
def _relaxed(
    acquisition: AdaptiveBatchSUR,
    sites: Tensor,
    bounds: Tensor,
    replicate_bounds: tuple[int, int],
    restarts: int,
) -> tuple[Tensor, int]:
    """The best of some searches from the candidate `sites`, in which `r` is continuous until the end."""
    mean, sd = acquisition.marginals(sites)
    ends = [math.log(r) for r in replicate_bounds]
    grid = like(np.linspace(ends[0], ends[1], _GRID), sites)
    values, levels = acquisition.log_value(sites, mean, sd, grid.exp()[:, None]).max(0)
    best = values.topk(min(restarts, len(sites))).indices

    def objective(joint: Tensor) -> Tensor:
        x = joint[..., :-1]
        return acquisition.log_value(x, *acquisition.marginals(x), joint[..., -1].exp())

    starts = torch.cat([sites[best], grid[levels[best], None]], 1)
    joint = climb(objective, starts, torch.cat([bounds, like(ends, sites)[:, None]], 1), _STEPS)
    sites, log_r = joint[:, :-1], joint[:, -1:]
    mean, sd = acquisition.marginals(sites)
    relaxed = log_r[:, 0].exp()
    whole_r = torch.stack([relaxed.floor(), relaxed.ceil()]).clamp(*replicate_bounds)
    values = acquisition.log_value(sites, mean, sd, whole_r)
    row, column = divmod(int(values.argmax()), len(sites))
    return sites[column : column + 1], int(whole_r[row, column])
